"""Where to spend on reliability: the cheapest way to a target, or the most for a budget.

The best objective for each of many targets.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._checks import is_traced
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel.studies._allocation.optimality import Candidate, Goal
from jaxrel.studies._allocation.problem import TARGETS_ONLY, Problem, Requirement
from jaxrel.studies._allocation.result import Allocation, Naming
from jaxrel.studies._allocation.search import Search

_CONVERGED = "Converged."
_NOT_CONVERGED = (
    "Not converged: these parameters meet the requirements, but better ones may exist. Give "
    "finite bounds, check that the functions are smooth, or use more starts."
)
_TOO_MANY_BRANCHES = (
    "Not converged: the search over the integers reached its limit. Narrow their bounds."
)
_INFEASIBLE = (
    "Infeasible: no parameters within the bounds were found to meet every requirement. "
    "Ease a target to its best attainable value, or widen the bounds."
)


def allocate(
    objective: Callable[[Any], Any],
    start: Any,
    *,
    subject_to: Any = (),
    bounds: Any = None,
    maximize: bool = False,
    integers: str | Sequence[Any] = (),
    starts: int = 8,
    seed: int = 0,
) -> Allocation:
    """Minimise a cost, or maximise a measure, subject to requirements and bounds.

    Args:
        objective: takes the parameters, and returns one number.
        start: a pytree of the parameters to choose, at valid values such as today's. They need
            not meet the requirements.
        subject_to: `at_least(measure, target)` or `at_most(measure, target)`; or a list of them,
            or a dict by name.
        bounds: a pair (lower, upper) for all parameters, or a dict of pairs by name; by default
            (0, inf). Positive parameters move on a log scale, and those within [0, 1] by log-odds.
        maximize: whether more of the objective is better.
        integers: the names of parameters that must be whole, such as numbers of redundant units.
            The functions receive them as floats, and the search passes between whole values.
        starts: the number of local searches: one from `start`, the others spread over the bounds.
        seed: fixes that spread.

    `jax.grad` of the result by the targets differentiates the conditions for an optimum.
    """
    search = Search(Problem(objective, start, subject_to, bounds, maximize, integers), starts, seed)
    targets = search.problem.targets()
    return _differentiable(search, targets) if is_traced(targets) else solve(search, targets)[0]


@np.errstate(all="ignore")
def solve(
    search: Search, targets: np.ndarray, guesses: Sequence[np.ndarray] = ()
) -> tuple[Allocation, Candidate]:
    problem, rows = search.problem, np.arange(len(targets))
    goal = Goal(problem, 0, rows > 0, targets)
    best, limits = search.best(goal, guesses), np.full(len(rows), np.nan)
    for row in rows[1:]:
        if best.feasible:
            break
        extreme = search.best(Goal(problem, row, (rows > 0) & (rows != row), targets))
        if not extreme.feasible:
            extreme = search.best(Goal(problem, row, rows < 0, targets))
        elif problem.senses[row] * (extreme.values[row] - targets[row]) >= 0:
            # The requirements can be met after all, so go on from where they are.
            best = search.best(goal, [extreme.point, (extreme.point + best.point) / 2])
        limits[row] = extreme.values[row]
    converged = best.converged and not search.exhausted
    if search.exhausted:
        message = _TOO_MANY_BRANCHES
    else:
        message = _CONVERGED if converged else _NOT_CONVERGED if best.feasible else _INFEASIBLE
    naming = Naming(
        problem.layout,
        problem.shapes,
        tuple(problem.whole.tolist()),
        problem.requirement_layout,
        problem.requirement_shapes,
        tuple(problem.senses.tolist()),
    )
    solved = 1.0 if best.feasible else np.nan
    result = Allocation(
        best.point * solved,
        best.values * solved,
        best.prices * (1.0 if converged else np.nan),
        best.binding & best.feasible,
        targets,
        limits,
        naming,
        bool(best.feasible),
        converged,
        message,
    )
    return result, best


def _differentiable(search: Search, targets: Any) -> Allocation:
    solved: list[tuple[Allocation, Candidate]] = []

    @jax.custom_jvp
    def optimum(targets: Any) -> tuple[Any, ...]:
        if is_traced(targets):
            raise TypeError(TARGETS_ONLY)
        solved.append(solve(search, np.asarray(targets)))
        result, _ = solved[-1]
        return tuple(map(jnp.asarray, (result._point, result._values, result._prices)))

    @optimum.defjvp
    def moved(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if is_traced(primals):
            raise TypeError(TARGETS_ONLY)
        outputs = optimum(*primals)
        result, best = solved[-1]
        slopes = _slopes(search.problem, best, result.converged)
        return outputs, tuple(jnp.asarray(slope) @ tangents[0] for slope in slopes)

    point, values, prices = optimum(targets)
    return solved[-1][0]._with(_point=point, _values=values, _prices=prices)


def _slopes(problem: Problem, best: Candidate, converged: bool) -> list[np.ndarray]:
    """The derivatives of the point, the rows and the prices p by the targets t.

    Off the bounds, ∇f = Jᵀp and the binding rows equal t. So H dx = Jᵀdp and J dx = dt, where H
    is the Hessian of f − p·rows.
    """
    count, size = best.jacobian.shape
    if not converged:
        return [np.full((length, count), np.nan) for length in (size, count, count)]
    moves, changes = np.zeros((size, count)), np.zeros((count, count))
    free, rows = np.flatnonzero(best.interior), np.flatnonzero(best.prices)
    if len(free) and len(rows):
        weights = np.append(1.0, -best.prices[1:])
        steps, norms, pull = best.steps[free], best.slopes[rows], best.slopes[0]
        hessian = problem.curvature(best.point, weights)[np.ix_(free, free)]
        normals = best.gradients[np.ix_(rows, free)] / norms[:, None]
        corner = np.zeros((len(rows), len(rows)))
        system = np.block(
            [[hessian * np.outer(steps, steps) / pull, -normals.T], [normals, corner]]
        )
        inverse = np.linalg.pinv(system) if np.isfinite(system).all() else system * np.nan
        answers = inverse[:, len(free) :] / norms
        moves[np.ix_(free, rows)] = answers[: len(free)] * steps[:, None]
        changes[np.ix_(rows, rows)] = answers[len(free) :] * (pull / norms)[:, None]
    return [moves, best.jacobian[:, free] @ moves[free], changes]


class Frontier(Tabulated):
    """What `frontier` returns. Each array has one entry for each target, NaN where infeasible.

    Attributes:
        targets: as given.
        objective: the least cost, or the most of the measure.
        shadow_prices: the slope of `objective` against `targets`.
        parameters: the best parameters, in the structure of `start`.
        feasible, converged: as in an `Allocation`.
        allocations: the whole `Allocation` for each target. Its requirements are a pair: the one
            that varies, and `subject_to`.
    """

    def __init__(self, targets: np.ndarray, allocations: Sequence[Allocation]) -> None:
        self.targets, self.allocations = targets, tuple(allocations)
        self.objective = np.array([each.objective for each in allocations])
        self.shadow_prices = np.array([each._prices[1] for each in allocations])
        self.feasible = np.array([each.feasible for each in allocations])
        self.converged = np.array([each.converged for each in allocations])
        self._naming = allocations[0]._naming
        self._points = np.array([each._point for each in allocations])
        self.parameters = self._naming.of_params(self._points)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each target."""
        pandas = optional("pandas", "to_pandas")
        columns = {"objective": self.objective, "shadow_price": self.shadow_prices}
        columns |= {"feasible": self.feasible, "converged": self.converged}
        index = pandas.Index(self.targets, name="target")
        params = pandas.DataFrame(self._points, index, self._naming.param_names())
        return pandas.concat([pandas.DataFrame(columns, index), params], axis=1)

    def _tables(self) -> list[Table]:
        outcomes = np.select(
            [self.converged, self.feasible], ["converged", "not converged"], "infeasible"
        )
        targets = [f"{target:.12g}" for target in self.targets]
        objectives = [f"{value:.10g}" for value in self.objective]
        rows = list(zip(targets, objectives, self.shadow_prices, outcomes, strict=True))
        return [Table("", ["target", "objective", "shadow price", "outcome"], rows)]


def frontier(
    objective: Callable[[Any], Any],
    start: Any,
    requirement: Requirement,
    *,
    subject_to: Any = (),
    bounds: Any = None,
    maximize: bool = False,
    integers: str | Sequence[Any] = (),
    starts: int = 8,
    seed: int = 0,
) -> Frontier:
    """`allocate` for each target of `requirement`, as in `at_least(measure, [100, 200, 300])`.

    The requirements of `subject_to` hold throughout, and the other arguments are `allocate`'s.
    The functions are compiled once, and each solution is one more start for the next.
    """
    if not isinstance(requirement, Requirement) or np.ndim(requirement.target) != 1:
        raise TypeError("frontier needs a list of targets, as in at_least(measure, [100, 200]).")
    if not len(requirement.target):
        raise ValueError("The list of targets is empty.")
    first = dataclasses.replace(requirement, target=requirement.target[0])
    problem = Problem(objective, start, (first, subject_to), bounds, maximize, integers)
    if problem.requirement_shapes[0] != ():
        raise ValueError("The measure whose target varies must be one number.")
    targets = problem.targets()
    if is_traced(targets):
        raise TypeError("A frontier cannot be inside a JAX transform. Its slope is shadow_prices.")
    search, allocations = Search(problem, starts, seed), []
    guesses: list[np.ndarray] = []
    for target in requirement.target:
        result, best = solve(search, np.array([0, target, *targets[2:]]), guesses)
        allocations.append(result)
        guesses = [best.point] if best.feasible else guesses
    return Frontier(requirement.target, allocations)
