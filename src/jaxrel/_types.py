"""Type aliases for the whole library.

Code that runs on either NumPy or JAX (see `_numerics.arrays_for`) is annotated with `jax.Array`,
whose interface it keeps to. Code for the host alone is annotated with `np.ndarray`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

AnyArray: TypeAlias = Array | np.ndarray
"""An array of either library, traced or concrete."""

SameArray = TypeVar("SameArray", Array, np.ndarray)
"""An array of the same library wherever it appears in one signature."""

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""What a user may give for an array: a number, an array, or nested sequences of them."""

PyTree: TypeAlias = Any
"""Arrays in any nest of containers that JAX can map over. Python has no type for this: where a
function returns the nest that it was given, use `Tree`."""

Tree = TypeVar("Tree")
"""A pytree whose structure is the same wherever it appears in one signature."""

Parameters = TypeVar("Parameters", bound=PyTree)
"""The pytree of numbers that a study varies, such as a dict of rates or a model."""

Measure: TypeAlias = Callable[[Parameters], PyTree]
"""A user's function from parameters to one or more measures."""
