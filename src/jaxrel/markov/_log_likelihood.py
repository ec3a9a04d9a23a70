"""The likelihood of an execution log under a structural model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csgraph

from jaxrel._checks import poisoned
from jaxrel._numerics.elimination import with_sink
from jaxrel.markov._engine import DENSE
from jaxrel.markov._log_statistics import Recoveries, Statistics
from jaxrel.markov._matrices import off_diagonal
from jaxrel.markov._occupation import Generator
from jaxrel.markov._operational import Matrices


def phases_of(entry: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """For each component a row of the phases that its recovery can visit, filled up with −1."""
    if recovery.any():
        entry = entry @ np.isfinite(csgraph.shortest_path(recovery, unweighted=True))
    order = np.argsort(~entry, axis=1, kind="stable")[:, : entry.sum(1).max()]
    return np.where(np.take_along_axis(entry, order, 1), order, -1)


@jax.jit
def log_likelihood(model: Matrices, seen: Statistics, places: Array, phases: Array) -> Array:
    """`places` holds the position in the model of each component of the log."""
    ok = model.is_valid()
    model = jax.tree.map(lambda field: poisoned(field, ok), model)
    transfers, pairs = off_diagonal(model.transfers), jnp.ix_(places, places)
    leaving = transfers.sum(1) + model.primary + model.secondary
    unbroken = seen.transfers - seen.primary_on_transfer
    return (
        _seen(seen.start, model.start[places])
        + _seen(seen.transfers, transfers[pairs])
        + _seen(seen.primary, model.primary[places])
        + _seen(seen.secondary, model.secondary[places])
        + _trials(seen.primary_on_transfer, seen.transfers, model.primary_on_transfer[pairs])
        + _trials(seen.secondary_on_transfer, unbroken, model.secondary_on_transfer[pairs])
        + _recoveries(model, seen.recoveries, places, phases)
        - seen.running @ leaving[places]
    )


def _seen(counts: Any, values: Array) -> Array:
    """Σ count · log value. A count of 0 adds nothing, to the gradient either."""
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, values, 1)))


def _trials(failed: Any, tried: Any, chances: Array) -> Array:
    passed = tried - failed
    return _seen(failed, chances) + jnp.sum(passed * jnp.log1p(-jnp.where(passed > 0, chances, 0)))


def _recoveries(model: Matrices, seen: Recoveries, places: Array, phases: Array) -> Array:
    """The density of each recovery, or the probability that it outlasts its run."""
    component, target, finished = places[seen.component], places[seen.target], seen.target >= 0
    telling = seen.present & (finished | (seen.duration > 0))
    restart = model.restart[component, target]
    instant = telling & finished & (seen.duration == 0) & (restart > 0)
    delayed, total = telling & ~instant, _seen(instant, restart)
    if not phases.shape[1]:
        return total + jnp.where(delayed.any(), -jnp.inf, 0)
    own = phases[component]
    entry = jnp.where(own >= 0, model.recovery_entry[component[:, None], own], 0)
    endings = jnp.where(finished[:, None], model.resume[own, target[:, None]], 1)
    exits = model.resume.sum(1)[own]
    if phases.shape[1] == 1:
        waiting = (delayed * seen.duration) @ exits[:, 0]
        return total + _seen(delayed, (entry * endings)[:, 0]) - waiting
    between = off_diagonal(model.recovery)[own[:, :, None], own[:, None, :]]
    between = jnp.where((own >= 0)[:, None, :], between, 0)
    densities = jax.vmap(_weighted_phases)(entry, between, exits, endings, seen.duration)
    return total + _seen(delayed, densities)


def _weighted_phases(entry: Array, between: Array, exits: Array, weights: Array, t: Any) -> Array:
    """entry · exp(tR) · weights, from a chain with one more state for the end."""
    rates = with_sink(between, exits)
    unused: Any = None  # by the dense route
    chain = Generator(lambda: rates, unused, unused, jnp.pad(entry, (0, 1)), DENSE)
    return chain.mean(jnp.pad(weights, (0, 1)), t, True)
