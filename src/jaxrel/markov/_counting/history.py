"""The likelihood of histories of failure times, under a Markovian arrival process."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import Scaled, arrays_for
from jaxrel._numerics.expm import balanced, nudged, tabulate
from jaxrel.markov._counting.arrivals import Arrivals

_BLOCK_ENTRIES = 2**18
"""states² × the stretches whose factors are held at once."""
_END_OF_RUN = 2


class Stretches(NamedTuple):
    """The failure-free stretches of all runs, end to end. Padding has a length of 0."""

    lengths: Any
    endings: Any
    """0 for padding, 1 for a failure, 2 for the end of a run."""


def stretches_of(data: Any) -> Stretches:
    """From one `growth.FailureData`, a list of them, or a stack."""
    runs = list(data) if isinstance(data, list | tuple) else [data]
    if not runs:
        raise ValueError("The list of runs is empty: give at least one growth.FailureData.")
    for run in runs:
        _require_failure_times(run)
    xp = arrays_for(runs)
    return Stretches(*map(xp.concatenate, zip(*map(_of_run, runs), strict=True)))


@jax.jit
def log_likelihood(process: Arrivals, stretches: Stretches) -> Array:
    """The logarithm of the product, taken from left to right with a running power of two."""
    size, count = len(process.start), len(stretches.lengths)
    stretches = Stretches(*(jnp.asarray(x, process.start.dtype) for x in stretches))
    table = tabulate(process.silent, process.failure_rates, stretches.lengths.max())
    eye = np.eye(size, dtype=process.start.dtype)
    endings = jnp.stack([eye, process.counted, jnp.tile(process.start, (size, 1))], -1)

    def multiply(state: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, exponent = balanced(state, factor[1], 0)
        return (weights[:, None] * factor[0]).sum(0), exponent

    def through(state: Array, block: Stretches) -> tuple[Array, Array]:
        masses, exponents, _ = table.at(table.indices(block.lengths))
        last = endings.at[..., block.endings.astype(jnp.int32)].get(mode="clip")
        last = nudged(last, table.generator, block.lengths)
        masses = jnp.concatenate([masses, last[:, :, None]], 2).transpose(3, 2, 0, 1)
        exponents = jnp.pad(exponents[:, 0], ((0, 0), (0, 1), (0, 0))).T
        factors = masses.reshape(-1, size, size), exponents.reshape(-1, size)
        state, exponents = lax.scan(multiply, state, factors)
        return state, exponents.sum()

    blocks = -(-count // max(1, _BLOCK_ENTRIES // size**2))
    if blocks == 1:
        state, exponent = through(process.start, stretches)
    else:
        padded = (jnp.pad(x, (0, -count % blocks)).reshape(blocks, -1) for x in stretches)
        state, exponent = lax.scan(jax.checkpoint(through), process.start, Stretches(*padded))
    total = state.sum()
    return jnp.where(total == 0, -jnp.inf, Scaled(total, exponent.sum()).log())


def _of_run(run: Any) -> Stretches:
    xp = arrays_for(run)
    gaps, counts = xp.asarray(run._lengths), xp.asarray(run._counts)
    last = xp.where(counts > 0, xp.asarray(run._times), 0).max(-1)
    quiet = (xp.asarray(run.end) - last)[..., None]
    lengths = xp.concatenate([xp.where(counts > 0, gaps, 0), quiet], -1)
    endings = xp.concatenate([counts, np.full(quiet.shape, _END_OF_RUN)], -1)
    return Stretches(lengths.ravel(), endings.ravel())


def _require_failure_times(run: Any) -> None:
    # By its attributes, since markov and growth do not import one another.
    if not all(hasattr(run, name) for name in ("_times", "_lengths", "_counts", "grouped")):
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
