"""Fits to resampled data, a batch at a time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import Estimate, estimate
from jaxrel.fitting._status import Status
from jaxrel.fitting._uncertainty import Measure, measured

_BATCH_ENTRIES = 2**17
"""A batch holds about this many numbers of data, so that it stays in the processor's cache."""


@jax.jit(static_argnums=(4, 5))
def refit(
    problem: Problem, data: Any, values: Any, key: Array, replicates: int, optimizer: Any
) -> Estimate:
    model = problem.model(values)
    if not hasattr(model, "resample"):
        raise TypeError(
            f"The bootstrap needs {type(model).__name__} to define resample(key, data)."
        )
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(data))
    batch = max(1, min(replicates, _BATCH_ENTRIES // entries))
    keys = jax.random.split(key, (-(-replicates // batch), batch))
    fits = lax.map(jax.vmap(lambda k: estimate(problem, model.resample(k, data), optimizer)), keys)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:replicates], fits)


@jax.jit(static_argnums=2)
def percentile_limits(
    problem: Problem, fits: Estimate, measure: Measure | None, level: Array
) -> Array:
    """Shape (2, quantities). NaN if the fits that failed could by themselves fill a tail."""

    def quantities(values: Any) -> Array:
        if measure is None:
            return jnp.concatenate([jnp.ravel(v) for v in problem.free(values).values()])
        return measured(problem, values, measure).ravel()

    # A replicate without a maximum stays, at its limit: dropping it would hide the long tail.
    draws = lax.map(quantities, fits.values)
    valid = (fits.status <= Status.NO_MAXIMUM)[:, None] & ~jnp.isnan(draws)
    ordered = jnp.sort(jnp.where(valid, draws, jnp.inf), axis=0)
    count, tail = valid.sum(axis=0), (1 - level) / 2
    rank = jnp.maximum(jnp.floor((count + 1) * tail + 1e-9).astype(int), 1)
    limits = jnp.take_along_axis(ordered, jnp.stack([rank - 1, count - rank]), axis=0)
    return jnp.where((len(draws) - count > tail * len(draws))[None, :], jnp.nan, limits)
