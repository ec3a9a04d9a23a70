"""The failure history of one system under test."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel._checks import as_real, checked, is_positive, is_rate, is_traced, require, require_shape
from jaxrel._imports import optional
from jaxrel._numerics import arrays_for, capacity_for, padded
from jaxrel._pytree import Pytree, static
from jaxrel._types import AnyArray, Numbers
from jaxrel.lifetimes import as_durations, as_positive, as_vector

if TYPE_CHECKING:
    from pandas import DataFrame

_HOURS = (
    *(0.63, 125.71, 89.92, 19.24, 150.64, 458.31, 143.9, 330.51, 101.15, 73.15, 580.32, 521.9),
    *(596.87, 338.8, 222.11, 197.25, 144.31, 850.12, 470.21, 232.46, 170.93, 186.76, 512.54),
    545.38,
)


class FailureData(Pytree):
    """Failure times, or counts of failures per interval, observed from time 0 to `end`.

    Build it with `from_gaps`, `from_times` or `from_counts`. It is padded inside, so that data
    sets of different lengths share compiled code.

    Attributes:
        end: The total time observed.
        grouped: Whether the data are counts.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import FailureData
        >>> FailureData.from_gaps([3, 30, 113], end=200)
        FailureData(3 failures, end=200)
    """

    # Row i ends at _times[i], lasts _lengths[i] and holds _counts[i] failures. Padding lies at
    # `end`, with no length and no failures.
    _times: Array
    _lengths: Array
    _counts: Array
    end: Array
    grouped: bool = static()

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError(
            "Say what the numbers are: use FailureData.from_gaps, .from_times or .from_counts."
        )

    @classmethod
    def from_gaps(cls, gaps: Numbers, *, end: ArrayLike | None = None) -> Self:
        """From the times between failures.

        Args:
            gaps: Finite times ≥ 0, shape (n,).
            end: The total time observed, counted from the start. By default, the sum of the gaps.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.growth import FailureData
            >>> print(FailureData.from_gaps([3, 30, 113]).times)
            [  3.  33. 146.]
        """
        gaps = as_durations(as_vector(gaps, "gaps"), "gaps")
        return cls._of_failures(arrays_for(gaps).cumsum(gaps), gaps, end)

    @classmethod
    def from_times(cls, times: Numbers, *, end: ArrayLike | None = None) -> Self:
        """From the times of the failures since the start.

        Args:
            times: Finite times ≥ 0 in order, shape (n,).
            end: The total time observed. By default, the time of the last failure.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.growth import FailureData
            >>> print(FailureData.from_times([3, 33, 146]).gaps)
            [  3.  30. 113.]
        """
        times = as_durations(as_vector(times, "times"), "times")
        xp = arrays_for(times)
        remedy = (
            "it is earlier than the time before it. Sort the times, or use from_gaps if they are "
            "times between failures."
        )
        times = checked(times, "times", lambda t: xp.diff(t, prepend=0.0) >= 0, remedy)
        return cls._of_failures(times, xp.diff(times, prepend=0.0), end)

    @classmethod
    def from_counts(cls, lengths: Numbers, counts: Numbers) -> Self:
        """From the number of failures in each of consecutive intervals.

        Args:
            lengths: The length of each interval, shape (n,), or one length for all.
            counts: Whole numbers ≥ 0, shape (n,).

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.growth import FailureData
            >>> FailureData.from_counts(7, [12, 5, 4])
            FailureData(21 failures in 3 intervals, end=21)
        """
        counts = as_vector(counts, "counts")
        lengths = as_real(lengths, "lengths")
        xp = arrays_for(lengths, counts)
        if lengths.ndim == 0:
            lengths = xp.broadcast_to(lengths, counts.shape)
        require_shape(lengths, counts.shape, "lengths", "one length for each count")
        if not len(counts):
            raise ValueError("counts is empty: give at least one interval.")
        counts = as_counts(counts, "counts")
        remedy = "a length must be finite, and above 0 if the interval holds failures."
        lengths = checked(
            lengths, "lengths", lambda x: is_positive(x) | (x == 0) & (counts == 0), remedy
        )
        times = xp.cumsum(lengths)
        return cls._of_rows(times, lengths, counts, times[-1], grouped=True)

    @classmethod
    def stack(cls, data_sets: Sequence["FailureData"]) -> Self:
        """Data sets of any lengths, all of times or all of counts, as one batch for `jax.vmap`."""
        if len({data.grouped for data in data_sets}) != 1:
            raise ValueError("stack needs one or more data sets, all of times or all of counts.")
        capacity = max(len(data._times) for data in data_sets)
        widened = [data._widened(capacity) for data in data_sets]
        xp = arrays_for(widened)
        return jax.tree.map(lambda *leaves: xp.stack(leaves), *widened)

    @property
    def n_failures(self) -> Array:
        """The number of failures."""
        return self._counts.sum(-1).astype(int)

    @property
    def n_observations(self) -> Array:
        """The sample size in BIC: the number of failures."""
        return self.n_failures

    @property
    def times(self) -> np.ndarray:
        """The time of each failure; for counts, the end of each interval."""
        return self._unpadded(self._times)

    @property
    def gaps(self) -> np.ndarray:
        """The times between failures. For counts it raises `ValueError`."""
        self._require_times("gaps")
        return self._unpadded(self._lengths)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each interval; for failure times, the gaps."""
        return self._unpadded(self._lengths)

    @property
    def counts(self) -> np.ndarray:
        """The number of failures in each interval; for failure times, ones."""
        return self._unpadded(self._counts).astype(int)

    def to_pandas(self) -> "DataFrame":
        """A DataFrame of each failure's time and gap, or each interval's end, length and count."""
        columns = {"time": self.times, "length" if self.grouped else "gap": self.lengths}
        counts = {"count": self.counts} if self.grouped else {}
        return optional("pandas", "to_pandas").DataFrame(columns | counts)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.end):
            return "FailureData(traced or stacked)"
        intervals = f" in {len(self.counts)} intervals" * self.grouped
        return f"FailureData({self.n_failures} failures{intervals}, end={float(self.end):.6g})"

    @classmethod
    def _of_failures(cls, times: Array, gaps: Array, end: ArrayLike | None) -> Self:
        if end is None and not len(times):
            raise ValueError("There are no failures: give the time observed as end=.")
        last = times[-1] if len(times) else 0.0
        end = as_durations(last if end is None else end, "end")
        require_shape(end, (), "end", "one time")
        xp = arrays_for(end, last)
        # A total that the user summed in another order may fall short by rounding.
        ok = end >= last * (1 - 1e-12)
        if not is_traced(end, last):
            remedy = f"it is the total time observed, so at least the last failure's {last:.12g}."
            require(ok, end, "end", remedy)
            # Or exceed it, which would pass for a test that the clock stopped.
            end = np.where(end < last * (1 + 1e-12), last, end)
        end = xp.where(end < last, last, end) * xp.where(ok, 1, np.nan)
        return cls._of_rows(times, gaps, np.ones(len(times)), end, grouped=False)

    @classmethod
    def _of_rows(
        cls, times: Array, lengths: Array, counts: AnyArray, end: ArrayLike, *, grouped: bool
    ) -> Self:
        end = as_positive(end, "The time observed")
        data = cls._unchecked(
            _times=times, _lengths=lengths, _counts=counts, end=end, grouped=grouped
        )
        return data._widened(capacity_for(len(times)))

    def _widened(self, capacity: int) -> Self:
        if capacity == len(self._times):
            return self
        return self._with(
            _times=padded(self._times, capacity, self.end),
            _lengths=padded(self._lengths, capacity),
            _counts=padded(self._counts, capacity),
        )

    def _with_room(self) -> Self:
        """The same data, padded enough to hold a replicate with more failures."""
        if self.grouped:
            return self
        capacity = len(self._times)
        most = capacity if is_traced(self._counts) else int(self.n_failures)
        return self._widened(max(capacity, 256 * math.ceil(poisson_bound(most) / 256)))

    def _first(self, rows: int) -> Self:
        """The data as they stood after that many rows, with the same padded length."""
        times, kept = np.asarray(self._times), np.arange(len(self._times)) < rows
        return self._with(
            _times=np.minimum(times, times[rows - 1]),
            _lengths=np.asarray(self._lengths) * kept,
            _counts=np.asarray(self._counts) * kept,
            end=np.asarray(times[rows - 1]),
        )

    def _in_units_of_end(self) -> Self:
        times, lengths = self._times / self.end, self._lengths / self.end
        return self._with(_times=times, _lengths=lengths, end=self.end / self.end)

    def _unpadded(self, values: Array) -> np.ndarray:
        if is_traced(self) or np.ndim(self.end):
            raise ValueError(
                "Traced or stacked data have no single length. "
                "Take one data set first, with jax.tree.map(lambda x: x[i], data)."
            )
        used = np.flatnonzero((np.asarray(self._counts) != 0) | (np.asarray(self._lengths) != 0))
        return np.array(np.asarray(values)[: used[-1] + 1 if len(used) else 0])

    def _require_times(self, task: str) -> None:
        if self.grouped:
            raise ValueError(f"{task} needs the times of failures, and these data are counts.")

    def _time_scale(self) -> Array:
        return self.end

    def _quiet_time(self) -> Array:
        """The failure-free time at the end."""
        xp = arrays_for(self)
        return self.end - xp.max(xp.where(self._counts > 0, self._times, 0))


def require_failure_data(data: object) -> FailureData:
    if hasattr(data, "n_systems"):
        raise TypeError(
            "This takes the FailureData of one system, such as fleet[name]. A whole Fleet suits "
            "the fit of a Poisson process (an NHPP), compare and the trend tests."
        )
    if not isinstance(data, FailureData):
        raise TypeError(
            f"Growth models take FailureData, not a {type(data).__name__}. Build it with "
            "FailureData.from_gaps, .from_times or .from_counts, or with io.read_failures. "
            "Several systems make a growth.Fleet."
        )
    return data


def as_counts(counts: object, name: str) -> Array:
    remedy = "a count must be a whole number, at least 0."
    return checked(counts, name, lambda k: is_rate(k) & (k == k.round()), remedy)


def poisson_bound(mean: float) -> int:
    """A count that a Poisson variable of this mean exceeds with a probability below 1e-12."""
    return math.ceil(mean + 7 * math.sqrt(mean) + 16)


def example_data() -> FailureData:
    """A small data set to try things on: 24 times between failures, in hours.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import example_data
        >>> example_data()
        FailureData(24 failures, end=7063.12)

    References:
        O. Gaudoin. Fiabilité des Systèmes et des Logiciels. Course notes, Ensimag, section 1.8.
    """
    return FailureData.from_gaps(_HOURS)
