"""Lower a batched primitive: to the core or to pure JAX, and to each device for its own share."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import custom_partitioning
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, Mesh

from jaxrel._core.library import imitates_accelerator, loaded
from jaxrel._types import PyTree

Layout = tuple[Sequence[Sequence[str]], Sequence[Sequence[str]]]
"""Names for the axes of each operand and each result. Those of the batch start with "batch"."""


def implement(
    primitive: Primitive,
    in_jax: Callable[..., PyTree],
    in_core: Callable[..., PyTree],
    layout: Callable[..., Layout],
) -> None:
    """Run `in_core` on a CPU, and otherwise `in_jax`, which is also told whether it is `on_cpu`.

    Both see one device's share of the batch, as plain arrays that belong to no mesh. An exported
    program must stand alone, so it gets pure JAX, and is left for XLA to partition.
    """

    @functools.lru_cache(maxsize=256)
    def compiled(**options: Hashable) -> Callable[..., PyTree]:
        return jax.jit(functools.partial(primitive.bind, **options))

    def eagerly(*operands: Array, **options: Hashable) -> PyTree:
        with jax.disable_jit(False):  # the primitive exists only in compiled form
            return compiled(**options)(*operands)

    def lower(
        context: mlir.LoweringRuleContext, *operands: object, on_cpu: bool, **options: Hashable
    ) -> PyTree:
        exported = context.module_context.lowering_parameters.for_export
        function: Callable[..., PyTree]
        if on_cpu and not exported and loaded() is not None:
            function = functools.partial(in_core, **options)
        else:
            on_cpu = on_cpu and not imitates_accelerator()
            function = functools.partial(in_jax, on_cpu=on_cpu, **options)
        types, mesh = _plain(context.avals_in), cast(ShapedArray, context.avals_in[0]).sharding.mesh
        context = context.replace(avals_in=types, avals_out=_plain(context.avals_out))
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            if not exported and (shared := _with_devices(context)):
                context = shared
                function = _partitioned(function, types, layout(*types, **options), mesh)
            return mlir.lower_fun(function, primitive.multiple_results)(context, *operands)

    primitive.def_impl(eagerly)
    for platform in (None, "cpu"):
        rule = functools.partial(lower, on_cpu=platform == "cpu")
        mlir.register_lowering(primitive, rule, platform=platform)


def _plain(types: Sequence[PyTree]) -> list[ShapedArray]:
    return [ShapedArray(each.shape, each.dtype, each.weak_type) for each in types]


def _with_devices(context: mlir.LoweringRuleContext) -> mlir.LoweringRuleContext | None:
    """The context that `custom_partitioning` needs, if XLA is to partition this program."""
    module = context.module_context
    axes = module.axis_context
    if not isinstance(axes, mlir.ShardingContext) or axes.num_devices == 1:
        return None
    # Shardings refer to devices by position, so any of the right number will do.
    devices = axes.device_assignment or tuple(jax.devices(module.platforms[0])[: axes.num_devices])
    if len(devices) != axes.num_devices:
        return None
    axes = mlir.ShardingContext(axes.num_devices, devices, axes.abstract_mesh)
    return context.replace(module_context=module.replace(axis_context=axes))


def _partitioned(
    function: Callable[..., PyTree],
    types: Sequence[ShapedArray],
    layout: Layout,
    mesh: AbstractMesh,
) -> Callable[..., PyTree]:
    """`function`, run by each device on its share of the batch, however XLA splits that."""
    text = jax.jit(function).lower(*(ShapeDtypeStruct(x.shape, x.dtype) for x in types)).as_text()
    if "_callback" in text:  # XLA partitions too late for JAX to register it
        return function if mesh.empty else _split_evenly(function, types[0].shape[:-1], mesh)

    # The digest is for JAX's persistent cache, which cannot see into `local`.
    @jax.jit
    def local(digest: Array, *operands: Array) -> PyTree:
        return function(*operands)

    def on_one_device(*operands: Array) -> PyTree:
        # XLA calls this while it compiles, under the user's mesh.
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            return local(*operands)

    def partition(
        mesh: Mesh, operands: tuple[ShapeDtypeStruct, ...], results: PyTree
    ) -> tuple[Mesh, Callable[..., PyTree], PyTree, PyTree]:
        given, returned = jax.tree.map(lambda array: array.sharding, (operands, results))
        return mesh, on_one_device, returned, given

    sides = [["digest"], *layout[0]], layout[1]
    rule = " -> ".join(", ".join(map(" ".join, arrays)) for arrays in sides)
    axes = dict.fromkeys(axis for arrays in sides for names in arrays for axis in names)
    whole = tuple(axis for axis in axes if not axis.startswith("batch"))
    split = custom_partitioning(local)
    split.def_partition(partition, sharding_rule=rule, need_replication_factors=whole)
    return functools.partial(split, np.frombuffer(hashlib.sha256(text.encode()).digest(), np.int32))


def _split_evenly(
    function: Callable[..., PyTree], batch: tuple[int, ...], mesh: AbstractMesh
) -> Callable[..., PyTree]:
    """Over the whole mesh, along the first of the leading `batch` axes that it divides."""
    mesh = AbstractMesh(mesh.axis_sizes, mesh.axis_names)
    for axis, size in enumerate(batch):
        if size % mesh.size == 0:
            spec = jax.P(*[None] * axis, mesh.axis_names)
            return jax.shard_map(
                function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
            )
    return function
