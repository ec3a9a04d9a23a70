"""The results of `allocate` and `frontier`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrel._checks import is_traced
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._pytree import Pytree, static
from jaxrel._types import AnyArray, PyTree
from jaxrel.studies._allocation.problem import Problem
from jaxrel.studies._layout import Layout, Shapes, entry_names, split

if TYPE_CHECKING:
    from pandas import DataFrame


class Naming(Pytree):
    """How vectors of parameters and of requirements map to the user's structures."""

    params: Layout = static()
    param_shapes: Shapes = static()
    whole: tuple[bool, ...] = static()
    requirements: Layout = static()
    requirement_shapes: Shapes = static()
    senses: tuple[float, ...] = static()

    @classmethod
    def of(cls, problem: Problem) -> "Naming":
        params = problem.layout, problem.shapes, tuple(problem.whole.tolist())
        requirements = problem.requirement_layout, problem.requirement_shapes
        return cls(*params, *requirements, tuple(problem.senses.tolist()))

    def of_params(self, vector: AnyArray) -> PyTree:
        """Integers come back as integers, unless they are traced or NaN."""
        pieces = split(vector, self.param_shapes)
        if not is_traced(vector) and np.isfinite(vector).all():
            masks = split(np.array(self.whole), self.param_shapes)
            pieces = [p.astype(int) if m.all() else p for p, m in zip(pieces, masks, strict=True)]
        return self.params.build(map(_plain, pieces))

    def of_requirements(self, rows: AnyArray) -> PyTree:
        return self.requirements.build(map(_plain, split(rows[..., 1:], self.requirement_shapes)))

    def param_names(self) -> list[str]:
        return entry_names(self.params.names, self.param_shapes)

    def requirement_names(self) -> list[str]:
        return entry_names(self.requirements.names, self.requirement_shapes)


class Allocation(Tabulated, Pytree):
    """What `allocate` returns. If no point meets the requirements, its numbers are NaN.

    `achieved`, `binding`, `shadow_prices` and `best_attainable` have the structure of `subject_to`.

    Attributes:
        feasible: Whether `parameters` meets every requirement.
        converged: Whether it also satisfies the Karush-Kuhn-Tucker conditions for an optimum.
        message: The outcome in words, with a remedy if there is no solution.

    Examples:
        The least effort is 4 ln(target / 25), so one more hour costs 4 / 250.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.studies import allocate, at_least, logarithmic_cost
        >>> today = {"pump": 0.03, "valve": 0.01}
        >>> effort = logarithmic_cost(today, weight={"pump": 3, "valve": 1})
        >>> def mttf(rates):
        ...     return 1 / (rates["pump"] + rates["valve"])
        >>> best = allocate(effort, today, subject_to=at_least(mttf, 250), starts=1)
        >>> best.converged, round(best.objective, 3), round(best.shadow_prices, 4)
        (True, 9.21, 0.016)
    """

    _point: AnyArray
    _values: AnyArray
    _prices: AnyArray
    _binding: AnyArray
    _targets: AnyArray
    _limits: AnyArray
    _naming: Naming
    feasible: bool = static()
    converged: bool = static()
    message: str = static()

    @property
    def parameters(self) -> PyTree:
        """The best parameters, in the structure of `start`."""
        return self._naming.of_params(self._point)

    @property
    def objective(self) -> PyTree:
        """The cost, or the maximised measure, at `parameters`: a float, unless it is traced."""
        return _plain(self._values[..., 0])

    @property
    def achieved(self) -> PyTree:
        """Each requirement's measure at `parameters`."""
        return self._naming.of_requirements(self._values)

    @property
    def binding(self) -> PyTree:
        """Whether each requirement's measure sits on its target."""
        return self._naming.of_requirements(self._binding)

    @property
    def shadow_prices(self) -> PyTree:
        """d objective / d target for each requirement: its Lagrange multiplier.

        Any integers are held as they are. It is NaN unless `converged`.
        """
        return self._naming.of_requirements(self._prices)

    @property
    def best_attainable(self) -> PyTree:
        """How far each requirement's measure can go; None if `feasible`.

        It is the measure's best value while the other requirements are met or, where they cannot
        be, within the bounds alone.
        """
        return None if self.feasible else self._naming.of_requirements(self._limits)

    def to_pandas(self) -> "DataFrame":
        """The solution as a table. It needs the extra "tables".

        Returns:
            A row for the objective, each parameter and each requirement, indexed by kind and name.
        """
        pandas, naming = optional("pandas", "to_pandas"), self._naming
        required = {
            "value": self._values,
            "target": self._targets,
            "binding": self._binding,
            "shadow_price": self._prices,
        } | ({} if self.feasible else {"best_attainable": self._limits})
        frames = {
            "objective": pandas.DataFrame({"value": [float(self.objective)]}, ["objective"]),
            "parameter": pandas.DataFrame({"value": np.asarray(self._point)}, naming.param_names()),
        }
        if names := naming.requirement_names():
            columns = {name: np.asarray(rows)[1:] for name, rows in required.items()}
            frames["requirement"] = pandas.DataFrame(columns, names)
        return pandas.concat(frames, names=["kind", "name"])

    def _tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self._point) != 1:
            return [Table(f"Allocation(traced or batched; {self.message})")]
        naming = self._naming
        names = naming.requirement_names()
        targets = [
            f"{'≥' if sense > 0 else '≤'} {target:.12g}"
            for sense, target in zip(naming.senses[1:], self._targets[1:], strict=True)
        ]

        def requirements(**columns: Sequence[str] | AnyArray) -> list[Table]:
            header = ["requirement", "target", *(name.replace("_", " ") for name in columns)]
            rows = list(zip(names, targets, *(c[1:] for c in columns.values()), strict=True))
            return [Table("", header, rows)] if rows else []

        if not self.feasible:
            return [Table(self.message), *requirements(best_attainable=_digits(self._limits))]
        rows = list(zip(naming.param_names(), _digits(self._point), strict=True))
        caption = f"{self.message}\nobjective = {self.objective:.10g}"
        binds = ["yes" if binding else "no" for binding in self._binding]
        met = requirements(achieved=_digits(self._values), binds=binds, shadow_price=self._prices)
        return [Table(caption, ["parameter", "value"], rows), *met]


class Frontier(Tabulated):
    """What `frontier` returns. Each array has one entry for each target, NaN where infeasible.

    Attributes:
        targets: As given.
        objective: The least cost, or the most of the measure.
        shadow_prices: The slope of `objective` against `targets`.
        parameters: The best parameters, in the structure of `start`, with the targets' axis first.
        feasible: Whether each target was met, with the other requirements.
        converged: Whether each solution satisfies the conditions for an optimum.
        allocations: The whole `Allocation` for each target. Its requirements are a pair: the one
            that varies, and `subject_to`.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.studies import at_least, frontier, logarithmic_cost
        >>> today = {"pump": 0.03, "valve": 0.01}
        >>> effort = logarithmic_cost(today, weight={"pump": 3, "valve": 1})
        >>> def mttf(rates):
        ...     return 1 / (rates["pump"] + rates["valve"])
        >>> curve = frontier(effort, today, at_least(mttf, [50, 100]), starts=1)
        >>> print(curve.parameters["pump"].round(4), curve.shadow_prices.round(3))
        [0.015  0.0075] [0.08 0.04]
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

    def to_pandas(self) -> "DataFrame":
        """The frontier as a table. It needs the extra "tables".

        Returns:
            A row for each target: the objective, the shadow price, the outcome and the parameters.
        """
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


def _plain(array: AnyArray) -> float | AnyArray:
    return array.item() if isinstance(array, np.ndarray) and array.ndim == 0 else array


def _digits(values: AnyArray) -> list[str]:
    """Six digits, and as many more as a probability has leading nines."""
    nines = [int(-np.log10(1 - value)) if 0.9 < value < 1 else 0 for value in values]
    return [f"{value:.{min(6 + extra, 16)}g}" for value, extra in zip(values, nines, strict=True)]
