"""Readouts: what a kernel returns of the row start · exp(t·G).

Each takes an array (terms, times, states + 1, batch) to one (times, results, batch). Reading inside
a kernel keeps a scalar result scalar, whose gradient takes a single pass.
"""

import dataclasses
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.kernel import Arrays, Shapes

# As _core/readout.h numbers them.
_COUNTS, _MEAN, _INDICATOR, _ENTRIES, _VARIANCE = range(5)
_RELATIONS = "<=", ">", "=="


class Readout(Protocol):
    """A hashable function of a row, and of inputs of its own."""

    @property
    def size(self) -> int:
        """The number of results for each time."""

    @property
    def shapes(self) -> Shapes:
        """The shapes of its own inputs."""

    @property
    def options(self) -> tuple[int, ...]:
        """Its description for the compiled core."""

    def __call__(self, row: Array, inputs: Arrays) -> Array: ...


def share(part: Array, rest: Array) -> Array:
    """part / (part + rest). Near 1 it is taken from `rest`, and so is its derivative."""
    total = part + rest
    return arrays_for(total).where(part > rest, 1 - rest / total, part / total)


@dataclasses.dataclass(frozen=True)
class CountProbabilities:
    """P(count `relation` c) for each relation ("<=", ">" or "==") and each c of `counts`."""

    relations: tuple[str, ...]
    counts: tuple[int, ...]
    shapes = ()

    @property
    def size(self) -> int:
        return len(self.relations) * len(self.counts)

    @property
    def options(self) -> tuple[int, ...]:
        relations = map(_RELATIONS.index, self.relations)
        return _COUNTS, len(self.relations), *relations, len(self.counts), *self.counts

    def __call__(self, row: Array, inputs: Arrays) -> Array:
        return self.from_masses(row[..., :-1, :].sum(2), row[..., -1, :], axis=1)

    def from_masses(self, masses: Array, tails: Array, axis: int) -> Array:
        """From P(count = c) and P(count > c) along the first axis, to results along `axis`."""
        xp = arrays_for(masses, tails)
        if len(self.counts) == 1:
            (count,) = self.counts
            fewer = masses[:count].sum(0, keepdims=True)
            exactly, more = masses[count : count + 1], tails[count : count + 1]
        else:
            counts = np.array(self.counts)
            fewer = xp.cumsum(xp.concatenate([xp.zeros_like(masses[:1]), masses]), 0)[counts]
            exactly, more = masses[counts], tails[counts]
        splits = {
            "<=": (fewer + exactly, more),
            ">": (more, fewer + exactly),
            "==": (exactly, fewer + more),
        }
        shares = [share(*splits[relation]) for relation in self.relations]
        return xp.moveaxis(xp.concatenate(shares), 0, axis)


@dataclasses.dataclass(frozen=True)
class Mean:
    """The mean of a weight over the states. As an `indicator`, the weight is 0 or 1."""

    states: int
    indicator: bool = False
    size = 1

    @property
    def shapes(self) -> Shapes:
        return ((1, self.states),)

    @property
    def options(self) -> tuple[int, ...]:
        return (_INDICATOR if self.indicator else _MEAN,)

    def __call__(self, row: Array, inputs: Arrays) -> Array:
        (weights,), masses = inputs, row[0, ..., :-1, :]
        part = (masses * weights).sum(1, keepdims=True)
        if self.indicator:
            return share(part, (masses * (1 - weights)).sum(1, keepdims=True))
        return part


@dataclasses.dataclass(frozen=True)
class Entries:
    """The entries from `first` up to `stop`, with the terms side by side."""

    first: int
    stop: int
    shapes = ()

    @property
    def size(self) -> int:
        return self.stop - self.first

    @property
    def options(self) -> tuple[int, ...]:
        return _ENTRIES, self.first, self.size

    def __call__(self, row: Array, inputs: Arrays) -> Array:
        _, times, _, batch = row.shape
        return row.swapaxes(0, 1).reshape(times, -1, batch)[:, self.first : self.stop]


class _Variance:
    """The variance, when the terms expand a moment generating function."""

    size = 1
    shapes = ()
    options = (_VARIANCE,)

    def __call__(self, row: Array, inputs: Arrays) -> Array:
        moments = row[..., :-1, :].sum(2, keepdims=True)
        variance = 2 * moments[2] - moments[1] ** 2
        return variance - lax.stop_gradient(jnp.minimum(variance, 0))  # rounding, if it is certain


VARIANCE = _Variance()
