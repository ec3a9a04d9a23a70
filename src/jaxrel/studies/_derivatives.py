"""Jacobians of a user's function, in whichever mode of differentiation suits it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.studies._layout import Layout, flatten


def join(arrays: Sequence[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def measures_of(result: Any) -> tuple[list[Array], Layout]:
    """The arrays that a user's function returned."""
    leaves, layout = flatten(result, "value")
    if not leaves:
        raise TypeError("The function returned nothing: return a measure, or a dict of measures.")
    return [jnp.asarray(leaf) for leaf in leaves], layout


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The vector function(point), and its Jacobian of shape (outputs, inputs)."""
    # Under jit, the function is traced once however many modes are tried.
    staged = jax.jit(lambda x: function(x).astype(point.dtype))
    outputs = staged.eval_shape(point).size

    def reverse() -> tuple[Array, Array]:
        value, pull = jax.vjp(staged, point)
        if outputs == 1:
            return value, pull(jnp.ones_like(value))[0][None]
        return value, jax.vmap(pull)(jnp.eye(outputs, dtype=point.dtype))[0]

    def forward() -> tuple[Array, Array]:
        along = jax.vmap(lambda v: jax.jvp(staged, (point,), (v,)), out_axes=(None, 1))
        return along(jnp.eye(point.size, dtype=point.dtype))

    # A while loop has no reverse mode, and a custom_vjp no forward mode.
    cheaper, other = (reverse, forward) if outputs <= point.size else (forward, reverse)
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):
        return other()
