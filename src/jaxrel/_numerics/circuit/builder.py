"""Build an arithmetic circuit on the host, as a table of short sums of products."""

import numpy as np

from jaxrel._numerics.arrays import place_in_run
from jaxrel._numerics.circuit.scheduling import MAX_UNROLLED, Circuit, scheduled
from jaxrel._numerics.circuit.substitution import substituted
from jaxrel._numerics.circuit.terms import (
    CONSTANTS,
    FAN_IN,
    ONE,
    ZERO,
    blank_terms,
    pruned,
    simplify,
)

# Substitution takes 2 µs an operation, which past this many would delay a first answer.
_MAX_SUBSTITUTED = 1_000_000

Values = np.ndarray | int
"""The numbers of some values, or of one that stands for them all."""


class CircuitBuilder:
    """Values are numbers, handled by the array. They may be used before they are defined.

    In a product, the first factor is the weight: the one that many other products have too.
    """

    def __init__(self, inputs: int) -> None:
        self.inputs = len(CONSTANTS) + np.arange(inputs)
        self._fixed = self._size = len(CONSTANTS) + inputs
        self._definitions: list[tuple[np.ndarray, np.ndarray, Values]] = []

    def reserve(self, count: int) -> np.ndarray:
        """New values, which are 0 unless they get defined."""
        self._size += count
        return np.arange(self._size - count, self._size, dtype=np.int32)

    def define(
        self,
        values: np.ndarray,
        a: Values,
        b: Values = ONE,
        c: Values = ZERO,
        d: Values = ONE,
        rank: Values = 0,
    ) -> None:
        """Let `values` be a·b + c·d. For their `rank`, see `substituted`."""
        terms = np.empty((len(values), 4), np.int32)
        for column, factor in enumerate((a, b, c, d)):
            terms[:, column] = factor
        self._definitions.append((values, terms.reshape(-1, 2, 2), rank))

    def add(self, a: Values, b: Values = ONE, c: Values = ZERO, d: Values = ONE) -> np.ndarray:
        """The values a·b + c·d."""
        values = self.reserve(np.broadcast(a, b, c, d).size)
        self.define(values, a, b, c, d)
        return values

    def sums(self, group: np.ndarray, count: int, a: Values, b: np.ndarray) -> np.ndarray:
        """For each of `count` groups, the sum of its products a·b, added as a tree."""
        totals = np.full(count, ZERO, np.int32)
        products = np.column_stack(np.broadcast_arrays(a, b))
        order = np.flatnonzero((a != ZERO) & (b != ZERO))
        order = order[np.argsort(group[order], kind="stable")]
        group, products = group[order], products[order]
        while len(group):
            place = place_in_run(group) % FAN_IN
            is_short = np.bincount(group)[group[place == 0]] <= FAN_IN
            group = group[place == 0]
            values, terms = self.reserve(len(group)), blank_terms(len(group))
            terms[np.cumsum(place == 0) - 1, place] = products
            self._definitions.append((values, terms, 0))
            totals[group[is_short]] = values[is_short]
            group, values = group[~is_short], values[~is_short]
            products = np.column_stack([np.full_like(values, ONE), values])
        return totals

    def finish(self, *outputs: Values) -> Circuit:
        """The program that computes `outputs`, and nothing else."""
        terms, ranks, fixed = blank_terms(self._size), np.zeros(self._size, np.int32), self._fixed
        while self._definitions:
            values, defined, rank = self._definitions.pop()
            terms[values, : defined.shape[1]], ranks[values] = defined, rank
        terms, wanted, live = pruned(terms, np.hstack(outputs), fixed)
        terms, wanted, kept = pruned(terms, simplify(terms, wanted, fixed), fixed)
        if MAX_UNROLLED < len(terms) - fixed <= _MAX_SUBSTITUTED:
            terms = substituted(terms, wanted, ranks[live][kept], fixed)
            terms, wanted = pruned(terms, wanted, fixed)[:2]
        return scheduled(terms, wanted, fixed)
