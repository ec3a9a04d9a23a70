"""Loops that a CPU runs as one piece of machine code.

XLA runs a loop by dispatching each operation of its body, at some 50 ns apiece, unless the loop
touches under a kilobyte. It wraps such a loop in a call with an attribute, and so can we. XLA
compiles only calls of the form that it makes itself: every argument is used, and the result is
the tuple that a loop leaves. The barriers below keep its optimiser from changing that form.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

State = TypeVar("State")

# A call that XLA cannot compile aborts the process, so an untested release gets an ordinary loop.
IS_NATIVE = jax.__version_info__[:2] <= (0, 12)


def native_loop(count: int, step: Callable[..., State], state: State, *data: Any) -> State:
    """`state = step(index, state, *data)` for each unsigned index below `count`, on one core.

    `step` must read every array of `data`, close over none, and hold no scatter or sort. A loop
    in it over fewer than about 100 numbers may be unrolled rather than vectorised.
    """

    def loop(count: Array, state: State, data: Any) -> tuple[Array, State]:
        return lax.while_loop(
            lambda carry: carry[0] < count,
            lambda carry: (carry[0] + 1, step(*carry, *data)),
            (jnp.uint32(0), state),
        )

    if not IS_NATIVE:
        return loop(jnp.uint32(count), state, data)[1]
    results = jax.jit(loop)(*lax.optimization_barrier((jnp.uint32(count), state, data)))
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(results)[1]
