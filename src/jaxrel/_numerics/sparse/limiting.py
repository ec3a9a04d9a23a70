"""The limiting distribution and the mean hitting times of a large, maybe reducible, chain.

Both need the mean time in each state before the chain leaves a region. Restarted GMRES solves for
it on the embedded jump chain, with damped Jacobi sweeps as its preconditioner. Each iterative
refinement then attacks only the residuals that stand above their own rounding, so rarely visited
states get relative accuracy too. A solve that does not converge gives NaN.

A region that is left only rarely is ill-conditioned. So the most visited state of each class is
taken out as its regeneration state, and the cycles through it are summed without subtraction.

References:
    Y. Saad and M. H. Schultz (1986). GMRES: a generalized minimal residual algorithm for solving
    nonsymmetric linear systems. SIAM Journal on Scientific and Statistical Computing 7(3), 856–869.
    https://doi.org/10.1137/0907058
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres
from scipy import sparse
from scipy.sparse import csgraph

from jaxrel._numerics import loops
from jaxrel._numerics.arrays import matmul
from jaxrel._numerics.sparse.pattern import Frozen, Matrix, Pattern, Rows

_SWEEPS = 24  # for each product that GMRES asks for
_DAMPING = 0.9  # keeps a periodic chain from cancelling over an even number of sweeps
_RESTART = 24
_MAX_CYCLES = 200
_IDLE_CYCLES = 6
_MAX_POWER_SWEEPS = 4096
_FEW_JUMPS = 1e5  # the limit where another method can take over; it keeps errors under 1e-9


def _resolution(dtype: np.dtype) -> float:
    """Entries this far below the largest get absolute accuracy only."""
    return float(np.finfo(dtype).tiny) ** 0.85


def _tolerance(dtype: np.dtype) -> float:
    return 16 * float(np.finfo(dtype).eps)


def _sweeps(jumps: Matrix, vector: Array, inflow: Array | float) -> Array:
    def sweep(_: int, vector: Array) -> Array:
        return (1 - _DAMPING) * vector + _DAMPING * (jumps.times(vector) + inflow)

    return loops.fori_loop(0, _SWEEPS, sweep, vector)


def _refine(
    jumps: Matrix, source: Array, tolerance: float, floor: Array | float, patient: Array | bool
) -> Array:
    """Solve x = source + jumps · x, to a componentwise backward error of `tolerance`.

    Unless `patient`, it gives up when the residual has stopped falling.
    """

    def open_residual(solution: Array) -> Array:
        residual = source + jumps.times(solution) - solution
        size = abs(source) + jumps.times(abs(solution)) + abs(solution)
        allowed = tolerance * (size + _resolution(size.dtype) * size.max()) + floor
        # Clearing more than what fails keeps entries from failing in turns.
        failing = (abs(residual) > allowed).any()
        return jnp.where(failing & (abs(residual) > allowed / 4), residual, 0)

    def correct(state: tuple[Array, ...]) -> tuple[Array, ...]:
        cycle, solution, residual, least, deadline = state
        scale, zeros = abs(residual).max(), jnp.zeros_like(source)
        correction, _ = gmres(
            lambda vector: vector - _sweeps(jumps, vector, 0.0),
            _sweeps(jumps, zeros, residual / scale),
            tol=tolerance**0.75,
            restart=_RESTART,
            maxiter=1,
            solve_method="incremental",
        )
        solution += scale * correction
        residual = open_residual(solution)
        halved = abs(residual).max() < least / 2
        least = jnp.where(halved, abs(residual).max(), least)
        deadline = jnp.where(halved, cycle + 1 + _IDLE_CYCLES, deadline)
        return cycle + 1, solution, residual, least, deadline

    def going(state: tuple[Array, ...]) -> Array:
        cycle, _, residual, _, deadline = state
        return (cycle < _MAX_CYCLES) & (patient | (cycle < deadline)) & (residual != 0).any()

    zeros = jnp.zeros_like(source)
    first: tuple[Array, ...] = (
        jnp.int32(0),
        zeros,
        source + zeros,
        zeros[0] + jnp.inf,
        jnp.int32(_IDLE_CYCLES),
    )
    _, solution, residual, _, _ = loops.while_loop(jnp, going, correct, first)
    return solution * jnp.where((residual == 0).all(), 1, jnp.nan)


class _Region(NamedTuple):
    """A chain, watched while it stays among the states `inside`."""

    pattern: Pattern
    rates: Array
    inside: Array
    patient: Array | bool = True  # False where another method can take over

    def _jumps(self, forward: bool) -> tuple[Matrix, Array]:
        """The jump probabilities within the region, and the mean holding times."""
        pattern, rates = self.pattern, lax.stop_gradient(self.rates)
        exits = pattern.row_sums(rates)
        holding = 1 / jnp.where(exits > 0, exits, 1)
        sources, targets = pattern.on_device()
        within = self.inside[sources] & self.inside[targets]
        values = jnp.where(within, rates * holding[sources], 0)
        stuck = (self.inside & (exits == 0)).astype(rates.dtype)
        return Matrix.of(pattern.incoming if forward else pattern.outgoing, values, stuck), holding

    def visits(self) -> Array:
        """Roughly, each state's share of the visits: power iteration from a uniform start."""
        jumps, _ = self._jumps(forward=True)

        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sweeps, shares, _ = state
            later = _sweeps(jumps, shares, 0.0)
            later = later / later.sum()
            return sweeps + _SWEEPS, later, abs(later - shares).sum()

        even = self.inside.astype(self.rates.dtype) / jnp.maximum(self.inside.sum(), 1)
        return loops.while_loop(
            jnp,
            lambda state: (state[0] < _MAX_POWER_SWEEPS) & (state[2] > 1e-3),
            iterate,
            (jnp.int32(0), even, jnp.ones_like(even[0])),
        )[1]

    def validity(self) -> Array:
        """1 if the region is left in so few jumps that rounding cannot build up, else NaN."""
        dtype = self.rates.dtype
        jumps, _ = self._jumps(forward=False)
        # With residuals below 1/2, the true mean numbers of jumps are at most twice these.
        lengths = _refine(jumps, self.inside.astype(dtype), _tolerance(dtype), 0.25, self.patient)
        most = _tolerance(dtype) ** -0.5
        most = jnp.where(self.patient, most, min(most, _FEW_JUMPS))
        few = (lengths.min() > -1) & (lengths.max() < most)
        return jnp.where(few, 1, jnp.nan)

    def occupancy(self, entering: Array) -> Array:
        """The mean time in each state, for this mass entering the region. Differentiable."""
        pattern, inside, tolerance = self.pattern, self.inside, _tolerance(self.rates.dtype)
        (forward, holding), (backward, _) = self._jumps(True), self._jumps(False)
        exits = pattern.row_sums(self.rates)

        def balance(departures: Array) -> Array:
            times = jnp.where(inside, departures * holding, 0)
            return jnp.where(inside, times * exits - pattern.inflow(self.rates, times), departures)

        departures = lax.custom_linear_solve(
            balance,
            jnp.where(inside, entering, 0),
            lambda _, source: _refine(forward, source, tolerance, 0.0, self.patient),
            lambda _, source: _refine(backward, source, tolerance, 0.0, True),
        )
        return departures * holding


class Classes(Frozen):
    """The closed class of each state, numbered from 0; transient states get the next number."""

    def __init__(self, pattern: Pattern, active: np.ndarray) -> None:
        sources, targets = pattern.sources[active], pattern.targets[active]
        shape = (pattern.size, pattern.size)
        graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=shape)
        count, component = csgraph.connected_components(graph, connection="strong")
        closed = np.ones(count, bool)
        closed[component[sources][component[sources] != component[targets]]] = False
        self.closed = int(closed.sum())
        super().__init__(np.where(closed, np.cumsum(closed) - 1, self.closed)[component])
        self.number = self.arrays[0]


def _reachable(rows: Rows, rates: Array, states: Array) -> Array:
    """`states`, and all that are linked to them along `rows` by positive rates."""
    moves = Matrix.of(rows, (rates > 0).astype(jnp.float32), jnp.float32(1))

    def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return moves.times(state[0].astype(jnp.float32)) > 0, state[0]

    first = (states, jnp.zeros_like(states))
    return loops.while_loop(jnp, lambda state: (state[0] != state[1]).any(), grow, first)[0]


def may_miss(pattern: Pattern, rates: Array, start: Array, goal: Array) -> Array:
    """Whether the chain can enter a state from which no path leads to `goal`."""
    stranded = ~_reachable(pattern.outgoing, rates, goal)
    return (_reachable(pattern.incoming, rates, (start > 0) & stranded.any()) & stranded).any()


def _most_visited(pattern: Pattern, rates: Array, number: Array, count: int, among: Array) -> Array:
    """Whether a state is the first of the most visited in its class."""
    visits = jnp.nan_to_num(_Region(pattern, rates, among).visits())
    most = jax.ops.segment_max(visits, number, count)[number]
    states = jnp.arange(pattern.size)
    first = jax.ops.segment_min(jnp.where(visits == most, states, pattern.size), number, count)
    return among & (states == first[number])


def transient_times(
    pattern: Pattern, classes: Classes, rates: Array, start: Array, patient: Array | bool = True
) -> tuple[Array, Array]:
    """The mean time in each transient state, and the probability of entering a closed class
    through each of its states."""
    transient = lax.optimization_barrier(jnp.asarray(classes.number == classes.closed))
    regeneration = _most_visited(pattern, rates, jnp.zeros(pattern.size, jnp.int32), 1, transient)
    region = _Region(pattern, rates, transient & ~regeneration, patient)
    # A NaN ends the solves that follow at once.
    valid = region.validity()
    unit = regeneration.astype(rates.dtype)

    def passage(entering: Array) -> tuple[Array, Array]:
        times = region.occupancy(entering * valid)
        return times, entering + pattern.inflow(rates, times)

    passages = lax.map(passage, jnp.stack([start, pattern.inflow(rates, unit)]))
    (first_times, cycle_times), (first_ends, cycle_ends) = passages
    escape = jnp.where(transient, 0, cycle_ends).sum()
    time_there = (first_ends * unit).sum() / jnp.where(regeneration.any(), escape, 1)
    times = first_times + time_there * (cycle_times + unit)
    ends = jnp.where(transient, 0, first_ends + time_there * cycle_ends)
    largest = cycle_ends.max() + matmul(pattern.row_sums(rates), unit)
    resolved = escape > largest * _resolution(unit.dtype)
    valid *= jnp.where(resolved | ~regeneration.any(), 1, jnp.nan)
    return times * valid, ends * valid


def limiting_distribution(
    pattern: Pattern, classes: Classes, rates: Array, start: Array, patient: Array | bool = True
) -> Array:
    """The limiting distribution, lim start · exp(tQ); NaN if a solve did not converge."""
    number, count = lax.optimization_barrier(jnp.asarray(classes.number)), classes.closed + 1
    recurrent = number < classes.closed
    shares = recurrent.astype(rates.dtype)
    if (classes.number < classes.closed).sum() > classes.closed:
        regeneration = _most_visited(pattern, rates, number, count, recurrent)
        region = _Region(pattern, rates, recurrent & ~regeneration, patient)
        unit = regeneration.astype(rates.dtype)
        valid = region.validity()
        times = unit + region.occupancy(pattern.inflow(rates, unit) * valid) * valid
        totals = jax.ops.segment_sum(times, number, count)[number]
        times = jnp.where(times < 0, 0, times)  # noise, far below what the solver resolves
        shares = times / jnp.where(recurrent, totals, 1)
    if classes.closed == 1:
        if classes.number.any():
            # A traced rate of 0 can close a class that the pattern leaves open.
            stuck = may_miss(pattern, rates, start, recurrent | (rates > 0).all())
            shares = shares * jnp.where(stuck, jnp.nan, 1)
        return shares * start.sum()
    _, ends = transient_times(pattern, classes, rates, start, patient)
    return shares * jax.ops.segment_sum(ends, number, count)[number]
