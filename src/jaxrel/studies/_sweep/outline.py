"""The structure of a pytree of results as JSON, which names no class and so runs no code."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.tree_util import GetAttrKey, SequenceKey

from jaxrel._types import PyTree

Outline: TypeAlias = int | dict[str, list[PyTree]] | None
"""The number of an array, or {"list": parts}, {"tuple": parts} or {"dict": [[key, part], ...]}."""


def outline_of(tree: PyTree) -> Outline:
    """For a pytree whose leaves are numbers of arrays. Any class becomes a dict of its fields."""
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [outline_of(part) for part in tree]}
    if isinstance(tree, dict):
        return {"dict": [[_plain(key), outline_of(part)] for key, part in tree.items()]}
    if jax.tree_util.all_leaves([tree]):
        return int(tree)
    parts, _ = jax.tree_util.tree_flatten_with_path(tree, lambda part: part is not tree)
    return outline_of({_key(step): part for (step,), part in parts})


def filled(outline: Outline, arrays: Sequence[np.ndarray]) -> PyTree:
    """The pytree, with each array in its place."""
    if outline is None:
        return None
    if isinstance(outline, int):
        return arrays[outline]
    ((kind, parts),) = outline.items()
    if kind == "dict":
        return {_hashable(key): filled(part, arrays) for key, part in parts}
    return {"list": list, "tuple": tuple}[kind](filled(part, arrays) for part in parts)


def _key(step: PyTree) -> PyTree:
    if isinstance(step, GetAttrKey):
        return step.name
    return step.idx if isinstance(step, SequenceKey) else getattr(step, "key", str(step))


def _plain(key: Hashable) -> object:
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    key = key.item() if isinstance(key, np.number | np.bool_) else key
    is_plain = isinstance(key, str | int | None) or (isinstance(key, float) and np.isfinite(key))
    return key if is_plain else str(key)


def _hashable(key: Hashable | list[PyTree]) -> Hashable:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
