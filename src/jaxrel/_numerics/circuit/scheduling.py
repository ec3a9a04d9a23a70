"""Turn a table of terms into a program: instruction scheduling and register allocation."""

import jax
import numpy as np
from jax import Array

from jaxrel._numerics.arrays import distinct, place_in_run
from jaxrel._numerics.circuit.terms import CONSTANTS, FAN_IN, WEIGHT, as_words, lengths, slices_of
from jaxrel._pytree import Pytree, static

# Up to this many sums with one output are traced as they stand. XLA then fuses them with the code
# around them, which takes less time than it needs to call the core.
MAX_UNROLLED = 40
# Unrolled code checks every input, needed or not.
_MAX_UNROLLED_FIXED = len(CONSTANTS) + 156
# The columns of a program.
DESTINATION, LENGTH, RUN, FACTORS = range(4)
# Among this many neighbours, sums of one length go together, and then those with the same weights.
_WINDOW = 1024
_MIXERS = np.array([[0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F]], np.uint32)


class Unrolled(Pytree):
    """A program short enough to be part of the traced code."""

    table: tuple[tuple[int, ...], ...] = static()
    output: int = static()


class Circuit(Pytree):
    """A program for a register machine, whose first registers hold the constants and inputs.

    A row of `table` has the destination, the number of products, how many rows from it on have
    the same weights, and the two registers of each product. There are two ways to run it: row by
    row, or level by level, with each (first row, count ≤ `width`) of `steps` side by side.
    The arrays are padded with zeros, so that circuits of similar size share compiled code.
    """

    table: Array
    steps: Array
    outputs: Array
    unrolled: Unrolled | None
    registers: int = static()
    width: int = static()


def scheduled(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> Circuit:
    """The program for `outputs`, which must need every sum. The first `fixed` values are given.

    Sums go as late as possible (ALAP) or as soon as possible (ASAP), whichever takes fewer
    registers. Those of one level are independent. It overwrites `terms`.
    """
    _sort_by_weight(terms)
    length = lengths(terms)
    plans = (_plan(terms, length, outputs, level) for level in _levels(terms, outputs, fixed))
    _, order, level, last_use = min(plans, key=lambda plan: plan[0])
    register = np.arange(len(terms), dtype=np.int32)
    register[order] = fixed + _reused_registers(last_use)
    count, registers = len(order), _round_up(int(register[order].max(initial=fixed)) + 1, 64)
    width = min(_round_up(count // int(level.max(initial=1)), 8), 4096)
    table, unrolled = _table(terms, order, register, _round_up(count + width, 512)), None
    if count <= MAX_UNROLLED and len(outputs) == 1 and fixed <= _MAX_UNROLLED_FIXED:
        unrolled = Unrolled(tuple(map(tuple, table[:count].tolist())), register[outputs].item())
    with jax.ensure_compile_time_eval():
        program, steps, results = jax.device_put((table, _steps(level, width), register[outputs]))
    return Circuit(program, steps, results, unrolled, registers, width)


def _table(terms: np.ndarray, order: np.ndarray, register: np.ndarray, size: int) -> np.ndarray:
    table, count = np.zeros((size, FACTORS + 2 * FAN_IN), np.int32), len(order)
    for rows in slices_of(count):
        sums, lines = terms.take(order[rows], axis=0), table[:count][rows]
        lines[:, DESTINATION], lines[:, LENGTH] = register[order[rows]], lengths(sums).clip(1)
        lines[:, FACTORS:] = register.take(sums).reshape(len(sums), -1)
    table[:count, RUN] = place_in_run(terms[order, :, WEIGHT][::-1])[::-1] + 1
    return table


def _steps(level: np.ndarray, width: int) -> np.ndarray:
    firsts = np.flatnonzero(place_in_run(level) % width == 0)
    steps = np.zeros(((len(firsts) // 16 + 1) * 16, 2), np.int32)
    steps[: len(firsts)] = np.column_stack([firsts, np.diff(firsts, append=len(level))])
    return steps


def _sort_by_weight(terms: np.ndarray) -> None:
    """Order the products of each sum in place, so that sums with the same weights look alike."""
    for rows in slices_of(len(terms)):
        swapped = np.ascontiguousarray(terms[rows, :, ::-1])
        as_words(swapped)[:, ::-1].sort(axis=1)
        terms[rows] = swapped[..., ::-1]


def _levels(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """The latest and the earliest level of each sum, from 1."""
    late, early = np.zeros((2, len(terms)), np.int32)
    for level, group in enumerate(_latest_groups(terms, outputs, fixed), 1):
        late[group] = level
        early[group] = early.take(terms.take(group, axis=0)).max(axis=(1, 2)) + 1
    return late, early


def _plan(
    terms: np.ndarray, length: np.ndarray, outputs: np.ndarray, level: np.ndarray
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The most sums that are held at once, their order, and the level and last use of each."""
    order = np.flatnonzero(level).astype(np.int32)
    order = order[np.argsort(level[order], kind="stable")]
    window = np.arange(len(order)) // _WINDOW + level[order]
    pattern = (terms[order, :, WEIGHT].astype(np.uint32) * _MIXERS).sum(1, dtype=np.uint32) >> 12
    order = order[np.argsort((window * FAN_IN + length[order]) << 20 | pattern, kind="stable")]
    last_use = _last_uses(terms, order, outputs)
    freed = np.bincount(last_use, minlength=len(order))[: len(order)]
    return np.cumsum(1 - freed).max(initial=0), order, level[order], last_use


def _latest_groups(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> list[np.ndarray]:
    users = np.zeros(len(terms), int)
    for rows in slices_of(len(terms)):
        np.add.at(users, terms[rows].ravel(), 1)
    users[:fixed] = -1
    groups, found = [], outputs
    while len(ready := distinct(found[users[found] == 0])):
        groups.append(ready)
        found = terms.take(ready, axis=0).ravel()
        found = found[found >= fixed]
        np.subtract.at(users, found, 1)
    return groups[::-1]


def _last_uses(terms: np.ndarray, order: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """For each sum in `order`, the place of the last one that reads it. Outputs outlast all."""
    last, places = np.zeros(len(terms), np.int32), np.arange(len(order), dtype=np.int32)
    for rows in slices_of(len(order)):
        used = terms.take(order[rows], axis=0).ravel()
        np.maximum.at(last, used, np.repeat(places[rows], 2 * FAN_IN))
    last[outputs] = len(order)
    return last[order]


def _reused_registers(last_use: np.ndarray) -> np.ndarray:
    """Each sum takes the register that was freed last, which is still in the cache.

    Free registers form a stack, on which pushes and pops at one depth alternate like brackets.
    """
    count = len(last_use)
    times = np.concatenate([last_use, np.arange(count, dtype=np.int32)])
    events = np.argsort(times, kind="stable").astype(np.int32)
    is_pop = events >= count
    depth = np.cumsum(1 - 2 * is_pop.view(np.int8), dtype=np.int32) + is_pop
    by_depth = np.argsort(depth, kind="stable")
    events, is_pop, depth = events[by_depth], is_pop[by_depth], depth[by_depth]
    matched = np.flatnonzero(is_pop[1:] & (depth[1:] == depth[:-1]))
    source = np.arange(count)
    source[events[matched + 1] - count] = events[matched]
    is_first_holder = source == np.arange(count)
    while not np.array_equal(further := source[source], source):
        source = further
    return (np.cumsum(is_first_holder) - 1)[source]


def _round_up(size: int, least: int) -> int:
    """To a power of two; past 2048, to a multiple of an eighth of one."""
    power = max(1 << max(size - 1, 0).bit_length(), least)
    return power if power <= 2048 else -(-size * 8 // power) * power // 8
