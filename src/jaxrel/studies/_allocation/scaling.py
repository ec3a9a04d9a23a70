"""A goal on scales where it is nearly linear, with a curvature near 1 along every axis."""

import numpy as np
from scipy.optimize import Bounds

from jaxrel.studies._allocation.optimality import Candidate, Goal, ParameterScale

_INVALID = 1e10
_LEAST_SLOPE = 0.01


class RowScale:
    """y = asinh(v/s), plus asinh((v − 1)/r) for what looks like a probability.

    This rises with v, so it changes no solution. It is a logarithm far from 0 and from 1, which
    makes a product of reliabilities, or a rare failure, nearly linear in the scaled parameters.
    """

    def __init__(self, goal: Goal, start: Candidate) -> None:
        values, norms, aims = start.values, start.norms, goal.targets.copy()
        aims[goal.row] = _aim(goal, start)
        self._probability = (aims > 0) & (aims < 1) & (values >= 0) & (values <= 1)
        self._widths = []
        for centre, floor in ((0, 1e-290), (1, 1e-15)):
            here, there = np.maximum(np.abs(values - centre), norms), np.abs(aims - centre)
            width = np.fmin(*(np.where(w > 0, w, np.nan) for w in (here, there)))
            self._widths.append(np.where(np.isfinite(width), np.maximum(width, floor), 1))

    def to_scaled(self, values: np.ndarray) -> np.ndarray:
        s, r = self._widths
        near_one = np.where(self._probability, np.arcsinh((values - 1) / r), 0)
        return np.clip(np.arcsinh(values / s) + near_one, -2e3, 2e3)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """dy/dv."""
        s, r = self._widths
        return 1 / np.hypot(values, s) + self._probability / np.hypot(values - 1, r)


class ScaledProblem:
    """The goal as SLSQP sees it: minimise one row and keep the required ones ≥ 0, by a `move`.

    SLSQP first takes the curvature to be 1 along each axis. On log scales it is about twice the
    objective's slope along that axis, so each has a unit that makes this 1.
    """

    def __init__(self, goal: Goal, scale: ParameterScale, start: Candidate, radius: float) -> None:
        self._goal, self._scale, self._free = goal, scale, scale.lower < scale.upper
        self._origin, free = scale.to_scaled(start.point), self._free
        self._rows = RowScale(goal, start)
        self._levels = self._rows.to_scaled(np.where(goal.required, goal.targets, start.values))
        self._factors, self._units = goal.problem.senses.copy(), np.ones(free.sum())
        self._factors[goal.row] *= -1
        typical = start.norms[goal.row] / np.sqrt(free.sum())
        steepness = typical * self._rows.slope(start.values)[goal.row]
        if 0 < steepness < np.inf:
            slopes = np.abs(start.gradients[goal.row, free]) / typical
            self._factors[goal.row] /= steepness
            self._units /= np.sqrt(2 * np.maximum(slopes, _LEAST_SLOPE))
        ends = np.clip(scale.limits - self._origin, -radius, radius)
        self.bounds = Bounds(*ends[:, free] / self._units)

    def point(self, move: np.ndarray) -> np.ndarray:
        scaled = self._origin.copy()
        scaled[self._free] += move * self._units
        return self._scale.to_point(scaled)

    def values(self, move: np.ndarray) -> np.ndarray:
        problem, row = self._goal.problem, self._goal.row
        values = problem.evaluate(self.point(move))[0]
        scaled = self._factors * (self._rows.to_scaled(values) - self._levels)
        # An invalid point looks very bad, so that the line search backs away from it.
        scaled[np.isnan(scaled)] = -_INVALID
        if not problem.senses[row] * values[row] > -np.inf:
            scaled[row] = _INVALID
        return scaled

    def jacobian(self, move: np.ndarray) -> np.ndarray:
        point = self.point(move)
        values, jacobian = self._goal.problem.evaluate(point)
        outer = self._factors * self._rows.slope(values)
        scaled = (jacobian * self._scale.slope(point))[:, self._free] * self._units * outer[:, None]
        return np.ascontiguousarray(np.where(np.isfinite(scaled), scaled, 0))


def _aim(goal: Goal, start: Candidate) -> float:
    """The size that the objective is heading for, or NaN if it is not far from its present one.

    Near a pole, a cost may be 1e100 times that at the user's start, and needs a log scale.
    """
    value, usual = start.values[goal.row], goal.problem.start_values[goal.row]
    if goal.problem.senses[goal.row] > 0:
        return value
    return max(abs(usual), 1.0) if abs(value) > 1e3 * abs(usual) > 0 else np.nan
