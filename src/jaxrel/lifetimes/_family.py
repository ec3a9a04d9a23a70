"""What the built-in families share: formulas in logarithms, and their limits at 0 and ∞."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._numerics import log, onset, saturating_exp
from jaxrel.fitting import Model
from jaxrel.lifetimes._base import Lifetime


class Family(Lifetime):
    """A lifetime given by log H(t) and log h(t) for finite t > 0, and by the limits of h."""

    _scalar_parameters = True

    def _log_hazard_inside(self, t: Array) -> Array:
        raise NotImplementedError

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        """The hazard at 0 and at ∞."""
        raise NotImplementedError

    def _initial_slope(self) -> ArrayLike:
        """The derivative of the hazard at 0."""
        return 0.0

    def _inside(self, t: Array) -> Array:
        """`t`, with 0 and ∞ replaced by a time at which the formulas are finite."""
        return jnp.where((t == 0) | (t == jnp.inf), jax.lax.stop_gradient(self._typical_time()), t)

    def _typical_time(self) -> ArrayLike:
        return 1.0

    def _cumulative_hazard(self, t: Array) -> Array:
        value = saturating_exp(self._log_cumulative_hazard(self._inside(t)))
        first = onset(t, self._hazard_limits()[0])
        return jnp.where(t == 0, first, jnp.where(t == jnp.inf, t, value)) + nan_if_invalid(self)

    def _hazard(self, t: Array) -> Array:
        inside = saturating_exp(self._log_hazard_inside(self._inside(t)))
        return self._with_limits(t, inside, lambda h: h) + onset(t, self._initial_slope())

    def _initial_density(self, t: Array) -> Array:
        """The density where t is 0, with the slope that its logarithm cannot give."""
        first = self._hazard_limits()[0]
        return first + onset(t, self._initial_slope() - first**2) + nan_if_invalid(self)

    def _log_hazard(self, t: Array) -> Array:
        return self._with_limits(t, self._log_hazard_inside(self._inside(t)), _log_of_limit)

    def _with_limits(self, t: Array, inside: Array, transform: Callable[..., ArrayLike]) -> Array:
        first, last = (transform(limit) for limit in self._hazard_limits())
        return jnp.where(t == 0, first, jnp.where(t == jnp.inf, last, inside)) + nan_if_invalid(
            self
        )


def nan_if_invalid(model: Model) -> Array:
    """0, or NaN if any parameter is: a limit must not hide an invalid one."""
    return cast(Array, 0 * sum(jax.tree.leaves(model)))


def power_limit(exponent: Array, at_zero: ArrayLike) -> Array:
    """The limit at 0 of a hazard that behaves as `at_zero` × t^exponent."""
    return jnp.where(exponent > 0, 0, jnp.where(exponent < 0, jnp.inf, at_zero))


def power_slope(exponent: Array, if_linear: ArrayLike, if_level: ArrayLike = 0.0) -> Array:
    """The slope at 0 of a hazard that behaves as t^exponent, given for exponents 1 and 0."""
    rising = power_limit(exponent - 1, if_linear)
    return jnp.where(exponent > 0, rising, jnp.where(exponent < 0, -jnp.inf, if_level))


def _log_of_limit(limit: Array | float) -> Array:
    extreme = (limit == 0) | (limit == jnp.inf)
    constant = jnp.where(limit == 0, -jnp.inf, jnp.inf)
    return jnp.where(extreme, constant, log(jnp.where(extreme, 1, limit)))
