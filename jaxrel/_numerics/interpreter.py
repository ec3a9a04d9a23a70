"""Run a circuit on a batch, with a compiled program that does not grow with the circuit."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxrel._checks import is_traced
from jaxrel._numerics.arithmetic import Arithmetic, Rows, batch_shape, stacked
from jaxrel._numerics.circuit import Circuit, Unrolled
from jaxrel._numerics.machines import in_order, in_steps, unrolled
from jaxrel._threads import PIECE_ENTRIES, by_columns, cores

# Longer rows leave the cache, and much shorter ones are not vectorised.
_CPU_LANES = 168
# The operations × cases that are worth a thread.
_THREAD_WORK = 2_000_000
# The most numbers that registers hold.
_CPU_ENTRIES = 2**25
_ACCELERATOR_ENTRIES = 2**27


def run(arithmetic: Arithmetic, circuit: Circuit | Unrolled, inputs: Rows) -> Any:
    """The outputs, of shape (outputs, ...)."""
    if isinstance(circuit, Unrolled):
        return unrolled(arithmetic, circuit, inputs)
    # The product, which XLA drops, puts the inputs on the mesh of a `jax.set_mesh`.
    inputs = jnp.multiply(stacked(inputs), 1)
    sharding, batch = jax.typeof(inputs).sharding, inputs.shape[1:]
    if any(sharding.spec):
        return _on_each_device(arithmetic, circuit, inputs)
    if not inputs.size:
        return arithmetic.constant(jnp.zeros((len(circuit.outputs), *batch), inputs.dtype))
    # Registers must be made on the mesh of the inputs.
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        outputs = _interpreter(arithmetic)(circuit, inputs.reshape(len(inputs), -1))
    return jax.tree.map(lambda array: array.reshape(len(array), *batch), outputs)


def _on_each_device(arithmetic: Arithmetic, circuit: Circuit, inputs: Array) -> Any:
    """For inputs that are split along explicit mesh axes: each device takes its own cases."""
    sharding = jax.typeof(inputs).sharding
    mesh, cases = sharding.mesh, jax.P(None, *sharding.spec[1:])
    each = jax.shard_map(
        functools.partial(run, arithmetic),
        mesh=mesh,
        in_specs=(jax.P(), cases),
        out_specs=cases,
        axis_names=set(mesh.explicit_axes),
    )
    return each(circuit, jax.reshard(inputs, jax.NamedSharding(mesh, cases)))


def on_all_cores(
    function: Callable[[Any, Rows], Any], circuit: Circuit | Unrolled, inputs: Rows
) -> Any:
    """A compiled `function(circuit, inputs)` whose results have the batch on their first axes."""
    if is_traced(inputs):
        return function(circuit, inputs)
    batch = batch_shape(inputs)
    threads = _useful_threads(circuit, inputs, math.prod(batch))
    if threads > 1 and jax.default_backend() == "cpu":
        work = functools.partial(function, circuit)
        return by_columns(work, inputs, batch, min(threads, cores()))
    if isinstance(circuit, Circuit):
        inputs = stacked(inputs)
    # JAX may read the caller's arrays in place, and the caller may change them next.
    return jax.block_until_ready(function(circuit, inputs))


def _useful_threads(circuit: Circuit | Unrolled, inputs: Rows, count: int) -> int:
    if isinstance(circuit, Circuit):
        return min(count // _CPU_LANES, count * len(circuit.table) // _THREAD_WORK)
    # XLA shares unrolled code among the cores itself, but first copies a table of cases whole.
    return 1 if isinstance(inputs, tuple) else inputs.size // PIECE_ENTRIES


@functools.cache
def _interpreter(arithmetic: Arithmetic) -> Callable[[Circuit, Array], Any]:
    """The interpreter, with rules that keep a `vmap` on the last axis and allow derivatives."""

    @custom_vmap
    def batched(circuit: Circuit, inputs: Array) -> Any:
        count = inputs.shape[1]
        on_cpu = _lanes(count, min(_CPU_LANES, _CPU_ENTRIES // circuit.registers))
        elsewhere = _lanes(count, max(_ACCELERATOR_ENTRIES // circuit.registers, 32))
        return lax.platform_dependent(
            circuit,
            inputs,
            cpu=functools.partial(in_order, arithmetic, on_cpu),
            default=functools.partial(in_steps, arithmetic, elsewhere),
        )

    @batched.def_vmap
    def _(size: int, is_mapped: Any, circuit: Circuit, inputs: Array) -> tuple[Any, Any]:
        circuit = jax.tree.map(lambda x, mapped: x[0] if mapped else x, circuit, is_mapped[0])
        inputs = inputs if is_mapped[1] else jnp.broadcast_to(inputs, (size, *inputs.shape))
        outputs = run(arithmetic, circuit, inputs.swapaxes(0, 1))
        outputs = jax.tree.map(lambda x: x.swapaxes(0, 1), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    @jax.custom_jvp
    def interpret(circuit: Circuit, inputs: Array) -> Any:
        return batched(circuit, inputs)

    @interpret.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        circuit, inputs = primals
        whole = functools.partial(in_steps, arithmetic, inputs.shape[1], circuit)
        return jax.jvp(whole, (inputs,), tangents[1:])

    return interpret


def _lanes(count: int, most: int) -> int:
    """How many of `count` cases to take at a time, in even chunks of up to about `most`."""
    chunks = -(-count // max(most, 1))
    even = -(-count // chunks)
    # An odd number of cache lines: rows of a power of two would collide in the cache.
    return even if even < 8 else min((even + 7) // 8 * 8 | 8, count)
