"""The time that a sparse chain spends in each state before it leaves a region.

GMRES solves the system on the chain of jumps, many sweeps at a time. Each refinement then
attacks only the residuals that stand above their own rounding, so rarely visited states get
relative accuracy too. A solve that does not converge gives NaN.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from jaxrel._numerics.sparse import Matrix, Pattern

_SWEEPS = 24  # for each product that GMRES asks for
_DAMPING = 0.9  # keeps a periodic chain from cancelling over an even number of sweeps
_RESTART = 24
_MAX_CYCLES = 200
_MAX_SETTLING_SWEEPS = 4096


def resolution(dtype: np.dtype) -> float:
    """Entries this far below the largest get absolute accuracy only."""
    return float(np.finfo(dtype).tiny) ** 0.85


def _tolerance(dtype: np.dtype) -> float:
    return 16 * float(np.finfo(dtype).eps)


def _sweeps(jumps: Matrix, vector: Array, inflow: Array | float) -> Array:
    def sweep(_: int, vector: Array) -> Array:
        return (1 - _DAMPING) * vector + _DAMPING * (jumps.times(vector) + inflow)

    return lax.fori_loop(0, _SWEEPS, sweep, vector)


def _refine(jumps: Matrix, source: Array, tolerance: float, floor: Array | float) -> Array:
    """Solve x = source + jumps · x, to a componentwise backward error of `tolerance`."""

    def open_residual(solution: Array) -> Array:
        residual = source + jumps.times(solution) - solution
        size = abs(source) + jumps.times(abs(solution)) + abs(solution)
        allowed = tolerance * (size + resolution(size.dtype) * size.max()) + floor
        # Clearing more than what fails keeps entries from failing in turns.
        failing = (abs(residual) > allowed).any()
        return jnp.where(failing & (abs(residual) > allowed / 4), residual, 0)

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cycle, solution, residual = state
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
        return cycle + 1, solution, open_residual(solution)

    zeros = jnp.zeros_like(source)
    _, solution, residual = lax.while_loop(
        lambda state: (state[0] < _MAX_CYCLES) & (state[2] != 0).any(),
        correct,
        (jnp.int32(0), zeros, source + zeros),
    )
    return solution * jnp.where((residual == 0).all(), 1, jnp.nan)


class Region(NamedTuple):
    """A chain, watched while it stays among the states `inside`."""

    pattern: Pattern
    rates: Array
    inside: Array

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

    def popularity(self) -> Array:
        """Roughly, where jumps gather when they start from all states alike."""
        jumps, _ = self._jumps(forward=True)

        def settle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sweeps, shares, _ = state
            later = _sweeps(jumps, shares, 0.0)
            later = later / later.sum()
            return sweeps + _SWEEPS, later, abs(later - shares).sum()

        even = self.inside.astype(self.rates.dtype) / jnp.maximum(self.inside.sum(), 1)
        return lax.while_loop(
            lambda state: (state[0] < _MAX_SETTLING_SWEEPS) & (state[2] > 1e-3),
            settle,
            (jnp.int32(0), even, jnp.ones_like(even[0])),
        )[1]

    def is_well_conditioned(self) -> Array:
        """Whether the region is left in so few jumps that rounding cannot build up."""
        dtype = self.rates.dtype
        jumps, _ = self._jumps(forward=False)
        # With residuals below 1/2, the true mean numbers of jumps are at most twice these.
        lengths = _refine(jumps, self.inside.astype(dtype), _tolerance(dtype), 0.25)
        return (lengths.min() > -1) & (lengths.max() < _tolerance(dtype) ** -0.5)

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
            lambda _, source: _refine(forward, source, tolerance, 0.0),
            lambda _, source: _refine(backward, source, tolerance, 0.0),
        )
        return departures * holding
