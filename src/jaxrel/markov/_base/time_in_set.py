"""The distribution of the time that a model spends in a set of states, from a user's arguments."""

from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import arrays_for, occupation_time, on_numpy
from jaxrel._tracing import jit
from jaxrel._types import AnyArray, Numbers
from jaxrel.markov._base.arguments import as_times, valid_times

MAX_TIME_IN_STATES = 1_000


def require_time_in(states: int) -> None:
    if states > MAX_TIME_IN_STATES:
        raise ValueError(
            f"{states:,} states are past the limit of {MAX_TIME_IN_STATES:,} for the distribution "
            "of a time spent in states. Merge states, or ask for the mean, which has no such limit."
        )


class TimeInSet(NamedTuple):
    """The time T that a chain spends in its first `inside` states."""

    rates: Array  # (n, n), with a diagonal of 0; NaN if the model is invalid
    start: Array
    inside: int
    fastest: float | None = None  # a bound on their exit rates, if known while others are traced

    @classmethod
    def of(
        cls, rates: Array, start: Array, mask: AnyArray, fastest: float | None = None
    ) -> "TimeInSet":
        """The time in the states where `mask` is 1."""
        if not is_traced(rates, start):
            rates, start = on_numpy((rates, start))
        if is_traced(mask):
            # Either side has room for every state, and the copy on the wrong one is never entered.
            xp, inside = arrays_for(mask), len(mask)
            order, kept = np.tile(np.arange(inside), 2), xp.concatenate([mask == 1, mask == 0])
            kept = nan_unless(kept.astype(rates.dtype), kept.sum() == inside)
            rates = rates[np.ix_(order, order)] * xp.outer(kept, kept)
            return cls(rates, start[order] * kept, inside)
        order, inside = np.argsort(np.asarray(mask) != 1, kind="stable"), int(np.sum(mask == 1))
        rates = rates if np.isin(mask, (0, 1)).all() else rates * np.nan
        reordered = jit()(_reordered) if is_traced(rates, start) else _reordered
        rates, start = reordered(rates, start, order)
        return cls(rates, start, inside, fastest)

    def probability(self, t: Numbers, x: Numbers, upper: bool) -> Array:
        """P(T > x) if `upper`, and else P(T ≤ x)."""
        limits = _checks.checked(x, "x", lambda x: x >= 0, "a time must be at least 0.")
        ticks = None
        if self.fastest is not None and not is_traced(limits):
            ticks = self.fastest * float(np.max(limits, initial=0, where=limits < np.inf))
        times, limits, shape = _flat(t, limits, "x")
        xp, sure = arrays_for(times, limits), limits >= times
        if self._is_certain:
            beyond = (limits < times) & (self.inside > 0)
            result = (beyond == upper) + self._zero(times + limits.clip(max=0))
        else:
            a, b = (xp.where(sure, 0, span) for span in (limits, times - limits))
            tails = cast(Array, np.full(len(times), upper, times.dtype))
            result = occupation_time.tail(self.rates, self.start, self.inside, a, b, tails, ticks)
            if is_traced(sure) or sure.any():  # a product, which keeps a NaN
                result = result * ~sure + (sure & (not upper))
        return jax.device_put(result.reshape(shape))

    def quantile(self, t: Numbers, probability: Numbers) -> Array:
        remedy = "a probability must lie between 0 and 1."
        levels = _checks.checked(probability, "probability", _checks.is_probability, remedy)
        times, levels, shape = _flat(t, levels, "probability")
        if self._is_certain or not len(times):
            result = times * ((levels > 0) & (self.inside > 0)) + self._zero(times + levels)
        else:
            result = occupation_time.quantile(self.rates, self.start, self.inside, times, levels)
        return jax.device_put(result.reshape(shape))

    @property
    def _is_certain(self) -> bool:
        return self.inside in (0, len(self.start))

    def _zero(self, arguments: Array) -> Array:
        """0; or NaN, in the gradient too, where the model or an argument is invalid."""
        total = arguments + self.rates.max() + self.start.max()
        return nan_unless(0 * total, total == total)


def _reordered(rates: Array, start: Array, order: np.ndarray) -> tuple[Array, Array]:
    return rates[order][:, order], start[order]


def _flat(t: Numbers, other: Array, name: str) -> tuple[Array, Array, tuple[int, ...]]:
    """Checked times and their partner as vectors, and the shape to which they broadcast."""
    times = valid_times(as_times(t))
    try:
        shape = np.broadcast_shapes(times.shape, other.shape)
    except ValueError:
        raise ValueError(
            f"{name} of shape {other.shape} and t of shape {times.shape} do not broadcast. "
            "For a table, pass t[:, None]."
        ) from None
    times, other = (array if is_traced(array) else on_numpy(array) for array in (times, other))
    times, other = (arrays_for(a).broadcast_to(a, shape).ravel() for a in (times, other))
    return times, other, shape
