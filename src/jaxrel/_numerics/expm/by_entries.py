"""A dense kernel on a sparse generator, whose full matrix is built for one chunk at a time."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.kernel import WIDE_BYTES, Arrays, InCore, Kernel, Shapes, in_chunks
from jaxrel._numerics.sparse import Pattern


@dataclasses.dataclass(frozen=True)
class ByEntries:
    """`kernel`, with the entries of `pattern` in place of its first input."""

    kernel: Kernel
    pattern: Pattern

    @property
    def _size(self) -> int:
        return self.pattern.size**2

    @property
    def _places(self) -> np.ndarray:
        rows, columns = self.pattern.sources, self.pattern.targets
        return np.where(rows == columns, self._size, rows * self.pattern.size + columns)

    def _matrix(self, entries: Array) -> Array:
        """From the shape (entries, batch) to (states², batch)."""
        empty = jnp.zeros((self._size, entries.shape[1]), entries.dtype)
        return empty.at[self._places].add(entries, mode="drop")

    def _entries(self, matrix: Array) -> Array:
        """The transpose of `_matrix`."""
        return matrix.at[self._places].get(mode="fill", fill_value=0)

    @property
    def shapes(self) -> Shapes:
        return (len(self.pattern.sources), 1), *self.kernel.shapes[1:]

    @property
    def outputs(self) -> int:
        return self.kernel.outputs

    def for_accelerator(self) -> Self:
        return dataclasses.replace(self, kernel=self.kernel.for_accelerator())

    def footprint(self, gradient: bool) -> tuple[int, int]:
        return self.kernel.footprint(gradient)

    @property
    def in_core(self) -> InCore | None:
        form = self.kernel.in_core
        return form and form._replace(around=self._around_core)

    def _around_core(self, solve: Callable[[Array], Array], points: Array, gradient: bool) -> Array:
        def solve_chunk(points: Array) -> Array:
            entries, rest = jnp.split(points, [self.shapes[0][0]], 1)
            result = solve(jnp.concatenate([self._matrix(entries.T).T, rest], 1))
            if not gradient:
                return result
            slopes, rest = jnp.split(result, [self._size], 1)
            return jnp.concatenate([self._entries(slopes.T).T, rest], 1)

        width = points.shape[1] if gradient else self.outputs
        return in_chunks(solve_chunk, (points,), width, WIDE_BYTES // self._size)

    def _filled(self, inputs: Arrays) -> Arrays:
        return self._matrix(inputs[0][:, 0]).reshape(*self.kernel.shapes[0], -1), *inputs[1:]

    def value(self, inputs: Arrays) -> Array:
        return self.kernel.value(self._filled(inputs))

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        value, (slopes, *others) = self.kernel.pullback(self._filled(inputs), cotangent)
        return value, (self._entries(slopes.reshape(self._size, -1))[:, None], *others)
