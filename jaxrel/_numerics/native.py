"""Loops that a CPU runs as one piece of machine code.

XLA runs a loop by dispatching each operation of its body, at some 50 ns apiece, unless the loop
touches under a kilobyte. It wraps such a loop in a call with an attribute, and so can we. But XLA
can compile only calls like its own, and may abort on others: every argument must be used, the
result must be the tuple that a loop leaves, and nothing in it may pass between devices. Only
lowering knows about devices, which is why the loop is a primitive.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import mlir

State = TypeVar("State")

# Later releases get an ordinary loop, at half the speed, until the tests have passed on them.
_LAST_TESTED_JAX = 0, 12


def native_loop(count: int, step: Callable[..., State], state: State, *data: Array) -> State:
    """`state = step(index, state, *data)` for each unsigned index below `count`, on one core.

    `step` must read every array of `data`, close over none, and hold no scatter or sort. A loop
    in it over fewer than about 100 numbers may be unrolled rather than vectorised. There is no
    rule for derivatives or `vmap`.
    """
    leaves, structure = jax.tree.flatten(state)
    kept = len(leaves)

    def loop(count: Array, *arrays: Array) -> list[Array]:
        def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
            return carry[0] + 1, step(*carry, *arrays[kept:])

        start = jnp.zeros_like(count), jax.tree.unflatten(structure, arrays[:kept])
        return jax.tree.leaves(lax.while_loop(lambda carry: carry[0] < count, advance, start))

    # The barriers stop the optimiser from dropping arguments, results, or a loop of one turn.
    arguments = lax.optimization_barrier((jnp.uint32(count), *leaves, *data))
    results = _loop.bind(*arguments, loop=loop, results=1 + kept)
    return jax.tree.unflatten(structure, lax.optimization_barrier(results)[1:])


def _is_safe(module: Any) -> bool:
    """Whether this very XLA compiles the module, and will not split the loop among devices."""
    if jax.__version_info__[:2] > _LAST_TESTED_JAX or module.lowering_parameters.for_export:
        return False
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        return set(axes.mesh.axis_names) <= set(axes.manual_axes)
    return getattr(axes, "num_devices", None) == 1


def _lower(context: Any, *arguments: Any, loop: Any, results: int, on_cpu: bool) -> Any:
    def marked(*arrays: Array) -> list[Array]:
        outputs = jax.jit(loop)(*arrays)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    chosen = marked if on_cpu and _is_safe(context.module_context) else loop
    return mlir.lower_fun(chosen, multiple_results=True)(context, *arguments)


def _run(*arguments: Array, **options: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_loop.bind, **options))(*arguments)


_loop = Primitive("jaxrel_native_loop")
_loop.multiple_results = True
_loop.def_impl(_run)
_loop.def_abstract_eval(lambda *arguments, loop, results: arguments[:results])
for _platform in (None, "cpu"):
    mlir.register_lowering(
        _loop, functools.partial(_lower, on_cpu=_platform == "cpu"), platform=_platform
    )
