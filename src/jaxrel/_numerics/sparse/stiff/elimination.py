"""Sparse GTH elimination: a block LU factorization of diag(total rates) − rates.

Each pivot is the sum of the rates that leave a state, so nothing is subtracted, and a solution for
a right side ≥ 0 has relative accuracy in every entry, for any stiffness. Sets of unconnected states
with few neighbours go first, by sparse products. The rest fills in, and goes in dense blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxrel._numerics.sparse.stiff.budget import CALL, ENTRY, FLOP, Budget, UnsolvedError

_BLOCK = 256
_PRODUCT_ENTRY = 40 * ENTRY  # for each entry of the matrix, in one round of sparse elimination


class _Block(NamedTuple):
    """States that are taken out together, and how they are linked to the later ones."""

    staying: np.ndarray | sparse.csr_array  # the time in each before the block is left
    outward: np.ndarray | sparse.csr_array  # rates
    inward: np.ndarray | sparse.csr_array

    def transposed(self) -> "_Block":
        return _Block(self.staying.T, self.inward.T, self.outward.T)


def _inverse(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The inverse of a dense block, by halves. The diagonal of `rates` is not read."""
    size, half = len(exits), len(exits) // 2
    if size == 1:
        return 1 / exits[None]
    outward, inward = rates[:half, half:], rates[half:, :half]
    first = _inverse(rates[:half, :half], exits[:half] + outward.sum(1))
    entering, result = inward @ first, np.empty((size, size))
    second = _inverse(
        rates[half:, half:] + entering @ outward, exits[half:] + entering @ exits[:half]
    )
    result[half:, half:], result[half:, :half] = second, second @ entering
    result[:half] = (first @ outward) @ result[half:]
    result[:half, :half] += first
    return result


def _unconnected(rates: sparse.csr_array) -> np.ndarray:
    """States of which no two are neighbours, among those that cause the least fill-in."""
    size, degrees = rates.shape[0], np.diff(rates.indptr)
    fill = degrees * np.bincount(rates.indices, minlength=size)
    rank = fill + np.random.default_rng(0).random(size)
    free, chosen = fill <= 2 * np.quantile(fill, 0.25), np.zeros(size, bool)
    sources, targets = np.repeat(np.arange(size), degrees), rates.indices
    while free.any():
        both = free[sources] & free[targets]
        sources, targets, best = sources[both], targets[both], free.copy()
        best[np.where(rank[sources] > rank[targets], sources, targets)] = False
        chosen |= best
        free &= ~best
        free[targets[best[sources]]] = free[sources[best[targets]]] = False
    return chosen


class Elimination:
    """The factors for these off-diagonal `rates`, and rates `exits` out of the chain.

    It gives up as soon as it is clear that more than `most_dense` states will fill in.
    """

    def __init__(
        self, rates: sparse.csr_array, exits: np.ndarray, budget: Budget, most_dense: int
    ) -> None:
        self._budget, blocks = budget, []
        order, done = np.arange(len(exits)), 0
        rounds: list[tuple[int, np.ndarray]] = []
        while (size := len(exits)) > _BLOCK // 4:
            cost = rates.nnz * _PRODUCT_ENTRY + 200 * CALL
            budget.spend(cost)
            chosen = _unconnected(rates)
            count = int(chosen.sum())
            if size > most_dense and (rates.nnz > most_dense**2 / 8 or count < size / 400):
                raise UnsolvedError
            if size <= most_dense and 2 * count * size**2 * FLOP < cost and count < size / 16:
                break
            first, later = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            outward, rest = rates[first][:, later], rates[later]
            inward = rest[:, first]
            if (
                np.bincount(inward.indices, minlength=count) @ np.diff(outward.indptr)
                > most_dense**2
            ):
                raise UnsolvedError
            staying = sparse.diags_array(1 / (exits[first] + outward.sum(1)), format="csr")
            rates = rest[:, later] + inward @ (staying @ outward)
            rates.data[rates.indices == np.repeat(np.arange(len(later)), np.diff(rates.indptr))] = 0
            rates.eliminate_zeros()
            exits = exits[later] + inward @ (staying @ exits[first])
            blocks.append(_Block(staying, outward, inward))
            order[done:] = order[done:][np.append(first, later)]
            done += count
            rounds.append((done, order[done:].copy()))
        self._order, place = order, np.argsort(order)
        for index, (end, states) in enumerate(rounds):
            # Later rounds have reordered the states that this one links to.
            (staying, outward, inward), moved = blocks[index], np.argsort(place[states] - end)
            blocks[index] = _Block(staying, outward[:, moved], sparse.csc_array(inward[moved]))
        self._cost = sum(part.size for block in blocks for part in block) * ENTRY
        budget.spend(2 / 3 * size**3 * FLOP + 8 * size * CALL)
        dense = rates.toarray()
        while len(exits):
            outward, inward = dense[:_BLOCK, _BLOCK:].copy(), dense[_BLOCK:, :_BLOCK].copy()
            staying = _inverse(dense[:_BLOCK, :_BLOCK], exits[:_BLOCK] + outward.sum(1))
            entering, dense = inward @ staying, dense[_BLOCK:, _BLOCK:]
            dense += entering @ outward
            exits = exits[_BLOCK:] + entering @ exits[:_BLOCK]
            blocks.append(_Block(staying, outward, inward))
        self._cost += size**2 * ENTRY / 3 + 6 * len(blocks) * CALL
        self._blocks = {False: blocks, True: [block.transposed() for block in blocks]}

    def solve(self, source: np.ndarray, left: bool) -> np.ndarray:
        """x with x · A = source if `left`, else with A · x = source."""
        self._budget.spend(self._cost)
        values, end, blocks = source[self._order], 0, self._blocks[left]
        for staying, _, inward in blocks:
            begin, end = end, end + staying.shape[0]
            values[end:] += inward @ (staying @ values[begin:end])
        for staying, outward, _ in reversed(blocks):
            begin = end - staying.shape[0]
            values[begin:end] = staying @ (values[begin:end] + outward @ values[end:])
            end = begin
        result = np.empty_like(values)
        result[self._order] = values
        return result
