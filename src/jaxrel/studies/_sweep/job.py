"""A function, its points and the arrays that receive its results.

How to share work among the local cores or devices, and the bar that shows its progress.
"""

import contextlib
import importlib.util
import math
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel._core import cores
from jaxrel._precision import real_dtype
from jaxrel.studies._layout import Layout, join, measures_of, split, value_and_jacobian
from jaxrel.studies._program import Program
from jaxrel.studies._sweep.checkpoint import Span
from jaxrel.studies._sweep.points import UNDER_TRANSFORM, Points

# The bytes of the largest array in a chunk, and the most points in one.
_CPU_LIMITS = (2**23, 2**17)
_ACCELERATOR_LIMITS = (2**28, 2**20)
_CHUNKS_PER_WORKER = 4
_QUIET_SECONDS = 2.0


def assign_workers(devices: Sequence[Any]) -> list[Any]:
    """The device of each thread: one a core, or two an accelerator so that copies overlap."""
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[index % len(devices)] for index in range(count)]


def choose_chunk_size(points: int, point_bytes: int, workers: Sequence[Any]) -> int:
    """A power of two, so that grids of about the same size share a compilation."""
    budget, most = _CPU_LIMITS if workers[0].platform == "cpu" else _ACCELERATOR_LIMITS
    share = points // (_CHUNKS_PER_WORKER * len(workers))
    return 1 << max(1, min(most, budget // point_bytes, share)).bit_length() - 1


def progress_bar(total: int, done: int, wanted: bool | None) -> Any:
    """By default it appears after two seconds, and only where someone can watch it."""
    notebook = "ipykernel" in sys.modules
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(
        total=total,
        initial=done,
        unit=" points",
        unit_scale=True,
        delay=0 if wanted else _QUIET_SECONDS,
        disable=not shown,
    )


_NEEDS_INTEGERS = (TypeError, ValueError, IndexError)


class Job:
    """`results` has one row a point: the measures, then each measure's derivative by `wrt`."""

    measures: Layout

    def __init__(self, f: Callable[[Any], Any], points: Points, wrt: Sequence[int]) -> None:
        self._f, self.points, self.wrt = f, points, wrt
        self.program = self._traced()
        if self.program.closes_over_tracers:
            raise TypeError(UNDER_TRANSFORM)
        require_memory(points.count, self.program.outputs)
        self.results = [np.empty((points.count, *x.shape), x.dtype) for x in self.program.outputs]

    def evaluate(self, executable: Any, size: int, columns: list[np.ndarray]) -> list[np.ndarray]:
        """The results at up to `size` points. Copies of the last fill the compiled shape."""
        count = len(columns[0])
        if count < size:
            columns = [column[np.minimum(np.arange(size), count - 1)] for column in columns]
        inputs = [np.asarray(c, x.dtype) for c, x in zip(columns, self.program.inputs, strict=True)]
        return [np.asarray(output)[:count] for output in executable(*inputs)]

    def describe_grid(self) -> dict[str, Any]:
        points = self.points
        return {"names": points.names, "shape": list(points.shape), "sha256": points.digest()}

    def describe_arrays(self) -> list[dict[str, Any]]:
        names = self.measures.names
        roles = [(name, None) for name in names]
        roles += [(name, self.points.names[column]) for name in names for column in self.wrt]
        return [
            {"measure": name, "by": by, "shape": list(array.shape[1:]), "dtype": array.dtype.name}
            for (name, by), array in zip(roles, self.results, strict=True)
        ]

    def reproduces(self, done: Sequence[Span], executable: Any, size: int) -> bool:
        """Whether the function gives the stored values, at one chunk of points spread over them."""
        firsts, stops = np.array(done).T
        ends = np.cumsum(stops - firsts)
        if ends[-1] <= size:
            ranks = np.arange(ends[-1])
        else:
            # Steps of the golden ratio fall in step with no axis.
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

    def _excess(self, numbers: np.ndarray, fresh: list[np.ndarray]) -> np.ndarray:
        """At each point, how far the measures are from those stored, in units of rounding."""
        pairs = zip(fresh, self.results[: len(self.measures.names)], strict=False)
        gaps = [_gap(new, old[numbers]).reshape(len(numbers), -1) for new, old in pairs]
        return np.concatenate(gaps, 1).max(1, initial=0)

    def _values(self, *values: Any) -> list[Any]:
        measures, self.measures = measures_of(self._f(self.points.params(values)))
        return measures

    def _with_gradients(self, *values: Any) -> list[Any]:
        shapes = [values[column].shape for column in self.wrt]
        measures: list[Any] = []

        def joined(vector: Any) -> Any:
            varied = dict(zip(self.wrt, split(vector, shapes), strict=True))
            measures[:] = self._values(*(varied.get(i, value) for i, value in enumerate(values)))
            return join(measures)

        value, jacobian = value_and_jacobian(joined, join([values[column] for column in self.wrt]))
        pieces = split(value, [measure.shape for measure in measures])
        outputs = [piece.astype(m.dtype) for piece, m in zip(pieces, measures, strict=True)]
        first = 0
        for piece in pieces:
            rows = jacobian[first : first + piece.size].reshape(*piece.shape, jacobian.shape[1])
            outputs += split(rows, shapes)
            first += piece.size
        return outputs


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


def require_memory(count: int, outputs: Sequence[Any]) -> None:
    needed = count * sum(math.prod(x.shape) * x.dtype.itemsize for x in outputs)
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise MemoryError(
            f"The results at {count:,} points need {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:.0f} GB. Use coarser axes or fewer measures, or sample with points=."
        )
