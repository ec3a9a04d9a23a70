"""The best objective for each of many targets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel._checks import is_traced
from jaxrel._display import Table, Tabulated
from jaxrel._extras import optional
from jaxrel.studies._allocate import solve
from jaxrel.studies._allocation_result import Allocation
from jaxrel.studies._problem import Problem
from jaxrel.studies._requirements import Requirement
from jaxrel.studies._search import Search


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
