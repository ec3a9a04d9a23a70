"""Observed lifetimes: exact, or censored on the right, on the left or to an interval."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, checked, is_positive, is_traced, nan_unless, require
from jaxrel._numerics import arrays_for, capacity_for, padded
from jaxrel._pytree import Pytree
from jaxrel.lifetimes._arguments import as_durations, as_vector


class Group(NamedTuple):
    """Observations of one kind. Padding repeats a valid one, with a count of 0."""

    times: Any
    counts: Any

    def total(self, term: Callable[[Array], Array]) -> Array:
        return jnp.sum(jnp.where(self.counts == 0, 0, self.counts * term(self.times)))

    def widened(self, capacity: int) -> "Group":
        return Group(padded(self.times, capacity, self.times[0]), padded(self.counts, capacity))


class LifetimeData(Pytree):
    """The lifetimes of independent units, all in one unit of time.

    Args:
        failures: the ages at which units failed.
        censored: the ages at which units were last seen working.
        left_censored: the ages by which units had already failed.
        intervals: pairs (lower, upper) of ages between which units failed. A lower end of 0 is
            left censoring, an upper end of ∞ right censoring, and equal ends an exact failure;
            traced intervals must have finite, distinct ends.
    """

    _failures: Group | None
    _censored: Group | None
    _intervals: Group | None

    def __init__(
        self,
        failures: Any = (),
        *,
        censored: Any = (),
        left_censored: Any = (),
        intervals: Any = (),
    ) -> None:
        failures = as_durations(as_vector(failures, "failures"), "failures")
        censored = as_durations(as_vector(censored, "censored"), "censored")
        left = as_vector(left_censored, "left_censored")
        left = checked(left, "left_censored", is_positive, "it must be finite and above 0.")
        pairs = _as_intervals(intervals)
        xp = arrays_for(failures, censored, left, pairs)
        if not is_traced(pairs):
            exact, unending = pairs[:, 0] == pairs[:, 1], pairs[:, 1] == np.inf
            failures = xp.concatenate([failures, pairs[exact, 0]])
            censored = xp.concatenate([censored, pairs[unending, 0]])
            pairs = pairs[~exact & ~unending]
        pairs = xp.concatenate([xp.stack([0 * left, left], axis=1), pairs])
        if not len(failures) + len(censored) + len(pairs):
            raise ValueError("LifetimeData is empty: give failures, censored times or intervals.")
        self._set(_failures=_group(failures), _censored=_group(censored), _intervals=_group(pairs))

    @classmethod
    def stack(cls, data_sets: Sequence["LifetimeData"]) -> Self:
        """Data sets of any lengths as one batch, for `jax.vmap`."""
        if not data_sets:
            raise ValueError("stack needs at least one data set.")
        fields: dict[str, Any] = {}
        for name in ("_failures", "_censored", "_intervals"):
            groups = [getattr(data, name) for data in data_sets]
            capacity = max((len(group.counts) for group in groups if group), default=0)
            fields[name] = None
            if capacity:
                ends = np.array([0.5, 1.0]) if name == "_intervals" else np.array(1.0)
                rows = [
                    (group or Group((ends * data._time_scale())[None], np.zeros(1))).widened(
                        capacity
                    )
                    for group, data in zip(groups, data_sets, strict=True)
                ]
                fields[name] = jax.tree.map(lambda *xs: arrays_for(xs).stack(xs), *rows)
        return cls._unchecked(**fields)

    @property
    def failures(self) -> np.ndarray:
        """The exact failure times."""
        return _listed(self._failures, (0,))

    @property
    def censored(self) -> np.ndarray:
        """The right-censored times."""
        return _listed(self._censored, (0,))

    @property
    def intervals(self) -> np.ndarray:
        """The intervals, shape (n, 2), with left-censored units as (0, time)."""
        return _listed(self._intervals, (0, 2))

    @property
    def n_observations(self) -> Any:
        """The number of units, failed or not."""
        return sum(group.counts.sum(-1).astype(int) for group in self._groups())

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.n_observations):
            return "LifetimeData(traced or stacked)"
        return (
            f"LifetimeData({len(self.failures)} failures, {len(self.censored)} censored, "
            f"{len(self.intervals)} in intervals)"
        )

    def _groups(self) -> list[Group]:
        return [group for group in (self._failures, self._censored, self._intervals) if group]

    def _time_scale(self) -> Any:
        """The mean of the observed times, or 1 if they are all 0."""
        latest = ((g.counts, g.times.reshape(len(g.counts), -1)[:, -1]) for g in self._groups())
        mean = sum((counts * times).sum() for counts, times in latest) / self.n_observations
        return mean + (mean == 0)

    def _resampled(self, key: Array) -> Self:
        groups = self._groups()
        totals = jnp.cumsum(jnp.concatenate([group.counts for group in groups]))
        draws = jax.random.uniform(key, totals.shape) * totals[-1]
        wanted = 1.0 * (jnp.arange(len(totals)) < totals[-1])
        counts = (
            jnp.zeros_like(totals).at[jnp.searchsorted(totals, draws, side="right")].add(wanted)
        )
        parts = iter(jnp.split(counts, np.cumsum([len(group.counts) for group in groups])))
        return self._with(
            **{name: Group(g.times, next(parts)) for name, g in vars(self).items() if g}
        )


def _as_intervals(intervals: Any) -> Any:
    pairs = as_real(intervals, "intervals")
    if pairs.size == 0:
        return np.zeros((0, 2))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"intervals has shape {pairs.shape}, but must list (lower, upper) pairs.")
    lower, upper = pairs[:, 0], pairs[:, 1]
    if is_traced(pairs):
        return nan_unless(pairs, ((lower >= 0) & (upper > lower) & (upper < np.inf))[:, None])
    require(
        (lower >= 0) & (lower < np.inf),
        lower,
        lambda i: f"The lower end of intervals[{i}]",
        "a time must be finite and at least 0.",
    )
    require(
        upper >= lower,
        upper,
        lambda i: f"The upper end of intervals[{i}]",
        "it must be at least the lower end.",
    )
    return pairs


def _group(times: Any) -> Group | None:
    size = len(times)
    return Group(times, np.ones(size)).widened(capacity_for(size)) if size else None


def _listed(group: Group | None, empty: tuple[int, ...]) -> np.ndarray:
    if group is None:
        return np.zeros(empty)
    return np.repeat(np.asarray(group.times), np.asarray(group.counts).astype(int), axis=0)
