"""What an allocation must achieve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel._checks import as_real, is_traced, require


@dataclass(frozen=True, eq=False)
class Requirement:
    """A limit on a measure, made by `at_least` or `at_most`."""

    measure: Callable[[Any], Any]
    target: Any
    is_minimum: bool

    def __repr__(self) -> str:
        kind = "at_least" if self.is_minimum else "at_most"
        return f"{kind}({getattr(self.measure, '__name__', 'measure')}, {self.target})"


def at_least(measure: Callable[[Any], Any], target: Any) -> Requirement:
    """Require measure(params) ≥ target. For an array of measures, the target broadcasts."""
    return _checked(measure, target, is_minimum=True)


def at_most(measure: Callable[[Any], Any], target: Any) -> Requirement:
    """Require measure(params) ≤ target. For an array of measures, the target broadcasts."""
    return _checked(measure, target, is_minimum=False)


def _checked(measure: Any, target: Any, is_minimum: bool) -> Requirement:
    if not callable(measure):
        raise TypeError("A requirement takes a function of the parameters first, then its target.")
    target = as_real(target, "The target")
    if not is_traced(target):
        require(np.isfinite(target), target, "The target", "it must be finite.")
    return Requirement(measure, target, is_minimum)
