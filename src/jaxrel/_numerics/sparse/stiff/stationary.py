"""The stationary distribution of each closed class of a stiff chain, and its derivatives.

The most visited state of a class is its regeneration state. The balance equations of the others
give the time in each, for a unit of time in that one.
"""

import numpy as np

from jaxrel._numerics.sparse.stiff.balance import Balance, Effort, Moves
from jaxrel._numerics.sparse.stiff.budget import UnsolvedError

_TOLERANCE = 1e-12
_ADJOINT_RESIDUAL = 1e-11
_LEAST = 1e-250  # shares this far below the largest get absolute accuracy only


def _regeneration(moves: Moves, number: np.ndarray, effort: Effort) -> np.ndarray:
    totals = moves.out_of(moves.rates)
    fastest = totals.max() or 1.0
    # A chain that is all but never stopped spends its time as in the long run.
    exits = np.full(moves.size, 1e-150 * fastest)
    times = Balance(moves, exits, effort, exits).shape
    order = np.lexsort((-times * np.where(totals > 0, totals, fastest), number))
    chosen = np.zeros(moves.size, bool)
    chosen[order[np.unique(number[order], return_index=True)[1]]] = True
    return chosen


class Stationary:
    """`value` holds each state's share of its class. `number` names the class of each state."""

    def __init__(self, moves: Moves, number: np.ndarray, effort: Effort) -> None:
        self._moves, self._number = moves, number
        self._inside = inside = ~_regeneration(moves, number, effort)
        times = np.ones(moves.size)
        if inside.any():
            sources, targets, rates, _ = moves
            self._within = within = inside[sources] & inside[targets]
            place = np.cumsum(inside) - 1
            inner = Moves(
                place[sources[within]], place[targets[within]], rates[within], inside.sum()
            )
            exits, entering = (add(rates * ~within)[inside] for add in (moves.out_of, moves.into))
            self._balance = Balance(inner, exits, effort, entering)
            times[inside] = self._times = self._solved(entering)
        self._totals = np.bincount(number, times)[number]
        self.value = times / self._totals
        if not np.isfinite(self.value).all():
            raise UnsolvedError

    def _allowed(self, size: np.ndarray) -> np.ndarray:
        """A residual that proves an error of at most the tolerance × `size`, in every state."""
        # A⁻¹ ≥ 0. So if z · A ≥ size / 2, a residual of c · size makes an error ≤ 2c · z.
        later = self._balance.left(size, size / 2, size)
        return _TOLERANCE * size / (2 * (later / size).max())

    def _solved(self, entering: np.ndarray) -> np.ndarray:
        balance, times = self._balance, self._balance.shape
        if balance.exact:
            return times
        rough = 1e-6 * balance.totals
        times = balance.left(entering, rough * _LEAST, times, times, relative=rough)
        for _ in range(3):
            size = abs(times) + _LEAST
            allowed = self._allowed(size)
            times = balance.left(entering, allowed, size, times)
            if (size <= 4 * (times + _LEAST)).all():
                return times.clip(0)
        raise UnsolvedError

    def _by_class(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._number, values)[self._number]

    def pullback(self, cotangent: np.ndarray) -> np.ndarray:
        """The gradient of cotangent · value for the rates."""
        (sources, targets, rates, size), inside = self._moves, self._inside
        if not inside.any():
            return np.zeros_like(rates)
        source = cotangent - self._by_class(cotangent * self.value)
        scale = abs(source) + self._by_class(abs(cotangent) * self.value) + _LEAST
        values = np.zeros(size)
        values[inside], inner = self._balance.right(
            source[inside], _ADJOINT_RESIDUAL * scale[inside]
        )
        rises = values[targets] - values[sources]
        rises[self._within] = inner
        return self.value[sources] * rises

    def tangent(self, change: np.ndarray) -> np.ndarray:
        """The derivative of `value` along a change of the rates."""
        moves, inside, result = self._moves, self._inside, np.zeros_like(self.value)
        if not inside.any() or not change.any():
            return result
        flows = change * (self.value * self._totals)[moves.sources]
        crossing = flows * ~self._within
        source = (moves.into(crossing) - moves.out_of(crossing))[inside]
        # The scale of the change: relative, or for a rate of 0 as a share of the state's total.
        totals = moves.out_of(moves.rates)[moves.sources]
        share = (abs(change) / np.where(moves.rates > 0, moves.rates, totals + _LEAST)).max()
        size = self._times + _LEAST
        allowed = 10 * self._allowed(size)
        result[inside] = self._balance.left(
            source,
            allowed * share,
            share * size,
            flows=flows[self._within],
            relative=allowed / size,
        )
        return (result - self.value * self._by_class(result)) / self._totals
