"""Global search: the best of several local optima, over every choice of the integers.

Starts come from a Latin hypercube, and end early where they agree and the problem looks convex.
Integers are enumerated if they are few, and otherwise found by branch and bound.
"""

import heapq
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxrel.studies._allocation.convexity import looks_convex
from jaxrel.studies._allocation.descent import local_optimum, plateau_exits
from jaxrel.studies._allocation.optimality import Candidate, Goal, ParameterScale, best_of
from jaxrel.studies._allocation.problem import Problem

_MOST_STARTS, _AGREEING = 8, 2
_FEW_CHOICES, _MOST_CHOICES = 32, 4096
_MOST_NODES = 2000
_REACH = 4.0

_Box = tuple[np.ndarray, np.ndarray]
_Points = Sequence[np.ndarray]


class Search:
    """`exhausted` says whether the last search gave up with branches left to explore."""

    def __init__(self, problem: Problem, starts: int | None, random: np.random.Generator) -> None:
        if starts is not None and operator.index(starts) < 1:
            raise ValueError(f"starts is {starts}: it must be at least 1.")
        self.problem, self.exhausted = problem, False
        self._enough, self._starts = starts or _AGREEING, starts or _MOST_STARTS
        self._random = random
        self._limits: dict[tuple[int, bytes], tuple[Candidate, bool]] = {}

    def best(self, goal: Goal, guesses: _Points = ()) -> Candidate:
        problem, whole = self.problem, self.problem.whole
        guesses, self.exhausted = [*guesses, problem.start], False
        if not whole.any():
            return self._multistart(goal, (problem.lower, problem.upper), guesses, self._starts)
        ends = zip(problem.lower[whole], problem.upper[whole], strict=True)
        ranges = [range(int(low), int(high) + 1) for low, high in ends]
        choices = math.prod(map(len, ranges))
        cheap = (problem.lower == problem.upper)[~whole].all()
        if choices > (_MOST_CHOICES if cheap else _FEW_CHOICES):
            stepwise = _stepwise(problem)
            if stepwise is None:
                return self._hill_climb(goal, self._branch_and_bound(goal, guesses))
            if choices > _MOST_CHOICES:
                raise ValueError(
                    f"The functions are not smooth in {stepwise!r}, so all {choices:,} choices of "
                    f"the integers would be tried, and the limit is {_MOST_CHOICES:,}. Narrow the "
                    "bounds, or use a formula that holds between integers, such as 1 - (1 - r)**n."
                )
        return best_of(
            self._with_integers(goal, choice, guesses, self._starts)
            for choice in itertools.product(*ranges)
        )

    def limit(self, goal: Goal) -> Candidate:
        """As `best`, but remembered: a frontier asks the same of each unreachable target."""
        key = goal.row, np.where(goal.required, goal.targets, np.inf).tobytes()
        if key not in self._limits:
            self._limits[key] = self.best(goal), self.exhausted
        found, self.exhausted = self._limits[key]
        return found

    def _multistart(self, goal: Goal, box: _Box, guesses: _Points, starts: int) -> Candidate:
        """Search from each guess, and then from a Latin hypercube, until the searches agree."""
        lower, upper = box
        if not (lower < upper).any():
            return local_optimum(goal, lower, upper, lower)
        scale = ParameterScale(self.problem, lower, upper)
        points = [*guesses, *self._hypercube(scale, max(starts - len(guesses), 0))]
        found = [local_optimum(goal, lower, upper, point) for point in points[: self._enough]]
        best, rest = best_of(found), points[self._enough :]
        agreed = all(each.converged and each.ties(best) for each in found)
        # A parameter within [0, 1] may be a probability or a rate, so either scale may serve.
        scales = ParameterScale(self.problem, lower, upper, odds=False), scale
        convex = (looks_convex(goal, on, points, best) for on in scales)
        if rest and not (agreed and any(convex)):
            best = best_of([best, *(local_optimum(goal, lower, upper, point) for point in rest)])
        exits = plateau_exits(goal, scale, best)
        return best_of([best, *(local_optimum(goal, lower, upper, point) for point in exits)])

    def _hypercube(self, scale: ParameterScale, count: int) -> list[np.ndarray]:
        centre, (open_zero, open_one) = scale.to_scaled(self.problem.start), self.problem.open_ends
        low, high = scale.limits
        low = np.where(open_zero | np.isinf(scale.lower), np.maximum(low, centre - _REACH), low)
        high = np.where(open_one | np.isinf(scale.upper), np.minimum(high, centre + _REACH), high)
        strata = self._random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        shares = (strata + self._random.random(strata.shape)) / max(count, 1)
        return [scale.to_point(low + share * (high - low)) for share in shares]

    def _with_integers(
        self, goal: Goal, choice: Iterable[float], guesses: _Points, starts: int
    ) -> Candidate:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[self.problem.whole] = upper[self.problem.whole] = list(choice)
        return self._multistart(goal, (lower, upper), guesses, starts)

    def _branch_and_bound(self, goal: Goal, guesses: _Points) -> Candidate:
        """Best first. The continuous relaxation gives each box's bound."""
        problem, whole, order = self.problem, self.problem.whole, itertools.count()
        best = self._with_integers(goal, np.round(guesses[0][whole]), guesses, 1)
        boxes = [(-np.inf, next(order), problem.lower, problem.upper, guesses)]
        for visited in range(_MOST_NODES):
            if not boxes or (best.feasible and -boxes[0][0] <= best.merit):
                return best
            bound, _, lower, upper, guesses = heapq.heappop(boxes)
            starts = 1 + self._starts // 4 if visited else self._starts
            relaxed = self._multistart(goal, (lower, upper), guesses, starts)
            if not relaxed.feasible or (relaxed.converged and not relaxed.beats(best)):
                continue
            point = relaxed.point
            fractions = np.abs(point - np.round(point)) * whole
            index, integral = fractions.argmax(), fractions.max() < 1e-6
            if integral or not best.feasible:
                rounded = self._with_integers(goal, np.round(point[whole]), [point], 1)
                best = best_of([best, rounded])
            if integral:
                continue
            below, above = upper.copy(), lower.copy()
            below[index], above[index] = np.floor(point[index]), np.ceil(point[index])
            bound = -relaxed.merit if relaxed.converged else bound
            for box in ((lower, below), (above, upper)):
                heapq.heappush(boxes, (bound, next(order), *box, [point]))
        self.exhausted = True
        return best

    def _hill_climb(self, goal: Goal, best: Candidate) -> Candidate:
        """Try the neighbouring integers, since a bound from a non-convex box may be too low."""
        tried = set()
        while best.feasible:
            centre = best
            for choice in _neighbours(self.problem, centre.point):
                if choice not in tried:
                    tried.add(choice)
                    best = best_of([best, self._with_integers(goal, choice, [centre.point], 1)])
            if best is centre:
                break
        return best


def _neighbours(problem: Problem, point: np.ndarray) -> Iterator[tuple[float, ...]]:
    """One more, one fewer, or one moved from a parameter to another."""
    whole = problem.whole
    units = np.eye(whole.sum() + 1, whole.sum())
    for gained, lost in itertools.permutations(units, 2):
        choice = point[whole] + gained - lost
        if ((problem.lower[whole] <= choice) & (choice <= problem.upper[whole])).all():
            yield tuple(choice)


def _stepwise(problem: Problem) -> str | None:
    """An integer that changes some row in steps, or has no value in between, if there is one."""
    for index in np.flatnonzero(problem.whole & (problem.lower < problem.upper)):
        points = np.tile(problem.start, (3, 1))
        low = min(np.floor(problem.start[index]), problem.upper[index] - 1)
        points[:, index] = low + np.array([0, 0.4, 1])
        (before, _), (between, slopes), (after, _) = map(problem.evaluate, points)
        if (np.isnan(between) | ((before != after) & (slopes[:, index] == 0))).any():
            return problem.names[index]
    return None
