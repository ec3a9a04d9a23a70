"""GTH elimination: limiting distributions and mean times of a dense chain, without subtraction.

This is the state reduction of Grassmann, Taksar and Heyman, pivoting on the state with the largest
total rate. That order keeps every multiplier at most 1, and it leaves exactly one state of each
closed class, so a reducible chain needs no separate analysis.

References:
    W. K. Grassmann, M. I. Taksar and D. P. Heyman (1985). Regenerative analysis and steady state
    distributions for Markov chains. Operations Research 33(5), 1107–1116.
    https://doi.org/10.1287/opre.33.5.1107
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics import loops
from jaxrel._numerics.arrays import matmul


class Elimination(NamedTuple):
    """One row for each step; the rows of steps after the last removal are 0."""

    removed: Array  # 1 at the state taken out
    holding: Array  # its mean holding time among the states left
    onward: Array  # where it jumps
    inward: Array  # the time spent in it for each unit of time in the others


def eliminate(rates: Array) -> Elimination:
    """Take out the states of a chain with these off-diagonal `rates`, one by one."""
    size = len(rates)
    off_diagonal = 1 - jnp.eye(size, dtype=rates.dtype)

    def remove_pivot(rates: Array, _: None) -> tuple[Array, Elimination]:
        state = jnp.argmax(lax.stop_gradient(rates).sum(1))
        row, column = rates[state], rates[:, state]
        moves = row.sum() != 0
        holding = moves / jnp.where(moves, row.sum(), 1)
        removed = jax.nn.one_hot(state, size, dtype=rates.dtype) * moves
        onward, left = row * holding, 1 - removed
        rates = (rates + jnp.outer(column, onward)) * left[:, None] * left[None] * off_diagonal
        return rates, Elimination(removed, holding, onward, column * holding)

    return loops.scan(remove_pivot, rates * off_diagonal, length=size)[1]


def _forward_substitute(steps: Elimination, mass: Array) -> tuple[Array, Array]:
    """Where `mass` ends up, and the time that it spends in each state as that is taken out."""

    def move(mass: Array, step: Elimination) -> tuple[Array, Array]:
        here = (mass * step.removed).sum()
        return mass * (1 - step.removed) + here * step.onward, here * step.holding

    return loops.scan(move, mass, steps)


def _back_substitute(steps: Elimination, times: Array, direct: Array) -> Array:
    def restore(times: Array, item: tuple[Elimination, Array]) -> tuple[Array, None]:
        step, own = item
        return times + step.removed * (own + (times * step.inward).sum()), None

    return loops.scan(restore, times, (steps, direct), reverse=True)[0]


def _cycle_times(steps: Elimination) -> Array:
    """The time in a state and in those taken out behind it, for each unit of time in it."""

    def gather(times: Array, step: Elimination) -> tuple[Array, None]:
        return times + step.inward * (times * step.removed).sum(), None

    return loops.scan(gather, jnp.ones_like(steps.holding), steps)[0]


def limiting_distribution(steps: Elimination, start: Array) -> Array:
    """The limiting distribution, lim start · exp(tQ). It is linear in `start`."""
    ends, _ = _forward_substitute(steps, start)
    return _back_substitute(steps, ends / _cycle_times(steps), jnp.zeros_like(start))


def occupancy(steps: Elimination, start: Array) -> tuple[Array, Array]:
    """The mean time in each state until one that was not taken out is hit, and which one."""
    ends, direct = _forward_substitute(steps, start)
    return _back_substitute(steps, jnp.zeros_like(start), direct), ends


def deviation(steps: Elimination, start: Array) -> Array:
    """start × the deviation matrix: ∫ (start · exp(tQ) − its limit) dt, over all time."""
    times, _ = occupancy(steps, start - limiting_distribution(steps, start))
    return times - limiting_distribution(steps, times)


def slowest_time(steps: Elimination) -> Array:
    """A bound on the mean time, from any state, to hit one that was not taken out."""
    return (steps.holding * (steps.removed * _cycle_times(steps)[None]).sum(1)).sum()


def with_sink(rates: Array, exits: Array) -> Array:
    """The chain with one more, absorbing state, entered at the rates `exits`."""
    return jnp.pad(jnp.concatenate([rates, exits[:, None]], 1), ((0, 1), (0, 0)))


def mean_time_to_absorption(rates: Array, exits: Array, start: Array) -> Array:
    """The mean time to leave at the rates `exits`; ∞ if that may never happen."""
    times, ends = occupancy(eliminate(with_sink(rates, exits)), jnp.pad(start, (0, 1)))
    return jnp.where(ends[:-1].sum() > 0, jnp.inf, times.sum())


def reachable(rates: Array) -> Array:
    """The transitive closure: whether a path, maybe empty, leads from each state to each other."""
    size = len(rates)
    paths = (rates > 0) | jnp.eye(size, dtype=bool)

    def double(_: int, paths: Array) -> Array:
        weights = paths.astype(jnp.float32)
        return matmul(weights, weights) > 0

    return loops.fori_loop(0, max(size - 2, 0).bit_length(), double, paths)
