"""Whether a point is an optimum, judged from the Karush-Kuhn-Tucker conditions alone."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from jaxrel.studies._problem import Problem
from jaxrel.studies._scales import ParameterScale

_EPSILON = np.finfo(float).eps
_MET = 1e-10
_BINDING = 1e-7
_STATIONARY = 1e-5
# Where rounding hides more of the gradient than this, nothing can be called an optimum.
_MOST_NOISE = 1e-3


@dataclass(frozen=True)
class Goal:
    """Make one row of a problem as good as it can be, while the `required` rows meet targets."""

    problem: Problem
    row: int
    required: np.ndarray
    targets: np.ndarray


class Candidate:
    """A point, with what the first-order conditions say of it.

    Attributes:
        merit: the goal's row, signed so that more is better.
        shortfall: the largest relative miss of a target; 0 if all are met.
        binding: the rows that sit on their targets.
        prices: the derivative of the goal's row by each target.
        residual: the part of the gradient that no requirement or bound accounts for.
        error: that residual, over the most that counts as converged.
    """

    def __init__(self, goal: Goal, scale: ParameterScale, point: np.ndarray) -> None:
        senses, targets = goal.problem.senses, goal.targets
        self.point, self.steps = point, scale.slope(point)
        self.values, self.jacobian = goal.problem.evaluate(point)
        movable = scale.lower < scale.upper
        self.interior = (scale.lower < point) & (point < scale.upper)
        self.gradients = np.where(movable, self.jacobian * self.steps, 0)
        self.slopes = np.hypot.reduce(self.gradients, 1, initial=0)
        self.merit = senses[goal.row] * self.values[goal.row]

        margins = senses * (self.values - targets)
        slopes = np.where(np.isfinite(self.slopes), self.slopes, 0)
        sizes = np.where(targets == 0, slopes, _size(targets))
        # A probability of 1 − 1e-12 has not met a target of 1, though a cost that close has.
        leeway = _MET * np.where(
            targets == 1, np.minimum(slopes, 1), sizes
        ) + 4 * _EPSILON * np.abs(targets)
        self.missed = goal.required & ~(margins >= -leeway)
        misses = np.nan_to_num(-margins / np.where(targets == 0, 1, sizes), nan=np.inf)
        self.shortfall = misses[self.missed].max(initial=0)
        self.feasible = not self.missed.any() and self.merit > -np.inf
        reach = _BINDING * np.minimum(slopes, 100 * sizes) + leeway
        self.binding = goal.required & (np.abs(margins) <= reach)

        self.prices = np.zeros(len(targets))
        self.residual = self.error = np.inf
        if (
            self.feasible
            and np.isfinite(self.slopes[[goal.row, *np.flatnonzero(self.binding)]]).all()
        ):
            self._weigh(goal, np.where(point <= scale.lower, 1.0, -1.0), movable & ~self.interior)

    @property
    def converged(self) -> bool:
        return bool(self.error <= 1)

    def beats(self, other: "Candidate") -> bool:
        if not (self.feasible and other.feasible):
            return self.feasible or (not other.feasible and self.shortfall < other.shortfall)
        if self.converged != other.converged and self.ties(other):
            return self.converged
        return self.merit > other.merit

    def ties(self, other: "Candidate") -> bool:
        """Whether the merits differ by no more than the leeway on targets could explain."""
        noise = 1e-9 * _size(abs(self.merit)) + 4 * _EPSILON * abs(self.merit)
        return bool(self.merit == other.merit or abs(self.merit - other.merit) <= noise)

    def _weigh(self, goal: Goal, inward: np.ndarray, at_bound: np.ndarray) -> None:
        """Balance the gradient against those of the binding rows and bounds, with weights ≥ 0."""
        senses, row = goal.problem.senses, goal.row
        rows = np.flatnonzero(self.binding & (self.slopes > 0))
        pull = self.slopes[row]
        if pull == 0:
            self.residual = self.error = 0.0
            return
        normals = self.gradients[rows] * (senses[rows] / self.slopes[rows])[:, None]
        normals = np.concatenate([normals, np.diag(inward)[at_bound]])
        weights, left = np.zeros(0), 1.0
        if len(normals):
            descent = -senses[row] * self.gradients[row] / pull
            weights, left = nnls(normals.T, descent, maxiter=30 * len(normals))
        self.prices[rows] = (
            -senses[row] * senses[rows] * weights[: len(rows)] * pull / self.slopes[rows]
        )
        self.residual = left * pull
        inner = np.hypot.reduce(self.gradients[row, self.interior], initial=0)
        # A line search cannot see a gain, about residual²/inner, below the rounding of the rows.
        priced = 64 * _EPSILON * np.abs(self.prices[rows] * self.values[rows]).sum()
        noise = 64 * _EPSILON * abs(self.merit) + min(priced, _MOST_NOISE * inner)
        flat = _STATIONARY / 100 * _size(abs(self.merit))
        allowed = max(_STATIONARY * inner, np.sqrt(noise) * np.sqrt(inner), flat, 1e-13 * pull)
        self.error = self.residual / allowed


def _size(values: np.ndarray) -> np.ndarray:
    """What matters in 0.999 is the 0.001."""
    return np.where((values > 0.5) & (values < 1), 1 - values, np.abs(values))
