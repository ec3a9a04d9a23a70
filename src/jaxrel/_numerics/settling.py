"""Where a large, maybe reducible, chain settles, and how long that takes.

A system that is left only rarely is ill-conditioned. So the most visited state of each class,
its hub, is taken out, and the paths from hub to hub are summed without subtraction.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxrel._numerics.hitting import Region, resolution
from jaxrel._numerics.sparse import Frozen, Matrix, Pattern, Rows


class Classes(Frozen):
    """The closed class of each state, numbered from 0; transient states get the next number."""

    def __init__(self, pattern: Pattern, active: np.ndarray) -> None:
        sources, targets = pattern.sources[active], pattern.targets[active]
        shape = (pattern.size, pattern.size)
        graph = sparse.csr_array((np.ones(len(sources), bool), (sources, targets)), shape=shape)
        count, component = csgraph.connected_components(graph, connection="strong")
        closed = np.ones(count, bool)
        closed[component[sources][component[sources] != component[targets]]] = False
        self.closed = int(closed.sum())
        super().__init__(np.where(closed, np.cumsum(closed) - 1, self.closed)[component])
        self.number = self.arrays[0]


def _spread(rows: Rows, rates: Array, states: Array) -> Array:
    """`states`, and all that are linked to them along `rows` by positive rates."""
    moves = Matrix.of(rows, (rates > 0).astype(jnp.float32), jnp.float32(1))

    def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return moves.times(state[0].astype(jnp.float32)) > 0, state[0]

    first = (states, jnp.zeros_like(states))
    return lax.while_loop(lambda state: (state[0] != state[1]).any(), grow, first)[0]


def may_miss(pattern: Pattern, rates: Array, start: Array, goal: Array) -> Array:
    """Whether the chain can enter a state from which no path leads to `goal`."""
    stranded = ~_spread(pattern.outgoing, rates, goal)
    return (_spread(pattern.incoming, rates, (start > 0) & stranded.any()) & stranded).any()


def _hubs(pattern: Pattern, rates: Array, number: Array, count: int, among: Array) -> Array:
    popularity = jnp.nan_to_num(Region(pattern, rates, among).popularity())
    most = jax.ops.segment_max(popularity, number, count)[number]
    states = jnp.arange(pattern.size)
    first = jax.ops.segment_min(jnp.where(popularity == most, states, pattern.size), number, count)
    return among & (states == first[number])


def _checked(region: Region) -> Array:
    return jnp.where(region.is_well_conditioned(), 1, jnp.nan)


def transient_times(
    pattern: Pattern, classes: Classes, rates: Array, start: Array
) -> tuple[Array, Array]:
    """The mean time in each transient state, and the probability of entering a closed class
    through each of its states."""
    transient = lax.optimization_barrier(jnp.asarray(classes.number == classes.closed))
    hub = _hubs(pattern, rates, jnp.zeros(pattern.size, jnp.int32), 1, transient)
    region = Region(pattern, rates, transient & ~hub)
    unit = hub.astype(rates.dtype)

    def journey(entering: Array) -> tuple[Array, Array]:
        times = region.occupancy(entering)
        return times, entering + pattern.inflow(rates, times)

    journeys = lax.map(journey, jnp.stack([start, pattern.inflow(rates, unit)]))
    (first_times, tour_times), (first_ends, tour_ends) = journeys
    escape = jnp.where(transient, 0, tour_ends).sum()
    at_hub = (first_ends * unit).sum() / jnp.where(hub.any(), escape, 1)
    times = first_times + at_hub * (tour_times + unit)
    ends = jnp.where(transient, 0, first_ends + at_hub * tour_ends)
    resolved = escape > (tour_ends.max() + pattern.row_sums(rates) @ unit) * resolution(unit.dtype)
    valid = _checked(region) * jnp.where(resolved | ~hub.any(), 1, jnp.nan)
    return times * valid, ends * valid


def long_run(pattern: Pattern, classes: Classes, rates: Array, start: Array) -> Array:
    """lim start · exp(tQ); NaN if a solve did not converge."""
    number, count = lax.optimization_barrier(jnp.asarray(classes.number)), classes.closed + 1
    recurrent = number < classes.closed
    shares = recurrent.astype(rates.dtype)
    if (classes.number < classes.closed).sum() > classes.closed:
        hubs = _hubs(pattern, rates, number, count, recurrent)
        region = Region(pattern, rates, recurrent & ~hubs)
        unit = hubs.astype(rates.dtype)
        times = unit + region.occupancy(pattern.inflow(rates, unit)) * _checked(region)
        totals = jax.ops.segment_sum(times, number, count)[number]
        times = jnp.where(times < 0, 0, times)  # noise, far below what the solver resolves
        shares = times / jnp.where(recurrent, totals, 1)
    if classes.closed == 1:
        if classes.number.any():
            # A traced rate of 0 can close a class that the pattern leaves open.
            stuck = may_miss(pattern, rates, start, recurrent | (rates > 0).all())
            shares = shares * jnp.where(stuck, jnp.nan, 1)
        return shares * start.sum()
    _, ends = transient_times(pattern, classes, rates, start)
    return shares * jax.ops.segment_sum(ends, number, count)[number]
