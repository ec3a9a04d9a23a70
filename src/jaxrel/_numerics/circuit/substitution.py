"""Shorten a circuit by substituting sums into the sums that use them.

With m = u·x + v·y, the sum w·m + z·y becomes (w u)·x + (w v + z)·y. The new weights cost more
than m did, but the nodes of a BDD repeat the same few patterns of weights, and each pattern is
computed once (common-subexpression elimination). Nothing is subtracted, so no accuracy is lost.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxrel._numerics.arrays import place_in_run, run_starts
from jaxrel._numerics.circuit.terms import (
    FAN_IN,
    ONE,
    OPERAND,
    WEIGHT,
    ZERO,
    as_words,
    blank_terms,
    lengths,
)

# Storing a sum takes as long as this many of its products.
_SUM_COST = 1.0
_ROUNDS = 8
_TRIALS = 3
# A round that removes a smaller share of the sums is the last.
_WORTHWHILE = 0.04


class _Expansion(NamedTuple):
    """The products of some sums after a substitution, sorted by `owner`.

    Product i has `operand[i]`. Its weight is the sum of `pieces[i]`, a row of a table of terms.
    """

    owner: np.ndarray
    operand: np.ndarray
    pieces: np.ndarray


def substituted(
    terms: np.ndarray, outputs: np.ndarray, ranks: np.ndarray, fixed: int
) -> np.ndarray:
    """A cheaper table for the same outputs. Values keep their numbers, and new ones follow.

    It overwrites `terms`.

    Sums of equal rank are treated alike, which keeps their patterns alike. The ranks of a sum
    and of its operands should be close.
    """
    pinned = (np.arange(len(terms)) < fixed) | _repeats_an_operand(terms)
    pinned[outputs] = pinned[terms[..., WEIGHT]] = True
    priority, resting = _priority(ranks), np.zeros(len(terms), bool)
    tables, size = [terms], len(terms)
    for _ in range(_ROUNDS):
        length = lengths(terms)
        user, place = np.nonzero(~(pinned | resting)[terms[..., OPERAND]])
        user, used = _promising(terms, length, user, terms[user, place, OPERAND])
        user, used = _independent(priority, user, used)
        chosen, expansion = _profitable(terms, length, priority, user, used)
        resting[:] = False
        resting[used] = True
        weights, table = _shared_weights(expansion.pieces, size)
        terms[chosen] = terms[expansion.owner] = ZERO
        products = np.column_stack([weights, expansion.operand])
        terms[expansion.owner, place_in_run(expansion.owner)] = products
        tables.append(table)
        size += len(table)
        if len(chosen) <= _WORTHWHILE * np.count_nonzero(length):
            break
    return np.concatenate(tables)


def _repeats_an_operand(terms: np.ndarray) -> np.ndarray:
    """Substituting such a sum could make a weight of more than `FAN_IN` products."""
    pairs = itertools.combinations(terms[..., OPERAND].T, 2)
    return np.any([(first == second) & (second != ZERO) for first, second in pairs], axis=0)


def _priority(ranks: np.ndarray) -> np.ndarray:
    """The bits reversed: odd ranks go first, then every other even one, and so on."""
    bits = max(int(ranks.max()).bit_length(), 1)
    every = np.arange(1 << bits)
    return np.sum([(every >> bit & 1) << (bits - bit) for bit in range(bits)], axis=0)[ranks]


def _promising(
    terms: np.ndarray, length: np.ndarray, user: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The uses of each sum whose substitution would pay on its own, if weights were free."""
    outer, inner = (
        np.ascontiguousarray(terms.take(x, axis=0)[..., OPERAND].T) for x in (user, used)
    )
    growth = np.full(len(user), -1, np.int8)
    for operand in inner:
        growth += (operand != ZERO) & (outer != operand[None]).all(axis=0)
    cost = np.where(length[user] + growth > FAN_IN, np.inf, growth)
    pays = np.bincount(used, cost, len(terms)) < length + _SUM_COST
    return user[pays[used]], used[pays[used]]


def _independent(
    priority: np.ndarray, user: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The uses of sums that do not use one another."""
    undecided, chosen = np.zeros((2, len(priority)), bool)
    undecided[used] = True
    outer, inner = user[undecided[user]], used[undecided[user]]
    for _ in range(_TRIALS):
        winners = undecided.copy()
        winners[np.where(priority[outer] > priority[inner], inner, outer)] = False
        chosen |= winners
        undecided &= ~winners
        undecided[outer[winners[inner]]] = undecided[inner[winners[outer]]] = False
        rivals = undecided[outer] & undecided[inner]
        outer, inner = outer[rivals], inner[rivals]
    return user[chosen[used]], used[chosen[used]]


def _profitable(
    terms: np.ndarray, length: np.ndarray, priority: np.ndarray, user: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, _Expansion]:
    """The sums that pay when substituted together, and what becomes of their users."""
    size, trial = len(terms), 0
    while True:
        chosen = np.zeros(size, bool)
        chosen[used] = True
        expansion = _expanded(terms, user[run_starts(user)], chosen)
        too_long = np.bincount(expansion.owner, minlength=size) > FAN_IN
        dropped = np.zeros(size, bool)
        if trial < _TRIALS:
            cost = np.bincount(expansion.owner, 1 + _weight_costs(expansion.pieces), size) - length
            share = cost[user] / np.bincount(user, minlength=size)[user]
            dropped = chosen & (np.bincount(used, share, size) >= length + _SUM_COST)
        crowded = np.flatnonzero(too_long[user])
        crowded = crowded[np.lexsort([priority[used[crowded]], user[crowded]])]
        dropped[used[crowded[run_starts(user[crowded])]]] = True
        if not dropped.any():
            return np.flatnonzero(chosen), expansion
        user, used, trial = user[~dropped[used]], used[~dropped[used]], trial + 1


def _expanded(terms: np.ndarray, users: np.ndarray, chosen: np.ndarray) -> _Expansion:
    row, weight, operand = _products(terms.take(users, axis=0))
    inner, kept = terms.take(operand, axis=0), np.flatnonzero(~chosen[operand])
    as_words(inner)[kept] = 0
    inner[kept, 0, WEIGHT], inner[kept, 0, OPERAND] = ONE, operand[kept]
    outer, factor, operand = _products(inner)
    keys = row[outer] * len(terms) + operand
    order = np.argsort(keys, kind="stable")
    keys, outer = keys[order], outer[order]
    first = run_starts(keys)
    pieces = blank_terms(int(first.sum()))
    places = FAN_IN * (np.cumsum(first) - 1) + place_in_run(keys)
    as_words(pieces).put(places, as_words(np.column_stack([weight[outer], factor[order]])))
    return _Expansion(users[row[outer[first]]], operand[order[first]], pieces)


def _products(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the weight and the operand of every product."""
    places = np.flatnonzero(as_words(terms))
    weight, operand = terms.reshape(-1, 2).take(places, axis=0).T
    return places // FAN_IN, weight, operand


def _is_new(pieces: np.ndarray) -> np.ndarray:
    return (pieces[:, 1, OPERAND] != ZERO) | (pieces[:, 0, OPERAND] != ONE)


def _hashes(pieces: np.ndarray) -> np.ndarray:
    """A hash of each sum that ignores the order of its products."""
    mixed = as_words(pieces) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    return functools.reduce(np.add, (mixed * mixed).T)


def _weight_costs(pieces: np.ndarray) -> np.ndarray:
    """Each product's share of the cost of its weight. A rare clash of hashes understates it."""
    bits = len(pieces).bit_length() + 1
    pattern = (_hashes(pieces) >> np.uint64(64 - bits)).astype(np.intp)
    return _is_new(pieces) * (_SUM_COST + lengths(pieces)) / np.bincount(pattern)[pattern]


def _shared_weights(pieces: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The value of each weight, and the table of the new ones, which are numbered from `first`."""
    weights, new = pieces[:, 0, WEIGHT].copy(), np.flatnonzero(_is_new(pieces))
    new = new[np.argsort(_hashes(pieces)[new])]
    pieces = pieces.take(new, axis=0)
    as_words(pieces)[:, ::-1].sort(axis=1)
    differs = run_starts(as_words(pieces))
    weights[new] = first + np.cumsum(differs) - 1
    return weights, pieces[differs]
