"""Arithmetic circuits in which every operation is a short sum of products, built on the host."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel._numerics.arrays import place_in_run
from jaxrel._numerics.circuit.scheduling import scheduled
from jaxrel._numerics.circuit.substitution import substituted
from jaxrel._numerics.circuit.terms import (
    CONSTANTS,
    FAN_IN,
    ONE,
    WEIGHT,
    ZERO,
    blank_terms,
    lengths,
    pruned,
    simplify,
    slices_of,
    sort_by_weight,
)
from jaxrel._pytree import Pytree, static

# Up to this many sums with one output are traced as they stand. XLA then fuses them with the code
# around them, which takes less time than it needs to call the core.
_MAX_UNROLLED = 40
# Unrolled code checks every input, needed or not.
_MAX_UNROLLED_INPUTS = 156
# Substitution takes 2 µs an operation, which past this many would delay a first answer.
_MAX_SUBSTITUTED = 1_000_000
# The columns of a program.
DESTINATION, LENGTH, RUN, FACTORS = range(4)


class Unrolled(Pytree):
    """A program short enough to be part of the traced code."""

    table: tuple[tuple[int, ...], ...] = static()
    output: int = static()


class Circuit(Pytree):
    """A program for a register machine, whose first registers hold the constants and inputs.

    A row of `table` has the destination, the number of products, how many rows from it on have
    the same weights, and the two registers of each product. There are two ways to run it: the
    first `length` rows in order; or each (first row, count ≤ `width`) of `steps` side by side.
    The arrays are padded, so that circuits of about the same size share compiled code.
    """

    table: Array
    length: Array
    steps: Array
    outputs: Array
    unrolled: Unrolled | None
    registers: int = static()
    width: int = static()


class CircuitBuilder:
    """Values are numbers, handled by the array. They may be used before they are defined.

    In a product, the first factor is the weight: the one that many other products have too.
    """

    def __init__(self, inputs: int) -> None:
        self.inputs = len(CONSTANTS) + np.arange(inputs)
        self._fixed = self._size = len(CONSTANTS) + inputs
        self._definitions: list[tuple[np.ndarray, np.ndarray, Any]] = []

    def reserve(self, count: int) -> np.ndarray:
        """New values, which are 0 unless they get defined."""
        self._size += count
        return np.arange(self._size - count, self._size, dtype=np.int32)

    def define(
        self, values: np.ndarray, a: Any, b: Any = ONE, c: Any = ZERO, d: Any = ONE, rank: Any = 0
    ) -> None:
        """Let `values` be a·b + c·d. For their `rank`, see `substituted`."""
        terms = np.empty((len(values), 4), np.int32)
        for column, factor in enumerate((a, b, c, d)):
            terms[:, column] = factor
        self._definitions.append((values, terms.reshape(-1, 2, 2), rank))

    def add(self, a: Any, b: Any = ONE, c: Any = ZERO, d: Any = ONE) -> np.ndarray:
        """The values a·b + c·d."""
        values = self.reserve(np.broadcast(a, b, c, d).size)
        self.define(values, a, b, c, d)
        return values

    def sums(self, group: np.ndarray, count: int, a: Any, b: np.ndarray) -> np.ndarray:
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

    def finish(self, *outputs: Any) -> Circuit:
        """The program that computes `outputs`, and nothing else."""
        terms, ranks, fixed = blank_terms(self._size), np.zeros(self._size, np.int32), self._fixed
        while self._definitions:
            values, defined, rank = self._definitions.pop()
            terms[values, : defined.shape[1]], ranks[values] = defined, rank
        terms, wanted, live = pruned(terms, np.hstack(outputs), fixed)
        terms, wanted, kept = pruned(terms, simplify(terms, wanted, fixed), fixed)
        if _MAX_UNROLLED < len(terms) - fixed <= _MAX_SUBSTITUTED:
            terms = substituted(terms, wanted, ranks[live][kept], fixed)
            terms, wanted = pruned(terms, wanted, fixed)[:2]
        return _program(terms, wanted, fixed)


def _program(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> Circuit:
    sort_by_weight(terms)
    order, level, register, registers = scheduled(terms, outputs, fixed)
    count = len(order)
    width = min(_round_up(count // int(level.max(initial=1)), 8), 4096)
    table = np.zeros((_round_up(count + width, 512), FACTORS + 2 * FAN_IN), np.int32)
    for rows in slices_of(count):
        sums, lines = terms.take(order[rows], axis=0), table[:count][rows]
        lines[:, DESTINATION], lines[:, LENGTH] = register[order[rows]], lengths(sums).clip(1)
        lines[:, FACTORS:] = register.take(sums).reshape(len(sums), -1)
    weights = terms[order, :, WEIGHT]
    table[:count, RUN] = place_in_run(weights[::-1])[::-1] + 1
    firsts = np.flatnonzero(place_in_run(level) % width == 0)
    steps = np.zeros(((len(firsts) // 16 + 1) * 16, 2), np.int32)
    steps[: len(firsts)] = np.column_stack([firsts, np.diff(firsts, append=count)])
    arrays = table, np.int32(count), steps, register[outputs]
    with jax.ensure_compile_time_eval():
        program, length, spans, results = jax.device_put(arrays)
    unrolled = None
    if (
        count <= _MAX_UNROLLED
        and len(outputs) == 1
        and fixed - len(CONSTANTS) <= _MAX_UNROLLED_INPUTS
    ):
        unrolled = Unrolled(tuple(map(tuple, table[:count].tolist())), register[outputs].item())
    return Circuit(program, length, spans, results, unrolled, _round_up(registers, 64), width)


def _round_up(size: int, least: int) -> int:
    """To a power of two; past 2048, to a multiple of an eighth of one."""
    power = max(1 << max(size - 1, 0).bit_length(), least)
    return power if power <= 2048 else -(-size * 8 // power) * power // 8
