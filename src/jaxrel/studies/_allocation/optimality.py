"""Whether a point is an optimum, judged from the Karush-Kuhn-Tucker (KKT) conditions alone.

Gradients are taken by scaled parameters, so that the verdict does not depend on their units.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from jaxrel.studies._allocation.problem import Problem

# Stand-ins for bounds that cannot be reached.
_SMALLEST, _LARGEST, _NEARLY_ONE = 1e-100, 1e100, 1 - 1e-15
_AT_BOUND = 1e-11
_MOST_ZOOM = 1e3

_EPSILON = np.finfo(float).eps
_MET = 1e-10
_BINDING = 1e-7
_STATIONARY = 1e-5
# Where rounding hides more of the gradient than this, nothing can be called an optimum.
_MOST_NOISE = 1e-3


class ParameterScale:
    """u = ln(x + a) for a positive parameter, less ln(1 − x + b) for `odds` within [0, 1].

    The offsets a and b are 0 unless the bound 0, or 1, can be reached: a logarithm would put it
    infinitely far away. A parameter that may be negative is only divided by its size.
    """

    def __init__(
        self, problem: Problem, lower: np.ndarray, upper: np.ndarray, odds: bool = True
    ) -> None:
        start, width = problem.start, upper - lower
        open_zero, open_one = problem.open_ends
        size = np.where((width > 0) & (width < np.inf), width, 1.0)
        self.lower, self.upper = lower, upper
        self._signed = lower < 0
        self._unit = ~self._signed & (upper <= 1) & ~problem.whole & odds
        self._size = np.where(np.isfinite(width) | (start == 0), size, np.abs(start))
        self._a = np.where(start > 0, start, size) * ((lower == 0) & ~open_zero)
        self._b = np.where(start < 1, 1 - start, size) * ((upper == 1) & ~open_one)
        self._least = np.where(open_zero, np.minimum(_SMALLEST, upper), lower)
        self._most = np.where(open_one, np.maximum(_NEARLY_ONE, lower), upper)
        self._least, self._most = np.clip([self._least, self._most], -_LARGEST, _LARGEST)
        self.limits = self.to_scaled(self._least), self.to_scaled(self._most)

    def zoom(self, point: np.ndarray) -> None:
        """Shrink the offsets towards `point`, so that it is resolved to full relative accuracy."""
        self._a, self._b = (
            np.where(gap > 0, np.clip(gap, offset / _MOST_ZOOM, offset), offset)
            for gap, offset in ((point, self._a), (1 - point, self._b))
        )
        self.limits = self.to_scaled(self._least), self.to_scaled(self._most)

    def to_scaled(self, point: np.ndarray) -> np.ndarray:
        point = np.clip(point, self._least, self._most)
        with np.errstate(all="ignore"):
            odds = (point + self._a) / np.where(self._unit, 1 - point + self._b, 1)
            return np.where(self._signed, point / self._size, np.log(odds))

    def to_point(self, scaled: np.ndarray) -> np.ndarray:
        unit = (1 + self._a + self._b) * expit(scaled)
        positive = np.where(self._unit, unit, np.exp(np.minimum(scaled, 700))) - self._a
        point = np.where(self._signed, scaled * self._size, positive)
        point = np.where(scaled <= self.limits[0] + _AT_BOUND, self._least, point)
        return np.where(scaled >= self.limits[1] - _AT_BOUND, self._most, point)

    def slope(self, point: np.ndarray) -> np.ndarray:
        """dx/du."""
        share = np.where(self._unit, (1 - point + self._b) / (1 + self._a + self._b), 1)
        return np.where(self._signed, self._size, (point + self._a) * share)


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
        norms: the length of each row's gradient by the scaled parameters.
        prices: the Lagrange multipliers: the derivative of the goal's row by each target.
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
        self.norms = np.hypot.reduce(self.gradients, 1, initial=0)
        self.merit = senses[goal.row] * self.values[goal.row]

        margins = senses * (self.values - targets)
        norms = np.where(np.isfinite(self.norms), self.norms, 0)
        sizes = np.where(targets == 0, norms, _size(targets))
        # A probability of 1 − 1e-12 has not met a target of 1, though a cost that close has.
        rounding = 4 * _EPSILON * np.abs(targets)
        tolerance = _MET * np.where(targets == 1, np.minimum(norms, 1), sizes) + rounding
        self.missed = goal.required & ~(margins >= -tolerance)
        misses = np.nan_to_num(-margins / np.where(targets == 0, 1, sizes), nan=np.inf)
        self.shortfall = misses[self.missed].max(initial=0)
        self.feasible = not self.missed.any() and self.merit > -np.inf
        near = _BINDING * np.minimum(norms, 100 * sizes) + tolerance
        self.binding = goal.required & (np.abs(margins) <= near)

        self.prices = np.zeros(len(targets))
        self.residual = self.error = np.inf
        active = [goal.row, *np.flatnonzero(self.binding)]
        if self.feasible and np.isfinite(self.norms[active]).all():
            self._solve_kkt(
                goal, np.where(point <= scale.lower, 1.0, -1.0), movable & ~self.interior
            )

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
        """Whether the merits differ by no more than the tolerance on targets could explain."""
        noise = 1e-9 * _size(abs(self.merit)) + 4 * _EPSILON * abs(self.merit)
        return bool(self.merit == other.merit or abs(self.merit - other.merit) <= noise)

    def _solve_kkt(self, goal: Goal, inward: np.ndarray, at_bound: np.ndarray) -> None:
        """Lagrange multipliers of the binding rows and bounds, by non-negative least squares."""
        senses, row = goal.problem.senses, goal.row
        rows = np.flatnonzero(self.binding & (self.norms > 0))
        norm = self.norms[row]
        if norm == 0:
            self.residual = self.error = 0.0
            return
        normals = self.gradients[rows] * (senses[rows] / self.norms[rows])[:, None]
        normals = np.concatenate([normals, np.diag(inward)[at_bound]])
        weights, unexplained = np.zeros(0), 1.0
        if len(normals):
            descent = -senses[row] * self.gradients[row] / norm
            weights, unexplained = nnls(normals.T, descent, maxiter=30 * len(normals))
        multipliers = weights[: len(rows)] * norm / self.norms[rows]
        self.prices[rows] = -senses[row] * senses[rows] * multipliers
        self.residual = unexplained * norm
        inner = np.hypot.reduce(self.gradients[row, self.interior], initial=0)
        # A line search cannot see a gain, about residual²/inner, below the rounding of the rows.
        priced = 64 * _EPSILON * np.abs(self.prices[rows] * self.values[rows]).sum()
        noise = 64 * _EPSILON * abs(self.merit) + min(priced, _MOST_NOISE * inner)
        flat = _STATIONARY / 100 * _size(abs(self.merit))
        allowed = max(_STATIONARY * inner, np.sqrt(noise) * np.sqrt(inner), flat, 1e-13 * norm)
        self.error = self.residual / allowed


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return functools.reduce(lambda best, other: other if other.beats(best) else best, candidates)


def _size(values: np.ndarray) -> np.ndarray:
    """What matters in 0.999 is the 0.001."""
    return np.where((values > 0.5) & (values < 1), 1 - values, np.abs(values))
