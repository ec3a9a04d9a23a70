"""Array helpers that spare compilation and work: NumPy on the host, and few shapes in JAX."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _core
from jaxrel._checks import is_traced
from jaxrel._precision import real_dtype
from jaxrel._sharding import automatic, explicit_mesh
from jaxrel._types import AnyArray, PyTree, Tree

Function = TypeVar("Function", bound=Callable[..., object])
Padded = TypeVar("Padded", bound=AnyArray)


class _OnExplicitAxes(ModuleType):
    """`jax.numpy`, but able to join constants to values whose batch is split among devices."""

    def __getattr__(self, name: str) -> PyTree:
        function = getattr(jnp, name)
        if name not in ("stack", "concatenate"):
            return function
        return lambda parts, axis=0: automatic(functools.partial(function, axis=axis))(parts)


def arrays_for(*values: object) -> ModuleType:
    """NumPy for concrete values, where it compiles nothing, and `jax.numpy` for traced ones."""
    if not is_traced(*values):
        return np
    return _OnExplicitAxes(jnp.__name__) if explicit_mesh(values) else jnp


def matmul(*factors: AnyArray) -> Array:
    """The product of matrices or vectors. A GPU would otherwise round float32 to TF32."""
    if all(isinstance(factor, np.ndarray) for factor in factors):
        return cast(Array, functools.reduce(np.matmul, factors))
    return cast(
        Array, functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)
    )


def host_or_jit(*static: int) -> Callable[[Function], Function]:
    """Like `jax.jit` with these `static` arguments, but concrete arrays go straight to the core.

    Between kernels the function must use `arrays_for`. Its floats are of the type in use.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(automatic(function, static), static_argnums=static)

        @functools.wraps(function)
        def run(*arguments: object) -> PyTree:
            if not _core.on_host([x for i, x in enumerate(arguments) if i not in static]):
                return compiled(*arguments)
            given = (x if i in static else on_numpy(x) for i, x in enumerate(arguments))
            with np.errstate(all="ignore"):
                return jax.device_put(function(*given))

        return cast(Function, run)

    return decorate


def on_numpy(tree: Tree) -> Tree:
    """The pytree with NumPy leaves, of the floating-point type in use."""
    dtype = real_dtype()
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def capacity_for(size: int) -> int:
    """The padded length for `size` entries: 256, 1024, 4096, then powers of two.

    Data of every length share these few, so that compiled code is reused.
    """
    capacity = 256
    while capacity < size:
        capacity *= 4 if capacity < 4096 else 2
    return capacity


def padded(values: Padded, capacity: int, fill: ArrayLike = 0.0) -> Padded:
    """`values` extended with `fill` along their first axis."""
    xp = arrays_for(values, fill)
    padding = xp.full((capacity - len(values), *values.shape[1:]), fill, values.dtype)
    return xp.concatenate([values, padding])


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, a whole number or a condition; under `vmap`, its maximum over the batch.

    That gives one decision for a whole `vmap`, where a conditional would run both branches.
    """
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
