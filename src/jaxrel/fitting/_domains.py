"""Where a parameter may lie, and the map from the whole real line onto that set."""

import dataclasses
import functools
import typing
from typing import Annotated, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import is_traced, nan_unless, require


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval. A closed one includes its finite ends; a timed one has the unit of time."""

    lower: float
    upper: float
    closed: bool
    rule: str
    timed: bool = False

    @property
    def is_real(self) -> bool:
        return self.lower == -np.inf

    def contains(self, value: Array) -> Array:
        if self.closed:
            return (value >= self.lower) & (value <= self.upper) & (value < np.inf)
        return (value > self.lower) & (value < self.upper)

    def checked(self, value: Array, name: str) -> Array:
        if is_traced(value):
            return nan_unless(value, self.contains(value))
        require(self.contains(value), value, name, f"it must be {self.rule}.")
        return value

    def from_line(self, u: Array) -> Array:
        if self.is_real:
            return u
        return jnp.exp(u) if self.upper == np.inf else jax.nn.sigmoid(u)

    def to_line(self, value: Array) -> Array:
        if self.is_real:
            return value
        return jnp.log(value) if self.upper == np.inf else jnp.log(value) - jnp.log1p(-value)


POSITIVE = Domain(0, np.inf, False, "finite and above 0")
NON_NEGATIVE = Domain(0, np.inf, True, "finite and at least 0")
PROBABILITY = Domain(0, 1, True, "between 0 and 1")
REAL = Domain(-np.inf, np.inf, False, "finite")

# One annotation types both the argument, which may be a list, and the field, which is an array.
Positive: TypeAlias = Annotated[Any, POSITIVE]
"""Annotates a parameter in (0, ∞). Its Wald interval is symmetric in the logarithm."""
NonNegative: TypeAlias = Annotated[Any, NON_NEGATIVE]
"""Annotates a parameter in [0, ∞). A maximum at 0 has the status `BOUNDARY`."""
Probability: TypeAlias = Annotated[Any, PROBABILITY]
"""Annotates a parameter in [0, 1]. Its Wald interval is symmetric in the logit."""
Real: TypeAlias = Annotated[Any, REAL]
"""Annotates a parameter that may be any finite number."""
Instant: TypeAlias = Annotated[Any, dataclasses.replace(REAL, timed=True)]
"""Annotates a real parameter that has the unit of time."""


def as_domain(annotation: object) -> Domain:
    domain = _domain_of(annotation)
    if domain is None:
        raise TypeError(
            f"A domain is fitting.Positive, NonNegative, Probability or Real, not {annotation!r}."
        )
    return domain


def _domain_of(annotation: object) -> Domain | None:
    marks = getattr(annotation, "__metadata__", ())
    return next((mark for mark in marks if isinstance(mark, Domain)), None)


@functools.cache
def declared_domains(cls: type) -> dict[str, Domain]:
    """The domains that the annotations of a class give to its fields."""
    if not dataclasses.is_dataclass(cls):
        return {}
    hints = {field.name: field.type for field in dataclasses.fields(cls)}
    if any(isinstance(hint, str) for hint in hints.values()):
        resolved = typing.get_type_hints(cls, include_extras=True)
        hints = {name: resolved[name] for name in hints}
    return {name: domain for name, hint in hints.items() if (domain := _domain_of(hint))}
