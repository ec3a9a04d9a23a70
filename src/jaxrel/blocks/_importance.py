"""How much each component matters to the failure of a system."""

import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import _core
from jaxrel._checks import is_traced, require_known
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._numerics.circuit import Rows, on_host, run, stacked
from jaxrel._pytree import Pytree, static
from jaxrel.blocks._bdd import Compiled
from jaxrel.blocks._probability import FROM_FAILED, in_xla

_MEASURES = ("birnbaum", "criticality", "fussell_vesely", "risk_achievement", "risk_reduction")
_SHOWN = 10


class ByComponent(Pytree, Mapping[Hashable, Array]):
    """A read-only dict by component name, over one `array` of shape (..., components)."""

    array: Array
    components: tuple[Hashable, ...] = static()

    @functools.cached_property
    def _position(self) -> dict[Hashable, int]:
        return {name: index for index, name in enumerate(self.components)}

    def __getitem__(self, name: Hashable) -> Array:
        try:
            require_known(name, self._position, "component", "The key")
        except ValueError as error:
            raise KeyError(str(error)) from None
        return _column(self.array, self._position[name])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.components)

    def __len__(self) -> int:
        return len(self.components)

    def __repr__(self) -> str:
        if not _is_one_case(self.array):
            return f"<{len(self)} components, array of shape {np.shape(self.array)}>"
        shown = zip(self.components[:_SHOWN], np.asarray(self.array), strict=False)
        entries = ", ".join(f"{name!r}: {value:.6g}" for name, value in shown)
        return "{" + entries + ", ..." * (len(self) > _SHOWN) + "}"


class Importance(Tabulated, Pytree):
    """Five measures, each a dict by component whose `.array` has the shape (..., components).

    Q is the system's `unreliability` and q the component's. Q₁ is Q given that the component
    has failed, and Q₀ given that it works. None is computed by subtraction.

    - `birnbaum`: Q₁ − Q₀, which is ∂Q/∂q.
    - `criticality`: q (Q₁ − Q₀) / Q, the probability that the component has failed and is
      critical, given that the system has failed.
    - `fussell_vesely`: (Q − Q₀) / Q, the share of the risk that a perfect component would
      remove. Computed exactly, it equals the criticality.
    - `risk_achievement`: Q₁ / Q.
    - `risk_reduction`: Q / Q₀, which is ∞ if the system cannot fail without the component.
    """

    unreliability: Array
    birnbaum: ByComponent
    criticality: ByComponent
    risk_achievement: ByComponent
    risk_reduction: ByComponent

    @property
    def fussell_vesely(self) -> ByComponent:
        return self.criticality

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each component, the most critical first."""
        if not _is_one_case(self.birnbaum.array):
            raise ValueError("to_pandas takes one case. For a batch, use each measure's array.")
        names, rows = self._ranked()
        pandas = optional("pandas", "to_pandas")
        index = pandas.Index(names, name="component", tupleize_cols=False)
        return pandas.DataFrame(rows, index, list(_MEASURES))

    def _ranked(self) -> tuple[list[Hashable], np.ndarray]:
        columns = np.array([getattr(self, measure).array for measure in _MEASURES])
        order = np.argsort(-columns[1], kind="stable")
        return [self.birnbaum.components[index] for index in order], columns.T[order]

    def _tables(self) -> list[Table]:
        if not _is_one_case(self.birnbaum.array):
            return [Table(f"Importance({self.birnbaum!r})")]
        caption = f"Importance for an unreliability of {float(self.unreliability):.6g}"
        rows = [[str(name), *row] for name, row in zip(*self._ranked(), strict=True)]
        return [Table(caption, ["component", *_MEASURES], rows)]


def importance(compiled: Compiled, failed: Rows) -> Importance:
    circuit = compiled.slopes_given_and_fails
    if _core.on_host(failed):
        risk, *measures = jax.device_put(on_host(FROM_FAILED.loading, circuit, failed, True))
    else:
        risk, *measures = in_xla(_measures, circuit, failed)
    return Importance(risk, *(ByComponent(array, compiled.components) for array in measures))


@jax.jit
def _measures(circuit: Any, failed: Rows) -> list[Array]:
    failed = stacked(failed)
    outputs = run(FROM_FAILED, circuit, failed)
    (slope, if_failed, if_working), risk = jnp.split(outputs[:-1], 3), outputs[-1:]
    # A constant ∞ keeps NaN out of the derivatives of the other entries.
    needed = (if_working == 0) & (risk > 0)
    reduction = jnp.where(needed, jnp.inf, risk / jnp.where(needed, 1, if_working))
    measures = slope, failed * slope / risk, if_failed / risk, reduction
    return [risk[0], *(jnp.moveaxis(measure, 0, -1) for measure in measures)]


@jax.jit
def _column(array: Array, index: Array) -> Array:
    return array[..., index]


def _is_one_case(array: Any) -> bool:
    return not is_traced(array) and np.ndim(array) == 1
