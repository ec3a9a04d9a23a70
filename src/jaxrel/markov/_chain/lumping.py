"""Classes of states that behave alike, by partition refinement."""

from collections.abc import Sequence

import numpy as np

from jaxrel._numerics.sparse import Pattern

# A line of states takes a round for each, and then nothing merges.
_MAX_ROUNDS = 1_000


def equivalent_states(
    pattern: Pattern, on_states: Sequence[np.ndarray], on_transitions: Sequence[np.ndarray]
) -> np.ndarray:
    """The class of each state, numbered in the order of their first states.

    States of a class agree in each of `on_states`, and their transitions can be paired so that
    they agree in each of `on_transitions` and enter the same classes.
    """
    classes = _numbered(on_states, pattern.size)
    kinds = _scrambled(_numbered(on_transitions, len(pattern.sources)))
    for _ in range(_MAX_ROUNDS):
        # A sum of 64-bit hashes stands for the multiset of a state's transitions.
        moves = np.zeros(pattern.size, np.uint64)
        np.add.at(moves, pattern.sources, _scrambled(kinds + classes[pattern.targets]))
        finer = _numbered([classes, moves], pattern.size)
        if finer.max() == classes.max():
            firsts = np.unique(classes, return_index=True)[1]
            return np.argsort(np.argsort(firsts))[classes]
        classes = finer
    return np.arange(pattern.size)


def _numbered(columns: Sequence[np.ndarray], length: int) -> np.ndarray:
    """A number for each distinct row."""
    numbers = np.zeros(length, np.int64)
    for column in columns:
        pairs = numbers * length + np.unique(column, return_inverse=True)[1]
        numbers = np.unique(pairs, return_inverse=True)[1]
    return numbers.astype(np.uint64)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """The hash of SplitMix64."""
    x = numbers + 0x9E3779B97F4A7C15
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9
    x = (x ^ x >> 27) * 0x94D049BB133111EB
    return x ^ x >> 31
