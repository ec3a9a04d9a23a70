"""The base class of models and results: an immutable dataclass that JAX can map over."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Self, dataclass_transform

import jax

from jaxrel._types import PyTree


def static() -> PyTree:
    """A field that is structure, not a number: hashable, and fixed under `jit` and `grad`."""
    return dataclasses.field(metadata={"static": True})


def bind_static(
    function: Callable[..., PyTree], arguments: Sequence[PyTree], positions: Sequence[int]
) -> tuple[Callable[..., PyTree], list[PyTree]]:
    """`function` with the arguments at these `positions` fixed, and the rest, with None there."""

    def of_arrays(*arrays: PyTree) -> PyTree:
        return function(*(arguments[i] if i in positions else x for i, x in enumerate(arrays)))

    return of_arrays, [None if i in positions else x for i, x in enumerate(arguments)]


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses, registered with JAX.

    Checks belong in `__post_init__` or in a hand-written `__init__`. JAX rebuilds a pytree
    without either, since its leaves may then be gradients or placeholders.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        has_own_repr = any("__repr__" in vars(base) for base in cls.__mro__[:-1])
        has_own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init=not has_own_init, repr=not has_own_repr)(
            cls
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        mapped = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in mapped]

        def flatten(tree: Pytree) -> tuple[list[object], tuple[object, ...]]:
            values = vars(tree)
            return [values[name] for name in mapped], tuple(values[name] for name in fixed)

        def flatten_with_keys(
            tree: Pytree,
        ) -> tuple[list[tuple[PyTree, object]], tuple[object, ...]]:
            leaves, structure = flatten(tree)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[object, ...], leaves: Iterable[object]) -> Pytree:
            return cls._unchecked(**dict(zip(fixed + mapped, (*structure, *leaves), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        """An instance with exactly these fields."""
        instance = object.__new__(cls)
        instance._set(**fields)
        return instance

    def _set(self, **fields: object) -> None:
        """Fill fields while the instance is being built."""
        vars(self).update(fields)

    def _with(self, **fields: object) -> Self:
        """A copy with some fields changed, unchecked."""
        return self._unchecked(**{**vars(self), **fields})
