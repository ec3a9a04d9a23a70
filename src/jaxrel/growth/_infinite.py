"""Poisson processes that never run out of failures."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import log, log1p, onset, reciprocal
from jaxrel.fitting import NonNegative, Parameterization, Positive
from jaxrel.growth._base import GrowthModel
from jaxrel.growth._data import FailureData
from jaxrel.growth._exact import ExactInference, validation_time
from jaxrel.growth._nhpp import NHPP, Proportional
from jaxrel.lifetimes import invalid, power_limit, power_slope


class HomogeneousPoisson(NHPP):
    """m(t) = rate × t: no growth, as when faults are not corrected."""

    rate: NonNegative

    _scalar_parameters: ClassVar[bool] = True

    @staticmethod
    def exact(data: FailureData) -> ExactInference:
        """Unbiased estimates, exact intervals and the validation test for a constant rate."""
        return ExactInference(data)

    @staticmethod
    def validation_time(mttf: Any, *, failures: Any = 0, risk: float = 0.05) -> Any:
        """How long a test with at most that many `failures` must last to validate an MTTF.

        A system no better than the target passes with a probability of at most `risk`. With no
        failures the time is −log(risk) × mttf.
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

    def _final_intensity(self) -> Any:
        return self.rate

    def _time_at(self, mean: Array) -> Array:
        return mean / jnp.abs(self.rate)

    def _after(self, time: Any, failures: Any) -> GrowthModel:
        return self

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        return n / jnp.abs(self.rate)

    @classmethod
    def _parameterization(cls, data: FailureData) -> Parameterization:
        def at(u: Array) -> NHPP:
            return cls._unchecked(rate=jnp.exp(u[0]) / data.end)

        start = log(jnp.maximum(data._counts.sum(), 1)).reshape(1, 1)
        return Parameterization(start, at, lambda u: at(u)._log_likelihood(data), closed_below=True)


class Duane(Proportional):
    """m(t) = alpha × t^beta, the power-law or Crow-AMSAA process. Growth is beta < 1."""

    alpha: Positive
    beta: Positive

    _starts = ((0,),)

    def _mean_value(self, t: Array) -> Array:
        power = jnp.exp(log(self.alpha) + self.beta * log(jnp.where(t == 0, 1, t)))
        return jnp.where(t == 0, 0, 1) * power + onset(t, power_limit(self.beta - 1, self.alpha))

    def _intensity(self, t: Array) -> Array:
        inside = jnp.exp(self._log_intensity(jnp.where(t == 0, 1, t)))
        first = power_limit(self.beta - 1, self.alpha) + invalid(self)
        return jnp.where(
            t == 0, first + onset(t, power_slope(self.beta - 1, 2 * self.alpha)), inside
        )

    def _final_intensity(self) -> Any:
        return power_limit(1 - self.beta, self.alpha)

    def _log_intensity(self, t: Array) -> Array:
        return log(self.alpha * self.beta) + (self.beta - 1) * log(t)

    def _remaining(self, t: Array) -> Array:
        return jnp.inf + invalid(self)

    def _time_at(self, mean: Array) -> Array:
        return (mean / self.alpha) ** (1 / self.beta)

    @classmethod
    def _at(cls, u: Array, unit: Any, factor: Any) -> Self:
        beta = jnp.exp(u[0])
        return cls._unchecked(alpha=factor * unit**-beta, beta=beta)

    @classmethod
    def _summarised(cls, data: FailureData) -> Callable[[Any], Array]:
        n, logs = data._counts.sum(), jnp.sum(data._counts * log(data._times))
        return lambda model: n * log(model.alpha * model.beta) + (model.beta - 1) * logs


class MusaOkumoto(Proportional):
    """m(t) = log(1 + rate × gamma × t) / gamma: the intensity is rate × exp(−gamma × m(t))."""

    rate: Positive
    gamma: Positive

    _starts = ((0,), (3,), (8,))

    def _mean_value(self, t: Array) -> Array:
        return log1p(self.rate * self.gamma * t) / self.gamma

    def _intensity(self, t: Array) -> Array:
        return self.rate * reciprocal(1 + self.rate * self.gamma * t)

    def _log_increment(self, lower: Any, upper: Array) -> Array:
        rise = log1p(self.gamma * self._intensity(lower) * (upper - lower))
        return log(rise / self.gamma)

    def _remaining(self, t: Array) -> Array:
        return jnp.inf + invalid(self)

    def _final_intensity(self) -> Any:
        return 0.0

    def _increment(self, start: Array, length: Array) -> Array:
        return self._with(rate=self._intensity(start))._mean_value(length)

    def _time_at(self, mean: Array) -> Array:
        return jnp.expm1(self.gamma * mean) / (self.rate * self.gamma)

    def _after(self, time: Any, failures: Any) -> GrowthModel:
        return self._with(rate=self._intensity(time))

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        # m(Tₙ) is a gamma variable, whose exponential moment is known.
        finite = jnp.where(self.gamma >= 1, 0.5, self.gamma)
        mean = jnp.expm1(-n * log1p(-finite)) / (self.rate * finite)
        return jnp.where(self.gamma >= 1, jnp.inf, mean) + invalid(self)

    @classmethod
    def _at(cls, u: Array, unit: Any, factor: Any) -> Self:
        return cls._unchecked(rate=factor * jnp.exp(u[0]) / unit, gamma=1 / factor)
