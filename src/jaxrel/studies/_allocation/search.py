"""The best of several local optima, over every choice of the integer parameters."""

import functools
import heapq
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxrel.studies._allocation.descent import descend, ways_off
from jaxrel.studies._allocation.optimality import Candidate, Goal, ParameterScale
from jaxrel.studies._allocation.problem import Problem

_ALWAYS_LISTED, _MOST_LISTED = 32, 4096
_MOST_NODES = 2000
_REACH = 4.0


class Search:
    """`exhausted` says whether the last search gave up with branches left to explore."""

    def __init__(self, problem: Problem, starts: int, seed: int) -> None:
        if operator.index(starts) < 1:
            raise ValueError(f"starts is {starts}: it must be at least 1.")
        self.problem, self.exhausted = problem, False
        self._starts, self._random = starts, np.random.default_rng(seed)

    def best(self, goal: Goal, guesses: Sequence[np.ndarray] = ()) -> Candidate:
        problem, whole = self.problem, self.problem.whole
        guesses, self.exhausted = [*guesses, problem.start], False
        if not whole.any():
            return self._within(goal, problem.lower, problem.upper, guesses, self._starts - 1)
        ends = zip(problem.lower[whole], problem.upper[whole], strict=True)
        ranges = [range(int(low), int(high) + 1) for low, high in ends]
        choices = math.prod(map(len, ranges))
        cheap = (problem.lower == problem.upper)[~whole].all()
        if choices > (_MOST_LISTED if cheap else _ALWAYS_LISTED):
            stepwise = _stepwise(problem)
            if stepwise is None:
                return self._climb(goal, self._branch(goal, guesses))
            if choices > _MOST_LISTED:
                raise ValueError(
                    f"The functions are not smooth in {stepwise!r}, so all {choices:,} choices of "
                    f"the integers would be tried, and the limit is {_MOST_LISTED:,}. Narrow the "
                    "bounds, or use a formula that holds between integers, such as 1 - (1 - r)**n."
                )
        return _best_of(
            self._fixing(goal, choice, guesses, self._starts - 1)
            for choice in itertools.product(*ranges)
        )

    def _within(
        self,
        goal: Goal,
        lower: np.ndarray,
        upper: np.ndarray,
        guesses: Sequence[np.ndarray],
        extra: int,
    ) -> Candidate:
        """Descend from each guess, and from `extra` points of a Latin hypercube."""
        if not (lower < upper).any():
            return descend(goal, lower, upper, lower)
        scale = ParameterScale(self.problem, lower, upper)
        centre, (open_zero, open_one) = scale.to_scaled(self.problem.start), self.problem.open_ends
        low, high = scale.limits
        low = np.where(open_zero | np.isinf(lower), np.maximum(low, centre - _REACH), low)
        high = np.where(open_one | np.isinf(upper), np.minimum(high, centre + _REACH), high)
        strata = self._random.permuted(np.tile(np.arange(extra), (len(low), 1)), axis=1).T
        shares = (strata + self._random.random(strata.shape)) / max(extra, 1)
        spread = [scale.to_point(low + share * (high - low)) for share in shares]
        best = _best_of(descend(goal, lower, upper, start) for start in [*guesses, *spread])
        others = (descend(goal, lower, upper, start) for start in ways_off(goal, scale, best))
        return _best_of([best, *others])

    def _fixing(
        self, goal: Goal, choice: Iterable[float], guesses: Sequence[np.ndarray], extra: int
    ) -> Candidate:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[self.problem.whole] = upper[self.problem.whole] = list(choice)
        return self._within(goal, lower, upper, guesses, extra)

    def _branch(self, goal: Goal, guesses: Sequence[np.ndarray]) -> Candidate:
        """Branch and bound, best first. Letting the integers be real gives each box's bound."""
        problem, whole, order = self.problem, self.problem.whole, itertools.count()
        best = self._fixing(goal, np.round(guesses[0][whole]), guesses, 0)
        boxes = [(-np.inf, next(order), problem.lower, problem.upper, guesses)]
        for visited in range(_MOST_NODES):
            if not boxes or (best.feasible and -boxes[0][0] <= best.merit):
                return best
            ceiling, _, lower, upper, guesses = heapq.heappop(boxes)
            extra = self._starts // 4 if visited else self._starts - 1
            relaxed = self._within(goal, lower, upper, guesses, extra)
            if not relaxed.feasible or (relaxed.converged and not relaxed.beats(best)):
                continue
            point = relaxed.point
            fractions = np.abs(point - np.round(point)) * whole
            index, settled = fractions.argmax(), fractions.max() < 1e-6
            if settled or not best.feasible:
                best = _best_of([best, self._fixing(goal, np.round(point[whole]), [point], 0)])
            if settled:
                continue
            below, above = upper.copy(), lower.copy()
            below[index], above[index] = np.floor(point[index]), np.ceil(point[index])
            ceiling = -relaxed.merit if relaxed.converged else ceiling
            for box in ((lower, below), (above, upper)):
                heapq.heappush(boxes, (ceiling, next(order), *box, [point]))
        self.exhausted = True
        return best

    def _climb(self, goal: Goal, best: Candidate) -> Candidate:
        """Try the neighbouring integers, since a bound from a non-convex box may be too low."""
        tried = set()
        while best.feasible:
            centre = best
            for choice in _neighbours(self.problem, centre.point):
                if choice not in tried:
                    tried.add(choice)
                    best = _best_of([best, self._fixing(goal, choice, [centre.point], 0)])
            if best is centre:
                break
        return best


def _best_of(candidates: Iterable[Candidate]) -> Candidate:
    return functools.reduce(lambda best, other: other if other.beats(best) else best, candidates)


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
