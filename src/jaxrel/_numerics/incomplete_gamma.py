"""The incomplete gamma function in logarithms, differentiable to any order in both arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.quadrature import gauss_legendre, trailing
from jaxrel._numerics.special import (
    HALF_LOG_TWO_PI,
    log,
    log_one_minus_exp,
    polynomial,
    reciprocal,
    with_slope,
)

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_SLOPE = tuple((2 * k + 1) * c for k, c in enumerate(_STIRLING))
_SHIFT = 6


def _log_over_digamma(a: Array) -> Array:
    """log a − ψ(a)."""
    steps = reciprocal(a[None] + trailing(np.arange(11.0), a))
    w = steps[-1]
    late = w / 2 + w**2 * polynomial(_STIRLING_SLOPE, w**2)
    return jnp.where(a < 1e3, log(a * w) + steps[:-1].sum(0) + late, _asymptotic(steps[0]))


def _asymptotic(w: Array) -> Array:
    return w / 2 + w**2 * polynomial(_STIRLING_SLOPE[:3], w**2)


@with_slope(lambda a, y: _log_over_digamma(jnp.asarray(a)))
def _log_kernel_at_shape(a: Any) -> Array:
    """log(aᵃ e⁻ᵃ / Γ(a)), by Stirling's series at a + 10 if a is small."""
    small = a < 10
    b = jnp.where(small, a + 10, a)
    # a (a + 1) ... (a + 9), with its factors paired from both ends.
    pair = a * (a + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shift = jnp.where(small, jnp.log(rising / b**10 * (a / b) ** a) + 10, 0)
    return shift + jnp.log(b) / 2 - HALF_LOG_TWO_PI - polynomial(_STIRLING, 1 / b**2) / b


def log_gamma_kernel(a: Any, x: Any) -> Array:
    """log(xᵃ e⁻ˣ / Γ(a)) for a, x > 0, without the cancellation of its terms at large a."""
    ratio = x * reciprocal(a)
    return a * (log(ratio) - (ratio - 1)) + _log_kernel_at_shape(a)


def gamma_tail_ratio(a: Any, x: Any) -> tuple[Array, Array]:
    """log(tail / kernel) of the gamma law at x > 0, and whether that tail is the lower one.

    The ratio is the integral over s > 0 of exp(±as − x(exp(±s) − 1)), which a fixed quadrature
    resolves for every a and x. Unlike a continued fraction it needs no loop to differentiate.
    """
    a, x = jnp.asarray(a), jnp.asarray(x)
    inverses = reciprocal(a[None] + trailing(np.arange(float(_SHIFT)), a))
    a, x = jnp.broadcast_arrays(a, x)
    lower = x < jnp.maximum(a, 1)
    sign = jnp.where(lower, -1.0, 1.0)
    # Some terms of the series raise the shape, since a small one gives too long a lower tail.
    b = jnp.where(lower, a + _SHIFT, a)
    span = _span(*jax.lax.stop_gradient((b, x, sign)))
    nodes, weights = gauss_legendre(32)
    s = trailing(nodes, x) * (span * sign)[None]
    integrand = jnp.exp(b[None] * s - x[None] * jnp.expm1(s))
    ratio = span * jnp.sum(trailing(weights, x) * integrand, axis=0)
    series, bounded = ratio, jnp.where(lower, x, 0)
    for j in reversed(range(_SHIFT)):
        series = (1 + bounded * series) * inverses[j]
    return log(jnp.where(lower, series, ratio)), lower


def log_gamma_tails(a: Any, x: Any) -> tuple[Array, Array]:
    """The logarithms of the regularised incomplete gamma functions P(a, x) and Q(a, x)."""
    ratio, lower = gamma_tail_ratio(a, x)
    tail = ratio + log_gamma_kernel(a, x)
    other = log_one_minus_exp(-tail)
    return jnp.where(lower, tail, other), jnp.where(lower, other, tail)


def _span(a: Array, x: Array, sign: Array) -> Array:
    """A point just past the one where the integrand falls to exp(−42)."""
    slope = sign * (x - a)
    s = 84 / (slope + jnp.hypot(slope, jnp.sqrt(84 * x)))
    s = jnp.where(sign > 0, jnp.minimum(s, 4), s)
    # The exponent is convex, so a Newton step from either side lands past the root.
    grown = jnp.expm1(sign * s)
    return s - (x * grown - sign * a * s - 42) / (slope + sign * x * grown)
