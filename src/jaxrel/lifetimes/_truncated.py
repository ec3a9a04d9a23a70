"""Lifetimes that are a shifted and scaled standard law, given that it is positive."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._numerics import log, log1p, reciprocal, slope
from jaxrel.fitting import Instant, Positive
from jaxrel.lifetimes._family import Family
from jaxrel.lifetimes._standard import LargestExtreme, Logistic, Normal, SmallestExtreme, Standard

_STARTS = ((0, -1), (-1.5, -1), (2, -1.5), (1, 0.5), (5, -2.5), (0.5, -3))


class Truncated(Family):
    location: Instant
    scale: Positive

    _law: ClassVar[Standard]
    _wears_out: ClassVar[bool]

    def _log_cumulative_hazard(self, t: Array) -> Array:
        rate = reciprocal(self.scale)
        return self._law.log_hazard_between(-self.location * rate, t * rate)

    def _log_hazard_inside(self, t: Array) -> Array:
        z = (t - self.location) * reciprocal(self.scale)
        return self._law.log_hazard(z) - log(self.scale)

    def _log_hazard(self, t: Array) -> Array:
        return self._log_hazard_inside(t)

    def _log_density(self, t: Array) -> Array:
        rate = reciprocal(self.scale)
        start, end = -self.location * rate, (t - self.location) * rate
        return self._law.log_density_beyond(start, t * rate, end) - log(self.scale)

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        first = jnp.exp(self._log_hazard_inside(jnp.zeros(())))
        return first, jnp.inf if self._wears_out else 1 / self.scale

    def _initial_slope(self) -> ArrayLike:
        frozen = jax.lax.stop_gradient(self)
        return slope(lambda t: jnp.exp(frozen._log_hazard_inside(t)), jnp.zeros(()))

    def _typical_time(self) -> ArrayLike:
        return self.scale

    def _stretched(self, log_factor: Array) -> Self:
        factor = jnp.exp(log_factor)
        return self._with(location=self.location * factor, scale=self.scale * factor)

    def _near(self, time: Array, spread: Array) -> Self:
        return self._with(location=time, scale=time * jnp.expm1(spread))

    @classmethod
    def _location_at(cls, u: Array, scale: Array) -> Array:
        """A location with which the density tends to an exponential in t as the scale grows."""
        return u * scale

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        scale = jnp.exp(u[1])
        return cls._unchecked(location=unit * cls._location_at(u[0], scale), scale=unit * scale)


class TruncatedNormal(Truncated):
    """A normal law given that T > 0: R(t) = Φ((location − t) / scale) / Φ(location / scale).

    Args:
        location: The mean before truncation: any real time.
        scale: The standard deviation before truncation, a time > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import TruncatedNormal
        >>> round(float(TruncatedNormal(location=150, scale=50).reliability(100.0)), 4)
        0.8425
    """

    _law = Normal()
    _wears_out = True
    _starts = ((0, -1), (0.5, -1.5), (-1, 0), (1, -1))

    @classmethod
    def _location_at(cls, u: Array, scale: Array) -> Array:
        return u * (1 + scale**2)


class TruncatedLogistic(Truncated):
    """A logistic law given that T > 0.

        F(t) = (1 − exp(−t / scale)) / (1 + exp((location − t) / scale))

    Args:
        location: The median before truncation: any real time.
        scale: The reciprocal of the final hazard, a time > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import TruncatedLogistic
        >>> round(float(TruncatedLogistic(location=150, scale=50).reliability(100.0)), 4)
        0.7675
    """

    _law = Logistic()
    _wears_out = False
    _starts = _STARTS


class TruncatedGumbel(Truncated):
    """The law of the largest extreme value, given that T > 0.

    With G(t) = exp(−exp((location − t) / scale)), R(t) = (1 − G(t)) / (1 − G(0)).

    Args:
        location: The mode before truncation: any real time.
        scale: The reciprocal of the final hazard, a time > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import TruncatedGumbel
        >>> round(float(TruncatedGumbel(location=150, scale=50).reliability(100.0)), 4)
        0.934
    """

    _law = LargestExtreme()
    _wears_out = False
    _starts = _STARTS

    @classmethod
    def _location_at(cls, u: Array, scale: Array) -> Array:
        return scale * (u + log1p(scale))


class Gompertz(Truncated):
    """h(t) = exp((t − location) / scale) / scale: the smallest extreme value, given T > 0.

    Args:
        location: The mode before truncation: any real time.
        scale: How long the hazard takes to grow by a factor e, a time > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Gompertz
        >>> round(float(Gompertz(location=150, scale=50).reliability(100.0)), 4)
        0.7275
    """

    _law = SmallestExtreme()
    _wears_out = True
    _starts = _STARTS

    def _with_hazard_times(self, log_factor: Array) -> Self:
        return self._with(location=self.location - self.scale * log_factor)

    @classmethod
    def _location_at(cls, u: Array, scale: Array) -> Array:
        return scale * (u - log1p(scale))
