"""Poisson processes that never run out of failures."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics import log, log1p, onset, reciprocal
from jaxrel._types import Numbers
from jaxrel.fitting import NonNegative, Parameterization, Positive
from jaxrel.growth._counting import GrowthModel
from jaxrel.growth._exact import ExactInference, validation_time
from jaxrel.growth._fleet import Histories, total_time
from jaxrel.growth._nhpp import NHPP, Proportional
from jaxrel.lifetimes import nan_if_invalid, power_limit, power_slope


class HomogeneousPoisson(NHPP):
    """m(t) = rate × t: no growth, as when faults are not corrected.

    Args:
        rate: Failures per unit of time, ≥ 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import HomogeneousPoisson
        >>> model = HomogeneousPoisson(rate=0.02)
        >>> round(float(model.expected_failures(100.0)), 4)
        2.0
    """

    rate: NonNegative

    _scalar_parameters = True

    @staticmethod
    def exact(data: Histories) -> ExactInference:
        """Unbiased estimates, exact intervals and the validation test for a constant rate.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.growth import FailureData, HomogeneousPoisson
            >>> exact = HomogeneousPoisson.exact(FailureData.from_gaps([100, 300, 200, 400]))
            >>> exact
            ExactInference(4 failures in 1000, stopped by a failure)
        """
        return ExactInference(data)

    @staticmethod
    def validation_time(mttf: Numbers, *, failures: Numbers = 0, risk: float = 0.05) -> np.ndarray:
        """How long a reliability demonstration test must last to validate an MTTF.

        Args:
            mttf: The target, a time > 0.
            failures: The most failures allowed: whole numbers that broadcast with `mttf`.
            risk: The most probability with which a system no better than the target may pass.

        Returns:
            mttf / 2 times the upper `risk` quantile of χ² with 2 (failures + 1) degrees of
            freedom. With no failures that is −log(risk) × mttf.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.growth import HomogeneousPoisson
            >>> round(float(HomogeneousPoisson.validation_time(1000)), 1)
            2995.7
        """
        return validation_time(mttf, failures, risk)

    def _mean_value(self, t: Array) -> Array:
        return self.rate * t

    def _intensity(self, t: Array) -> Array:
        return self.rate + 0 * t

    def _increment(self, start: Array, length: Array) -> Array:
        return self.rate * jnp.broadcast_arrays(start, length)[1]

    def _remaining(self, t: Array) -> Array:
        return jnp.where(self.rate > 0, jnp.inf, self.rate)

    def _final_intensity(self) -> Array | float:
        return self.rate

    def _time_at(self, mean: Array) -> Array:
        return mean / jnp.abs(self.rate)

    def _after(self, time: Array, failures: Array) -> GrowthModel:
        return self

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        return n / jnp.abs(self.rate)

    @classmethod
    def _parameterization(cls, data: Histories) -> Parameterization:
        def at(u: Array) -> NHPP:
            return cls._unchecked(rate=jnp.exp(u[0]) / total_time(data))

        start = log(jnp.maximum(data._counts.sum(), 1)).reshape(1, 1)
        return Parameterization(start, at, lambda u: at(u)._log_likelihood(data), closed_below=True)


class Duane(Proportional):
    """The power-law or Crow-AMSAA process: a Poisson process with m(t) = alpha × t^beta.

    Args:
        alpha: The expected number of failures by time 1, > 0.
        beta: An exponent > 0. Below 1 is growth, and above 1 decay.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import Duane
        >>> model = Duane(alpha=0.5, beta=0.5)
        >>> round(float(model.expected_failures(100.0)), 4)
        5.0

    References:
        J. T. Duane (1964). Learning curve approach to reliability monitoring. IEEE Transactions
        on Aerospace 2(2), 563–566. https://doi.org/10.1109/TA.1964.4319640

        L. H. Crow (1974). Reliability analysis for complex, repairable systems. In Reliability
        and Biometry, SIAM, 379–410.
    """

    alpha: Positive
    beta: Positive

    _starts = ((0,),)

    def _mean_value(self, t: Array) -> Array:
        power = jnp.exp(log(self.alpha) + self.beta * log(jnp.where(t == 0, 1, t)))
        return jnp.where(t == 0, 0, 1) * power + onset(t, power_limit(self.beta - 1, self.alpha))

    def _intensity(self, t: Array) -> Array:
        inside = jnp.exp(self._log_intensity(jnp.where(t == 0, 1, t)))
        first = power_limit(self.beta - 1, self.alpha) + nan_if_invalid(self)
        first += onset(t, power_slope(self.beta - 1, 2 * self.alpha))
        return jnp.where(t == 0, first, inside)

    def _final_intensity(self) -> Array | float:
        return power_limit(1 - self.beta, self.alpha)

    def _log_intensity(self, t: Array) -> Array:
        return log(self.alpha * self.beta) + (self.beta - 1) * log(t)

    def _remaining(self, t: Array) -> Array:
        return jnp.inf + nan_if_invalid(self)

    def _time_at(self, mean: Array) -> Array:
        return (mean / self.alpha) ** (1 / self.beta)

    def _per(self, unit: Array | float) -> Self:
        return self._with(alpha=self.alpha * unit**self.beta)

    @classmethod
    def _at(cls, u: Array, unit: Array | float, factor: Array | float) -> Self:
        beta = jnp.exp(u[0])
        return cls._unchecked(alpha=factor * unit**-beta, beta=beta)

    @classmethod
    def _summarised(cls, data: Histories) -> Callable[..., Array]:
        n, logs = data._counts.sum(), jnp.sum(data._counts * log(data._times))
        return lambda model: n * log(model.alpha * model.beta) + (model.beta - 1) * logs


class MusaOkumoto(Proportional):
    """The logarithmic Poisson model: m(t) = log(1 + rate × gamma × t) / gamma.

    Args:
        rate: The initial intensity, > 0, per unit of time.
        gamma: Its decay per failure, > 0: the intensity is rate × exp(−gamma × m(t)).

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import MusaOkumoto
        >>> model = MusaOkumoto(rate=0.1, gamma=0.1)
        >>> round(float(model.expected_failures(100.0)), 4)
        6.9315

    References:
        J. D. Musa and K. Okumoto (1984). A logarithmic Poisson execution time model for software
        reliability measurement. 7th International Conference on Software Engineering, 230–238.
    """

    rate: Positive
    gamma: Positive

    _starts = ((0,), (3,), (8,))

    def _mean_value(self, t: Array) -> Array:
        return log1p(self.rate * self.gamma * t) / self.gamma

    def _intensity(self, t: Array | float) -> Array:
        return self.rate * reciprocal(1 + self.rate * self.gamma * t)

    def _log_increment(self, lower: Array | float, upper: Array) -> Array:
        rise = log1p(self.gamma * self._intensity(lower) * (upper - lower))
        return log(rise / self.gamma)

    def _remaining(self, t: Array) -> Array:
        return jnp.inf + nan_if_invalid(self)

    def _final_intensity(self) -> Array | float:
        return 0.0

    def _increment(self, start: Array, length: Array) -> Array:
        return self._with(rate=self._intensity(start))._mean_value(length)

    def _time_at(self, mean: Array) -> Array:
        return jnp.expm1(self.gamma * mean) / (self.rate * self.gamma)

    def _after(self, time: Array, failures: Array) -> GrowthModel:
        return self._with(rate=self._intensity(time))

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        # m(Tₙ) is a gamma variable, whose exponential moment is known.
        finite = jnp.where(self.gamma >= 1, 0.5, self.gamma)
        mean = jnp.expm1(-n * log1p(-finite)) / (self.rate * finite)
        return jnp.where(self.gamma >= 1, jnp.inf, mean) + nan_if_invalid(self)

    @classmethod
    def _at(cls, u: Array, unit: Array | float, factor: Array | float) -> Self:
        return cls._unchecked(rate=factor * jnp.exp(u[0]) / unit, gamma=1 / factor)
