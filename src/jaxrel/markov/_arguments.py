"""The arguments that measures share: times and counts."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, poisoned
from jaxrel._precision import real_dtype


def as_times(t: Any) -> Any:
    times = as_real(t, "t")
    if not is_traced(times):
        _checks.require(
            _checks.is_rate(times),
            times,
            "t",
            "a time must be finite and at least 0. For the limit, use a long-run measure.",
        )
    return times


def require_single(model: Any) -> None:
    """Refuse a stack of models, such as `vmap` returns, outside `vmap`."""
    real_dtype()  # a first use in float32 warns here, at the user's call
    if np.ndim(model.start) != 1:
        raise ValueError(
            f"This {type(model).__name__} holds a batch of models. Apply its measures with "
            "jax.vmap, as in jax.vmap(lambda model: model.measure(...))(models)."
        )


def valid_times(times: Array) -> Array:
    return poisoned(times, _checks.is_rate(times))


class Counts(NamedTuple):
    """An array of counts, in a form that can be static."""

    distinct: tuple[int, ...]
    positions: tuple[int, ...]  # of each entry, among the distinct ones
    shape: tuple[int, ...]

    @classmethod
    def of(cls, k: Any, name: str, partner: Any, partner_name: str) -> "Counts":
        """Check `k`, and that it broadcasts with `partner`."""
        if is_traced(k):
            raise TypeError(
                f"{name} sets the size of arrays, so it cannot be traced. Pass an int or a NumPy "
                "array of them; under jax.jit, make it a static argument."
            )
        values = as_real(k, name)
        _checks.require_counts(values, name)
        try:
            np.broadcast_shapes(values.shape, partner.shape)
        except ValueError:
            raise ValueError(
                f"{name} of shape {values.shape} and {partner_name} of shape {partner.shape} do "
                f"not broadcast. For a table, pass {partner_name}[:, None]."
            ) from None
        distinct, positions = np.unique(values, return_inverse=True)
        return cls(
            tuple(map(int, distinct)) or (0,), tuple(positions.ravel().tolist()), values.shape
        )

    @property
    def terms(self) -> int:
        return self.distinct[-1] + 1

    def pick(self, table: Array) -> Array:
        """Broadcast the counts against a table whose last axis runs over the distinct ones."""
        if not self.shape:
            return table[..., 0]
        shape = np.broadcast_shapes(table.shape[:-1], self.shape)
        rows = np.arange(np.prod(table.shape[:-1], dtype=int)).reshape(table.shape[:-1])
        flat = rows * len(self.distinct) + np.array(self.positions, int).reshape(self.shape)
        return table.ravel()[flat.reshape(shape)]
