"""How much a measure owes to each parameter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._checks import as_real, is_traced, require_known
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._precision import real_dtype
from jaxrel._pytree import Pytree, static
from jaxrel.studies._layout import (
    Layout,
    entry_names,
    flatten,
    join,
    measures_of,
    split,
    value_and_jacobian,
)
from jaxrel.studies._program import Program

_MOST_TABLES = 8

Shapes = tuple[tuple[int, ...], ...]


class Sensitivity(Tabulated, Pytree):
    """What `sensitivity` returns. It prints as a table, the most influential parameter first.

    Derivatives sit under the parameters' names, as `derivatives["C4"]`; for a pytree of
    measures, under the measure's name first, as `derivatives["mttf"]["C4"]`. The axes of a
    measure come before those of a parameter.
    """

    _point: Any
    _values: Any
    _jacobian: Any
    _hessians: Any
    _params: Layout = static()
    _param_shapes: Shapes = static()
    _measures: Layout = static()
    _measure_shapes: Shapes = static()

    @property
    def value(self) -> Any:
        """f(params)."""
        return self._measures.build(v[()] for v in split(self._values, self._measure_shapes))

    @property
    def derivatives(self) -> Any:
        """∂f/∂x, in units of the measure per unit of the parameter."""
        return self._by_name(self._jacobian, 1)

    @property
    def elasticities(self) -> Any:
        """(x/f) ∂f/∂x: the percentage by which f moves as x rises 1 %. NaN where f is 0 or ∞."""
        return self._by_name(self._elasticities(), 1)

    @property
    def second_derivatives(self) -> Any:
        """∂²f/∂x∂y, as `second_derivatives["C4"]["C5"]`. None unless `order` was 2."""
        return None if self._hessians is None else self._by_name(self._hessians, 2)

    def ranking(self, measure: str | None = None) -> list[str]:
        """The parameters' names by falling size of elasticity, then of derivative.

        If the function returns several numbers, name one: "mttf", or "value[2]" in an array.
        """
        measures = self._measure_names()
        if measure is None and len(measures) > 1:
            raise ValueError(
                f"There are several measures: name one, as in ranking({measures[0]!r})."
            )
        measure = measures[0] if measure is None else measure
        require_known(measure, measures, "measure", "ranking")
        names = self._param_names()
        return [names[column] for column in self._order(measures.index(measure))]

    def to_pandas(self) -> Any:
        """The ranked table, indexed by parameter, and first by measure if there are several."""
        pandas = optional("pandas", "to_pandas")
        header = ["parameter", "value", "derivative", "elasticity"]
        frames = {
            name: pandas.DataFrame(self._rows(row), columns=header).set_index("parameter")
            for row, name in enumerate(self._measure_names())
        }
        return pandas.concat(frames, names=["measure"]) if len(frames) > 1 else frames.popitem()[1]

    def _param_names(self) -> list[str]:
        return entry_names(self._params.names, self._param_shapes)

    def _measure_names(self) -> list[str]:
        return entry_names(self._measures.names, self._measure_shapes)

    def _elasticities(self) -> Any:
        where = jnp.where if is_traced(self) else np.where
        values = where((self._values == 0) | (abs(self._values) == np.inf), np.nan, self._values)
        with np.errstate(invalid="ignore"):
            return self._jacobian * self._point[..., None, :] / values[..., None]

    def _by_name(self, array: Any, depth: int) -> Any:
        """Name the axis of measures, and the `depth` axes of parameters that follow it."""

        def unfold(array: Any, levels: list[tuple[Layout, Shapes]]) -> Any:
            if not levels:
                return array[()]
            (layout, shapes), *inner = levels
            axis = array.ndim - len(levels)
            lead, tail = array.shape[:axis], array.shape[axis + 1 :]
            pieces, first = [], 0
            for shape in shapes:
                last = first + int(np.prod(shape))
                piece = array[(slice(None),) * axis + (slice(first, last),)]
                pieces.append(unfold(piece.reshape(lead + shape + tail), inner))
                first = last
            return layout.build(pieces)

        params = (self._params, self._param_shapes)
        return unfold(array, [(self._measures, self._measure_shapes), *[params] * depth])

    def _order(self, row: int) -> np.ndarray:
        sizes = np.abs([np.asarray(self._jacobian)[row], np.asarray(self._elasticities())[row]])
        return np.lexsort(-np.where(np.isnan(sizes), 0, sizes))

    def _rows(self, row: int) -> list[list[Any]]:
        names = self._param_names()
        numbers = np.array([self._point, self._jacobian[row], self._elasticities()[row]]).T
        return [[names[column], *numbers[column]] for column in self._order(row)]

    def _pairs(self, row: int) -> Table:
        names, point = self._param_names(), np.asarray(self._point)
        hessian = np.asarray(self._hessians[row])
        with np.errstate(all="ignore"):
            scaled = hessian * np.outer(point, point) / float(self._values[row])
        pairs = sorted(
            zip(*np.triu_indices(len(names)), strict=True),
            key=lambda pair: -abs(np.nan_to_num(scaled[pair])),
        )
        rows = [[f"{names[i]}, {names[j]}", hessian[i, j], scaled[i, j]] for i, j in pairs]
        return Table("", ["pair x, y", "second derivative", "× xy/f"], rows)

    def _tables(self) -> list[Table]:
        if is_traced(self) or np.ndim(self._values) != 1:
            return [Table(f"Sensitivity(traced or batched; {', '.join(self._params.names)})")]
        measures, tables = self._measure_names(), []
        header = ["parameter", "value", "derivative", "elasticity"]
        for row, name in enumerate(measures[:_MOST_TABLES]):
            tables.append(Table(f"{name} = {self._values[row]:.10g}", header, self._rows(row)))
            if self._hessians is not None:
                tables.append(self._pairs(row))
        if len(measures) > _MOST_TABLES:
            tables.append(
                Table(f"... {len(measures) - _MOST_TABLES} more measures: see to_pandas()")
            )
        return tables


def sensitivity(f: Callable[[Any], Any], params: Any, *, order: int = 1) -> Sensitivity:
    """The value of `f` at `params`, with exact derivatives and elasticities by name.

    Args:
        f: takes the parameters; returns a measure, or a pytree of measures.
        params: a pytree of real numbers and arrays, such as a dict of rates.
        order: 2 adds the second derivatives.

    It works under `jit`, `vmap` and `grad`.
    """
    if not callable(f):
        raise TypeError(f"sensitivity takes the function first, not a {type(f).__name__}.")
    if order not in (1, 2):
        raise ValueError(f"order is {order!r}: it must be 1 or 2.")
    leaves, layout = flatten(params, "x")
    leaves = [as_real(x, f"The parameter {n!r}") for x, n in zip(leaves, layout.names, strict=True)]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError('params holds no numbers: give them by name, as in {"rate": 0.01}.')
    shapes = tuple(leaf.shape for leaf in leaves)
    found: dict[str, Any] = {}

    def joined(vector: Any) -> Any:
        measures, found["layout"] = measures_of(f(layout.build(split(vector, shapes))))
        found["shapes"] = tuple(measure.shape for measure in measures)
        return join(measures)

    def first_order(vector: Any) -> list[Any]:
        return list(value_and_jacobian(joined, vector))

    def second_order(vector: Any) -> list[Any]:
        both, slopes = value_and_jacobian(lambda x: join(first_order(x)), vector)
        count = both.size // (1 + vector.size)
        jacobian = both[count:].reshape(count, vector.size)
        return [both[:count], jacobian, slopes[count:].reshape(*jacobian.shape, vector.size)]

    compute = first_order if order == 1 else second_order
    if is_traced(leaves):
        point: Any = join(leaves)
        outputs = compute(point)
    else:
        point = np.concatenate([leaf.ravel() for leaf in leaves]).astype(real_dtype())
        program = Program(compute, point)
        traced = program.closes_over_tracers
        outputs = (
            compute(jnp.asarray(point)) if traced else jax.device_get(program.compile()(point))
        )
    values, jacobian, hessians = (*outputs, None)[:3]
    return Sensitivity(
        point, values, jacobian, hessians, layout, shapes, found["layout"], found["shapes"]
    )
