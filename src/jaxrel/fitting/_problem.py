"""What is being fitted: which numbers are parameters, where they may lie, and which are free."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel._checks import as_real, is_traced, require, require_known, require_shape
from jaxrel._pytree import Pytree, static
from jaxrel.fitting._domains import POSITIVE, Domain, declared_domains, domain_of
from jaxrel.fitting._model import Model


class Slot(NamedTuple):
    """One free leaf of the parameters."""

    name: str
    leaf: int
    shape: tuple[int, ...]
    domain: Domain
    has_start: bool


class Problem(Pytree):
    """`values` holds the fixed and starting values: it is the model, unless `build` makes that."""

    values: Any
    slots: tuple[Slot, ...] = static()
    build: Callable[..., Any] | None = static()
    is_customised: bool = static()

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.slots)

    @property
    def family(self) -> type[Model]:
        """The class whose hooks apply."""
        return type(self.values) if isinstance(self.values, Model) and not self.build else Model

    def model(self, values: Any) -> Any:
        if self.build is None:
            return values
        return self.build(**values) if isinstance(self.build, type) else self.build(values)

    def free(self, values: Any) -> dict[str, Any]:
        leaves = jax.tree.leaves(values)
        return {slot.name: leaves[slot.leaf] for slot in self.slots}

    def filled(self, free: Mapping[str, Any]) -> Any:
        leaves, structure = jax.tree.flatten(self.values)
        for slot in self.slots:
            leaves[slot.leaf] = free[slot.name]
        return jax.tree.unflatten(structure, leaves)


def pose(
    model: Any, start: Any, fixed: Mapping[str, Any] | None, domains: Mapping[str, Any] | None
) -> Problem:
    """Check the arguments of `fit`, and put every form of them into one."""
    values, build, starts = _interpret(model, start)
    from_class = isinstance(model, type) and build is None
    leaves, structure = jax.tree.flatten(values)
    found = list(_walk(values, "", POSITIVE))
    names = [name for (name, _), leaf in zip(found, leaves, strict=True) if _is_parameter(leaf)]
    fixed, domains = _by_name(fixed, "fixed", names), _by_name(domains, "domains", names)
    starts = _by_name(starts, "start", names)
    slots = []
    for index, (name, domain) in enumerate(found):
        if not _is_parameter(leaves[index]):
            continue
        domain = as_domain(domains[name]) if name in domains else domain
        value = as_real(fixed.get(name, starts.get(name, leaves[index])), name)
        if not from_class or getattr(model, "_scalar_parameters", False):
            require_shape(value, np.shape(leaves[index]), name, "the shape of that parameter")
        if name not in fixed:
            has_start = name in starts or not from_class
            if has_start:
                _require_inside(value, name, domain)
            slots.append(Slot(name, index, value.shape, domain, has_start))
        elif build is None or name in domains:
            value = domain.checked(value, f"The fixed {name}")
        leaves[index] = value
    if not slots:
        raise ValueError("No parameter is left to fit. For the value, call model.log_likelihood.")
    is_customised = bool(fixed or domains or starts) or not from_class
    return Problem(jax.tree.unflatten(structure, leaves), tuple(slots), build, is_customised)


def as_domain(annotation: Any) -> Domain:
    domain = domain_of(annotation)
    if domain is None:
        raise TypeError(
            f"A domain is fitting.Positive, NonNegative, Probability or Real, not {annotation!r}."
        )
    return domain


def _interpret(model: Any, start: Any) -> tuple[Any, Any, Any]:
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
    lists = jax.tree.map(
        lambda value: as_real(value, "start") if isinstance(value, list) else value,
        start,
        is_leaf=lambda node: isinstance(node, list),
    )
    return jax.tree.map(lambda value: as_real(value, "start"), lists), model, None


def _by_name(given: Any, argument: str, names: list[str]) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict by parameter name, of {', '.join(names)}.")
    for name in given or {}:
        require_known(name, names, "parameter", argument)
    return given or {}


def _require_inside(value: Any, name: str, domain: Domain) -> None:
    if not is_traced(value):
        remedy = (
            f"a search must start strictly between {domain.lower:g} and {domain.upper:g}. Move "
            "it, hold it with fixed=, or give it another range with domains=."
        )
        inside = (value > domain.lower) & (value < domain.upper)
        require(inside, value, f"The starting {name}", remedy)


def _is_parameter(leaf: Any) -> bool:
    """Arrays of whole numbers or truth values are structure."""
    return isinstance(leaf, int | float) or np.issubdtype(
        getattr(leaf, "dtype", object), np.floating
    )


def _walk(node: Any, name: str, domain: Domain) -> Iterator[tuple[str, Domain]]:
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
