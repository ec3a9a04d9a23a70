"""Balance equations of a stiff chain, solved by refinement with residuals that do not cancel.

The matrix is A = diag(exits + total rates) − rates. In x · A the flows into and out of a state
nearly cancel, so they are summed without rounding. In A · v the values of neighbours nearly
cancel, so their differences are kept beside the values. A derivative needs the same two things.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from jaxrel._numerics.sparse.stiff.aggregation import Aggregation
from jaxrel._numerics.sparse.stiff.budget import CALL, ENTRY, Budget, UnsolvedError
from jaxrel._numerics.sparse.stiff.elimination import Elimination

Result = TypeVar("Result")

_EPS = float(np.finfo(float).eps)
_PASSES = 16
_BEST_GAIN = 1e-10
# In turn: elimination with up to this many states filled in, aggregation, and elimination again.
_FILLED_STATES = (1_500, None, 10_000)


class Moves(NamedTuple):
    """The transitions of a chain, without self-loops."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    size: int

    def matrix(self) -> sparse.csr_array:
        matrix = sparse.csr_array((self.rates, (self.sources, self.targets)), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def out_of(self, flows: np.ndarray) -> np.ndarray:
        return np.bincount(self.sources, flows, self.size)

    def into(self, flows: np.ndarray) -> np.ndarray:
        return np.bincount(self.targets, flows, self.size)

    def net(self, flows: np.ndarray, *terms: np.ndarray) -> np.ndarray:
        """Each state's inflow less its outflow, plus `terms`, as if in twice the precision."""
        total = self.into(abs(flows)) + self.out_of(abs(flows)) + sum(map(abs, terms))
        # Rounded to the last digit of this power of two, the terms of a state add up exactly.
        grid = np.ldexp(4.0, np.frexp(total)[1])

        def split(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            high = (values + unit) - unit
            return high, values - high

        inflows = np.array([self.into(part) for part in split(flows, grid[self.targets])])
        outflows = np.array([self.out_of(part) for part in split(flows, grid[self.sources])])
        high, low = inflows - outflows + np.sum([split(term, grid) for term in terms], 0)
        return high + low


class Effort(NamedTuple):
    """How equations are solved: by elimination with at most `filled` dense states, if given."""

    filled: int | None
    budget: Budget


def by_any_means(solve: Callable[[Effort], Result], budget: Budget) -> Result:
    for filled in _FILLED_STATES:
        try:
            return solve(Effort(filled, budget))
        except UnsolvedError:
            continue
    raise UnsolvedError


class Balance:
    """The equations of these `moves` and `exits`, for right sides like `typical` ≥ 0."""

    def __init__(
        self, moves: Moves, exits: np.ndarray, effort: Effort, typical: np.ndarray
    ) -> None:
        self.moves, self._exits, (filled, budget) = moves, exits, effort
        self._budget, self._cost = budget, 4 * len(moves.rates) * ENTRY + 10 * CALL
        self._rates, self.totals = moves.matrix(), exits + moves.out_of(moves.rates)
        self._solver: Elimination | Aggregation
        if filled:
            self._solver = Elimination(self._rates, exits, budget, filled)
            self.shape = self._solver.solve(typical, left=True)
        else:
            self._solver = Aggregation(self._rates, exits, budget, typical)
            self.shape = self._solver.shape
        self.exact = bool(filled)
        if not np.isfinite(self.shape).all():
            raise UnsolvedError

    def _correction(
        self, residual: np.ndarray, left: bool, size: np.ndarray, excess: float
    ) -> np.ndarray:
        self._budget.spend(self._cost)
        if isinstance(self._solver, Elimination):
            return self._solver.solve(residual, left)
        return self._solver.solve(residual, left, size, min(max(0.1 / excess, _BEST_GAIN), 0.01))

    def left(
        self,
        source: np.ndarray,
        allowed: np.ndarray,
        size: np.ndarray,
        guess: np.ndarray | None = None,
        flows: np.ndarray | None = None,
        relative: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """x with x · A = source + the net of `flows`, up to a residual of allowed + relative · |x|.

        `size` is roughly |x| where that matters. The rates are rounded once, in the flows.
        """
        if isinstance(self._solver, Elimination) and flows is None:
            return self._solver.solve(source, left=True)
        moves, values = self.moves, np.zeros_like(source) if guess is None else guess
        residual = noise = None
        for _ in range(_PASSES):
            if residual is None or noise is None:
                self._budget.spend(4 * self._cost)
                total = moves.rates * values[moves.sources] + (0 if flows is None else flows)
                residual = moves.net(total, source, -self._exits * values)
                noise = _EPS**2 * self.totals * abs(values)
            excess = ((abs(residual) + noise) / (allowed + relative * abs(values))).max()
            if excess <= 1:
                return values
            change = self._correction(residual, True, size + abs(values), excess)
            values = values + change
            noise = noise + _EPS * (abs(residual) + self.totals * abs(change))
            residual = residual + change @ self._rates - self.totals * change
            if not (noise < (allowed + relative * abs(values)) / 4).all():
                residual = None
        raise UnsolvedError

    def right(self, source: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v with A · v = source up to a residual of `allowed`, and its rise along each move."""
        moves, residual = self.moves, source
        values, rises = np.zeros_like(source), np.zeros_like(moves.rates)
        rounding = worst = np.zeros_like(source)
        for _ in range(_PASSES):
            excess = (abs(residual) / allowed).max()
            if excess <= 1:
                # No residual shows the rounding errors that an earlier pass left in the rises.
                if (worst <= 1e3 * (allowed + rounding)).all():
                    return values, rises
                break
            change = self._correction(residual, False, abs(values) + allowed / self.totals, excess)
            values += change
            rises += change[moves.targets] - change[moves.sources]
            flows = moves.rates * rises
            residual = source - self._exits * values + moves.out_of(flows)
            # What is left of large terms that cancel is a rounding of their rates.
            rounding = _EPS * moves.out_of(abs(flows))
            residual[abs(residual) < 8 * rounding], worst = 0, np.maximum(worst, rounding)
        raise UnsolvedError
