"""Let code that knows nothing of meshes run on values that are split among devices.

Under explicit axes JAX wants the sharding of every result to follow from the operation, so such
code is handed to the automatic partitioner. Under `shard_map`, `_numerics.loops` does the rest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxrel._pytree import bind_static
from jaxrel._types import PyTree

Function = TypeVar("Function", bound=Callable[..., object])


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh of these values, or else the current one, if it has explicit axes."""
    own = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    meshes = jax.sharding.get_abstract_mesh(), *own
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def automatic(function: Function, static: Sequence[int] = ()) -> Function:
    """`function`, with any explicit mesh axes treated as automatic ones. Put it inside `jit`.

    A result is split like the first argument with which it shares the axes that are split.
    """

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        of_arrays, arrays = bind_static(function, arguments, static)
        if (mesh := explicit_mesh(arrays)) is None:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            inner = jax.sharding.auto_axes(of_arrays, axes=mesh.explicit_axes)
            types = [jax.typeof(x) for x in jax.tree.leaves(arrays)]
            splits = [(x.shape, x.sharding.spec) for x in types if any(x.sharding.spec)]
            if not splits:
                return inner(*arrays, out_sharding=jax.P())
            results = jax.eval_shape(functools.partial(inner, out_sharding=jax.P()), *arrays)
            specs = jax.tree.map(lambda result: _spec_for(result.shape, splits), results)
            return inner(*arrays, out_sharding=specs)

    return cast(Function, run)


def _spec_for(
    shape: tuple[int, ...], splits: list[tuple[tuple[int, ...], PartitionSpec]]
) -> PartitionSpec:
    for sizes, spec in splits:
        count = 1 + max(axis for axis, names in enumerate(spec) if names)
        if shape[:count] == sizes[:count]:
            return jax.P(*spec[:count])
    return jax.P()
