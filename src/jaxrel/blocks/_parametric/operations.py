"""What a node of an expression can do. Operations have the names of their Open-PSA elements."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax

from jaxrel._checks import is_probability, is_traced
from jaxrel._numerics import arrays_for
from jaxrel.blocks._common_cause import share
from jaxrel.blocks._parametric import deviates, laws


class Operation(NamedTuple):
    """An elementwise function, and what its arguments must be for it to be a number."""

    function: Callable[..., Array]
    needs: str = "arguments for which it is defined"


def _plain(name: str) -> Operation:
    return Operation(lambda *x: getattr(arrays_for(x), name)(*x))


def _as_written(function: Callable[..., Array]) -> Operation:
    """XLA would rewrite (1 − x) + c as (1 + c) − x, and x / c as x × (1 / c)."""

    def apply(*arguments: Array) -> Array:
        if not is_traced(arguments):
            return function(*arguments)
        return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))

    return Operation(apply)


def _truth(function: Callable[..., Array]) -> Operation:
    """True is 1 and false is 0. A NaN is passed on, not taken for false."""

    def apply(*arguments: Array) -> Array:
        truth = arrays_for(arguments).where(function(*arguments), 1.0, 0.0)
        return laws.only_if(truth, *(x == x for x in arguments))

    return Operation(apply)


def _if_then_else(condition: Array, then: Array, otherwise: Array) -> Array:
    chosen = arrays_for(condition, then, otherwise).where(condition != 0, then, otherwise)
    return laws.only_if(chosen, condition == condition)


def _share(model: str, n: int, k: int, total: Array, *factors: Array) -> Array:
    return share(model, n, k, laws.only_if(total, is_probability(total)), *factors)


_RATES = "rates and times that are finite and at least 0"
_TESTS = f"{_RATES}, and an interval above 0"
_UNARY = "abs acos asin atan cos cosh exp log log10 sin sinh tan tanh sqrt ceil floor"
_COMPARISONS = {"eq": "eq", "df": "ne", "lt": "lt", "gt": "gt", "leq": "le", "geq": "ge"}
_OPERATIONS: dict[tuple[str, int], Operation] = {
    **{(name, 1): _plain(name) for name in _UNARY.split()},
    **{(name, 2): _truth(getattr(operator, f)) for name, f in _COMPARISONS.items()},
    ("neg", 1): Operation(operator.neg),
    ("one-minus-exp", 1): Operation(lambda x: laws.occurred(-x)),
    ("add", 2): Operation(operator.add),
    ("sub", 2): _as_written(operator.sub),
    ("mul", 2): Operation(operator.mul),
    ("div", 2): _as_written(operator.truediv),
    ("mod", 2): _plain("fmod"),
    ("pow", 2): _plain("power"),
    ("min", 2): _plain("minimum"),
    ("max", 2): _plain("maximum"),
    ("not", 1): _truth(lambda x: x == 0),
    ("and", 2): _truth(lambda x, y: (x != 0) & (y != 0)),
    ("or", 2): _truth(lambda x, y: (x != 0) | (y != 0)),
    ("ite", 3): Operation(_if_then_else),
    ("exponential", 2): Operation(laws.exponential, _RATES),
    ("GLM", 4): Operation(laws.glm, f"a probability, then {_RATES}"),
    ("Weibull", 4): Operation(
        laws.weibull, "a scale and a shape above 0, then times of at least 0"
    ),
    ("periodic-test", 4): Operation(laws.tested, _TESTS),
    ("periodic-test", 5): Operation(laws.tested_and_repaired, _TESTS),
    ("periodic-test", 11): Operation(
        laws.tested_in_full, f"probabilities in [0, 1], {_TESTS} that the test does not outlast"
    ),
    ("uniform-deviate", 2): Operation(deviates.uniform, "its lower bound first"),
    ("normal-deviate", 2): Operation(deviates.normal, "a standard deviation of at least 0"),
    ("lognormal-deviate", 2): Operation(deviates.lognormal_of_logs, "a σ of at least 0"),
    ("lognormal-deviate", 3): Operation(
        deviates.lognormal,
        "a mean of at least 0, an error factor of at least 1, and a level between 0.5 and 1",
    ),
    ("gamma-deviate", 2): Operation(deviates.gamma, "a shape and a scale above 0"),
    ("beta-deviate", 2): Operation(deviates.beta, "two shapes above 0"),
}


def arity_of(name: str) -> list[int]:
    """The numbers of arguments that an operation can take."""
    return [count for known, count in _OPERATIONS if known == name]


def operation(name: str, count: int) -> Operation:
    """Beside those of the table: "histogram of weights" or "of values", and "share beta n k"."""
    kind, *details = name.split()
    if kind == "histogram":
        mean = functools.partial(deviates.histogram, details[-1] == "weights")
        return Operation(mean, "rising bounds, and weights of at least 0 that are not all 0")
    if kind == "share":
        part = functools.partial(_share, details[0], int(details[1]), int(details[2]))
        return Operation(part, "a probability and factors between 0 and 1")
    return _OPERATIONS[name, count]
