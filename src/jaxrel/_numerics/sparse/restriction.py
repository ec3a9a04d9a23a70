"""The part of a chain that a question is about: what its start can reach before it is stopped."""

import functools
from typing import cast

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxrel._checks import is_traced
from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.sparse.pattern import Frozen, Pattern, take
from jaxrel._types import AnyArray


def reached(sources: np.ndarray, targets: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Whether a path of these transitions, maybe empty, leads to each state from one of `first`."""
    size, roots = len(first), np.flatnonzero(first)
    links = np.append(sources, np.full(len(roots), size)), np.append(targets, roots)
    graph = sparse.csr_array((np.ones(len(links[0])), links), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:-1]


class Restriction(Frozen):
    """A chain on fewer states. Each of its `states` stands for those that have its `number`.

    A state that is dropped has the number `pattern.size`. `entries` lists the transitions kept.
    """

    def __init__(
        self, whole: Pattern, number: np.ndarray, states: np.ndarray, entries: np.ndarray
    ) -> None:
        ends = number[whole.sources[entries]], number[whole.targets[entries]]
        super().__init__(*(array.astype(np.int32) for array in (number, states, entries, *ends)))
        self.number, self.states, self.entries, *_ = self.arrays
        self.pattern = Pattern(*ends, len(states))

    def of_transitions(self, values: AnyArray) -> Array:
        return taken(values, self.entries)

    def of_states(self, values: AnyArray) -> Array:
        return taken(values, self.states)

    def of_masses(self, masses: AnyArray) -> Array:
        return sums(masses, self.number, self.pattern.size + 1)[:-1]

    def to_whole(self, masses: Array) -> Array:
        """Masses along the last axis, with 0 for the states that were dropped."""
        # The product keeps a NaN, which marks a refusal.
        return arrays_for(masses).concatenate([masses, 0 * masses[..., :1]], -1)[..., self.number]


def taken(values: AnyArray, indices: np.ndarray) -> Array:
    """values[indices]; on NumPy, unless the values are traced."""
    return (
        take(cast(Array, values), indices)
        if is_traced(values)
        else cast(Array, np.asarray(values)[indices])
    )


def sums(values: AnyArray, groups: np.ndarray, count: int) -> Array:
    """The total of each group; on NumPy, unless the values are traced."""
    if is_traced(values):
        return jax.ops.segment_sum(values, groups, count)
    return cast(Array, np.bincount(groups, values, count).astype(values.dtype))


def restricted(
    pattern: Pattern, moving: np.ndarray, first: np.ndarray, goal: np.ndarray | None
) -> Restriction | None:
    """The chain that starts among the states `first` and has only the transitions `moving`.

    The states of a `goal` become one, and so do those from which no path leads to it. None means
    that too little would be saved.
    """
    masks = (moving, first) if goal is None else (moving, first, goal)
    return _restricted(pattern, Frozen(*map(np.packbits, masks)))


@functools.lru_cache(maxsize=8)
def _restricted(pattern: Pattern, packed: Frozen) -> Restriction | None:
    counts = len(pattern.sources), pattern.size, pattern.size
    moving, first, *goal = (
        np.unpackbits(bits, count=count).view(bool)
        for bits, count in zip(packed.arrays, counts, strict=False)
    )
    entries = np.flatnonzero(moving)
    sources, targets = pattern.sources[entries], pattern.targets[entries]
    kept, merged = reached(sources, targets, first), []
    if goal:
        hopeful = reached(targets, sources, goal[0])
        merged = [group for group in (kept & goal[0], kept & ~hopeful) if group.any()]
        kept &= hopeful & ~goal[0]
    states = np.append(np.flatnonzero(kept), [group.argmax() for group in merged]).astype(int)
    entries = entries[kept[sources]]
    if not len(entries) or len(states) > 0.9 * pattern.size:
        return None
    number = np.where(kept, np.cumsum(kept) - 1, len(states))
    for place, group in enumerate(merged, len(states) - len(merged)):
        number[group] = place
    return Restriction(pattern, number, states, entries)
