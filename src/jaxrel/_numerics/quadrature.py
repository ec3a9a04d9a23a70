"""Fixed Gauss-Legendre rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def trailing(vector: Any, like: Any) -> Any:
    """`vector` along a new first axis, ready to broadcast against `like`."""
    return vector.reshape((-1,) + (1,) * jnp.ndim(like))


def average(f: Callable[[Array], Array], start: Any, width: Any, order: int) -> Array:
    """The mean of an elementwise `f` over each interval from `start` to `start + width`."""
    start, width = jnp.broadcast_arrays(start, width)
    nodes, weights = gauss_legendre(order)
    values = f(start[None] + trailing(nodes, start) * width[None])
    return jnp.sum(trailing(weights, start) * values, axis=0)
