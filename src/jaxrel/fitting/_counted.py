"""Parameters that are each estimated from one count: the closed forms, and `fixed`."""

import enum
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlog1py, xlogy

from jaxrel import _checks
from jaxrel.fitting._domains import POSITIVE, Domain, NonNegative, Probability
from jaxrel.fitting._problem import as_domain


class Law(enum.Enum):
    RATE = "count events in the time exposure"
    MEAN = "count exponential waits ended in the time exposure"
    CHANCE = "count successes in exposure trials"
    SHARE = "count of the outcomes of a group, whose probabilities sum to 1"


class Counted(NamedTuple):
    """A number of a model, and what the data say of it. `name` is "<family>.<member>"."""

    name: str
    law: Law
    seen: float
    exposure: float = 0.0
    group: str = ""
    assumed: float | None = None
    """The value to hold, if it is not to be estimated."""

    @property
    def domain(self) -> Domain:
        if self.law is Law.MEAN:
            return POSITIVE
        return as_domain(NonNegative if self.law is Law.RATE else Probability)

    def best(self) -> float:
        if self.law is Law.MEAN:
            return self.exposure / self.seen
        return self.seen / self.exposure if self.exposure else 0.0

    def log_likelihood(self, value: float) -> float:
        if self.law is Law.MEAN:
            if value == 0:
                return -np.inf if self.exposure else 0.0
            return -self.seen * np.log(value) - self.exposure / value
        rest = -value * self.exposure if self.law is Law.RATE else 0.0
        if self.law is Law.CHANCE:
            rest = xlog1py(self.exposure - self.seen, -value)
        return xlogy(self.seen, value) + rest


class Solution(NamedTuple):
    numbers: Sequence[Counted]
    values: np.ndarray
    free: np.ndarray
    """The positions of the numbers that were estimated."""
    log_likelihood: float
    given: frozenset[str]


def solve(numbers: Sequence[Counted], fixed: Mapping[str, Any] | None) -> Solution:
    """The maximum. A key of `fixed` is a name, or a family for all of its members."""
    given = _given(numbers, fixed)
    held = {n.name: n.assumed for n in numbers if n.assumed is not None} | given
    groups = defaultdict(list)
    for number in numbers:
        if number.law is Law.SHARE:
            groups[number.group].append(number)
    shares: dict[str, float] = {}
    for group, members in groups.items():
        left = 1 - sum(held.get(member.name, 0) for member in members)
        loose = [member for member in members if member.name not in held]
        if not (left > 0 if loose else _checks.is_one(1 - left)):
            raise ValueError(
                f"The fixed probabilities of {group} sum to {1 - left:g}. With "
                f"{len(loose)} left to fit, they must sum to {'less than ' * bool(loose)}1."
            )
        total = sum(member.seen for member in loose)
        found = {member.name: left * member.seen / total for member in loose}
        (shares if len(loose) > 1 else held).update(found)
    known = held | shares
    values = np.array([known[n.name] if n.name in known else n.best() for n in numbers])
    terms = [number.log_likelihood(value) for number, value in zip(numbers, values, strict=True)]
    for number, value, term in zip(numbers, values, terms, strict=True):
        if term == -np.inf:
            raise ValueError(
                f"The data are impossible with {number.name} fixed at {value:g}. "
                "Leave it out of fixed, or give it another value."
            )
    free = np.array([i for i, number in enumerate(numbers) if number.name not in held], int)
    if not len(free):
        raise ValueError("No parameter is left to fit. For the value, call model.log_likelihood.")
    return Solution(numbers, values, free, float(np.sum(terms)), frozenset(given))


def _given(numbers: Sequence[Counted], fixed: Mapping[str, Any] | None) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must be a dict by parameter name, such as "{numbers[-1].name}".')
    if _checks.is_traced(dict(fixed)):
        raise TypeError("A closed-form fit takes no traced fixed value. Use model_at instead.")
    members = defaultdict(list)
    for number in numbers:
        members[number.name.partition(".")[0]].append(number)
        members[number.name].append(number)
    given: dict[str, float] = {}
    for key in sorted(fixed, key=lambda key: "." in str(key)):  # A name overrides its family.
        _checks.require_known(key, members, "parameter", "fixed")
        value = _checks.as_real(fixed[key], f"The fixed {key}")
        _checks.require_shape(value, (), f"The fixed {key}", "one number")
        is_time = members[key][0].law in (Law.RATE, Law.MEAN)
        as_domain(NonNegative if is_time else Probability).checked(value, f"The fixed {key}")
        given |= {number.name: float(value) for number in members[key]}
    return given
