"""An approximate solve for a chain that fills in too much to be eliminated.

Fast transitions join the states into groups. Gauss–Seidel sweeps settle each group, elimination
solves the slow chain between the groups, and GMRES combines the rounds. Nothing here vouches for
its result: the caller checks the residual.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres, splu

from jaxrel._numerics.sparse.stiff.budget import CALL, ENTRY, Budget, UnsolvedError
from jaxrel._numerics.sparse.stiff.elimination import Elimination

_MOST_GROUPS = 1_200
_RESTART = 30
_SHAPING_ROUNDS = 6
_LEAST = 1e-280


def fast_classes(rates: sparse.csr_array, least: float) -> tuple[sparse.csr_array, np.ndarray]:
    """The transitions with at least this share of their state's largest rate, as lengths.

    With them comes the number of each state's closed class under them, or −1.
    """
    sources = np.repeat(np.arange(rates.shape[0]), np.diff(rates.indptr))
    shares = rates.data / rates.max(1).toarray().ravel()[sources]
    fast = shares >= least
    sources, targets = sources[fast], rates.indices[fast]
    graph = sparse.csr_array((1 / shares[fast], (sources, targets)), shape=rates.shape)
    count, component = csgraph.connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    closed[component[sources][component[sources] != component[targets]]] = False
    return graph, np.where(closed, np.cumsum(closed) - 1, -1)[component]


def _groups(rates: sparse.csr_array) -> np.ndarray:
    """The closed classes of the fast transitions, each with the states that drain into it."""
    for least in 2.0 ** -np.arange(2, 40):
        graph, number = fast_classes(rates, least)
        if number.max() < _MOST_GROUPS:
            cores = np.flatnonzero(number >= 0)
            *_, nearest = csgraph.dijkstra(
                graph.T, indices=cores, min_only=True, return_predecessors=True
            )
            return number[nearest]
    return np.zeros(len(number), int)


class Aggregation:
    """For off-diagonal `rates` and `exits`, where the solutions resemble the one for `typical`."""

    def __init__(
        self, rates: sparse.csr_array, exits: np.ndarray, budget: Budget, typical: np.ndarray
    ) -> None:
        budget.spend(150 * rates.nnz * ENTRY)
        self._budget, self._cost = budget, 3 * (rates.nnz + 8 * len(exits)) * ENTRY + 30 * CALL
        self._totals = exits + rates.sum(1)
        lower, upper = sparse.tril(rates, format="csr"), sparse.triu(rates, format="csr")
        self._rates, self._triangles = rates, {False: (lower, upper), True: (lower.T, upper.T)}
        diagonal = sparse.diags_array(self._totals)
        if not (self._totals > 0).all():
            raise UnsolvedError
        # In this order a triangle is its own factor, so SuperLU only substitutes.
        self._sweeps = [
            splu(
                (diagonal - triangle).tocsc(), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
            )
            for triangle in (lower, upper.T)
        ]
        self._group = group = _groups(rates)
        count, states, moves = group.max() + 1, np.arange(len(exits)), rates.tocoo()
        crossing = group[moves.row] != group[moves.col]
        sources, targets, slow = (
            moves.row[crossing],
            group[moves.col[crossing]],
            moves.data[crossing],
        )
        onward = sparse.csr_array((slow, (sources, targets)), shape=(len(exits), count))
        self._leaving, self._entering = exits + onward.sum(1), onward.T.tocsr()
        shape = typical / self._totals
        for _ in range(_SHAPING_ROUNDS):
            for _ in range(3):
                shape = self._smoothed(shape, typical, left=True)
            shape = np.maximum(shape, _LEAST * shape.max())
            self._weights = shape / np.bincount(group, shape)[group]
            mean = sparse.csr_array((self._weights, (group, states)))
            self._coarse = Elimination(mean @ onward, mean @ exits, budget, _MOST_GROUPS)
            shape = self._weights * self._coarse.solve(np.bincount(group, typical), True)[group]
        self.shape = self._smoothed(shape, typical, left=True)

    def _smoothed(self, values: np.ndarray, source: np.ndarray, left: bool) -> np.ndarray:
        """One sweep through the states in each direction."""
        self._budget.spend(self._cost)
        (forward, backward), (lower, upper) = self._sweeps, self._triangles[left]
        if left:
            return forward.solve(source + upper @ backward.solve(source + lower @ values), "T")
        return forward.solve(source + upper @ backward.solve(source + lower @ values, "T"))

    def _round(self, values: np.ndarray, source: np.ndarray, left: bool) -> np.ndarray:
        group, weights = self._group, self._weights
        if left:
            # Fast transitions stay within a group, so they are left out and cannot cancel.
            residual = np.bincount(group, source - self._leaving * values) + self._entering @ values
            values = values + weights * self._coarse.solve(residual, left)[group]
        else:
            residual = weights * (source - self._totals * values + self._rates @ values)
            values = values + self._coarse.solve(np.bincount(group, residual), left)[group]
        return self._smoothed(values, source, left)

    def solve(self, source: np.ndarray, left: bool, size: np.ndarray, gain: float) -> np.ndarray:
        """Roughly, x with x · A = source if `left`, else with A · x = source.

        The error, as a share of `size` in each state, is to fall by the factor `gain`.
        """
        zeros = np.zeros_like(source)
        first = self._round(zeros, source, left)
        size = np.maximum(size + abs(first), _LEAST)

        def times(shares: np.ndarray) -> np.ndarray:
            return shares - self._round(shares * size, zeros, left) / size

        operator = LinearOperator((len(size), len(size)), times, dtype=float)
        shares, _ = gmres(operator, first / size, rtol=gain, restart=_RESTART, maxiter=1)
        return size * shares
