"""Special functions, mostly in logarithms: accurate in both tails, differentiable to any order.

They are elementary functions, Mills's ratio of the normal law, and the incomplete gamma function.
Most have their derivative in closed form. That keeps NaN in an unused branch out of gradients, and
it keeps Hessians small: XLA compiles a separate kernel for nearly every division.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jax.typing import ArrayLike

from jaxrel._numerics.quadrature import gauss_legendre, trailing

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_TWO = math.log(2)
_MILLS = tuple(float(math.prod(range(-1, -2 * k, -2))) for k in range(1, 17))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_SLOPE = tuple((2 * k + 1) * c for k, c in enumerate(_STIRLING))
_SHIFT = 6  # terms of the series for the lower tail of the gamma law

Unary = Callable[[Array], Array]
Elementwise = Callable[[ArrayLike], Array]


def _with_slope(slope: Callable[[Array, Array], Array]) -> Callable[[Unary], Elementwise]:
    """Give an elementwise function its derivative, as a function of its argument and value."""

    def decorate(f: Unary) -> Elementwise:
        ruled = jax.custom_jvp(f)

        @ruled.defjvp
        def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value = ruled(*primals)
            return value, slope(primals[0], value) * tangents[0]

        return ruled

    return decorate


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Σ coefficients[k] xᵏ by Horner's rule, for two coefficients or more."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@_with_slope(lambda x, y: -y * y)
def reciprocal(x: Array) -> Array:
    return jnp.divide(1.0, x)


@_with_slope(lambda x, y: reciprocal(x))
def log(x: Array) -> Array:
    return jnp.log(x)


@_with_slope(lambda x, y: reciprocal(1 + x))
def log1p(x: Array) -> Array:
    return jnp.log1p(x)


@_with_slope(lambda x, y: jnp.where(y > jnp.finfo(y.dtype).max ** 0.97, 0, y))
def saturating_exp(x: Array) -> Array:
    """exp(x), with no slope where it is about to overflow, since 0 × ∞ would be NaN."""
    return jnp.exp(x)


def onset(x: ArrayLike, slope: ArrayLike) -> Array:
    """0. Where x is 0 it has this slope in x, even an infinite one, and elsewhere none.

    Add it to a formula whose value at 0 was filled in as a limit.
    """
    return _onset(x, jax.lax.stop_gradient(jnp.where(x == 0, slope, 0)))


@jax.custom_jvp
def _onset(x: Array, slope: Array) -> Array:
    # Not a constant: under vmap, JAX needs a value to be batched whenever its tangent is.
    return 0 * (slope > 0).astype(slope.dtype)


@_onset.defjvp
def _onset_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _onset(*primals), primals[1] * tangents[0]


@_with_slope(lambda x, y: jnp.exp(-x))
def one_minus_exp(x: Array) -> Array:
    """1 − exp(−x). The derivative of `expm1` itself rounds to 0 for large x."""
    return -jnp.expm1(-x)


@_with_slope(lambda x, y: -y * (1 + y))
def _over_expm1(x: Array) -> Array:
    return 1 / jnp.expm1(x)


@_with_slope(lambda x, y: _over_expm1(x))
def log_one_minus_exp(x: Array) -> Array:
    """log(1 − exp(−x)) for x > 0."""
    return jnp.where(x > _LOG_TWO, jnp.log1p(-jnp.exp(-x)), jnp.log(-jnp.expm1(-x)))


@_with_slope(lambda y, q: q * (1 - q - jnp.exp(jnp.minimum(y, 7))))
def _bernoulli(y: Array) -> Array:
    """x / (exp(x) − 1) at x = exp(y)."""
    x = jnp.exp(jnp.clip(y, -50, 7))
    return x / jnp.expm1(x)


@_with_slope(lambda y, value: _bernoulli(y))
def log_one_minus_exp_exp(y: Array) -> Array:
    """log(1 − exp(−exp(y))), even where exp(y) underflows or overflows."""
    return jnp.where(y < -50, y, log_one_minus_exp(jnp.exp(jnp.clip(y, -50, 7))))


@_with_slope(lambda x, y: jnp.exp(x - y + jnp.exp(y)))
def _log_minus_log_complement(x: Array) -> Array:
    """The inverse of `log_one_minus_exp_exp`, for exp(x) not close to 1."""
    return jnp.where(x < -50, x, jnp.log(-jnp.log1p(-jnp.exp(x))))


def log_minus_log_upper(log_tail: Array, is_lower: ArrayLike) -> Array:
    """log(−log Q), from log(1 − Q) where `is_lower` and from log Q elsewhere."""
    from_lower = _log_minus_log_complement(jnp.where(is_lower, log_tail, -1))
    return jnp.where(is_lower, from_lower, log(jnp.where(is_lower, 1, -log_tail)))


@_with_slope(lambda x, y: jax.nn.sigmoid(x))
def softplus(x: Array) -> Array:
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


@_with_slope(lambda z, y: -_tail_variance(z, y))
def _mean_excess(z: Array) -> Array:
    """E[Z − z | Z > z] for a standard normal Z."""
    hazard = jnp.exp(-log_mills(z))
    return jnp.where(z > 11, -hazard * _mills_series(z)[0], hazard - z)


@_with_slope(lambda z, y: -_mean_excess(z))
def log_mills(z: Array) -> Array:
    """log(P(Z > z) / φ(z)) for a standard normal Z of density φ."""
    far = z > 11
    ratio = jnp.where(far, (1 + _mills_series(z)[0]) / z, erfc(z / math.sqrt(2)) / 2)
    return jnp.log(ratio) + jnp.where(far, 0, z**2 / 2 + HALF_LOG_TWO_PI)


def _log_over_digamma(a: Array) -> Array:
    """log a − ψ(a)."""
    steps = reciprocal(a[None] + trailing(np.arange(11.0), a))
    w = steps[-1]
    late = w / 2 + w**2 * polynomial(_STIRLING_SLOPE, w**2)
    return jnp.where(a < 1e3, log(a * w) + steps[:-1].sum(0) + late, _asymptotic(steps[0]))


def _asymptotic(w: Array) -> Array:
    return w / 2 + w**2 * polynomial(_STIRLING_SLOPE[:3], w**2)


@_with_slope(lambda a, y: _log_over_digamma(jnp.asarray(a)))
def _log_kernel_at_shape(a: Array) -> Array:
    """log(aᵃ e⁻ᵃ / Γ(a)), by Stirling's series at a + 10 if a is small."""
    small = a < 10
    b = jnp.where(small, a + 10, a)
    # a (a + 1) ... (a + 9), with its factors paired from both ends.
    pair = a * (a + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shift = jnp.where(small, jnp.log(rising / b**10 * (a / b) ** a) + 10, 0)
    return shift + jnp.log(b) / 2 - HALF_LOG_TWO_PI - polynomial(_STIRLING, 1 / b**2) / b


def log_gamma_kernel(a: ArrayLike, x: ArrayLike) -> Array:
    """log(xᵃ e⁻ˣ / Γ(a)) for a, x > 0, without the cancellation of its terms at large a."""
    ratio = x * reciprocal(a)
    return a * (log(ratio) - (ratio - 1)) + _log_kernel_at_shape(a)


def gamma_tail_ratio(a: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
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


def log_gamma_tails(a: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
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
