"""Two ways to run a circuit in pure JAX, which can differentiate both: written out, or in steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._checks import poisoned
from jaxrel._numerics.arithmetic import Arithmetic, Rows
from jaxrel._numerics.circuit import DESTINATION, FACTORS, Circuit, Unrolled
from jaxrel._numerics.terms import CONSTANTS, ZERO


def unrolled(arithmetic: Arithmetic, circuit: Unrolled, inputs: Rows) -> Any:
    """The output, of shape (1, ...), by code that XLA fuses into one pass over the inputs."""
    rows = jnp.broadcast_arrays(*inputs)
    constants = [arithmetic.constant(jnp.full_like(rows[0], value)) for value in CONSTANTS]
    loaded = [x for block in zip(*map(arithmetic.load, rows), strict=True) for x in block]
    registers = dict(enumerate(constants + loaded))
    for destination, length, _, *factors in circuit.table:
        registers[destination] = arithmetic.combine([registers[x] for x in factors[: 2 * length]])
    valid = functools.reduce(jnp.logical_and, map(arithmetic.accepts, rows))
    return jax.tree.map(lambda x: poisoned(x, valid)[None], registers[circuit.output])


def in_steps(arithmetic: Arithmetic, lanes: int, circuit: Circuit, inputs: Array) -> Any:
    """Many sums at a time, on that many `lanes` of the inputs (rows, cases) at a time."""
    places, cases = jnp.arange(circuit.width, dtype=jnp.int32), inputs.shape[1]

    def step(registers: Any, span: Array) -> tuple[Any, None]:
        rows = lax.dynamic_slice_in_dim(circuit.table, span[0], circuit.width)
        used = places < span[1]
        factors = jnp.where(used[None], rows.T[FACTORS:], ZERO)
        results = arithmetic.combine([_gather(registers, x) for x in factors])
        target = jnp.where(used, rows[:, DESTINATION], circuit.registers + places)
        return jax.tree.map(
            lambda x, new: x.at[target].set(new, mode="drop", unique_indices=True),
            registers,
            results,
        ), None

    def solve(chunk: Array, state: Any) -> Any:
        # The last chunk overlaps the one before, which saves padding the batch.
        first = jnp.minimum(chunk * lanes, cases - lanes)
        given, registers = lax.dynamic_slice_in_dim(inputs, first, lanes, 1), state[0]
        for block, numbers in enumerate(arithmetic.load(given)):
            registers = _write(registers, numbers, len(CONSTANTS) + block * len(inputs))
        registers = lax.scan(step, registers, circuit.steps)[0]
        valid = arithmetic.accepts(given).all(axis=0, keepdims=True)
        solved = jax.tree.map(lambda x: poisoned(x, valid), _gather(registers, circuit.outputs))
        return registers, _write(state[1], solved, first, axis=1)

    start, chunks = _blank_state(arithmetic, lanes, circuit, inputs), -(-cases // lanes)
    if chunks == 1:
        return solve(jnp.uint32(0), start)[1]
    return lax.fori_loop(0, chunks, solve, start)[1]


def _blank_state(arithmetic: Arithmetic, lanes: int, circuit: Circuit, inputs: Array) -> Any:
    """Registers that hold only the constants, and room for all the outputs."""
    values = jnp.array(CONSTANTS, inputs.dtype)[:, None]
    constants = arithmetic.constant(jnp.broadcast_to(values, (len(values), lanes)))
    # Made like the inputs, they vary among the devices of a `shard_map` as those do.
    registers, outputs = (
        jax.tree.map(lambda _, shape=shape: jnp.zeros_like(inputs, shape=shape), constants)
        for shape in ((circuit.registers, lanes), (len(circuit.outputs), inputs.shape[1]))
    )
    return _write(registers, constants, 0), outputs


def _gather(registers: Any, rows: Array) -> Any:
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), registers
    )


def _write(registers: Any, numbers: Any, start: Any, axis: int = 0) -> Any:
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
    return jax.tree.map(write, registers, numbers)
