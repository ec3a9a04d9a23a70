"""The forms in which a chain can be given, checked and reduced to a list of transitions."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced
from jaxrel._numerics.sparse import Pattern
from jaxrel._types import Numbers
from jaxrel.markov import _base
from jaxrel.markov._base import Key
from jaxrel.markov._chain.state_space import StateSpace, unboxed

Rates: TypeAlias = Mapping[tuple[Key, Key], ArrayLike] | Numbers | sparse.sparray | sparse.spmatrix
StateValues: TypeAlias = Mapping[Key, ArrayLike] | Numbers
"""A number for each state."""

# Up to this size a matrix keeps its zeros as transitions, so that they have a gradient.
_KEEP_ZEROS = 64


class Transitions(NamedTuple):
    pattern: Pattern
    rates: Array
    names: Sequence[Hashable]


def from_any(rates: Rates[Key], start: object, states: Iterable[Hashable] | None) -> Transitions:
    if isinstance(rates, Mapping):
        return _from_names(rates, start, states)
    transitions = _from_sparse(rates) if sparse.issparse(rates) else _from_dense(rates)
    return named(transitions, states)


def named(transitions: Transitions, states: Iterable[Hashable] | None) -> Transitions:
    if states is None:
        return transitions
    size = transitions.pattern.size
    return transitions._replace(names=_base.state_names(states, size, "states"))


def _from_names(
    rates: Mapping[tuple[Key, Key], ArrayLike], start: object, states: Iterable[Hashable] | None
) -> Transitions:
    ends = [name for key in rates for name in _base.as_pair(key, "rates")]
    if states is None:
        starts = start if isinstance(start, Mapping) else [start]
        states = dict.fromkeys(ends or starts)
    states = list(states)
    names = _base.state_names(states, len(states), "states")
    index = {name: i for i, name in enumerate(names)}
    for name in ends:
        _checks.require_known(name, index, "state", "rates")
    values = [_base.as_number(rate, f"rates[{key!r}]") for key, rate in rates.items()]
    for key, value in zip(rates, values, strict=True):
        _checks.require_rates(value, f"rates[{key!r}]")
    numbers = [index[name] for name in ends]
    pattern = Pattern(numbers[0::2], numbers[1::2], len(names))
    return Transitions(pattern, _base.assemble((len(values),), list(enumerate(values))), names)


def _from_dense(rates: object) -> Transitions:
    matrix = _base.without_diagonal(_base.square_matrix(rates, "rates", "state"), "rates")
    size = len(matrix)
    present = _base.possible_entries(matrix) | (size <= _KEEP_ZEROS)
    sources, targets = np.nonzero(_base.off_diagonal(present))
    return from_indices(sources, targets, matrix[sources, targets], size)


def _from_sparse(rates: sparse.sparray) -> Transitions:
    size = rates.shape[-1]
    _checks.require_shape(rates, (size, size), "rates", "a row and a column for each state")
    _base.require_sparse(size, rates.nnz)
    matrix = sparse.coo_array(rates)
    moves = matrix.row != matrix.col
    sources, targets, values = matrix.row[moves], matrix.col[moves], matrix.data[moves]
    values = as_real(values, "rates")
    _checks.require_rates(values, lambda i: f"rates[{sources[i]}, {targets[i]}]")
    _base.require_diagonal(matrix.diagonal(), np.bincount(sources, values, size), "rates")
    return from_indices(sources, targets, values, size)


def from_indices(
    sources: Numbers, targets: Numbers, rates: object, size: int | None
) -> Transitions:
    if is_traced(sources, targets):
        raise TypeError("sources and targets fix the structure of a chain, so cannot be traced.")
    sources, targets = np.asarray(sources), np.asarray(targets)
    for name, array in (("sources", sources), ("targets", targets)):
        _checks.require_shape(array, (sources.size,), name, "one entry for each transition")
        if array.size and array.dtype.kind not in "iu":
            raise TypeError(f"{name} must hold integers, not {array.dtype}.")
    if size is None:
        size = 1 + int(max(sources.max(initial=0), targets.max(initial=0)))
    _checks.require(size >= 1, size, "size", "a chain needs a state.")
    _base.require_sparse(size, len(sources))
    for name, array in (("sources", sources), ("targets", targets)):
        inside = (array >= 0) & (array < size)
        _checks.require(inside, array, name, f"states are numbered from 0 to {size - 1}.")
    pattern = Pattern(sources, targets, size)
    return Transitions(pattern, rate_vector(rates, pattern), range(size))


def rate_vector(rates: object, pattern: Pattern) -> Array:
    sources, targets, rates = pattern.sources, pattern.targets, as_real(rates, "rates")
    _checks.require_shape(rates, sources.shape, "rates", "one entry for each transition")
    _checks.require_rates(rates, lambda i: f"rates[{i}], from {sources[i]} to {targets[i]},")
    return rates


def start_vector(start: object, space: StateSpace) -> Array:
    """A state, a dict of probabilities by state, or a vector of them, as a vector."""
    start = start if is_traced(start) else unboxed(start)
    if _base.is_name(start) or space.find(start) is not None:
        start = {start: 1.0}
    vector = state_vector(start, space, "start", by_label=False)
    _checks.require_distribution(vector, "start", lambda i: f"start[{space.names[i]!r}]")
    return vector


def reward_vector(reward: object, space: StateSpace, name: str) -> Array:
    vector = state_vector(reward, space, name, by_label=True)
    if not is_traced(vector):
        _checks.require(np.isfinite(vector), vector, name, "a reward must be finite.")
    return vector


def state_vector(values: object, space: StateSpace, name: str, by_label: bool) -> Array:
    """A number for each state, from a vector or a dict. Overlapping labels add up."""
    if not isinstance(values, Mapping):
        vector = as_real(values, name)
        _checks.require_shape(vector, (space.size,), name, "one number for each state")
        return vector
    numbers = {key: _base.as_number(value, f"{name}[{key!r}]") for key, value in values.items()}
    labels = [key for key in numbers if by_label and key in space.labels]
    kind = "label or state" if by_label else "state"
    entries = [(space.number(k, name, kind), v) for k, v in numbers.items() if k not in labels]
    vector = _base.assemble((space.size,), entries)
    return sum((numbers[label] * space.labels[label] for label in labels), vector)
