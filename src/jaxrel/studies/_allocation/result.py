"""The answer to an allocation problem."""

from typing import Any

import numpy as np

from jaxrel._checks import is_traced
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._pytree import Pytree, static
from jaxrel.studies._layout import Layout, entry_names, split


class Naming(Pytree):
    """How vectors of parameters and of requirements map to the user's structures."""

    params: Layout = static()
    param_shapes: tuple[tuple[int, ...], ...] = static()
    whole: tuple[bool, ...] = static()
    requirements: Layout = static()
    requirement_shapes: tuple[tuple[int, ...], ...] = static()
    senses: tuple[float, ...] = static()

    def of_params(self, vector: Any) -> Any:
        """Integers come back as integers, unless they are traced or NaN."""
        pieces = split(vector, self.param_shapes)
        if not is_traced(vector) and np.isfinite(vector).all():
            masks = split(np.array(self.whole), self.param_shapes)
            pieces = [p.astype(int) if m.all() else p for p, m in zip(pieces, masks, strict=True)]
        return self.params.build(map(_plain, pieces))

    def of_requirements(self, rows: Any) -> Any:
        return self.requirements.build(map(_plain, split(rows[..., 1:], self.requirement_shapes)))

    def param_names(self) -> list[str]:
        return entry_names(self.params.names, self.param_shapes)

    def requirement_names(self) -> list[str]:
        return entry_names(self.requirements.names, self.requirement_shapes)


class Allocation(Tabulated, Pytree):
    """What `allocate` returns. If no point meets the requirements, its numbers are NaN.

    `achieved`, `binding`, `shadow_prices` and `best_attainable` have the structure of `subject_to`.

    Attributes:
        feasible: whether `parameters` meets every requirement.
        converged: whether it also satisfies the conditions for an optimum.
        message: the outcome in words, with a remedy if there is no solution.
    """

    _point: Any
    _values: Any
    _prices: Any
    _binding: Any
    _targets: Any
    _limits: Any
    _naming: Naming
    feasible: bool = static()
    converged: bool = static()
    message: str = static()

    @property
    def parameters(self) -> Any:
        """The best parameters, in the structure of `start`."""
        return self._naming.of_params(self._point)

    @property
    def objective(self) -> Any:
        """The cost, or the maximised measure, at `parameters`."""
        return _plain(self._values[..., 0])

    @property
    def achieved(self) -> Any:
        """Each requirement's measure at `parameters`."""
        return self._naming.of_requirements(self._values)

    @property
    def binding(self) -> Any:
        """Whether each requirement's measure sits on its target."""
        return self._naming.of_requirements(self._binding)

    @property
    def shadow_prices(self) -> Any:
        """d objective / d target for each requirement, with any integers held as they are."""
        return self._naming.of_requirements(self._prices)

    @property
    def best_attainable(self) -> Any:
        """None if feasible. Otherwise the best value of each measure while the other
        requirements are met; where they cannot be, its best value within the bounds."""
        return None if self.feasible else self._naming.of_requirements(self._limits)

    def to_pandas(self) -> Any:
        """A DataFrame by kind and name, with a row for the objective, each parameter and each
        requirement."""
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

        def requirements(**columns: Any) -> list[Table]:
            header = ["requirement", "target", *(name.replace("_", " ") for name in columns)]
            rows = list(zip(names, targets, *(c[1:] for c in columns.values()), strict=True))
            return [Table("", header, rows)] if rows else []

        if not self.feasible:
            return [Table(self.message), *requirements(best_attainable=_digits(self._limits))]
        rows = list(zip(naming.param_names(), _digits(self._point), strict=True))
        return [
            Table(
                f"{self.message}\nobjective = {self.objective:.10g}", ["parameter", "value"], rows
            ),
            *requirements(
                achieved=_digits(self._values),
                binds=["yes" if binds else "no" for binds in self._binding],
                shadow_price=self._prices,
            ),
        ]


def _plain(array: Any) -> Any:
    return array.item() if isinstance(array, np.ndarray) and array.ndim == 0 else array


def _digits(values: Any) -> list[str]:
    """Six digits, and as many more as a probability has leading nines."""
    nines = [int(-np.log10(1 - value)) if 0.9 < value < 1 else 0 for value in values]
    return [f"{value:.{min(6 + extra, 16)}g}" for value, extra in zip(values, nines, strict=True)]
