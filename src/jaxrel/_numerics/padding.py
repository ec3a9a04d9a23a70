"""A few array lengths shared by data of every length, so that compiled code is reused."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel._checks import is_traced


def capacity_for(size: int) -> int:
    """The padded length for `size` entries: 256, 1024, 4096, then powers of two."""
    capacity = 256
    while capacity < size:
        capacity *= 4 if capacity < 4096 else 2
    return capacity


def arrays_for(*values: Any) -> Any:
    """NumPy for concrete values, where it compiles nothing, and `jax.numpy` for traced ones."""
    return jnp if is_traced(*values) else np


def padded(values: Any, capacity: int, fill: Any = 0.0) -> Any:
    """`values` extended with `fill` along their first axis."""
    xp = arrays_for(values, fill)
    padding = xp.full((capacity - len(values), *values.shape[1:]), fill, values.dtype)
    return xp.concatenate([values, padding])
