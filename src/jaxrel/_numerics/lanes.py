"""One decision for a whole `vmap`, under which a conditional would run both of its branches."""

import jax
from jax import Array


@jax.custom_batching.custom_vmap
def greatest_in_any_lane(value: Array) -> Array:
    """`value`, a whole number or a condition; under `vmap`, its maximum over the batch."""
    return value


@greatest_in_any_lane.def_vmap
def _batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return greatest_in_any_lane(value.max(initial=0)), False
