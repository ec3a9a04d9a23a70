"""Tests of a constant failure rate against a trend."""

import dataclasses
import math
from typing import Literal

import numpy as np

from jaxrel._checks import require_known
from jaxrel.growth._fleet import Fleet, Histories, as_fleet

Alternative = Literal["growth", "decay", "either"]


@dataclasses.dataclass(frozen=True)
class TrendTest:
    """The result of a trend test.

    Attributes:
        statistic: The statistic of the test.
        p_value: A small one rejects a constant rate in favour of the alternative.
        alternative: "growth", "decay" or "either".

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import FailureData, laplace_test
        >>> data = FailureData.from_gaps([10, 30, 20, 90, 150])
        >>> round(laplace_test(data, alternative="either").p_value, 4)
        0.0496
    """

    statistic: float
    p_value: float
    alternative: str

    def __repr__(self) -> str:
        return (
            f"TrendTest(statistic={self.statistic:.6g}, p_value={self.p_value:.4g}, "
            f"alternative={self.alternative!r})"
        )


def laplace_test(data: Histories, *, alternative: Alternative = "growth") -> TrendTest:
    """Whether failures come earlier ("growth") or later ("decay") than at a constant rate.

    The statistic is the standardised sum of the failure times, or of the middles of their
    intervals: for k times before the end, Σ (tᵢ / end − 1/2) / √(k / 12). Without a trend it is
    about standard normal; growth makes it negative. A fleet adds up the sums of its systems and
    their variances, so each may have a rate of its own.

    Args:
        data: Failure times, or counts in two or more intervals.
        alternative: "growth" or "decay" for a one-sided test, or "either".

    Returns:
        The statistic and its p-value.

    Raises:
        ValueError: If no failure comes before the end of the test, or there is one interval.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import FailureData, laplace_test
        >>> data = FailureData.from_gaps([10, 30, 20, 90, 150])
        >>> laplace_test(data)
        TrendTest(statistic=-1.96299, p_value=0.02482, alternative='growth')

    References:
        D. R. Cox and P. A. W. Lewis (1966). The Statistical Analysis of Series of Events. Methuen.
    """
    statistic = laplace_statistic(data)
    if math.isnan(statistic):
        raise ValueError(
            "The Laplace test needs a failure before the end of the test, and for counts two "
            "intervals."
        )
    growth, decay = (math.erfc(sign * statistic / math.sqrt(2)) / 2 for sign in (-1, 1))
    return _result(statistic, growth, decay, alternative)


def mil_hdbk_189_test(data: Histories, *, alternative: Alternative = "growth") -> TrendTest:
    """The test of MIL-HDBK-189, which is the most powerful against Duane's model.

    The statistic is 2 Σ log(end / tᵢ) over the k failures before the end. Without a trend it is
    chi-squared with 2k degrees of freedom; growth makes it large. In a fleet, each system has
    its own end, and times run from its entry.

    Args:
        data: Failure times, not counts.
        alternative: "growth" or "decay" for a one-sided test, or "either".

    Returns:
        The statistic and its p-value.

    Raises:
        ValueError: If no failure comes before the end of the test, or one is at time 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import FailureData, mil_hdbk_189_test
        >>> data = FailureData.from_gaps([10, 30, 20, 90, 150])
        >>> mil_hdbk_189_test(data)
        TrendTest(statistic=15.4374, p_value=0.05118, alternative='growth')

    References:
        US Department of Defense. MIL-HDBK-189, Reliability Growth Management.
    """
    from scipy import special

    fleet = as_fleet(data)
    fleet._require_times("The MIL-HDBK-189 test")
    times, spans = _times_inside(fleet)
    if not len(times) or times.min() == 0:
        raise ValueError(
            "The MIL-HDBK-189 test needs a failure before the end of the test, and none at time "
            "0. The Laplace test accepts one at time 0."
        )
    half = float(np.sum(np.log(spans / times)))
    growth, decay = special.gammaincc(len(times), half), special.gammainc(len(times), half)
    return _result(2 * half, growth, decay, alternative)


def laplace_statistic(data: Histories) -> float:
    """NaN where the data are too few."""
    fleet = as_fleet(data)
    end = float(fleet.end)
    if fleet.grouped:
        times, lengths, counts, owners = fleet._rows()
        entries, ends = fleet.entries[owners], fleet.ends[owners]
        offsets = (times - lengths / 2 - (entries + ends) / 2) / end
        expected = np.bincount(owners, counts)[owners] * lengths / (ends - entries)
        total, variance = counts @ offsets, expected @ offsets**2
    else:
        times, spans = _times_inside(fleet)
        total, variance = np.sum((times - spans / 2) / end), np.sum((spans / end) ** 2) / 12
    return float(total / math.sqrt(variance)) if variance > 0 else math.nan


def _times_inside(fleet: Fleet) -> tuple[np.ndarray, np.ndarray]:
    """For each failure that stopped no test, its time since entry, and its system's whole time."""
    ages, _, _, owners = (np.delete(x, fleet._stopping_rows()) for x in fleet._rows())
    return ages - fleet.entries[owners], (fleet.ends - fleet.entries)[owners]


def _result(statistic: float, growth: float, decay: float, alternative: str) -> TrendTest:
    p_values = {"growth": growth, "decay": decay, "either": min(1, 2 * min(growth, decay))}
    require_known(alternative, p_values, "alternative", "The test")
    return TrendTest(statistic, float(p_values[alternative]), alternative)
