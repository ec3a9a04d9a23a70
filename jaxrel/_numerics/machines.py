"""Three ways to run a circuit: written out, in order on a CPU, or in steps on an accelerator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._checks import poisoned
from jaxrel._numerics.arithmetic import Arithmetic, Rows
from jaxrel._numerics.circuit import DESTINATION, FACTORS, LENGTH, Circuit, Unrolled
from jaxrel._numerics.native import native_loop
from jaxrel._numerics.terms import CONSTANTS, FAN_IN, ZERO


def unrolled(arithmetic: Arithmetic, circuit: Unrolled, inputs: Rows) -> Any:
    """The output, of shape (1, ...), by code that XLA fuses into one pass over the inputs."""
    rows = jnp.broadcast_arrays(*inputs)
    constants = [arithmetic.constant(jnp.full_like(rows[0], value)) for value in CONSTANTS]
    loaded = [x for block in zip(*map(arithmetic.load, rows), strict=True) for x in block]
    registers = dict(enumerate(constants + loaded))
    for destination, length, *factors in circuit.table:
        registers[destination] = arithmetic.combine([registers[x] for x in factors[: 2 * length]])
    valid = functools.reduce(jnp.logical_and, map(arithmetic.accepts, rows))
    return jax.tree.map(lambda x: poisoned(x, valid)[None], registers[circuit.output])


def in_order(arithmetic: Arithmetic, lanes: int, circuit: Circuit, inputs: Array) -> Any:
    """One operation at a time, on that many `lanes` of the inputs (rows, cases) at a time."""

    def step(
        chunk: Array, state: Any, inputs: Array, table: Array, length: Array, outputs: Array
    ) -> Any:
        first = _first_case(chunk, lanes, inputs)
        registers, mark = _load_by_row(arithmetic, state[0], inputs, first)
        # Unsigned indices take half the instructions to keep in bounds.
        operate = functools.partial(_operate, arithmetic, table)
        registers = lax.fori_loop(jnp.uint32(0), jnp.uint32(length), operate, registers)
        solved = jax.tree.map(lambda x: x * mark, _gather(registers, outputs))
        return registers, _write(state[1], solved, first, axis=1)

    start = _blank_state(arithmetic, lanes, circuit, inputs)
    data = inputs, circuit.table, circuit.length, circuit.outputs
    return native_loop(-(-inputs.shape[1] // lanes), step, start, *data)[1]


def _load_by_row(
    arithmetic: Arithmetic, registers: Any, inputs: Array, first: Array
) -> tuple[Any, Array]:
    """The loaded registers, and for each lane 1, or NaN if it has a bad input."""
    mark = jnp.ones_like(jax.tree.leaves(registers)[0][:1])

    def load(row: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        given = lax.dynamic_slice(inputs, (jnp.uint32(row), first), mark.shape)
        registers = _load(arithmetic, state[0], given, row, len(inputs))
        return registers, jnp.where(arithmetic.accepts(given), state[1], jnp.nan)

    return lax.fori_loop(0, len(inputs), load, (registers, mark))


def _operate(arithmetic: Arithmetic, table: Array, index: Array, registers: Any) -> Any:
    def total(length: int) -> Any:
        rows = jnp.uint32(_read(table, index)[0, FACTORS : FACTORS + 2 * length])
        return arithmetic.combine([_read(registers, row) for row in rows])

    row = _read(table, index)[0]
    totals = [functools.partial(total, length) for length in range(1, FAN_IN + 1)]
    return _write(registers, lax.switch(row[LENGTH] - 1, totals), jnp.uint32(row[DESTINATION]))


def in_steps(arithmetic: Arithmetic, lanes: int, circuit: Circuit, inputs: Array) -> Any:
    """Many operations at a time: the way for an accelerator, and one that JAX can reverse."""
    places = jnp.arange(circuit.width, dtype=jnp.int32)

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
        first = _first_case(chunk, lanes, inputs)
        given = lax.dynamic_slice_in_dim(inputs, first, lanes, 1)
        registers = _load(arithmetic, state[0], given, 0, len(inputs))
        registers = lax.scan(step, registers, circuit.steps)[0]
        valid = arithmetic.accepts(given).all(axis=0, keepdims=True)
        solved = jax.tree.map(lambda x: poisoned(x, valid), _gather(registers, circuit.outputs))
        return registers, _write(state[1], solved, first, axis=1)

    start, chunks = _blank_state(arithmetic, lanes, circuit, inputs), -(-inputs.shape[1] // lanes)
    if chunks == 1:
        return solve(jnp.uint32(0), start)[1]
    return lax.fori_loop(0, chunks, solve, start)[1]


def _first_case(chunk: Array, lanes: int, inputs: Array) -> Array:
    """The last chunk overlaps the one before, which saves padding the batch."""
    return jnp.minimum(chunk * lanes, inputs.shape[1] - lanes)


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


def _load(arithmetic: Arithmetic, registers: Any, given: Array, row: Any, rows: int) -> Any:
    for block, numbers in enumerate(arithmetic.load(given)):
        registers = _write(registers, numbers, len(CONSTANTS) + block * rows + row)
    return registers


def _gather(registers: Any, rows: Array) -> Any:
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), registers
    )


def _read(registers: Any, row: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, row, 1), registers)


def _write(registers: Any, numbers: Any, start: Any, axis: int = 0) -> Any:
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
    return jax.tree.map(write, registers, numbers)
