"""Run array code on NumPy where that spares a compilation, and under `jit` otherwise."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxrel import _core
from jaxrel._precision import real_dtype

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
