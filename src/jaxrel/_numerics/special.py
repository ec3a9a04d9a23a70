"""Special functions, mostly in logarithms: accurate in both tails, differentiable to any order.

They are elementary functions, Mills's ratio of the normal law, and the incomplete gamma function.
Most have their derivative in closed form. That keeps NaN in an unused branch out of gradients, and
it keeps Hessians small: XLA compiles a separate kernel for nearly every division.
"""

import functools
import math
import operator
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
_STIRLING_CURVATURE = tuple((2 * k + 2) * c for k, c in enumerate(_STIRLING_SLOPE))
_TERMS = 36  # of the series and of the quadrature for a tail of the gamma law
_TINY_SHAPE = 0.05
# ζ(k) for k from 2, with Euler's constant first: log Γ(1 + a) = Σ ζ(k) (−a)ᵏ / k.
_ZETA = (
    *(np.euler_gamma, math.pi**2 / 6, 1.2020569031595942, math.pi**4 / 90, 1.03692775514337),
    *(sum(n**-k for n in range(300, 0, -1)) for k in range(6, 15)),
)

Unary = Callable[[Array], Array]
Elementwise = Callable[[ArrayLike], Array]
Arrays = tuple[Array, ...]
Expansion = tuple[Array, Arrays, tuple[Arrays, ...]]
"""The value, gradient and Hessian of an elementwise function."""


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


def _from_expansion(expand: Callable[..., Expansion]) -> Callable[..., Array]:
    """The function that `expand` expands, evaluated once for its value and two derivatives.

    A slope that calls its own function would repeat the work at each order. From the third order
    on, JAX differentiates `expand` itself.
    """
    expansion = jax.jit(expand)
    value = jax.custom_jvp(lambda *x: expansion(*x)[0])
    with_gradient = jax.custom_jvp(lambda *x: expansion(*x)[:2])

    def along(gradient: Arrays, tangents: Arrays) -> Array:
        return functools.reduce(operator.add, map(operator.mul, gradient, tangents))

    @value.defjvp
    def first(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        y, gradient = with_gradient(*primals)
        return y, along(gradient, tangents)

    @with_gradient.defjvp
    def second(
        primals: Arrays, tangents: Arrays
    ) -> tuple[tuple[Array, Arrays], tuple[Array, Arrays]]:
        y, gradient, hessian = expansion(*primals)
        changes = tuple(along(row, tangents) for row in hessian)
        return (y, gradient), (along(gradient, tangents), changes)

    @functools.wraps(expand)
    def function(*x: ArrayLike) -> Array:
        dtype = jnp.result_type(float, *x)
        return value(*(jnp.asarray(part, dtype) for part in x))

    return function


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
    """The inverse of `log_one_minus_exp_exp`."""
    return jnp.where(x < -50, x, jnp.log(-log_one_minus_exp(-x)))


def log_minus_log_upper(log_tail: Array, is_lower: ArrayLike) -> Array:
    """log(−log Q), from log(1 − Q) where `is_lower` and from log Q elsewhere."""
    from_lower = _log_minus_log_complement(jnp.where(is_lower, log_tail, -1))
    return jnp.where(is_lower, from_lower, log(jnp.where(is_lower, 1, -log_tail)))


@_with_slope(lambda x, y: jax.nn.sigmoid(x))
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@_from_expansion
def log_mills(z: Array) -> Expansion:
    """log(P(Z > z) / φ(z)) for a standard normal Z of density φ.

    Its derivatives are −E[Z − z | Z > z] and Var[Z | Z > z]. Far out those are small differences of
    their usual terms, so all three come from the series S = z × ratio − 1.
    """
    far = z > 11
    near = jnp.where(far, 0, z)
    inverse = 1 / jnp.maximum(z, 11)
    w = inverse**2
    rest = w * polynomial(_MILLS[1:], w)  # 1 + z²S
    series = w * (rest - 1)
    ratio = jnp.where(far, (1 + series) * inverse, erfc(near / math.sqrt(2)) / 2)
    value = jnp.log(ratio) + jnp.where(far, 0, near**2 / 2 + HALF_LOG_TWO_PI)
    hazard, share = jnp.exp(-value), 1 / (1 + series)
    excess = jnp.where(far, (1 - rest) * inverse * share, hazard - z)
    variance = jnp.where(far, (rest + series * (2 + series)) * share**2, 1 - hazard * excess)
    return value, (-excess,), ((variance,),)


@_from_expansion
def log_gamma_kernel(a: Array, x: Array) -> Expansion:
    """log(xᵃ e⁻ˣ / Γ(a)) for a, x > 0, without the cancellation of its terms at large a.

    Stirling's series gives Γ, at a + 10 if a is small.
    """
    small = a < 10
    b = jnp.where(small, a + 10, a)
    w, over_x = 1 / b, 1 / x
    steps = jnp.where(small[None], 1 / (a[None] + trailing(np.arange(10.0), a)), 0)
    # a (a + 1) ... (a + 9), with its factors paired from both ends.
    low = jnp.where(small, a, 1)
    pair = low * (low + 9)
    rising = pair * (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    shift = jnp.where(small, jnp.log(rising / (low + 10) ** 10) + 10, 0)
    at_shape = shift + jnp.log(b) / 2 - HALF_LOG_TWO_PI - w * polynomial(_STIRLING, w**2)
    rise = (x - b) * w
    log_ratio = jnp.where(jnp.abs(rise) < 0.25, jnp.log1p(rise), jnp.log(x * w))
    value = jnp.where(small, a * log_ratio - (x - a), a * (log_ratio - rise)) + at_shape
    by_a = log_ratio + (steps.sum(0) + w * (0.5 + w * polynomial(_STIRLING_SLOPE, w**2)))
    trigamma = (steps**2).sum(0) + w + w**2 * (0.5 + w * polynomial(_STIRLING_CURVATURE, w**2))
    return value, (by_a, (a - x) * over_x), ((-trigamma, over_x), (over_x, -a * over_x**2))


@_from_expansion
def _log_tail_ratio(a: Array, x: Array) -> Expansion:
    """The ratio is the integral over s > 0 of exp(±as − x(exp(±s) − 1)), by a fixed quadrature.

    A small shape gives too long a lower tail, and there it is Σ xᵏ / (a (a + 1) ... (a + k)).
    Both are sums of positive terms, so the derivatives of the logarithm are means and covariances.
    """
    rank = max(a.ndim, x.ndim)
    a, x = (jax.lax.broadcast_to_rank(part, rank)[None] for part in (a, x))
    k, nodes, weights = (
        trailing(v.astype(x.dtype), x[0]) for v in (np.arange(_TERMS), *gauss_legendre(_TERMS))
    )
    lower = x < jnp.maximum(a, 1)
    series, sign = lower & (a < 8), jnp.where(lower, -1.0, 1.0)
    span = _span(*jax.lax.stop_gradient((jnp.where(series, 8, a), x, sign)))
    s = nodes * (span * sign)
    grown = jnp.expm1(s)
    steps, next_steps = 1 / (a + k), 1 / (a + k + 1)
    log_x = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
    terms = jnp.where(series, jnp.cumprod(steps, 0), weights * span) * jnp.exp(
        jnp.where(series, k * log_x, a * s - x * grown)
    )
    total = terms.sum(0)
    shares = terms * (1 / total)[None]
    # The series' derivative by x is numbered from its second term, so that nothing divides by x.
    by_a = jnp.where(series, -jnp.cumsum(steps, 0), s)
    by_x = jnp.where(series, (k + 1) * next_steps, -grown)
    mean_a, mean_x = (shares * by_a).sum(0), (shares * by_x).sum(0)
    off_a = by_a - mean_a[None]
    aa = shares * (off_a**2 + jnp.where(series, jnp.cumsum(steps**2, 0), 0))
    ax = (shares * by_x * (off_a - jnp.where(series, next_steps, 0))).sum(0)
    xx = shares * by_x * (jnp.where(series, (k + 2) / (a + k + 2), by_x) - mean_x[None])
    return jnp.log(total), (mean_a, mean_x), ((aa.sum(0), ax), (ax, xx.sum(0)))


def gamma_tail_ratio(a: ArrayLike, x: ArrayLike) -> tuple[Array, Array, Array]:
    """log(tail / kernel) of the gamma law at x > 0, log(tail), and whether it is the lower tail."""
    ratio, lower = _log_tail_ratio(a, x), jnp.less(x, jnp.maximum(a, 1))
    # At a tiny shape the lower tail is nearly 1, and its logarithm a sum of terms that cancel.
    tiny = lower & jnp.less(a, _TINY_SHAPE)
    near_one = _log_lower_tail(
        jnp.where(jnp.less(a, _TINY_SHAPE), a, 0.01), jnp.where(tiny, x, 0.5)
    )
    return ratio, jnp.where(tiny, near_one, ratio + log_gamma_kernel(a, x)), lower


@_from_expansion
def _log_lower_tail(a: Array, x: Array) -> Expansion:
    """log P(a, x) for a tiny a and x < 1, from terms that are each of the order of a.

    P = xᵃ (1 + aS) / Γ(1 + a), where S = Σ (−x)ᵏ / (k! (a + k)) over k ≥ 1.
    """
    a = jax.lax.broadcast_to_rank(a, x.ndim)
    k = trailing(np.arange(1.0, 20).astype(x.dtype), x)
    log_x, over_x, steps = jnp.log(x), 1 / x, 1 / (a[None] + k)
    signed = trailing(np.cumprod(-1 / np.arange(1.0, 20)).astype(x.dtype), x)
    terms = signed * jnp.exp(k * log_x[None]) * steps
    total, share = terms.sum(0), 1 / (1 + a * terms.sum(0))
    by_a = (terms * k * steps).sum(0) * share  # of log(1 + aS)
    by_aa = -2 * (terms * k * steps**2).sum(0) * share - by_a**2
    log_gamma = -a * polynomial(tuple(z / n for n, z in enumerate(_ZETA, 1)), -a)
    trigamma = polynomial(tuple(z * n for n, z in enumerate(_ZETA[1:], 1)), -a)
    # The slope in x is the density over P.
    rise = jnp.exp(-x) * share * over_x
    ax, xx = rise * (1 - a * by_a), a * rise * ((a - 1) * over_x - 1 - a * rise)
    gradient = log_x + polynomial(_ZETA, -a) + by_a, a * rise
    value = a * log_x - log_gamma + jnp.log1p(a * total)
    return value, gradient, ((by_aa - trigamma, ax), (ax, xx))


def log_gamma_tails(a: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    """The logarithms of the regularised incomplete gammas P(a, x) and Q(a, x), for a ≥ 1."""
    tail, lower = _log_tail_ratio(a, x) + log_gamma_kernel(a, x), jnp.less(x, jnp.maximum(a, 1))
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
