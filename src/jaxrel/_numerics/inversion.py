"""The inverse of an increasing function of a positive number, differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def slope(f: Callable[[Array], Array], x: Any) -> Array:
    """The derivative of an elementwise function."""
    x = jnp.asarray(x)
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def invert(f: Callable[[Any, Array], Array], parameters: Any, target: Array) -> Array:
    """The least x ≥ 0 with f(parameters, x) ≥ target, elementwise; ∞ if there is none.

    Positive floats are ordered as their bits are, so bisecting the bits needs no bracket and
    ends on the last digit. A NaN from `f` counts as an overflow, that is as above the target.
    """
    dtype = target.dtype
    whole = np.dtype(f"int{8 * dtype.itemsize}")
    limits = np.finfo(dtype)
    least, most = np.array([limits.tiny * 2**20, limits.max / 2**20], dtype).view(whole)

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, at_high = state
        middle = low + (high - low) // 2
        value = f(parameters, lax.bitcast_convert_type(middle, dtype))
        below = value < target
        return (
            jnp.where(below, middle, low),
            jnp.where(below, high, middle),
            jnp.where(below, at_high, value),
        )

    start = jnp.full(target.shape, least), jnp.full(target.shape, most), jnp.zeros_like(target)
    low, high, at_high = lax.fori_loop(0, 8 * dtype.itemsize - 1, halve, start)
    root = jnp.where(low == least, 0, lax.bitcast_convert_type(high, dtype))
    root = jnp.where((high == most) | (target == jnp.inf), jnp.inf, root)
    return jnp.where(jnp.isnan(at_high) | jnp.isnan(target), jnp.nan, root)


@invert.defjvp
def _invert_jvp(f: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (parameters, target), (d_parameters, d_target) = primals, tangents
    root = invert(f, parameters, target)
    at_end = (root == 0) | (root == jnp.inf)
    x = jnp.where(at_end, 1, root)
    shift = jax.jvp(lambda p: f(p, x), (parameters,), (d_parameters,))[1]
    rise = jnp.where(at_end, 1, slope(lambda y: f(parameters, y), x))
    return root, (d_target - shift) * jnp.where(at_end, 0, 1 / rise)
