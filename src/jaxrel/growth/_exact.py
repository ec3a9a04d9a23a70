"""Exact inference for a constant failure rate."""

import dataclasses
from typing import Any

import numpy as np

from jaxrel._checks import checked, is_positive, is_rate
from jaxrel.fitting import Interval, as_level
from jaxrel.growth._data import FailureData, require_failure_data
from jaxrel.lifetimes import as_times


@dataclasses.dataclass(frozen=True)
class Validation:
    """The test of "the MTTF is no better than the target", which `passed` rejects."""

    passed: bool
    p_value: float
    time_needed: float
    """The total test time that would pass with as many failures."""
    highest_rate: float
    """The unbiased estimate of the rate at that time: below it, the test passes."""

    def __repr__(self) -> str:
        return (
            f"Validation(passed={self.passed}, p_value={self.p_value:.4g}, "
            f"time_needed={self.time_needed:.6g}, highest_rate={self.highest_rate:.6g})"
        )


class ExactInference:
    """What n failures in a time T show about a constant rate.

    A test that ends at a failure is taken to have been stopped by it, and any other by the clock.
    """

    def __init__(self, data: FailureData) -> None:
        require_failure_data(data)
        self._n, self._time = int(data.counts.sum()), float(data.end)
        stopped_by_failure = not data.grouped and self._n > 0 and data._quiet_time() == 0
        # The failures that fell strictly inside the test.
        self._inside = self._n - int(stopped_by_failure)

    def __repr__(self) -> str:
        rule = "a failure" if self._inside < self._n else "the clock"
        return f"ExactInference({self._n} failures in {self._time:.6g}, stopped by {rule})"

    def rate(self) -> float:
        """The minimum-variance unbiased rate: (n − 1) / T, or n / T if stopped by the clock."""
        if self._n == 1 and self._inside == 0:
            raise ValueError("A test stopped by its first failure has no unbiased rate.")
        return self._inside / self._time

    def mttf(self) -> float:
        """T / n: unbiased with minimum variance if stopped by a failure, else the most likely."""
        return self._time / self._n if self._n else np.inf

    def reliability(self, t: Any) -> Any:
        """The minimum-variance unbiased estimate (1 − t / T)^(n − 1), or ^n if by the clock."""
        t = as_times(t)
        if self._inside == self._n and np.any(t > self._time):
            raise ValueError(
                f"A test stopped by the clock at {self._time:.6g} gives no unbiased reliability "
                "beyond that time. Use reliability_interval, or the fitted model."
            )
        return np.where(t <= self._time, np.maximum(1 - t / self._time, 0) ** self._inside, 0)[()]

    def rate_interval(self, *, level: float = 0.95) -> Interval:
        """The chi-squared interval: exact if stopped by a failure, else conservative."""
        from scipy import special

        tail = (1 - as_level(level)) / 2
        lower = special.gammaincinv(self._n, tail) if self._n else 0.0
        return Interval(
            lower / self._time, special.gammainccinv(self._inside + 1, tail) / self._time
        )

    def mttf_interval(self, *, level: float = 0.95) -> Interval:
        """The reciprocal of `rate_interval`."""
        lower, upper = self.rate_interval(level=level)
        return Interval(1 / upper, 1 / lower if lower else np.inf)

    def reliability_interval(self, t: Any, *, level: float = 0.95) -> Interval:
        """exp(−rate × t) at the ends of `rate_interval`."""
        lower, upper = self.rate_interval(level=level)
        t = as_times(t)
        return Interval(np.exp(-upper * t), np.exp(-lower * t) if lower else np.ones_like(t)[()])

    def validate(self, mttf: float, *, risk: float = 0.05) -> Validation:
        """Whether the data show an MTTF above the target, with or without failures.

        A system no better than the target passes with a probability of at most `risk`.
        """
        from scipy import special

        needed = float(validation_time(mttf, self._inside, risk))
        p_value = float(special.gammaincc(self._inside + 1, self._time / mttf))
        return Validation(self._time > needed, p_value, needed, self._inside / needed)


def validation_time(mttf: Any, failures: Any, risk: float) -> Any:
    from scipy import special

    mttf = checked(mttf, "mttf", is_positive, "it must be finite and above 0.")
    remedy = "a count must be a whole number, at least 0."
    failures = checked(failures, "failures", lambda k: is_rate(k) & (k == k.round()), remedy)
    return mttf * special.gammainccinv(failures + 1, as_level(risk, "risk"))
