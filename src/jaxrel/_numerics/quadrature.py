"""Fixed quadrature rules: Gauss–Legendre, and one for the inverse Laplace transform.

That one applies the trapezoid rule to Bromwich's integral along a hyperbolic contour, a variant of
Talbot's method.

References:
    J. A. C. Weideman and L. N. Trefethen (2007). Parabolic and hyperbolic contours for computing
    the Bromwich integral. Mathematics of Computation 76(259), 1341–1356.
    https://doi.org/10.1090/S0025-5718-07-01945-X
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._numerics import loops
from jaxrel._types import SameArray

# A hyperbola that leans left by π/8, sampled for the trapezoid rule.
_SPACING = 0.06
_V = _SPACING * (np.arange(104) + 0.5)
_LEAN = math.tan(math.pi / 8)
_PATH = 1j * np.sinh(_V) - _LEAN * (np.cosh(_V) - 1)
_TANGENT = (1j * np.cosh(_V) - _LEAN * np.sinh(_V)) * _SPACING / math.pi


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def trailing(vector: SameArray, like: ArrayLike) -> SameArray:
    """`vector` along a new first axis, ready to broadcast against `like`."""
    return vector.reshape((-1,) + (1,) * jnp.ndim(like))


def average(f: Callable[[Array], Array], start: ArrayLike, width: ArrayLike, order: int) -> Array:
    """The mean of an elementwise `f` over each interval from `start` to `start + width`."""
    start, width = jnp.broadcast_arrays(start, width)
    nodes, weights = gauss_legendre(order)
    values = f(start[None] + trailing(nodes, start) * width[None])
    return jnp.sum(trailing(weights, start) * values, axis=0)


def log_convolution(rates: Array, used: Array, *, survival: Array | bool = False) -> Array:
    """The logarithm, at time 1, of the inverse transform of Π 1 / (s + rate) over `used` rates.

    With `survival`, it is that of −(1/s) Π 1 / (s + rate) along a path left of the pole at 0.
    The path crosses the real axis at the saddle point, where the integrand neither oscillates
    nor cancels. So the accuracy is relative, whether the rates are equal, close or far apart.
    """
    least = lax.stop_gradient(jnp.min(jnp.where(used, rates, jnp.inf)))
    excess = jnp.where(used, rates - least, 0)
    # The last pole is the one at 0.
    offsets, used = jnp.append(excess, -least), jnp.append(used, survival)
    frozen = lax.stop_gradient(offsets)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        left = jnp.sum(jnp.where(used, 1 / (middle + frozen), 0)) > 1
        return jnp.where(left, middle, ends[0]), jnp.where(left, ends[1], middle)

    highest = jnp.where(survival, least, used.sum() + 1.0)
    saddle = loops.fori_loop(0, 32, halve, (jnp.minimum(highest, 1) / 4, highest))[0]
    distances = jnp.where(used, saddle + offsets, 1)
    inverses = jnp.where(used, 1 / distances, 0)
    width = lax.stop_gradient(lax.rsqrt(jnp.sum(inverses**2)))
    z = width * _PATH
    x, y = z.real[:, None] * inverses[None, :], z.imag[:, None] * inverses[None, :]
    size = z.real - jnp.sum(jnp.log1p(x * (2 + x) + y**2), axis=1) / 2
    angle = z.imag - jnp.sum(jnp.arctan2(y, 1 + x), axis=1)
    terms = jnp.exp(size) * (jnp.sin(angle) * _TANGENT.real + jnp.cos(angle) * _TANGENT.imag)
    return saddle - least - jnp.sum(jnp.log(jnp.abs(distances))) + jnp.log(width * jnp.sum(terms))
