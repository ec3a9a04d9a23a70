"""The forms in which a chain can be given, checked and reduced to a list of transitions."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike
from scipy import sparse

from jaxrel import _checks, _spelling
from jaxrel._checks import as_real, is_traced
from jaxrel._labels import Axis, aligned, as_dict, is_pandas, labels_of
from jaxrel._numerics import arrays_for
from jaxrel._numerics.sparse import Pattern
from jaxrel._precision import warn
from jaxrel._types import Numbers
from jaxrel.markov import _base
from jaxrel.markov._base import Key, Name
from jaxrel.markov._chain.recording import tabulated
from jaxrel.markov._chain.state_space import States, StateSpace, unboxed

Rates: TypeAlias = Mapping[tuple[Key, Key], ArrayLike] | Numbers | sparse.sparray | sparse.spmatrix
StateValues: TypeAlias = Mapping[Key, ArrayLike] | Numbers | Callable[[Key], ArrayLike]
"""A number for each state."""
TransitionValues: TypeAlias = Rates[Key] | Callable[[Key, Key], ArrayLike]
"""A number for each transition."""

# Up to this size a matrix keeps its zeros as transitions, so that they have a gradient.
_KEEP_ZEROS = 64


class Transitions(NamedTuple):
    pattern: Pattern
    rates: Array
    names: Sequence[Hashable]
    aliases: Sequence[Hashable] = ()
    """Other labels of the states: those of an unnamed matrix, or the index of a column of names."""


def from_any(rates: Rates[Key], start: object, states: Iterable[Hashable] | None) -> Transitions:
    if getattr(rates, "ndim", 0) == 1 and labels_of(rates):
        rates = as_dict(rates, "rates")
    if isinstance(rates, Mapping):
        return _from_names(rates, as_dict(start, "start") if labels_of(start) else start, states)
    if sparse.issparse(rates):
        return named(_from_sparse(rates), states)
    matrix, axis, names = _base.model_matrix(rates, "rates", "state", states)
    if any(isinstance(x, int) and 0 <= x < len(matrix) for x in axis.adopted or ()):
        warn(
            f"The states are numbered from 0, though rates is labelled "
            f"{_base.listed(axis.adopted or ())}. To call them by those labels, pass "
            "states=rates.index; to keep the numbers, pass rates.to_numpy()."
        )
    aliases = axis.adopted or labels_of(states) or ()
    return named(_from_dense(matrix), names)._replace(aliases=aliases)


def named(transitions: Transitions, states: Iterable[Hashable] | None) -> Transitions:
    if states is None:
        return transitions
    size = transitions.pattern.size
    names = _base.state_names(states, size, "states")
    return transitions._replace(names=names, aliases=labels_of(states) or ())


def _from_names(
    rates: Mapping[tuple[Key, Key], ArrayLike], start: object, states: Iterable[Hashable] | None
) -> Transitions:
    ends = [name for key in rates for name in _base.as_pair(key, "rates")]
    starts = start if isinstance(start, Mapping) else [start]
    declared, aliases = states is not None, labels_of(states) or ()
    if states is None:
        states = dict.fromkeys(ends or starts)
    states = list(states)
    names = _base.state_names(states, len(states), "states")
    index = {name: i for i, name in enumerate(names)}
    for name in ends if declared else ():
        _checks.require_known(name, index, "state", "rates")
    values = [_base.as_number(rate, f"rates[{key!r}]") for key, rate in rates.items()]
    known = np.array([0.0 if isinstance(value, Tracer) else value for value in values])
    _checks.require_rates(known, lambda i: f"rates[{list(rates)[i]!r}]")
    if not declared:
        _check_spelling(names, ends, starts)
    numbers = [index[name] for name in ends]
    pattern = Pattern(numbers[0::2], numbers[1::2], len(names))
    vector = _base.assemble((len(values),), list(enumerate(values)))
    return Transitions(pattern, vector, names, aliases)


def _check_spelling(names: Sequence[Hashable], ends: list[Name], starts: Iterable[object]) -> None:
    entered = {*ends[1::2], *(name for name in starts if isinstance(name, str | int))}
    loose = _spelling.loose_ends(names, entered, set(ends[0::2]))
    _spelling.warn_of_twins("state", loose, names, "list all the states in states=")


def _from_dense(rates: Array) -> Transitions:
    matrix = _base.without_diagonal(rates, "rates")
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
    axis = Axis("transition")
    sources = np.asarray(aligned(sources, "sources", axis))
    targets, rates = np.asarray(aligned(targets, "targets", axis)), aligned(rates, "rates", axis)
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


def by_transition(rates: object, pattern: Pattern, space: StateSpace, name: str) -> object:
    """A Series labelled by (source, target), in the order of the transitions."""
    if not isinstance((labels_of(rates) or [None])[0], tuple):
        return rates
    numbers = list(zip(pattern.sources.tolist(), pattern.targets.tolist(), strict=True))
    orders = [
        [(names[source], names[target]) for source, target in numbers]
        for names in filter(None, (space.aliases, space.names))
    ]
    return aligned(rates, name, Axis("transition", *orders, numbers, named=True))


def state_space(
    transitions: Transitions,
    start: object,
    labels: Mapping[str, States],
    rewards: Mapping[str, object],
) -> StateSpace:
    """Numbered states remember the first pandas labels, so that all later ones must agree."""
    space = StateSpace((transitions.names,), {}, transitions.aliases)
    if isinstance(space.names, range) and not space.aliases:
        axis = space.axis()
        masks = [mask for mask in labels.values() if getattr(mask, "dtype", None) == np.bool_]
        for vector in start, *masks, *rewards.values():
            if axis.adopted is None and not _is_by_name(vector, space.size, labels):
                aligned(vector, "states", axis)
        space = StateSpace(space.factors, {}, axis.adopted or ())
    return space.labelled(labels)


def _is_by_name(values: object, size: int, labels: Collection[str]) -> bool:
    """Whether a Series stands for a dict: it leaves states out, or names the chain's labels."""
    own = labels_of(values)
    return own is not None and (len(own) != size or any(name in labels for name in own))


def start_vector(start: object, space: StateSpace) -> Array:
    """A state, a dict of probabilities by state, or a vector of them, as a vector."""
    start = start if is_traced(start) else unboxed(start)
    if _base.is_name(start) or space.find(start) is not None:
        start = {start: 1.0}
    vector = state_vector(start, space, "start", by_label=False)
    _checks.require_distribution(vector, "start", lambda i: f"start[{space.names[i]!r}]")
    return vector


def reward_vector(reward: object, space: StateSpace, name: str) -> Array:
    return _finite(state_vector(reward, space, name, by_label=True), name)


def transition_reward_vector(
    reward: object, pattern: Pattern, space: StateSpace, name: str
) -> Array:
    """A number for each transition. One that is given for a pair of states is on all between."""
    if callable(reward):
        ends = ([space.names[i] for i in end.tolist()] for end in pattern.arrays[:2])
        return _finite(tabulated(reward, *ends, name=name), name)
    own = labels_of(reward) if getattr(reward, "ndim", 0) == 1 else None
    if own and isinstance(own[0], tuple) and len(set(own)) == len(own):
        reward = as_dict(reward, name)
    if isinstance(reward, Mapping):
        numbers = [space.number(end, name) for key in reward for end in _base.as_pair(key, name)]
        entries = [_base.as_number(value, f"{name}[{key!r}]") for key, value in reward.items()]
        values = _base.assemble((len(entries),), list(enumerate(entries)))
        return _finite(_on_pairs(numbers[::2], numbers[1::2], values, pattern, space, name), name)
    if not sparse.issparse(reward):
        reward = aligned(reward, name, *[space.axis()] * 2) if is_pandas(reward) else reward
        reward = as_real(by_transition(reward, pattern, space, name), name)
        if reward.shape != (space.size, space.size):
            _checks.require_shape(reward, pattern.sources.shape, name, "one for each transition")
            return _finite(reward, name)
        if is_traced(reward):
            return reward[pattern.sources, pattern.targets]
    matrix = sparse.coo_array(reward, copy=True)
    _checks.require_shape(matrix, (space.size,) * 2, name, "a row and a column for each state")
    matrix.sum_duplicates()
    values = as_real(matrix.data, name)
    return _finite(_on_pairs(matrix.row, matrix.col, values, pattern, space, name), name)


def pair_numbers(sources: ArrayLike, targets: ArrayLike, size: int) -> np.ndarray:
    """One number for each pair of states."""
    return np.asarray(sources, np.int64) * size + np.asarray(targets, np.int64)


def _on_pairs(
    sources: Numbers,
    targets: Numbers,
    values: Array,
    pattern: Pattern,
    space: StateSpace,
    name: str,
) -> Array:
    given = pair_numbers(np.asarray(sources), np.asarray(targets), space.size)
    present = pair_numbers(pattern.sources, pattern.targets, space.size)
    for pair in given[~np.isin(given, present) & _base.possible_entries(values)][:1].tolist():
        source, target = (space.names[i] for i in divmod(pair, space.size))
        raise ValueError(
            f"{name} has a reward from {source!r} to {target!r}, where the chain has no transition."
            + " A matrix of rates has no self-loops: give a dict." * (source == target)
        )
    order = np.append(np.argsort(given), len(given))
    found = order[np.searchsorted(given[order[:-1]], present)]
    found[np.append(given, -1)[found] != present] = len(given)
    return arrays_for(values).append(values, 0.0)[found]


def _finite(reward: Array, name: str) -> Array:
    if not is_traced(reward):
        _checks.require(np.isfinite(reward), reward, name, "a reward must be finite.")
    return reward


def state_vector(values: object, space: StateSpace, name: str, by_label: bool) -> Array:
    """A number for each state, from a vector, a function or a dict. Overlapping labels add up."""
    if callable(values):
        return tabulated(values, space.names, name=name)
    if _is_by_name(values, space.size, space.labels if by_label else ()):
        values = as_dict(values, name)
    elif is_pandas(values):
        values = aligned(values, name, space.axis())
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
