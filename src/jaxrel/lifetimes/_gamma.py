"""The exponential law, its sums (gamma) and its mixtures (Lomax)."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._numerics import (
    gamma_tail_ratio,
    log,
    log1p,
    log_gamma_kernel,
    log_minus_log_upper,
    log_one_minus_exp,
    reciprocal,
)
from jaxrel.fitting import NonNegative, Parameterization, Positive
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._family import Family, nan_if_invalid, power_limit, power_slope


class Exponential(Lifetime):
    """A constant hazard: R(t) = exp(−rate × t), of mean 1 / rate.

    Args:
        rate: Failures per unit of time, ≥ 0. A rate of 0 never fails.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential
        >>> round(float(Exponential(rate=0.01).reliability(100.0)), 4)
        0.3679
    """

    rate: NonNegative

    _scalar_parameters = True
    _starts = ((0,),)

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        return self.rate * jnp.where(forever, 0, t) + jnp.where(forever & (self.rate > 0), t, 0)

    def _hazard(self, t: Array) -> Array:
        return self.rate * jnp.where(jnp.isnan(t), t, 1)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return log(self.rate * t)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        at_once = (cumulative_hazard == 0) & (self.rate == 0)
        return cumulative_hazard / jnp.where(at_once, 1, self._mean_rate())

    def _mean(self) -> Array:
        return 1 / self._mean_rate()

    def _mean_rate(self) -> Array:
        # −log(1) is −0, whose reciprocal is −∞.
        return jnp.abs(self.rate)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        return cls._unchecked(rate=jnp.exp(u[0]) / unit)

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization | None:
        default = super()._parameterization(data)
        return default and default._replace(closed_below=True)


class Gamma(Family):
    """f(t) = rate^shape × t^(shape − 1) × exp(−rate × t) / Γ(shape), of mean shape / rate.

    Args:
        shape: A number > 0. A whole one is the number of stages of an Erlang law.
        rate: The rate of each stage, > 0, per unit of time.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Gamma
        >>> round(float(Gamma(shape=2, rate=0.01).mttf()), 4)
        200.0
    """

    shape: Positive
    rate: Positive

    _starts = ((0, 0.2), (-1, 1), (2, -0.7))
    _has_one_mode = True

    def _log_cumulative_hazard(self, t: Array) -> Array:
        ratio, lower = gamma_tail_ratio(self.shape, self.rate * t)
        return log_minus_log_upper(ratio + log_gamma_kernel(self.shape, self.rate * t), lower)

    def _log_hazard_inside(self, t: Array) -> Array:
        ratio, lower = gamma_tail_ratio(self.shape, self.rate * t)
        kernel = log_gamma_kernel(self.shape, self.rate * t)
        early = kernel - log_one_minus_exp(jnp.where(lower, -ratio - kernel, 1))
        return jnp.where(lower, early, -ratio) - log(t)

    def _log_density(self, t: Array) -> Array:
        inside = self._inside(t)
        value = log_gamma_kernel(self.shape, self.rate * inside) - log(inside)
        at_zero = jnp.where(self.shape == 1, log(self.rate), jnp.inf)
        return jnp.where(t == 0, jnp.where(self.shape > 1, -jnp.inf, at_zero), value)

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        return power_limit(self.shape - 1, self.rate), self.rate

    def _initial_slope(self) -> ArrayLike:
        return power_slope(self.shape - 1, self.rate**2)

    def _typical_time(self) -> ArrayLike:
        return self.shape / self.rate

    def _mean(self) -> Array:
        return self.shape / self.rate

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        return cls._unchecked(shape=jnp.exp(u[1]), rate=jnp.exp(u[1] - u[0]) / unit)


class Lomax(Lifetime):
    """R(t) = (1 + t / scale)^−shape, Pareto's law of the second kind. Its hazard falls.

    Args:
        scale: The time > 0 by which the hazard has halved.
        shape: The exponent of the tail, > 0. The mean is scale / (shape − 1), or ∞ up to 1.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Lomax
        >>> round(float(Lomax(scale=100, shape=2).reliability(100.0)), 4)
        0.25
    """

    scale: Positive
    shape: Positive

    _scalar_parameters = True
    _starts = ((0, 0), (-2, 1), (-4, -1), (0, -4), (-7, -3), (-1, 3))

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        finite = self.shape * log1p(jnp.where(forever, 0, t) * reciprocal(self.scale))
        return finite + jnp.where(forever, t, 0)

    def _hazard(self, t: Array) -> Array:
        return self.shape * reciprocal(self.scale + t)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.scale * jnp.expm1(cumulative_hazard / self.shape)

    def _mean(self) -> Array:
        return jnp.where(self.shape <= 1, jnp.inf, self.scale / (self.shape - 1)) + nan_if_invalid(
            self
        )

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        shape = jnp.exp(u[1])
        return cls._unchecked(scale=unit * jnp.exp(u[0]) * (1 + shape), shape=shape)
