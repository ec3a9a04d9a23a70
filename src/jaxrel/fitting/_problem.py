"""What is being fitted: which numbers are parameters, where they may lie, and which are free."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, is_traced, require, require_known, require_shape
from jaxrel._labels import as_dict
from jaxrel._pytree import Pytree, static
from jaxrel._types import AnyArray, Numbers, PyTree
from jaxrel.fitting._domains import POSITIVE, Domain, as_domain, declared_domains
from jaxrel.fitting._model import Model

Build = Callable[..., PyTree]
"""A function or a class that makes a model from its parameters."""


class Slot(NamedTuple):
    """One free leaf of the parameters."""

    name: str
    leaf: int
    shape: tuple[int, ...]
    domain: Domain
    has_start: bool


class Problem(Pytree):
    """`values` holds the fixed and starting values: it is the model, unless `build` makes that."""

    values: PyTree
    slots: tuple[Slot, ...] = static()
    build: Build | None = static()
    is_customised: bool = static()

    @property
    def sizes(self) -> list[int]:
        return [math.prod(slot.shape) for slot in self.slots]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def family(self) -> type[Model]:
        """The class whose hooks apply."""
        return type(self.values) if isinstance(self.values, Model) and not self.build else Model

    def model(self, values: PyTree) -> PyTree:
        if self.build is None:
            return values
        return self.build(**values) if isinstance(self.build, type) else self.build(values)

    def free(self, values: PyTree) -> dict[str, Array]:
        leaves = jax.tree.leaves(values)
        return {slot.name: leaves[slot.leaf] for slot in self.slots}

    def filled(self, free: Mapping[str, Numbers]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.values)
        for slot in self.slots:
            leaves[slot.leaf] = free[slot.name]
        return jax.tree.unflatten(structure, leaves)

    def split(self, vector: AnyArray) -> dict[str, Array]:
        """A vector with one entry for each free number, by parameter."""
        xp: ModuleType = np if isinstance(vector, np.ndarray) else jnp
        pairs = zip(self.slots, xp.split(vector, np.cumsum(self.sizes)[:-1]), strict=True)
        return {slot.name: part.reshape(slot.shape) for slot, part in pairs}


def pose(model: PyTree, start: PyTree, fixed: object, domains: object) -> Problem:
    """Check the arguments of `fit`, and put every form of them into one."""
    values, build, starts = _interpret(model, start)
    from_class = isinstance(model, type) and build is None
    leaves, structure = jax.tree.flatten(values)
    found = list(_walk(values, "", POSITIVE))
    names = [name for (name, _), leaf in zip(found, leaves, strict=True) if _is_parameter(leaf)]
    held, ranges = _by_name(fixed, "fixed", names), _by_name(domains, "domains", names)
    starts = _by_name(starts, "start", names)
    slots = []
    for index, (name, domain) in enumerate(found):
        if not _is_parameter(leaves[index]):
            continue
        domain = as_domain(ranges[name]) if name in ranges else domain
        value = as_real(held.get(name, starts.get(name, leaves[index])), name)
        if not from_class or getattr(model, "_scalar_parameters", False):
            require_shape(value, np.shape(leaves[index]), name, "the shape of that parameter")
        if name not in held:
            has_start = name in starts or not from_class
            if has_start:
                _require_inside(value, name, domain)
            slots.append(Slot(name, index, value.shape, domain, has_start))
        elif build is None or name in ranges:
            value = domain.checked(value, f"The fixed {name}")
        leaves[index] = value
    if not slots:
        raise ValueError("No parameter is left to fit. For the value, call model.log_likelihood.")
    is_customised = bool(held or ranges or starts) or not from_class
    return Problem(jax.tree.unflatten(structure, leaves), tuple(slots), build, is_customised)


def _interpret(model: PyTree, start: PyTree) -> tuple[PyTree, Build | None, PyTree]:
    """The pytree of parameters, the function that makes a model of it, and starts by name."""
    if isinstance(model, type) and issubclass(model, Model):
        return model._template(), None, start
    if not isinstance(model, type) and hasattr(model, "log_likelihood"):
        if jax.tree_util.all_leaves([model]):
            raise TypeError(
                f"JAX cannot see the parameters of a {type(model).__name__}. Make it a subclass "
                "of fitting.Model, or pass its class with start={name: value}."
            )
        return model, None, start
    if not callable(model):
        raise TypeError(
            "fit takes a model class, a model, or a function from parameters to a model, and then "
            f"the data. Its first argument was a {type(model).__name__}."
        )
    if start is None:
        raise TypeError("To fit this, name its parameters with start={name: value}.")
    # A list is one array, not a node of the pytree.
    real = functools.partial(as_real, name="start")
    return jax.tree.map(real, start, is_leaf=lambda node: isinstance(node, list)), model, None


def _by_name(given: object, argument: str, names: list[str]) -> Mapping[str, object]:
    given = as_dict(given, argument)
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, of {', '.join(names)}.")
    for name in given or {}:
        require_known(name, names, "parameter", argument)
    return given or {}


def _require_inside(value: Array, name: str, domain: Domain) -> None:
    if not is_traced(value):
        remedy = (
            f"a search must start strictly between {domain.lower:g} and {domain.upper:g}. Move "
            "it, hold it with fixed=, or give it another range with domains=."
        )
        inside = (value > domain.lower) & (value < domain.upper)
        require(inside, value, f"The starting {name}", remedy)


def _is_parameter(leaf: object) -> bool:
    """Arrays of whole numbers or truth values are structure."""
    dtype = getattr(leaf, "dtype", object)
    return isinstance(leaf, int | float) or np.issubdtype(dtype, np.floating)


def _walk(node: PyTree, name: str, domain: Domain) -> Iterator[tuple[str, Domain]]:
    """The dotted name and the domain of each leaf, in JAX's order."""
    if jax.tree_util.all_leaves([node]):
        yield name or "value", domain
        return
    declared = declared_domains(type(node))  # type: ignore[arg-type]
    children, _ = jax.tree_util.tree_flatten_with_path(node, lambda child: child is not node)
    for path, child in children:
        key = jax.tree_util.keystr(path, simple=True)
        dotted = ".".join(part for part in (name, key.lstrip("_")) if part)
        yield from _walk(child, dotted, declared.get(key, domain))
