"""Run code that `shard_map` refuses, such as JAX's own GMRES, as a kernel for one device."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel._numerics.kernel import Arrays, OneAtATime, Shapes, evaluate


@dataclasses.dataclass(frozen=True)
class _Call(OneAtATime):
    function: Callable[..., Array]
    shapes: Shapes
    outputs: int
    in_core = None

    def value(self, inputs: Arrays) -> Array:
        return self.function(*map(jnp.ravel, inputs))[:, None]

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        value, pull = jax.vjp(self.value, inputs)
        return value, pull(cotangent)[0]


def off_mesh(function: Callable[..., Array], outputs: int, *vectors: ArrayLike) -> Array:
    """function(*vectors), a vector of length `outputs`. It may close over nothing traced."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*vectors)
    arrays = [jnp.asarray(vector) for vector in vectors]
    return evaluate(_Call(function, tuple((len(x), 1) for x in arrays), outputs), *arrays)
