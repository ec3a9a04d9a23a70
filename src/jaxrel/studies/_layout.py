"""Pytrees as lists of named leaves.

JAX sorts the keys of a dict. A study keeps them in the order given, since that order is the
order of a sweep's axes, and a user's function may rely on it.

Jacobians of a user's function, in whichever mode of differentiation suits it.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import require_known

Path = tuple[Any, ...]


@dataclass(frozen=True)
class Layout:
    """The structure of a pytree, and a readable name for each leaf, such as "primary.C4"."""

    structure: Any
    names: tuple[str, ...]

    def build(self, leaves: Iterable[Any]) -> Any:
        return _with_mappings(dict, self.structure.unflatten(leaves))

    def select(self, name: Any, where: str) -> list[int]:
        """The leaf that has this name, or else those that lie under it."""
        name = label(name)
        if name in self.names:
            return [self.names.index(name)]
        prefixes = f"{name}.", f"{name}["
        found = [index for index, own in enumerate(self.names) if own.startswith(prefixes)]
        if not found:
            require_known(name, self.names, "parameter", where)
        return found


def flatten(tree: Any, bare: str, is_leaf: Callable[[Any], bool] | None = None) -> tuple:
    """The leaves and the `Layout` of `tree`. If it is a single leaf, its name is `bare`."""
    ordered = _with_mappings(OrderedDict, tree, is_leaf)
    pairs, structure = jax.tree_util.tree_flatten_with_path(ordered, is_leaf)
    names = tuple(_name(path, bare) for path, _ in pairs)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Two entries are both written {twice!r}: rename one of them.")
    return [leaf for _, leaf in pairs], Layout(structure, names)


def label(key: Any) -> str:
    return f"({', '.join(map(str, key))})" if isinstance(key, tuple) else str(key)


def entry_names(names: Sequence[str], shapes: Iterable[tuple[int, ...]]) -> list[str]:
    """A name for each number of some arrays, such as "rates[2]"."""
    return [
        f"{name}{list(index)}" if index else name
        for name, shape in zip(names, shapes, strict=True)
        for index in np.ndindex(shape)
    ]


def split(vector: Any, shapes: Iterable[tuple[int, ...]]) -> list[Any]:
    """Cut the last axis into arrays of these shapes."""
    pieces, first = [], 0
    for shape in shapes:
        last = first + int(np.prod(shape))
        pieces.append(vector[..., first:last].reshape((*vector.shape[:-1], *shape)))
        first = last
    return pieces


def _with_mappings(kind: type, tree: Any, is_leaf: Callable[[Any], bool] | None = None) -> Any:
    """`tree` with its mappings turned into `kind`. A model's own fields are left alone."""
    if is_leaf is not None and is_leaf(tree):
        return tree
    if isinstance(tree, Mapping):
        return kind((key, _with_mappings(kind, part, is_leaf)) for key, part in tree.items())
    if isinstance(tree, list | tuple):
        parts = [_with_mappings(kind, part, is_leaf) for part in tree]
        return getattr(tree, "_make", type(tree))(parts)
    return tree


def _name(path: Path, bare: str) -> str:
    name = ""
    for step in path:
        if isinstance(step, jax.tree_util.SequenceKey):
            name = f"{name or bare}[{step.idx}]"
        else:
            word = step.name if isinstance(step, jax.tree_util.GetAttrKey) else label(step.key)
            name = f"{name}.{word}" if name else word
    return name or bare


def join(arrays: Sequence[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(array) for array in arrays])


def measures_of(result: Any) -> tuple[list[Array], Layout]:
    """The arrays that a user's function returned."""
    leaves, layout = flatten(result, "value")
    if not leaves:
        raise TypeError("The function returned nothing: return a measure, or a dict of measures.")
    return [jnp.asarray(leaf) for leaf in leaves], layout


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The vector function(point), and its Jacobian of shape (outputs, inputs)."""
    # Under jit, the function is traced once however many modes are tried.
    staged = jax.jit(lambda x: function(x).astype(point.dtype))
    outputs = staged.eval_shape(point).size

    def reverse() -> tuple[Array, Array]:
        value, pull = jax.vjp(staged, point)
        if outputs == 1:
            return value, pull(jnp.ones_like(value))[0][None]
        return value, jax.vmap(pull)(jnp.eye(outputs, dtype=point.dtype))[0]

    def forward() -> tuple[Array, Array]:
        along = jax.vmap(lambda v: jax.jvp(staged, (point,), (v,)), out_axes=(None, 1))
        return along(jnp.eye(point.size, dtype=point.dtype))

    # A while loop has no reverse mode, and a custom_vjp no forward mode.
    cheaper, other = (reverse, forward) if outputs <= point.size else (forward, reverse)
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):
        return other()
