"""GTH elimination: limiting distributions and mean times of a dense chain, without subtraction.

This is the state reduction of Grassmann, Taksar and Heyman, pivoting on the state with the largest
total rate. That order keeps every multiplier at most 1, and it leaves exactly one state of each
closed class, so a reducible chain needs no separate analysis.

The rate of a long, unlikely path may underflow. What is lost is carried beside the rates, in units
of the least normal number, `tiny`. A result is NaN if it rests on a state where that matters.

References:
    W. K. Grassmann, M. I. Taksar and D. P. Heyman (1985). Regenerative analysis and steady state
    distributions for Markov chains. Operations Research 33(5), 1107–1116.
    https://doi.org/10.1287/opre.33.5.1107
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics import loops
from jaxrel._numerics.arrays import matmul

_ROUNDINGS = 1024  # by which underflow may change a probability
_Carry: TypeAlias = tuple[Array, Array, Array, Array]


class Elimination(NamedTuple):
    """One row for each step; the rows of steps after the last removal are 0."""

    removed: Array  # 1 at the state taken out
    holding: Array  # its mean holding time among the states left
    onward: Array  # where it jumps
    inward: Array  # the time spent in it for each unit of time in the others
    # These two have an entry for each state, not for each step.
    doubtful: Array  # whether underflow has changed where it leads
    lost_exits: Array  # the total rate, in units of `tiny`, of one that only seems absorbing


def eliminate(rates: Array) -> Elimination:
    """Take out the states of a chain with these off-diagonal `rates`, one by one."""
    size, limits = len(rates), jnp.finfo(rates.dtype)
    off_diagonal = 1 - jnp.eye(size, dtype=rates.dtype)
    tolerance = _ROUNDINGS * float(limits.eps) / float(limits.tiny)

    def remove_pivot(carry: _Carry, _: None) -> tuple[_Carry, tuple[Array, Array, Array, Array]]:
        rates, lost, left, doubtful = carry
        state = jnp.argmax(lax.stop_gradient(rates).sum(1))
        row, column = rates[state], rates[:, state]
        moves = row.sum() != 0
        total = jnp.where(moves, row.sum(), 1)
        # Divide by a number near 1: the derivative of 1/total has total², which may underflow.
        scale = lax.stop_gradient(moves / total)
        unit = jnp.where(moves, total * scale, 1)
        holding, onward, inward = scale / unit, row * scale / unit, column * scale / unit
        removed = jax.nn.one_hot(state, size, dtype=rates.dtype) * moves
        kept = 1 - removed
        rates = (rates + jnp.outer(column, onward)) * kept[:, None] * kept[None] * off_diagonal
        left &= kept > 0
        lost_column, lost_row = (jnp.where(left, x, 0) for x in (lost[:, state], lost[state]))
        # What is lost matters once it is not small beside the pivot's total rate.
        doubtful |= (lost_column + removed * lost_row.sum()) * scale > tolerance
        lost = _with_underflow(
            *lax.stop_gradient((lost, column, row, lost_column, lost_row, scale))
        )
        return (rates, lost, left, doubtful), (removed, holding, onward, inward)

    every = jnp.ones(size, bool)
    first = rates * off_diagonal, jnp.zeros_like(off_diagonal), every, ~every
    (_, lost, left, doubtful), steps = loops.scan(remove_pivot, first, length=size)
    exits = jnp.where(left[:, None] & left[None] & (off_diagonal > 0), lost, 0).sum(1)
    return Elimination(*steps, doubtful | (exits > 0), exits)


def _with_underflow(
    lost: Array, column: Array, row: Array, lost_column: Array, lost_row: Array, holding: Array
) -> Array:
    """Add what underflow takes from the rates of the paths through a pivot."""
    tiny, onward = float(jnp.finfo(row.dtype).tiny), row * holding

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        missing = lost_row + jnp.where(onward < tiny, jnp.minimum(row, 1) / tiny, 0)
        lost_onward = jnp.minimum(missing * holding, 1 / tiny)
        inherited = jnp.outer(lost_column, onward) + jnp.outer(column, lost_onward)
        paths = (column + lost_column > 0)[:, None] & (row + lost_row > 0)[None]
        # Never 0, so that a path stays known however unlikely it is.
        own = jnp.maximum(jnp.outer(jnp.minimum(column, 1) / tiny, onward), tiny)
        own = jnp.where(paths & (jnp.outer(column, onward) < tiny), own, 0)
        return jnp.zeros_like(carry[0]), jnp.minimum(carry[1] + inherited + own, 1 / tiny)

    least = jnp.where(column > 0, column, 1).min() * jnp.where(row > 0, onward, 1).min()
    needed = (holding > 0) & ((least < tiny) | (lost_column + lost_row > 0).any())
    # A loop of one turn or none: unlike a branch, it does not copy the matrix when it is idle.
    return loops.while_loop(jnp, lambda carry: carry[0], add, (needed, lost))[1]


def _nan_if_spoilt(steps: Elimination, visited: Array) -> Array:
    """A factor: NaN if underflow has spoilt a state that is `visited`, and otherwise 1."""
    return jnp.where((steps.doubtful & visited).any(), jnp.nan, 1).astype(steps.holding.dtype)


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
    ends, direct = _forward_substitute(steps, start)
    shares = _back_substitute(steps, ends / _cycle_times(steps), jnp.zeros_like(start))
    passed = ((direct != 0)[:, None] & (steps.removed > 0)).any(0)
    return shares * _nan_if_spoilt(steps, passed | (shares != 0))


def occupancy(steps: Elimination, start: Array) -> tuple[Array, Array]:
    """The mean time in each state until one that was not taken out is hit, and which one.

    Where underflow spoils them they are NaN, but for a time that is sure to overflow, which is ∞.
    """
    ends, direct = _forward_substitute(steps, start)
    times = _back_substitute(steps, jnp.zeros_like(start), direct)
    factor = _nan_if_spoilt(steps, (times != 0) | (ends != 0))
    # The time is at least ends / (lost_exits · tiny), and the largest number is 4 / tiny.
    overflows = (steps.lost_exits > 0) & (ends > 4 * steps.lost_exits)
    return jnp.where(overflows, jnp.inf, times * factor), ends * factor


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
    return jnp.where((ends[:-1].sum() > 0) | (times == jnp.inf).any(), jnp.inf, times.sum())


def reachable(rates: Array) -> Array:
    """The transitive closure: whether a path, maybe empty, leads from each state to each other."""
    size = len(rates)
    paths = (rates > 0) | jnp.eye(size, dtype=bool)

    def double(_: int, paths: Array) -> Array:
        weights = paths.astype(jnp.float32)
        return matmul(weights, weights) > 0

    return loops.fori_loop(0, max(size - 2, 0).bit_length(), double, paths)
