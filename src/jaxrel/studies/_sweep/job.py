"""A sweep's function, its points and the arrays that receive its results."""

import contextlib
from collections.abc import Sequence
from typing import TypedDict

import jax
import numpy as np
from jax import Array

from jaxrel._precision import real_dtype
from jaxrel._types import AnyArray, Measure, Parameters, PyTree
from jaxrel.studies._layout import Layout, join, measures_of, split
from jaxrel.studies._program import Executable, Program, value_and_jacobian
from jaxrel.studies._sweep.points import UNDER_TRANSFORM, Points
from jaxrel.studies._workers import Columns, Span, evaluate_chunk, require_memory

_NEEDS_INTEGERS = (TypeError, ValueError, IndexError)


class Role(TypedDict):
    """What one array of results holds at each point: a measure, or its derivative `by` a name."""

    measure: str
    by: str | None
    shape: list[int]
    dtype: str


class Job:
    """`results` has one row a point: the measures, then each measure's derivative by `wrt`."""

    measures: Layout

    def __init__(self, f: Measure[Parameters], points: Points, wrt: Sequence[int]) -> None:
        self._f, self.points, self.wrt = f, points, wrt
        self.program = self._traced()
        if self.program.closes_over_tracers:
            raise TypeError(UNDER_TRANSFORM)
        require_memory(points.count, self.program.outputs)
        self.results = [np.empty((points.count, *x.shape), x.dtype) for x in self.program.outputs]

    def evaluate(self, executable: Executable, size: int, columns: Columns) -> Columns:
        """The results at up to `size` points."""
        inputs = [np.asarray(c, x.dtype) for c, x in zip(columns, self.program.inputs, strict=True)]
        return evaluate_chunk(executable, size, inputs)

    def arrange(self, arrays: Sequence[np.ndarray]) -> tuple[PyTree, PyTree]:
        """An array for each of `results`, as the pytrees of the values and of the gradients."""
        count = len(self.measures.names)
        values, derivatives = self.measures.build(arrays[:count]), iter(arrays[count:])
        if not self.wrt:
            return values, None
        return values, self.measures.build(
            self.points.like_params({column: next(derivatives) for column in self.wrt})
            for _ in range(count)
        )

    def describe_grid(self) -> dict[str, object]:
        points = self.points
        return {"names": points.names, "shape": list(points.shape), "sha256": points.digest()}

    def describe_arrays(self) -> list[Role]:
        names = self.measures.names
        roles: list[tuple[str, str | None]] = [(name, None) for name in names]
        roles += [(name, self.points.names[column]) for name in names for column in self.wrt]
        return [
            {"measure": name, "by": by, "shape": list(array.shape[1:]), "dtype": array.dtype.name}
            for (name, by), array in zip(roles, self.results, strict=True)
        ]

    def reproduces(self, done: Sequence[Span], executable: Executable, size: int) -> bool:
        """Whether the function gives the stored values, at one chunk of points spread over them."""
        firsts, stops = np.array(done).T
        ends = np.cumsum(stops - firsts)
        if ends[-1] <= size:
            ranks = np.arange(ends[-1])
        else:
            # A golden-ratio (Weyl) sequence falls in step with no axis.
            ranks = (np.arange(size) * (5**0.5 - 1) / 2 % 1 * ends[-1]).astype(np.int64)
            ranks[-1] = ends[-1] - 1
        numbers = ranks + (stops - ends)[np.searchsorted(ends, ranks, side="right")]
        excess = self._excess(numbers, self.evaluate(executable, size, self.points.at(numbers)))
        if excess.max() <= 1:
            return True
        # Rounding may depend on a point's neighbours in the chunk, and a difference such as
        # 1 - availability magnifies it. Give the worst point its own neighbours again.
        worst = numbers[excess.argmax()]
        span = np.searchsorted(stops, worst, side="right")
        first = worst - (worst - firsts[span]) % size
        numbers = np.arange(first, min(first + size, stops[span]))
        fresh = self.evaluate(executable, size, self.points.at(numbers))
        return bool(self._excess(numbers, fresh).max() <= 1)

    def _traced(self) -> Program:
        """Whole numbers are floats wherever the function allows: integers overflow in silence."""
        columns, real = self.points.columns, real_dtype()
        types = [_input_dtype(column, index in self.wrt) for index, column in enumerate(columns)]
        exact = 2 ** np.finfo(real).nmant
        whole = [
            index
            for index, column in enumerate(columns)
            if types[index].kind == "i" and -exact <= column.min() and column.max() <= exact
        ]

        def trace(floats: Sequence[int]) -> Program:
            examples = [
                jax.ShapeDtypeStruct(column.shape[1:], real if index in floats else types[index])
                for index, column in enumerate(columns)
            ]
            return Program(self._with_gradients if self.wrt else self._values, *examples)

        if whole:
            with contextlib.suppress(*_NEEDS_INTEGERS):
                return trace(whole)
        program, floats = trace([]), list[int]()
        for index in whole if len(whole) > 1 else []:
            with contextlib.suppress(*_NEEDS_INTEGERS):
                program = trace([*floats, index])
                floats.append(index)
        return program

    def _excess(self, numbers: np.ndarray, fresh: Columns) -> np.ndarray:
        """At each point, how far the measures are from those stored, in units of rounding."""
        pairs = zip(fresh, self.results[: len(self.measures.names)], strict=False)
        gaps = [_gap(new, old[numbers]).reshape(len(numbers), -1) for new, old in pairs]
        return np.concatenate(gaps, 1).max(1, initial=0)

    def _values(self, *values: AnyArray) -> list[Array]:
        measures, self.measures = measures_of(self._f(self.points.params(values)))
        return measures

    def _with_gradients(self, *values: Array) -> list[AnyArray]:
        shapes = [values[column].shape for column in self.wrt]
        measures: list[Array] = []

        def joined(vector: Array) -> Array:
            varied = dict(zip(self.wrt, split(vector, shapes), strict=True))
            measures[:] = self._values(*(varied.get(i, value) for i, value in enumerate(values)))
            return join(measures)

        value, jacobian = value_and_jacobian(joined, join([values[column] for column in self.wrt]))
        own = [measure.shape for measure in measures]
        outputs = [x.astype(m.dtype) for x, m in zip(split(value, own), measures, strict=True)]
        return outputs + [x for rows in split(jacobian, own, 0) for x in split(rows, shapes)]


def _input_dtype(column: np.ndarray, differentiated: bool) -> np.dtype:
    if differentiated or column.dtype.kind == "f":
        return real_dtype()
    if column.dtype.kind == "b":
        return column.dtype
    whole = np.dtype(jax.dtypes.canonicalize_dtype(int))
    fits = np.iinfo(whole).min <= column.min() and column.max() <= np.iinfo(whole).max
    return whole if fits else real_dtype()


def _gap(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The difference, over the rounding that another compiler or device may bring."""
    if new.dtype.kind not in "fc":
        return np.where(new == old, 0, np.inf)
    precision = np.finfo(new.dtype)
    tolerance = 1e-9 if precision.bits == 64 else 1e-3
    # A measure that reaches 0 can be mere rounding there.
    largest = np.abs(old[np.isfinite(old)]).max(initial=0)
    crosses = (old.real <= 0).any() and (old.real >= 0).any()
    noise = precision.tiny + 64 * precision.eps * largest * crosses
    with np.errstate(all="ignore"):
        gap = np.abs(new - old) / (tolerance * np.abs(old) + noise)
    same = (new == old) | (np.isnan(new) & np.isnan(old))
    return np.where(same, 0, np.nan_to_num(gap, nan=np.inf))
