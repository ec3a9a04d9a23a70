"""Arguments that are given by the names of states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, poisoned
from jaxrel.markov._matrices import assemble

Name = str | int


def is_name(value: Any) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def as_mapping(value: Any, argument: str, example: str) -> Mapping[Any, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{argument} must be a dict such as {example}, not a {type(value).__name__}. "
            "For arrays, use from_matrices."
        )
    return value


def number(value: Any, place: str) -> Any:
    result = as_real(value, place)
    _checks.require_shape(result, (), place, "one number")
    return result


def rate(value: Any, place: str) -> Any:
    remedy = "a rate must be finite and at least 0."
    return _checks.checked(number(value, place), place, _checks.is_rate, remedy)


def probability(value: Any, place: str) -> Any:
    remedy = "a probability must lie between 0 and 1."
    return _checks.checked(number(value, place), place, _checks.is_probability, remedy)


def pair(key: Any, argument: str) -> tuple[Any, Any]:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise TypeError(f"The keys of {argument} are pairs (source, target), but one is {key!r}.")
    return key


def named_distribution(value: Any, argument: str) -> dict[Any, Any]:
    """A name, or a dict from names to probabilities, as such a dict."""
    if is_name(value):
        return {value: np.ones(())}
    if not isinstance(value, Mapping):
        raise TypeError(f"{argument} must be a name or a dict of probabilities, not {value!r}.")
    shares = {name: number(share, f"{argument}[{name!r}]") for name, share in value.items()}
    for name, share in shares.items():
        _checks.require_probabilities(share, f"{argument}[{name!r}]")
    total = sum(shares.values(), np.zeros(()))
    ok = _checks.is_one(total)
    _checks.require(ok, total, f"The sum of {argument}", "its probabilities must sum to 1.")
    total = poisoned(total, ok) if is_traced(total) else total
    return {name: share / total for name, share in shares.items()}


def named_vector(
    values: Mapping[Any, Any], index: Mapping[Any, int], argument: str, kind: str
) -> Any:
    """The vector over `index` with these entries, and 0 elsewhere."""
    for name in values:
        _checks.require_known(name, index, kind, argument)
    entries = [(index[name], number(v, f"{argument}[{name!r}]")) for name, v in values.items()]
    return assemble((len(index),), entries)


def listed(names: Sequence[Any], most: int = 8) -> str:
    shown = [repr(name) for name in names[:most]] + ["..."] * (len(names) > most)
    return f"[{', '.join(shown)}]"


def state_names(names: Any, size: int, argument: str) -> tuple[Name, ...]:
    """Distinct names for `size` states; by default their numbers."""
    if names is None:
        return tuple(range(size))
    result = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
    if len(result) != size or len(set(result)) != size:
        raise ValueError(f"{argument} must hold {size} distinct names, but is {listed(result)}.")
    return result
