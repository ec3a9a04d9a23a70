"""The likelihood of histories of failure times, under a Markovian arrival process."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics import Scaled, arrays_for, loops
from jaxrel._numerics.expm import balanced, tabulate, with_time_derivatives
from jaxrel._tracing import jit
from jaxrel.markov._counting.arrivals import Arrivals

_BLOCK_ENTRIES = 2**18
"""states² × the gaps whose factors are held at once."""
_END_OF_RUN = 2
_FIELDS = "_times", "_lengths", "_counts", "end"


class FailureTimes(Protocol):
    """A `growth.FailureData`, known by its fields, since markov does not import growth."""

    @property
    def grouped(self) -> bool: ...


class Interarrivals(NamedTuple):
    """The failure-free times of all runs, end to end. Padding has a length of 0."""

    lengths: Array
    endings: Array
    """0 for padding, 1 for a failure, 2 for the end of a run."""


def interarrival_times(data: FailureTimes | Sequence[FailureTimes]) -> Interarrivals:
    """From one `growth.FailureData`, a list of them, or a stack."""
    runs = list(data) if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not runs:
        raise ValueError("The list of runs is empty: give at least one growth.FailureData.")
    for run in runs:
        _require_failure_times(run)
    xp = arrays_for(runs)
    return Interarrivals(*map(xp.concatenate, zip(*map(_of_run, runs), strict=True)))


@jit()
def log_likelihood(process: Arrivals, gaps: Interarrivals) -> Array:
    """The logarithm of the product, taken from left to right with a running power of two."""
    size, count = len(process.start), len(gaps.lengths)
    gaps = Interarrivals(*(jnp.asarray(x, process.start.dtype) for x in gaps))
    table = tabulate(process.d0, process.failure_rates, gaps.lengths.max())
    eye = np.eye(size, dtype=process.start.dtype)
    endings = jnp.stack([eye, process.d1, jnp.tile(process.start, (size, 1))], -1)

    def multiply(state: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, exponent = balanced(state, factor[1], 0)
        return (weights[:, None] * factor[0]).sum(0), exponent

    def through(state: Array, block: Interarrivals) -> tuple[Array, Array]:
        masses, exponents, _ = table.at(table.indices(block.lengths))
        last = endings.at[..., block.endings.astype(jnp.int32)].get(mode="clip")
        last = with_time_derivatives(last, table.generator, block.lengths)
        masses = jnp.concatenate([masses, last[:, :, None]], 2).transpose(3, 2, 0, 1)
        exponents = jnp.pad(exponents[:, 0], ((0, 0), (0, 1), (0, 0))).T
        factors = masses.reshape(-1, size, size), exponents.reshape(-1, size)
        state, exponents = loops.scan(multiply, state, factors)
        return state, exponents.sum()

    blocks = -(-count // max(1, _BLOCK_ENTRIES // size**2))
    if blocks == 1:
        state, exponent = through(process.start, gaps)
    else:
        padded = (jnp.pad(x, (0, -count % blocks)).reshape(blocks, -1) for x in gaps)
        state, exponent = loops.scan(jax.checkpoint(through), process.start, Interarrivals(*padded))
    total = state.sum()
    return jnp.where(total == 0, -jnp.inf, Scaled(total, exponent.sum()).log())


def _of_run(run: FailureTimes) -> Interarrivals:
    xp = arrays_for(run)
    times, gaps, counts, end = (xp.asarray(getattr(run, name)) for name in _FIELDS)
    quiet = (end - xp.where(counts > 0, times, 0).max(-1))[..., None]
    lengths = xp.concatenate([xp.where(counts > 0, gaps, 0), quiet], -1)
    endings = xp.concatenate([counts, np.full(quiet.shape, _END_OF_RUN)], -1)
    return Interarrivals(lengths.ravel(), endings.ravel())


def _require_failure_times(run: FailureTimes) -> None:
    if not all(hasattr(run, name) for name in (*_FIELDS, "grouped")):
        raise TypeError(
            f"The likelihood of failure times takes a growth.FailureData or a list of them, not a "
            f"{type(run).__name__}. Build it with FailureData.from_gaps or .from_times, or with "
            "io.read_failures."
        )
    if run.grouped:
        raise ValueError(
            "The likelihood of a Markov model needs the times of failures, and these data are "
            "counts per interval. Give the times, or fit a growth model to the counts."
        )
