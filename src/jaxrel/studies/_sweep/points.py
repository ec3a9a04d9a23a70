"""The points of a sweep, numbered in row-major order and made a chunk at a time."""

import hashlib
import json
import math
from collections.abc import Hashable, Mapping, Sequence

import jax
import numpy as np

from jaxrel._checks import is_traced
from jaxrel._labels import is_pandas, labels_of, warn_if_labelled
from jaxrel._precision import warn
from jaxrel._types import AnyArray, PyTree
from jaxrel.studies._layout import flatten

UNDER_TRANSFORM = (
    "A sweep runs on the host, so it cannot be inside jit, grad or vmap. "
    "Pass gradient=True for derivatives, or use jax.vmap inside the transform."
)


class Points:
    """Named columns of numbers, either crossed (a grid) or side by side (a sample).

    Any single value among them is fixed: it reaches the function as it is, untraced.
    """

    def __init__(self, tree: PyTree, *, crossed: bool) -> None:
        def is_column(part: object) -> bool:
            return not isinstance(part, Mapping) if crossed else isinstance(part, list)

        self.crossed = crossed
        self._leaves, self._layout = flatten(tree, "x", is_column)
        if is_traced([leaf for leaf in self._leaves if not isinstance(leaf, list)]):
            raise TypeError(UNDER_TRANSFORM)
        self._varied = [i for i, leaf in enumerate(self._leaves) if _is_sequence(leaf)]
        if not self._varied:
            raise ValueError(
                "There is nothing to sweep: give a list or an array of values, "
                'as in {"rate": [0.01, 0.02]}.'
            )
        self.names = [self._layout.names[i] for i in self._varied]
        self.columns = [
            _column(self._leaves[i], self._layout.names[i], crossed) for i in self._varied
        ]
        lengths = tuple(len(column) for column in self.columns)
        if not crossed and len(set(lengths)) > 1:
            named = dict(zip(self.names, lengths, strict=True))
            raise ValueError(
                f"The columns of points differ in length: {named}. To cross them, make them a grid."
            )
        indexes = {tuple(labels_of(x) or ()) for x in self._leaves if is_pandas(x) and not crossed}
        if len(indexes - {()}) > 1:
            warn(
                "The columns of points have different pandas labels, and are paired by position. "
                "To pair them by label, pass them as one DataFrame."
            )
        self.shape = lengths if crossed else lengths[:1]
        self.count = math.prod(self.shape)

    def params(self, values: Sequence[AnyArray]) -> PyTree:
        """What the function receives, given one value of each column."""
        leaves = list(self._leaves)
        for index, value in zip(self._varied, values, strict=True):
            leaves[index] = value
        return self._layout.build(leaves)

    def like_params(self, values: Mapping[int, np.ndarray]) -> PyTree:
        """The parameters' structure around values for some columns, without the other keys."""
        leaves = {self._varied[column]: value for column, value in values.items()}
        return _pruned(self._layout.build(leaves.get(i) for i in range(len(self._leaves))))

    def select(self, name: Hashable, where: str) -> list[int]:
        """The columns that have this name, or lie under it."""
        leaves = self._layout.select(name, where)
        found = [column for column, leaf in enumerate(self._varied) if leaf in leaves]
        if not found:
            raise ValueError(f"{where} names {name!r}, which is fixed. Give its value in a list.")
        return found

    def at(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Each column's values at the points with these numbers."""
        if not self.crossed:
            return [column[numbers] for column in self.columns]
        places = np.unravel_index(numbers, self.shape)
        return [column[place] for column, place in zip(self.columns, places, strict=True)]

    def between(self, first: int, stop: int) -> list[np.ndarray]:
        """The same as `at(arange(first, stop))`, several times faster."""
        if not self.crossed:
            return [column[first:stop] for column in self.columns]
        values, stride = [], self.count
        for column in self.columns:
            stride //= len(column)
            low, high = first // stride, (stop - 1) // stride + 1
            runs = _cyclic(column, low % len(column), high - low)
            if stride > 1:
                edges = np.clip(np.arange(low, high + 1) * stride, first, stop)
                runs = np.repeat(runs, np.diff(edges))
            values.append(runs)
        return values

    def digest(self) -> str:
        """SHA-256 of the names and values. Format 1 stores it, so it must never change."""
        shapes = [column.shape for column in self.columns]
        digest = hashlib.sha256(json.dumps([self.crossed, self.names, shapes]).encode())
        for column in self.columns:
            digest.update(np.ascontiguousarray(column, "<f8").data)
        return digest.hexdigest()


def points_of(grid: PyTree, points: PyTree) -> Points:
    """The points that the arguments of `sweep` describe."""
    if (grid is None) == (points is None):
        raise TypeError("Give either a grid of axes to cross, or points=, and not both.")
    if isinstance(grid, Mapping):
        return Points(grid, crossed=True)
    sample = grid if points is None else points
    if hasattr(sample, "columns") and hasattr(sample, "to_numpy"):
        sample = {name: sample[name].to_numpy() for name in sample.columns}
    elif isinstance(sample, list):
        sample = _as_columns(sample)
    elif points is None and not hasattr(sample, "shape"):
        raise TypeError(
            "The grid must be a dict from names to values, a list of points or a DataFrame, "
            f"not a {type(grid).__name__}. For a pytree of columns, use points=."
        )
    return Points(sample, crossed=False)


def _as_columns(points: Sequence[PyTree]) -> PyTree:
    """A list of pytrees as a pytree of columns."""
    if not points:
        raise ValueError("The list of points is empty.")
    first = points[0]
    if isinstance(first, list | float | int):
        return list(points)
    if not isinstance(first, Mapping):
        return jax.tree.map(lambda *column: list(column), *points)
    for number, point in enumerate(points):
        if not isinstance(point, Mapping) or point.keys() != first.keys():
            raise ValueError(f"Point {number} does not have the names of point 0, {list(first)}.")
    return {key: _as_columns([point[key] for point in points]) for key in first}


def _is_sequence(leaf: object) -> bool:
    if isinstance(leaf, set | frozenset) or hasattr(leaf, "__next__"):
        raise TypeError(f"Values to sweep must be a list or an array, not a {type(leaf).__name__}.")
    return isinstance(leaf, list | tuple | range) or len(getattr(leaf, "shape", ())) > 0


def _column(values: object, name: str, crossed: bool) -> np.ndarray:
    try:
        column = np.array(values)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(UNDER_TRANSFORM) from None
    except ValueError:
        raise ValueError(f"The values of {name!r} do not all have the same shape.") from None
    if column.dtype.kind not in "biuf":
        raise TypeError(
            f"The values of {name!r} must be real numbers. To compare labels or models, "
            "run one sweep for each."
        )
    if column.ndim > 1:
        warn_if_labelled(
            values[0] if isinstance(values, list) else values, f"Each value of {name!r}"
        )
    if not len(column):
        raise ValueError(f"{name!r} has no values.")
    if crossed and column.ndim > 1:
        raise ValueError(
            f"The axis {name!r} has shape {column.shape}, but needs one dimension: the sweep "
            "crosses the axes itself. For arrays as values, use points=."
        )
    return column


def _cyclic(column: np.ndarray, first: int, count: int) -> np.ndarray:
    head = column[first : first + count]
    laps, rest = divmod(count - len(head), len(column))
    return np.concatenate([head, np.tile(column, laps), column[:rest]])


def _pruned(tree: PyTree) -> PyTree:
    if not isinstance(tree, dict):
        return tree
    parts = {key: _pruned(part) for key, part in tree.items()}
    return {key: part for key, part in parts.items() if part is not None} or None
