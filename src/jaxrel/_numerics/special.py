"""Elementary functions in logarithms: accurate in both tails, and differentiable to any order.

Each has its derivative in closed form. That keeps NaN in an unused branch out of gradients, and
it keeps Hessians small: XLA compiles a separate kernel for nearly every division.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_TWO = math.log(2)
_MILLS = tuple(float(math.prod(range(-1, -2 * k, -2))) for k in range(1, 17))

Unary = Callable[[Any], Array]


def with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Unary], Unary]:
    """Give an elementwise function its derivative, as a function of its argument and value."""

    def decorate(f: Unary) -> Unary:
        ruled = jax.custom_jvp(f)

        @ruled.defjvp
        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            value = ruled(*primals)
            return value, slope(primals[0], value) * tangents[0]

        return ruled

    return decorate


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[k] xᵏ."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@with_slope(lambda x, y: -y * y)
def reciprocal(x: Any) -> Array:
    return jnp.divide(1.0, x)


@with_slope(lambda x, y: reciprocal(x))
def log(x: Any) -> Array:
    return jnp.log(x)


@with_slope(lambda x, y: reciprocal(1 + x))
def log1p(x: Any) -> Array:
    return jnp.log1p(x)


@with_slope(lambda x, y: jnp.where(y > jnp.finfo(y.dtype).max ** 0.97, 0, y))
def saturating_exp(x: Any) -> Array:
    """exp(x), with no slope where it is about to overflow, since 0 × ∞ would be NaN."""
    return jnp.exp(x)


def onset(x: Any, slope: Any) -> Array:
    """0. Where x is 0 it has this slope in x, even an infinite one, and elsewhere none.

    Add it to a formula whose value at 0 was filled in as a limit.
    """
    return _onset(x, jax.lax.stop_gradient(jnp.where(x == 0, slope, 0)))


@jax.custom_jvp
def _onset(x: Array, slope: Array) -> Array:
    # Not a constant: under vmap, JAX needs a value to be batched whenever its tangent is.
    return 0 * (slope > 0).astype(slope.dtype)


@_onset.defjvp
def _onset_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _onset(*primals), primals[1] * tangents[0]


@with_slope(lambda x, y: jnp.exp(-x))
def one_minus_exp(x: Any) -> Array:
    """1 − exp(−x). The derivative of `expm1` itself rounds to 0 for large x."""
    return -jnp.expm1(-x)


@with_slope(lambda x, y: -y * (1 + y))
def _over_expm1(x: Any) -> Array:
    return 1 / jnp.expm1(x)


@with_slope(lambda x, y: _over_expm1(x))
def log_one_minus_exp(x: Any) -> Array:
    """log(1 − exp(−x)) for x > 0."""
    return jnp.where(x > _LOG_TWO, jnp.log1p(-jnp.exp(-x)), jnp.log(-jnp.expm1(-x)))


@with_slope(lambda y, q: q * (1 - q - jnp.exp(jnp.minimum(y, 7))))
def _bernoulli(y: Any) -> Array:
    """x / (exp(x) − 1) at x = exp(y)."""
    x = jnp.exp(jnp.clip(y, -50, 7))
    return x / jnp.expm1(x)


@with_slope(lambda y, value: _bernoulli(y))
def log_one_minus_exp_exp(y: Any) -> Array:
    """log(1 − exp(−exp(y))), even where exp(y) underflows or overflows."""
    return jnp.where(y < -50, y, log_one_minus_exp(jnp.exp(jnp.clip(y, -50, 7))))


@with_slope(lambda x, y: jnp.exp(x - y + jnp.exp(y)))
def _log_minus_log_complement(x: Any) -> Array:
    """The inverse of `log_one_minus_exp_exp`, for exp(x) not close to 1."""
    return jnp.where(x < -50, x, jnp.log(-jnp.log1p(-jnp.exp(x))))


def log_minus_log_upper(log_tail: Any, is_lower: Any) -> Array:
    """log(−log Q), from log(1 − Q) where `is_lower` and from log Q elsewhere."""
    from_lower = _log_minus_log_complement(jnp.where(is_lower, log_tail, -1))
    return jnp.where(is_lower, from_lower, log(jnp.where(is_lower, 1, -log_tail)))


@with_slope(lambda x, y: jax.nn.sigmoid(x))
def softplus(x: Any) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


def _mills_series(z: Array) -> tuple[Array, Array]:
    """S = z × Mills's ratio − 1, and 1 + z²S, for z > 11."""
    w = reciprocal(jnp.maximum(z, 11)) ** 2
    rest = w * polynomial(_MILLS[1:], w)
    return w * (rest - 1), rest


def _tail_variance(z: Array, mean_excess: Array) -> Array:
    """Var[Z | Z > z], which far out is a small difference of its usual terms."""
    first, rest = _mills_series(z)
    far = (rest + first * (2 + first)) * reciprocal(1 + first) ** 2
    return jnp.where(z > 11, far, 1 - jnp.exp(-log_mills(z)) * mean_excess)


@with_slope(lambda z, y: -_tail_variance(z, y))
def _mean_excess(z: Any) -> Array:
    """E[Z − z | Z > z] for a standard normal Z."""
    hazard = jnp.exp(-log_mills(z))
    return jnp.where(z > 11, -hazard * _mills_series(z)[0], hazard - z)


@with_slope(lambda z, y: -_mean_excess(z))
def log_mills(z: Any) -> Array:
    """log(P(Z > z) / φ(z)) for a standard normal Z of density φ."""
    far = z > 11
    ratio = jnp.where(far, (1 + _mills_series(z)[0]) / z, erfc(z / math.sqrt(2)) / 2)
    return jnp.log(ratio) + jnp.where(far, 0, z**2 / 2 + HALF_LOG_TWO_PI)
