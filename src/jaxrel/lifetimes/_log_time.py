"""Log-location-scale families: lifetimes whose logarithm is a standard law, shifted and scaled."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri
from jax.typing import ArrayLike

from jaxrel._numerics import log, log1p, log_one_minus_exp, one_minus_exp, reciprocal
from jaxrel.fitting import Positive, Real
from jaxrel.lifetimes._family import Family, nan_if_invalid, power_limit, power_slope
from jaxrel.lifetimes._standard import LargestExtreme, Logistic, Normal, SmallestExtreme, Standard

_STARTS = ((0, 0.1), (-1.5, 0.5), (2, -0.5), (-1, -0.7), (0.7, 1.2))


class _LogTime(Family):
    _law: ClassVar[Standard]
    _has_one_mode = True

    def _standardised(self, t: Array) -> Array:
        raise NotImplementedError

    def _log_steepness(self) -> Array:
        """The logarithm of the slope of `_standardised` in log t."""
        raise NotImplementedError

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self._law.log_cumulative_hazard(self._standardised(t))

    def _log_hazard_inside(self, t: Array) -> Array:
        return self._law.log_hazard(self._standardised(t)) + self._log_steepness() - log(t)


class _ScaleShape(_LogTime):
    scale: Positive
    shape: Positive

    def _standardised(self, t: Array) -> Array:
        return self.shape * log(t * reciprocal(self.scale))

    def _log_steepness(self) -> Array:
        return log(self.shape)

    def _typical_time(self) -> ArrayLike:
        return self.scale

    def _stretched(self, log_factor: Array) -> Self:
        return self._with(scale=self.scale * jnp.exp(log_factor))

    def _near(self, time: Array, spread: Array) -> Self:
        return self._with(scale=time, shape=1.3 / spread)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        # A steep law is placed by its scale, and a flat one by its value at `unit`.
        shape = jnp.exp(u[1])
        return cls._unchecked(scale=unit * jnp.exp(u[0] * (1 + jnp.exp(-u[1])) / 2), shape=shape)


class _MuSigma(_LogTime):
    mu: Real
    sigma: Positive

    def _standardised(self, t: Array) -> Array:
        return (log(t) - self.mu) * reciprocal(self.sigma)

    def _log_steepness(self) -> Array:
        return -log(self.sigma)

    def _typical_time(self) -> ArrayLike:
        return jnp.exp(jnp.clip(self.mu, -80, 80))

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 0.0

    def _stretched(self, log_factor: Array) -> Self:
        return self._with(mu=self.mu + log_factor)

    def _near(self, time: Array, spread: Array) -> Self:
        return self._with(mu=jnp.log(time), sigma=spread)


class Weibull(_ScaleShape):
    """R(t) = exp(−(t / scale)^shape), of mean scale × Γ(1 + 1 / shape).

    Args:
        scale: The characteristic life, a time > 0, by which 63.2 % have failed.
        shape: A number > 0. Above 1 is wear, and below 1 early failure.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Weibull
        >>> round(float(Weibull(scale=200, shape=2).reliability(100.0)), 4)
        0.7788
    """

    _law = SmallestExtreme()
    _starts = _STARTS

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        rate = reciprocal(self.scale)
        return power_limit(self.shape - 1, rate), power_limit(1 - self.shape, rate)

    def _initial_slope(self) -> ArrayLike:
        return power_slope(self.shape - 1, 2 / self.scale**2)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.scale * cumulative_hazard ** (1 / self.shape)

    def _mean(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    def _with_hazard_times(self, log_factor: Array) -> Self:
        return self._stretched(-log_factor / self.shape)


class LogLogistic(_ScaleShape):
    """R(t) = 1 / (1 + (t / scale)^shape).

    Args:
        scale: The median, a time > 0.
        shape: A number > 0. The mean is infinite unless it exceeds 1.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LogLogistic
        >>> round(float(LogLogistic(scale=200, shape=2).reliability(100.0)), 4)
        0.8
    """

    _law = Logistic()
    _starts = _STARTS

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        return power_limit(self.shape - 1, reciprocal(self.scale)), 0.0

    def _initial_slope(self) -> ArrayLike:
        return power_slope(self.shape - 1, 2 / self.scale**2, -1 / self.scale**2)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.scale * jnp.expm1(cumulative_hazard) ** (1 / self.shape)

    def _mean(self) -> Array:
        mean = self.scale / jnp.sinc(1 / self.shape)
        return jnp.where(self.shape <= 1, jnp.inf, mean) + nan_if_invalid(self)


class LogNormal(_MuSigma):
    """log T is normal: F(t) = Φ((log t − mu) / sigma), of mean exp(mu + sigma² / 2).

    Args:
        mu: The mean of log T, any real number. The median time is exp(mu).
        sigma: The standard deviation of log T, > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LogNormal
        >>> round(float(LogNormal(mu=5, sigma=1).reliability(100.0)), 4)
        0.6535
    """

    _law = Normal()
    _starts = _STARTS

    def _time_at(self, cumulative_hazard: Array) -> Array:
        at_end = (cumulative_hazard == 0) | (cumulative_hazard == jnp.inf)
        level = jnp.where(at_end, 1, cumulative_hazard)
        lower = level < 0.7
        z = ndtri(jnp.where(lower, one_minus_exp(level), jnp.exp(-level)))
        time = jnp.exp(self.mu + self.sigma * jnp.where(lower, z, -z))
        return jnp.where(at_end, cumulative_hazard, time) + nan_if_invalid(self)

    def _mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        # As sigma grows at a fixed u[0], the density tends to a power of t.
        sigma = jnp.exp(u[1])
        return cls._unchecked(mu=log(unit) + u[0] * (1 + sigma**2), sigma=sigma)


class LogGumbel(_MuSigma):
    """F(t) = exp(−exp(−(log t − mu) / sigma)): Fréchet's law of scale exp(mu), shape 1 / sigma.

    Args:
        mu: The mode of log T, any real number.
        sigma: The scale of log T, > 0. The mean is infinite unless it is below 1.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LogGumbel
        >>> round(float(LogGumbel(mu=5, sigma=1).reliability(100.0)), 4)
        0.7733
    """

    _law = LargestExtreme()
    _starts = _STARTS

    def _time_at(self, cumulative_hazard: Array) -> Array:
        at_end = (cumulative_hazard == 0) | (cumulative_hazard == jnp.inf)
        level = -log_one_minus_exp(jnp.where(at_end, 1, cumulative_hazard))
        time = jnp.exp(self.mu) * level**-self.sigma
        return jnp.where(at_end, cumulative_hazard, time) + nan_if_invalid(self)

    def _mean(self) -> Array:
        mean = jnp.exp(self.mu + gammaln(1 - self.sigma))
        return jnp.where(self.sigma >= 1, jnp.inf, mean) + nan_if_invalid(self)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        sigma = jnp.exp(u[1])
        mu = log(unit) + u[0] * (1 + sigma) + sigma * log1p(sigma)
        return cls._unchecked(mu=mu, sigma=sigma)
