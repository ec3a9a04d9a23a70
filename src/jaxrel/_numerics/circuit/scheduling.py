"""The order in which a circuit's sums are computed, and the register that holds each."""

from typing import NamedTuple

import numpy as np

from jaxrel._numerics.arrays import distinct
from jaxrel._numerics.circuit.terms import FAN_IN, WEIGHT, lengths, slices_of

# Among this many neighbours, sums of one length go together, and then those with the same weights.
_WINDOW = 1024
_MIXERS = np.array([[0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D, 0x27D4EB2F]], np.uint32)


class Schedule(NamedTuple):
    """The sums in `order`, and the `level` of each. Those of one level are independent."""

    order: np.ndarray
    level: np.ndarray
    register: np.ndarray
    registers: int


def scheduled(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> Schedule:
    """Every sum as late as it can be, or every sum as early: whichever takes fewer registers.

    The outputs must need every sum.
    """
    length = lengths(terms)
    plans = (_plan(terms, length, outputs, level) for level in _levels(terms, outputs, fixed))
    _, order, level, last_use = min(plans, key=lambda plan: plan[0])
    register = np.arange(len(terms), dtype=np.int32)
    register[order] = fixed + _reused_registers(last_use)
    return Schedule(order, level, register, int(register[order].max(initial=fixed)) + 1)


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
