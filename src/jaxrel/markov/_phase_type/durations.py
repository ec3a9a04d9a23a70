"""A phase-type law as plain arrays: its hazard, and the likelihood of observed durations."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import Scaled, expm
from jaxrel._numerics.expm import log_survival, tabulate
from jaxrel.lifetimes import LifetimeData
from jaxrel.markov._base import require_small


class Phases(NamedTuple):
    rates: Array  # (n, n), with a diagonal of 0
    exits: Array  # (n,)
    start: Array  # (n,)

    def is_beyond(self, t: Array) -> Array:
        """Whether a time is too late for floats to count the jumps before it."""
        fastest = (self.rates.sum(1) + self.exits).max()
        return t * fastest > np.finfo(t.dtype).max * np.finfo(t.dtype).eps


def cumulative_hazard(phases: Phases, t: Array) -> Array:
    beyond = phases.is_beyond(t)
    return jnp.where(beyond, jnp.inf, 0 - log_survival(*phases, jnp.where(beyond, 0, t)))


def hazard(phases: Phases, t: Array) -> Array:
    beyond = phases.is_beyond(t)
    rates = expm.hazard(*phases, jnp.where(beyond, 0, t))
    limit = lax.cond(beyond.any(), expm.decay_rate, lambda *_: phases.exits[0], *phases)
    return jnp.where(beyond, limit, rates)


def log_likelihood(phases: Phases, data: LifetimeData) -> Array:
    """A unit lasts until some time, and then ends at once, at any time, or within a span."""
    require_small(len(phases.exits))
    groups = data._groups()
    ends = [group.times.reshape(len(group.counts), -1) for group in groups]
    table = tabulate(phases.rates, phases.exits, jnp.stack([x.max() for x in ends]).max())
    rows = table.rows(phases.start, jnp.concatenate([x[:, 0] for x in ends]))

    def ending(group: object, times: Array) -> Array:
        if group is data._intervals:
            return table.leaked(times[:, 1] - times[:, 0])
        column = phases.exits if group is data._failures else jnp.ones_like(phases.exits)
        return jnp.tile(column[:, None], (1, len(times)))

    masses = (rows.mantissa * jnp.concatenate(list(map(ending, groups, ends)), 1)).sum(0)
    counts = jnp.concatenate([group.counts for group in groups])
    return jnp.sum(counts * Scaled(jnp.where(counts == 0, 1, masses), rows.exponent).log())
