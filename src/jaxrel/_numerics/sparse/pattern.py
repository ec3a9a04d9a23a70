"""Sparse rate matrices: a fixed pattern on the host, and products with it in JAX.

The storage is the hybrid format: ELLPACK up to a fixed width, and a coordinate list for the rest.
"""

import functools
import hashlib
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxrel._checks import is_traced
from jaxrel._numerics.arrays import place_in_run
from jaxrel._types import AnyArray

# An entry that does not fit the fixed width costs about this many that do.
_OVERFLOW_COST = 6
_MAX_WIDTH = 48


class Frozen:
    """Host arrays that are compared by content, so that they can be static under `jit`."""

    def __init__(self, *arrays: ArrayLike) -> None:
        self.arrays = tuple(np.array(array, order="C") for array in arrays)
        digest = hashlib.sha256()
        for array in self.arrays:
            array.flags.writeable = False
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.data)
        self._digest = digest.hexdigest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._digest[:16]})"


class Rows(NamedTuple):
    """Entries grouped by row: a fixed number for each row, and a list of the rest."""

    entries: AnyArray  # (width, rows); the padding points one past the last entry
    columns: AnyArray  # (width, rows)
    extra_entries: AnyArray
    extra_rows: AnyArray
    extra_columns: AnyArray

    def on_device(self) -> "Rows":
        return Rows(*_without_folding(*self))


class Pattern(Frozen):
    """Where a matrix of `size` states has entries. Repeats add up; self-loops have no effect."""

    def __init__(self, sources: ArrayLike, targets: ArrayLike, size: int) -> None:
        super().__init__(np.asarray(sources, np.int32), np.asarray(targets, np.int32), [size])
        self.sources, self.targets, _ = self.arrays
        self.size = size

    @functools.cached_property
    def incoming(self) -> Rows:
        return _grouped(self.targets, self.sources, self.size)

    @functools.cached_property
    def outgoing(self) -> Rows:
        return _grouped(self.sources, self.targets, self.size)

    def on_device(self) -> tuple[Array, ...]:
        """The sources and the targets."""
        return _without_folding(self.sources, self.targets)

    def row_sums(self, rates: AnyArray) -> Array:
        """The total rate out of each state; on NumPy, unless the rates are traced."""
        if not is_traced(rates):
            moving = rates * (self.sources != self.targets)
            return cast(Array, np.bincount(self.sources, moving, self.size))
        sources, targets = self.on_device()
        return self._totals(sources, jnp.where(sources == targets, 0, rates))

    def inflow(self, rates: Array, masses: Array) -> Array:
        """masses · rates. For a product that is repeated, `Matrix` is faster."""
        sources, targets = self.on_device()
        return self._totals(targets, jnp.where(sources == targets, 0, rates * masses[sources]))

    def _totals(self, states: Array, values: Array) -> Array:
        return jnp.zeros(self.size, values.dtype).at[states].add(values)


def _without_folding(*constants: AnyArray) -> tuple[Array, ...]:
    # The barrier keeps XLA from folding arithmetic on large constants, which takes seconds.
    return lax.optimization_barrier(tuple(jnp.asarray(array) for array in constants))


def _grouped(rows: np.ndarray, columns: np.ndarray, size: int) -> Rows:
    moves = np.flatnonzero(rows != columns)
    order = moves[np.argsort(rows[moves], kind="stable")]
    sorted_rows = rows[order]
    rank = place_in_run(sorted_rows)
    width = min(_MAX_WIDTH, max(1, int((np.bincount(rank) * _OVERFLOW_COST > size).sum())))
    fits = rank < width
    entries = np.full((width, size), len(rows), np.int32)
    fixed_columns = np.tile(np.arange(size, dtype=np.int32), (width, 1))
    entries[rank[fits], sorted_rows[fits]] = order[fits]
    fixed_columns[rank[fits], sorted_rows[fits]] = columns[order[fits]]
    extra = order[~fits]
    lists = (array.astype(np.int32) for array in (extra, rows[extra], columns[extra]))
    return Rows(entries, fixed_columns, *lists)


def take(vector: Array, indices: AnyArray) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Matrix(NamedTuple):
    """A diagonal, and values laid out on `Rows`."""

    rows: Rows
    diagonal: Array
    values: Array
    extra_values: Array

    @classmethod
    def of(cls, rows: Rows, values: Array, diagonal: Array) -> "Matrix":
        rows, values = rows.on_device(), jnp.append(values, 0)
        return cls(rows, diagonal, take(values, rows.entries), take(values, rows.extra_entries))

    def times(self, vector: Array, plus: Array | float = 0.0) -> Array:
        rows, result = self.rows, self.diagonal * vector + plus
        # Written out, the gathers fuse into one loop; summed over an axis they do not.
        for values, columns in zip(self.values, rows.columns, strict=True):
            result += values * take(vector, columns)
        extra = self.extra_values * take(vector, rows.extra_columns)
        return result.at[rows.extra_rows].add(
            extra, indices_are_sorted=True, mode="promise_in_bounds"
        )
