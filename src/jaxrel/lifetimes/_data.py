"""Observed lifetimes: exact, or censored on the right, on the left or to an interval."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, is_rate, is_traced, nan_unless, require
from jaxrel._numerics import arrays_for, capacity_for, padded
from jaxrel._pytree import Pytree
from jaxrel._types import AnyArray, Numbers
from jaxrel.lifetimes._arguments import as_durations, as_positive, as_vector


class Group(NamedTuple):
    """Observations of one kind. Padding repeats a valid one, with a count of 0."""

    times: AnyArray
    counts: AnyArray

    def total(self, term: Callable[..., Array]) -> Array:
        return jnp.sum(jnp.where(self.counts == 0, 0, self.counts * term(self.times)))

    def widened(self, capacity: int) -> "Group":
        return Group(padded(self.times, capacity, self.times[0]), padded(self.counts, capacity))


class LifetimeData(Pytree):
    """The lifetimes of independent units, all in one unit of time.

    Args:
        failures: The ages at which units failed.
        censored: The ages at which units were last seen working.
        left_censored: The ages by which units had already failed.
        intervals: Pairs (lower, upper) of ages between which units failed. A lower end of 0 is
            left censoring, an upper end of ∞ right censoring, and equal ends an exact failure;
            traced intervals must have finite, distinct ends.

    Raises:
        ValueError: If there is no unit, an age is out of range, or an interval is reversed.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LifetimeData
        >>> LifetimeData([310, 520], censored=[1200], left_censored=[200])
        LifetimeData(2 failures, 1 censored, 1 in intervals)
    """

    _failures: Group | None
    _censored: Group | None
    _intervals: Group | None

    def __init__(
        self,
        failures: Numbers = (),
        *,
        censored: Numbers = (),
        left_censored: Numbers = (),
        intervals: Numbers = (),
    ) -> None:
        failures = as_durations(as_vector(failures, "failures"), "failures")
        censored = as_durations(as_vector(censored, "censored"), "censored")
        left = as_positive(as_vector(left_censored, "left_censored"), "left_censored")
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
        """Data sets of any lengths as one batch along a first axis, for `jax.vmap`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.lifetimes import LifetimeData
            >>> print(LifetimeData.stack([LifetimeData([1]), LifetimeData([2, 3])]).n_observations)
            [1 2]
        """
        if not data_sets:
            raise ValueError("stack needs at least one data set.")
        fields: dict[str, Group | None] = {}
        for name in ("_failures", "_censored", "_intervals"):
            groups = [getattr(data, name) for data in data_sets]
            capacity = max((len(group.counts) for group in groups if group), default=0)
            fields[name] = None
            if capacity:
                ends = np.array([0.5, 1.0]) if name == "_intervals" else np.array(1.0)
                empty = (Group((ends * d._time_scale())[None], np.zeros(1)) for d in data_sets)
                rows = [(g or e).widened(capacity) for g, e in zip(groups, empty, strict=True)]
                fields[name] = jax.tree.map(lambda *xs: arrays_for(xs).stack(xs), *rows)
        return cls._unchecked(**fields)

    @property
    def failures(self) -> np.ndarray:
        """The exact failure times, shape (n,)."""
        return _listed(self._failures, (0,))

    @property
    def censored(self) -> np.ndarray:
        """The right-censored times, shape (n,)."""
        return _listed(self._censored, (0,))

    @property
    def intervals(self) -> np.ndarray:
        """The intervals, shape (n, 2), with left-censored units as (0, time)."""
        return _listed(self._intervals, (0, 2))

    @property
    def n_observations(self) -> Array | int:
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

    def _time_scale(self) -> Array | float:
        """The mean of the observed times, or 1 if they are all 0."""
        latest = ((g.counts, g.times.reshape(len(g.counts), -1)[:, -1]) for g in self._groups())
        mean = sum((counts * times).sum() for counts, times in latest) / self.n_observations
        return mean + (mean == 0)

    def _resampled(self, key: Array) -> Self:
        groups = self._groups()
        totals = jnp.cumsum(jnp.concatenate([group.counts for group in groups]))
        draws = jax.random.uniform(key, totals.shape) * totals[-1]
        wanted = 1.0 * (jnp.arange(len(totals)) < totals[-1])
        drawn = jnp.searchsorted(totals, draws, side="right")
        counts = jnp.zeros_like(totals).at[drawn].add(wanted)
        parts = iter(jnp.split(counts, np.cumsum([len(group.counts) for group in groups])))
        return self._with(
            **{name: Group(g.times, next(parts)) for name, g in vars(self).items() if g}
        )


def _as_intervals(intervals: Numbers) -> AnyArray:
    pairs = as_real(intervals, "intervals")
    if pairs.size == 0:
        return np.zeros((0, 2))
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"intervals has shape {pairs.shape}, but must list (lower, upper) pairs.")
    lower, upper = pairs[:, 0], pairs[:, 1]
    if is_traced(pairs):
        return nan_unless(pairs, ((lower >= 0) & (upper > lower) & (upper < np.inf))[:, None])
    remedy = "a time must be finite and at least 0."
    require(is_rate(lower), lower, "The lower end of intervals[{}]".format, remedy)
    remedy = "it must be at least the lower end."
    require(upper >= lower, upper, "The upper end of intervals[{}]".format, remedy)
    return pairs


def _group(times: AnyArray) -> Group | None:
    size = len(times)
    return Group(times, np.ones(size)).widened(capacity_for(size)) if size else None


def _listed(group: Group | None, empty: tuple[int, ...]) -> np.ndarray:
    if group is None:
        return np.zeros(empty)
    return np.repeat(np.asarray(group.times), np.asarray(group.counts).astype(int), axis=0)
