"""Runs of equal keys in a sorted array, on the host.

A few array lengths shared by data of every length, so that compiled code is reused.

Run array code on NumPy where that spares a compilation, and under `jit` otherwise.

One decision for a whole `vmap`, under which a conditional would run both of its branches.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import _core
from jaxrel._checks import is_traced
from jaxrel._precision import real_dtype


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


Function = TypeVar("Function", bound=Callable[..., Any])


def host_or_jit(*static: int) -> Callable[[Function], Function]:
    """Like `jax.jit` with these `static` arguments, but concrete arrays go straight to the core.

    Between kernels the function must use `arrays_for`. Its floats are of the type in use.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def run(*arguments: Any) -> Any:
            if not _core.on_host([x for i, x in enumerate(arguments) if i not in static]):
                return compiled(*arguments)
            given = (x if i in static else on_numpy(x) for i, x in enumerate(arguments))
            with np.errstate(all="ignore"):
                return jax.device_put(function(*given))

        return cast(Function, run)

    return decorate


def on_numpy(tree: Any) -> Any:
    """The pytree with NumPy leaves, of the floating-point type in use."""
    dtype = real_dtype()
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, a whole number or a condition; under `vmap`, its maximum over the batch."""
    return value


@batch_max.def_vmap
def _batched(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(initial=0)), False


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values, sorted. For whole numbers, faster than `np.unique`."""
    values = np.sort(values, axis=None)
    return values[run_starts(values)]


def run_starts(keys: np.ndarray) -> np.ndarray:
    """Whether each key, which is a number or a row of them, differs from the one before."""
    first, differs = np.ones(len(keys), bool), keys[1:] != keys[:-1]
    first[1:] = differs if keys.ndim == 1 else differs.any(axis=1)
    return first


def place_in_run(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come just before each."""
    index = np.arange(len(keys))
    return index - np.maximum.accumulate(index * run_starts(keys))
