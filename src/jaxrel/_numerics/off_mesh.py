"""Run library code that `shard_map` refuses, as a kernel, which is traced for one device."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import NoReturn

import jax
from jax import Array, ShapeDtypeStruct
from jax.tree_util import PyTreeDef

from jaxrel._numerics.kernel import Arrays, OneAtATime, Shapes, evaluate
from jaxrel._types import PyTree


@dataclasses.dataclass(frozen=True)
class _Call(OneAtATime):
    function: Callable[..., Array]
    option: Hashable
    structure: PyTreeDef
    types: tuple[ShapeDtypeStruct, ...]
    in_core = None

    @property
    def shapes(self) -> Shapes:
        return tuple((math.prod(each.shape), 1) for each in self.types)

    @property
    def outputs(self) -> int:
        return self.shapes[0][0]

    def value(self, inputs: Arrays) -> Array:
        pairs = zip(inputs, self.types, strict=True)
        leaves = [array.reshape(each.shape).astype(each.dtype) for array, each in pairs]
        return self.function(self.option, *self.structure.unflatten(leaves))[:, None]

    def pullback(self, inputs: Arrays, cotangent: Array) -> NoReturn:
        raise TypeError("A call off the mesh has no derivative.")


def off_mesh(
    function: Callable[..., Array], option: Hashable, vector: Array, *rest: PyTree
) -> Array:
    """function(option, vector, *rest), a vector like `vector`. It may close over no array."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(option, vector, *rest)
    leaves, structure = jax.tree.flatten((vector, *rest))
    types = tuple(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    kernel = _Call(function, option, structure, types)
    return evaluate(kernel, *(leaf.astype(vector.dtype) for leaf in leaves))
