"""Three bathtub hazards, which fall, level out and rise again.

References:
    O. Gaudoin. Fiabilité des Systèmes et des Logiciels. Course notes, Ensimag, section 3.4.3.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._checks import is_traced, nan_unless, require
from jaxrel._numerics import log, one_minus_exp, softplus
from jaxrel.fitting import NonNegative, Parameterization, Positive
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._family import Family, power_limit, power_slope


class AdditiveWeibull(Family):
    """A bathtub of two Weibull hazards: H(t) = (rate × t)^shape + (rate × t)^(1 / shape).

    Args:
        rate: The reciprocal of both scales, > 0, per unit of time.
        shape: A number > 0. Its reciprocal gives the same law; a fit reports the one above 1.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import AdditiveWeibull
        >>> round(float(AdditiveWeibull(rate=0.005, shape=2).reliability(100.0)), 4)
        0.384
    """

    rate: Positive
    shape: Positive

    _starts = ((-0.5, 0.5), (-1, 1.5))

    def _log_cumulative_hazard(self, t: Array) -> Array:
        x = log(self.rate * t)
        return _log_sum(self.shape * x, x / self.shape)

    def _log_hazard_inside(self, t: Array) -> Array:
        x, log_shape = log(self.rate * t), log(self.shape)
        return _log_sum(self.shape * x + log_shape, x / self.shape - log_shape) - log(t)

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        limit = jnp.where(self.shape == 1, 2 * self.rate, jnp.inf)
        return limit, limit

    def _initial_slope(self) -> ArrayLike:
        return jnp.where(self.shape == 1, 0, -jnp.inf)

    def _typical_time(self) -> ArrayLike:
        return 1 / self.rate

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        return cls._unchecked(rate=jnp.exp(u[0]) / unit, shape=jnp.exp(jnp.abs(u[1])))

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization | None:
        def canonical(u: Array) -> tuple[Array, Array]:
            return u.at[1].set(abs(u[1])), jnp.array(False)

        default = super()._parameterization(data)
        return default and default._replace(canonical=canonical)


class ModifiedWeibull(Family):
    """H(t) = alpha × t^beta × exp(rate × t): a bathtub if beta < 1, and Weibull if rate = 0.

    Args:
        alpha: A factor > 0, in units of time^−beta.
        beta: The exponent of early life, > 0.
        rate: The speed of wear, ≥ 0, per unit of time.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import ModifiedWeibull
        >>> round(float(ModifiedWeibull(alpha=0.01, beta=0.5, rate=0.01).reliability(100.0)), 4)
        0.762

    References:
        C. D. Lai, M. Xie and D. N. P. Murthy (2003). A modified Weibull distribution. IEEE
        Transactions on Reliability 52(1), 33–37. https://doi.org/10.1109/TR.2002.805788
    """

    alpha: Positive
    beta: Positive
    rate: NonNegative

    _starts = ((0, -0.5, -1), (0, 0.5, -2))

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return log(self.alpha) + self.beta * log(t) + self.rate * t

    def _log_hazard_inside(self, t: Array) -> Array:
        return self._log_cumulative_hazard(t) + log(self.beta + self.rate * t) - log(t)

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        last = jnp.where(self.rate > 0, jnp.inf, power_limit(1 - self.beta, self.alpha))
        return power_limit(self.beta - 1, self.alpha), last

    def _initial_slope(self) -> ArrayLike:
        return power_slope(self.beta - 1, 2 * self.alpha, 2 * self.alpha * self.rate)

    def _typical_time(self) -> ArrayLike:
        return 1 / (1 + self.rate)

    def _per(self, unit: Array | float) -> Self:
        return self._with(alpha=self.alpha * unit**self.beta)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        beta, rate = jnp.exp(u[1]), jnp.exp(u[2])
        alpha = jnp.exp(u[0] - beta * log(unit) - rate)
        return cls._unchecked(alpha=alpha, beta=beta, rate=rate / unit)

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization | None:
        default = super()._parameterization(data)
        return default and default._replace(closed_below=(False, False, True))


class PiecewiseBathtub(Lifetime):
    """A constant hazard, with a Weibull hazard added in early life and another in wear-out.

    With w(x; scale, shape) = shape / scale × (x / scale)^(shape − 1) for x > 0, and 0 otherwise,

        h(t) = rate + w(early_end − t; early_scale, early_shape)
                    + w(t − wear_start; wear_scale, wear_shape).

    Shapes above 1 make the hazard continuous, and above 2 its slope as well.

    Args:
        rate: The hazard of useful life, ≥ 0, per unit of time.
        early_end: The time > 0 at which early failures end.
        early_scale: Their scale, a time > 0.
        early_shape: Their shape, > 0.
        wear_start: The time at which wear starts, at least `early_end`.
        wear_scale: Its scale, a time > 0.
        wear_shape: Its shape, > 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import PiecewiseBathtub
        >>> early = dict(early_end=50, early_scale=100, early_shape=2)
        >>> wear = dict(wear_start=500, wear_scale=100, wear_shape=2)
        >>> print(PiecewiseBathtub(rate=0.001, **early, **wear).hazard([0, 100, 600]).round(4))
        [0.011 0.001 0.021]
    """

    rate: NonNegative
    early_end: Positive
    early_scale: Positive
    early_shape: Positive
    wear_start: Positive
    wear_scale: Positive
    wear_shape: Positive

    _scalar_parameters = True
    _starts = tuple(
        (-1, early, early + 0.5, 0, useful, -0.5, 0) for early in (-2.5, -1) for useful in (-1, 0.2)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        ordered = self.wear_start >= self.early_end
        require(ordered, self.wear_start, "wear_start", "it must be at least early_end.")
        if is_traced(ordered):
            self._set(rate=nan_unless(self.rate, ordered))

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        t = jnp.where(forever, 0, t)
        young = t < self.early_end
        used = -self.early_shape * jnp.log1p(-jnp.where(young, t, 0) / self.early_end)
        early = (self.early_end / self.early_scale) ** self.early_shape
        worn = _positive_power((t - self.wear_start) / self.wear_scale, self.wear_shape)
        total = self.rate * t + early * jnp.where(young, one_minus_exp(used), 1) + worn
        return total + jnp.where(forever, jnp.inf, 0)

    def _hazard(self, t: Array) -> Array:
        early = _positive_power((self.early_end - t) / self.early_scale, self.early_shape - 1)
        worn = _positive_power((t - self.wear_start) / self.wear_scale, self.wear_shape - 1)
        return (
            self.rate
            + early * self.early_shape / self.early_scale
            + worn * self.wear_shape / self.wear_scale
        )

    def _kinks(self) -> tuple[Array, ...]:
        # Panels shrink towards each join, where a fractional power defeats a Gauss rule.
        near = [0.0, *(0.2**k for k in range(1, 7))]
        return (
            *(self.early_end * (1 - d) for d in near),
            *(self.wear_start * (1 + d) for d in near),
        )

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        rate, end, early_scale, early_shape, useful, wear_scale, wear_shape = jnp.exp(u)
        return cls._unchecked(
            rate=rate / unit,
            early_end=unit * end,
            early_scale=unit * early_scale,
            early_shape=2 + early_shape,
            wear_start=unit * (end + useful),
            wear_scale=unit * wear_scale,
            wear_shape=2 + wear_shape,
        )

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization | None:
        default = super()._parameterization(data)
        closed = (True, False, False, True, True, False, True)
        return default and default._replace(closed_below=closed, prefers_local=True)


def _log_sum(a: Array, b: Array) -> Array:
    first = a > b
    return jnp.where(first, a, b) + softplus(jnp.where(first, b - a, a - b))


def _positive_power(x: Array, exponent: Array) -> Array:
    return jnp.where(x <= 0, 0, jnp.where(x <= 0, 1, x) ** exponent)
