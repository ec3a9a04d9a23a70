"""Run a circuit on a batch: in the compiled core on a CPU, and level by level elsewhere."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive

from jaxrel import _core
from jaxrel._numerics.arithmetic import Arithmetic, Loading, Rows, batch_shape, stacked
from jaxrel._numerics.circuit import Circuit
from jaxrel._numerics.machines import in_steps, unrolled
from jaxrel._numerics.padding import arrays_for
from jaxrel._numerics.scaled import Scaled
from jaxrel._precision import real_dtype

# The most numbers that registers hold.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**18, 2**27


def run(arithmetic: Arithmetic, circuit: Circuit, inputs: Rows) -> Any:
    """The outputs, of shape (outputs, ...)."""
    if circuit.unrolled is not None:
        return unrolled(arithmetic, circuit.unrolled, inputs)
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
        outputs = _interpreter(arithmetic)(circuit, _flat(inputs, batch))
    return jax.tree.map(lambda array: array.reshape(len(array), *batch), outputs)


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
    return list(_core.call(options, _arguments(circuit, given), shapes, dtype))


def _arguments(circuit: Circuit, inputs: Rows) -> list[Any]:
    return [circuit.table, circuit.outputs, *(inputs if isinstance(inputs, tuple) else [inputs])]


def _flat(inputs: Rows, batch: tuple[int, ...]) -> Rows:
    """With one axis of cases. A row that is a single number stays one."""
    if not isinstance(inputs, tuple):
        return inputs.reshape(len(inputs), math.prod(batch))
    rows = (
        x if x.shape == batch or x.size == 1 else arrays_for(x).broadcast_to(x, batch)
        for x in inputs
    )
    return tuple(x if x.ndim == 1 else x.reshape(-1) for x in rows)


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


@functools.cache
def _interpreter(arithmetic: Arithmetic) -> Callable[[Circuit, Rows], Any]:
    """The interpreter, with rules that keep a `vmap` on the last axis and allow derivatives."""

    @custom_vmap
    def batched(circuit: Circuit, inputs: Rows) -> Any:
        leaves, structure = jax.tree.flatten((circuit, inputs))
        outputs = _circuit.bind(*leaves, arithmetic=arithmetic, structure=structure)
        return Scaled(*outputs) if arithmetic.loading is Loading.SCALED else outputs[0]

    @batched.def_vmap
    def _(size: int, is_mapped: Any, circuit: Circuit, inputs: Rows) -> tuple[Any, Any]:
        circuit = jax.tree.map(lambda x, mapped: x[0] if mapped else x, circuit, is_mapped[0])
        if not any(jax.tree.leaves(is_mapped[1])):
            inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), inputs)
        outputs = run(
            arithmetic, circuit, inputs if isinstance(inputs, tuple) else inputs.swapaxes(0, 1)
        )
        outputs = jax.tree.map(lambda x: x.swapaxes(0, 1), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    @jax.custom_jvp
    def interpret(circuit: Circuit, inputs: Rows) -> Any:
        return batched(circuit, inputs)

    @interpret.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        circuit, inputs = primals
        whole = functools.partial(in_steps, arithmetic, batch_shape(inputs)[0], circuit)
        return jax.jvp(whole, (stacked(inputs),), (stacked(tangents[1]),))

    return interpret


def _in_jax(
    *leaves: Array, arithmetic: Arithmetic, structure: Any, on_cpu: bool
) -> Sequence[Array]:
    circuit, inputs = structure.unflatten(leaves)
    (cases,) = batch_shape(inputs)
    entries = _CPU_ENTRIES if on_cpu else _ACCELERATOR_ENTRIES
    chunks = -(-cases // max(entries // circuit.registers, 32))
    return jax.tree.leaves(in_steps(arithmetic, -(-cases // chunks), circuit, stacked(inputs)))


def _in_core(*leaves: Array, arithmetic: Arithmetic, structure: Any) -> Sequence[Array]:
    circuit, inputs = structure.unflatten(leaves)
    (cases,), parts = batch_shape(inputs), 1
    if arithmetic.loading is Loading.SCALED:
        mantissas, exponents = zip(*arithmetic.load(stacked(inputs)), strict=True)
        inputs, parts = jnp.concatenate(mantissas + exponents), 2
    options = _core.CIRCUIT, arithmetic.loading, False, circuit.registers, len(inputs), False
    shapes = [(len(circuit.outputs), cases)] * parts
    return _core.call(options, _arguments(circuit, inputs), shapes, leaves[-1].dtype)


def _shapes(*leaves: Any, arithmetic: Arithmetic, structure: Any) -> list[Any]:
    circuit, inputs = structure.unflatten(leaves)
    shape, like = (circuit.outputs.shape[0], *batch_shape(inputs)), leaves[-1]
    output = like.update(shape=shape, sharding=like.sharding.update(spec=jax.P()), weak_type=False)
    return [output] * (2 if arithmetic.loading is Loading.SCALED else 1)


_circuit = Primitive("jaxrel_circuit")
_circuit.multiple_results = True
_circuit.def_abstract_eval(_shapes)
_core.implement(_circuit, _in_jax, _in_core)
