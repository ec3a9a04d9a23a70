"""Evaluate a circuit on a batch of cases.

`run` chooses among three evaluators. A short circuit is unrolled into the traced code. A longer
one goes to the compiled core on a CPU, and to `levelized` evaluation in pure JAX on other devices
and wherever JAX must differentiate it. `on_host` calls the core without JAX.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.tree_util import PyTreeDef

from jaxrel import _core
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.circuit.scheduling import DESTINATION, FACTORS, Circuit, Unrolled
from jaxrel._numerics.circuit.terms import CONSTANTS, ZERO
from jaxrel._numerics.scaled import Scaled
from jaxrel._precision import real_dtype
from jaxrel._types import PyTree, Tree

_CPU_BYTES = 2**21  # of the registers
_UNROLLED_LEVELS = 16  # on an accelerator, where counting each would be a launch of its own

Rows = Array | tuple[Array, ...]
"""An array of shape (rows, ...), or a tuple of its rows in shapes that broadcast together."""


class Loading(enum.IntEnum):
    """How the compiled core loads an input x: as (x, 1 − x), as (1 − x, x), as x, or not at all,
    since `load` has made `Scaled` numbers of it."""

    WORKING, FAILED, PLAIN, SCALED = range(4)


@dataclass(frozen=True)
class Arithmetic(Generic[Tree]):
    """A kind of number, which is an array or a tuple of arrays. Every function is elementwise.

    - `constant` makes a number of an array of 0, 1 and −1.
    - `load` makes k numbers of an input. The circuit's inputs are the first number of every row,
      then the second of every row, and so on.
    - `accepts` tells the valid inputs. An invalid one turns all outputs of its case to NaN.
    - `combine` turns [a, b, c, d, ...] into a·b + c·d + ....
    """

    loading: Loading
    constant: Callable[[Array], Tree]
    load: Callable[[Array], Sequence[Tree]]
    accepts: Callable[[Array], Array]
    combine: Callable[[Sequence[Tree]], Tree]


def batch_shape(rows: Rows) -> tuple[int, ...]:
    """The shape that the rows broadcast to."""
    if isinstance(rows, tuple):
        shapes = {row.shape for row in rows}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return rows.shape[1:]


def stacked(rows: Rows) -> Array:
    """The rows as one array, which stays on the host if they are there."""
    if not isinstance(rows, tuple):
        return rows
    return _stack(rows) if is_traced(rows) else cast(Array, np.array(np.broadcast_arrays(*rows)))


@jax.jit
def _stack(rows: tuple[Array, ...]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*rows))


def run(arithmetic: Arithmetic[Tree], circuit: Circuit, inputs: Rows) -> Tree:
    """The outputs, of shape (outputs, ...)."""
    if circuit.unrolled is not None:
        return _unrolled(arithmetic, circuit.unrolled, inputs)
    batch, sharding = batch_shape(inputs), None
    # The core reads rows where they are. On a mesh they need one sharding, which stacking finds.
    if not isinstance(inputs, tuple) or not all(jax.typeof(x).sharding.mesh.empty for x in inputs):
        # The product, which XLA drops, puts the inputs on the mesh of a `jax.set_mesh`.
        inputs = jnp.multiply(stacked(inputs), 1)
        sharding = jax.typeof(inputs).sharding
        if any(sharding.spec):
            return _on_each_device(arithmetic, circuit, inputs)
    if not math.prod(batch):
        return arithmetic.constant(jnp.zeros((len(circuit.outputs), *batch), real_dtype()))
    # Registers must be made on the mesh of the inputs.
    mesh = jax.sharding.get_abstract_mesh() if sharding is None else sharding.mesh
    with jax.sharding.use_abstract_mesh(mesh):
        return _evaluator(arithmetic)(circuit, _broadcast(inputs, batch))


def on_host(
    loading: Loading, circuit: Circuit, inputs: Rows, importances: bool = False
) -> list[np.ndarray]:
    """The outputs for concrete inputs, straight from the core; see circuit.h for `importances`."""
    batch, dtype = batch_shape(inputs), real_dtype()
    inputs = jax.tree.map(lambda x: np.asarray(x, dtype), inputs)
    shapes = (
        [batch, *[(*batch, len(inputs))] * 4] if importances else [(len(circuit.outputs), *batch)]
    )
    by_case = not isinstance(inputs, tuple) and not inputs.flags.c_contiguous
    given = np.moveaxis(inputs, 0, -1) if by_case else _flat(inputs, batch)
    options = _core.CIRCUIT, loading, importances, circuit.registers, len(inputs), by_case
    return [np.asarray(x) for x in _core.call(options, _arguments(circuit, given), shapes, dtype)]


def _arguments(circuit: Circuit, inputs: Rows) -> list[Array]:
    return [circuit.table, circuit.outputs, *(inputs if isinstance(inputs, tuple) else [inputs])]


def _broadcast(inputs: Rows, batch: tuple[int, ...]) -> Rows:
    """With each row in the shape of the batch, unless it is a single number."""
    if not isinstance(inputs, tuple):
        return inputs
    return tuple(
        x
        if x.shape == batch
        else x.reshape(())
        if x.size == 1
        else arrays_for(x).broadcast_to(x, batch)
        for x in inputs
    )


def _flat(inputs: Rows, batch: tuple[int, ...]) -> Rows:
    """With one axis of cases."""
    if not isinstance(inputs, tuple):
        return inputs.reshape(len(inputs), math.prod(batch))
    return tuple(x if x.ndim == 1 else x.reshape(-1) for x in _broadcast(inputs, batch))


def _unrolled(arithmetic: Arithmetic[Tree], circuit: Unrolled, inputs: Rows) -> Tree:
    """The output, of shape (1, ...), by code that XLA fuses into one pass over the inputs."""
    rows = jnp.broadcast_arrays(*inputs)
    constants = [arithmetic.constant(jnp.full_like(rows[0], value)) for value in CONSTANTS]
    loaded = [x for block in zip(*map(arithmetic.load, rows), strict=True) for x in block]
    registers = dict(enumerate(constants + loaded))
    for destination, length, _, *factors in circuit.table:
        registers[destination] = arithmetic.combine([registers[x] for x in factors[: 2 * length]])
    valid = functools.reduce(jnp.logical_and, map(arithmetic.accepts, rows))
    return jax.tree.map(lambda x: nan_unless(x, valid)[None], registers[circuit.output])


def levelized(
    arithmetic: Arithmetic[Tree], circuit: Circuit, rows: Rows, chunks: int = 1, unroll: int = 1
) -> Tree:
    """Levelized evaluation: a level of sums at once, on one of so many `chunks` of the cases."""
    batch, places = batch_shape(rows), jnp.arange(circuit.width, dtype=jnp.int32)
    inputs = stacked(_flat(rows, batch))
    cases = inputs.shape[1]
    chunk_size = -(-cases // chunks)

    def step(registers: Tree, span: Array) -> tuple[Tree, None]:
        rows = lax.dynamic_slice_in_dim(circuit.table, span[0], circuit.width)
        used = places < span[1]
        factors = jnp.where(used[None], rows.T[FACTORS:], ZERO)
        results = arithmetic.combine([_gather(registers, x) for x in factors])
        target = jnp.where(used, rows[:, DESTINATION], circuit.registers + places)
        return _scatter(registers, target, results), None

    def solve(chunk: Array, state: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        # The last chunk overlaps the one before, which saves padding the batch.
        first = jnp.minimum(chunk * chunk_size, cases - chunk_size)
        given, registers = lax.dynamic_slice_in_dim(inputs, first, chunk_size, 1), state[0]
        for block, numbers in enumerate(arithmetic.load(given)):
            registers = _write(registers, numbers, len(CONSTANTS) + block * len(inputs))
        registers = lax.scan(step, registers, circuit.steps, unroll=unroll)[0]
        valid = arithmetic.accepts(given).all(axis=0, keepdims=True)
        solved = jax.tree.map(lambda x: nan_unless(x, valid), _gather(registers, circuit.outputs))
        return registers, _write(state[1], solved, first, axis=1)

    values = jnp.array(CONSTANTS, inputs.dtype)[:, None]
    constants = arithmetic.constant(jnp.broadcast_to(values, (len(values), chunk_size)))
    # Made like the inputs, they vary among the devices of a `shard_map` as those do.
    registers, outputs = (
        jax.tree.map(lambda _, shape=shape: jnp.zeros_like(inputs, shape=shape), constants)
        for shape in ((circuit.registers, chunk_size), (len(circuit.outputs), cases))
    )
    start = _write(registers, constants, 0), outputs
    _, outputs = (
        solve(jnp.uint32(0), start) if chunks == 1 else lax.fori_loop(0, chunks, solve, start)
    )
    return jax.tree.map(lambda array: array.reshape(len(array), *batch), outputs)


def _gather(registers: Tree, rows: Array) -> Tree:
    return jax.tree.map(
        lambda x: x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False), registers
    )


def _scatter(registers: Tree, rows: Array, numbers: Tree) -> Tree:
    return jax.tree.map(
        lambda x, new: x.at[rows].set(new, mode="drop", unique_indices=True), registers, numbers
    )


def _write(registers: Tree, numbers: Tree, start: Array | int, axis: int = 0) -> Tree:
    write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
    return jax.tree.map(write, registers, numbers)


def _on_each_device(arithmetic: Arithmetic[Tree], circuit: Circuit, inputs: Array) -> Tree:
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


@functools.cache
def _evaluator(arithmetic: Arithmetic[Tree]) -> Callable[[Circuit, Rows], Tree]:
    """The primitive, with rules that fold a `vmap` into the batch axis and allow derivatives."""

    @custom_vmap
    def batched(circuit: Circuit, inputs: Rows) -> Array | Scaled:
        leaves, structure = jax.tree.flatten((circuit, inputs))
        outputs = _circuit.bind(*leaves, arithmetic=arithmetic, structure=structure)
        return Scaled(*outputs) if arithmetic.loading is Loading.SCALED else outputs[0]

    @batched.def_vmap
    def _(size: int, is_mapped: PyTree, circuit: Circuit, inputs: Rows) -> tuple[Tree, PyTree]:
        circuit = jax.tree.map(lambda x, mapped: x[0] if mapped else x, circuit, is_mapped[0])
        if not any(jax.tree.leaves(is_mapped[1])):
            inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), inputs)
        outputs = run(
            arithmetic, circuit, inputs if isinstance(inputs, tuple) else inputs.swapaxes(0, 1)
        )
        outputs = jax.tree.map(lambda x: x.swapaxes(0, 1), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    @jax.custom_jvp
    def evaluate(circuit: Circuit, inputs: Rows) -> Tree:
        return batched(circuit, inputs)

    @evaluate.defjvp
    def _(primals: tuple[Circuit, Rows], tangents: tuple[Circuit, Rows]) -> tuple[Tree, Tree]:
        return jax.jvp(
            functools.partial(levelized, arithmetic, primals[0]), primals[1:], tangents[1:]
        )

    return evaluate


def _in_jax(
    *leaves: Array, arithmetic: Arithmetic[Tree], structure: PyTreeDef, on_cpu: bool
) -> Sequence[Array]:
    circuit, inputs = structure.unflatten(leaves)
    parts = 2 if arithmetic.loading is Loading.SCALED else 1
    numbers = circuit.registers if on_cpu else parts * (circuit.registers + 2 * circuit.width)
    memory = _CPU_BYTES if on_cpu else _core.accelerator_memory()
    size = max(memory // (numbers * leaves[-1].dtype.itemsize), 32)
    chunks, unroll = -(-math.prod(batch_shape(inputs)) // size), 1 if on_cpu else _UNROLLED_LEVELS
    return jax.tree.leaves(levelized(arithmetic, circuit, inputs, chunks, unroll))


def _in_core(*leaves: Array, arithmetic: Arithmetic[Tree], structure: PyTreeDef) -> Sequence[Array]:
    circuit, inputs = structure.unflatten(leaves)
    batch, parts = batch_shape(inputs), 1
    inputs = _flat(inputs, batch)
    if arithmetic.loading is Loading.SCALED:
        mantissas, exponents = zip(*arithmetic.load(stacked(inputs)), strict=True)
        inputs, parts = jnp.concatenate(mantissas + exponents), 2
    options = _core.CIRCUIT, arithmetic.loading, False, circuit.registers, len(inputs), False
    shapes = [(len(circuit.outputs), *batch)] * parts
    return _core.call(options, _arguments(circuit, inputs), shapes, leaves[-1].dtype)


def _layout(
    *leaves: ShapedArray, arithmetic: Arithmetic[Tree], structure: PyTreeDef
) -> _core.Layout:
    _, inputs = structure.unflatten(leaves)
    batch = [f"batch{axis}" for axis in range(len(batch_shape(inputs)))]
    rows = [batch[: x.ndim] for x in inputs] if isinstance(inputs, tuple) else [["rows", *batch]]
    program = [["sums", "columns"], ["levels", "span"], ["outputs"]]
    results = _shapes(*leaves, arithmetic=arithmetic, structure=structure)
    return program + rows, [["outputs", *batch]] * len(results)


def _shapes(
    *leaves: ShapedArray, arithmetic: Arithmetic[Tree], structure: PyTreeDef
) -> list[ShapedArray]:
    circuit, inputs = structure.unflatten(leaves)
    shape, like = (circuit.outputs.shape[0], *batch_shape(inputs)), leaves[-1]
    output = like.update(shape=shape, sharding=like.sharding.update(spec=jax.P()), weak_type=False)
    return [output] * (2 if arithmetic.loading is Loading.SCALED else 1)


_circuit = Primitive("jaxrel_circuit")
_circuit.multiple_results = True
_circuit.def_abstract_eval(_shapes)
_core.implement(_circuit, _in_jax, _in_core, _layout)
