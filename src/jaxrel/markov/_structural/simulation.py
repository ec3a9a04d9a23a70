"""Discrete-event simulation of the operational model.

It reads the model's fields and none of the solver's matrices, so that each checks the other.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._checks import is_one, is_probability, is_rate
from jaxrel._numerics import capacity_for, padded
from jaxrel._precision import require_float64
from jaxrel._types import AnyArray, PyTree
from jaxrel.markov._base import all_true, off_diagonal, require_single
from jaxrel.markov._logs import Event, ExecutionLog, Rows
from jaxrel.markov._structural.components import ComponentModel
from jaxrel.markov._structural.operational import Matrices

MAX_STEPS = 20_000_000
_SILENT = -1
_LANES = 16
_BLOCK = 2**16
"""The steps of one compiled call, over all lanes: runs that are played side by side."""

_Pair = tuple[Array, Array]


class _Moves(NamedTuple):
    """What can happen in each state: first the start of a run, then each component running, each
    component having just failed, and each phase of recovery. Move 0 ends a run."""

    mean_wait: AnyArray  # by state
    first: AnyArray  # by state, its first move
    last: AnyArray
    threshold: AnyArray  # by move, its probability added to those before it in its state
    target: AnyArray  # by move, the next state


def simulate(model: ComponentModel, key: Array, end: object, runs: int) -> ExecutionLog:
    require_float64("Simulation")
    if _checks.is_traced(model, key, end):
        raise TypeError(
            "A simulated log has a random length, so simulate cannot be traced. "
            "For many runs at once, pass runs=."
        )
    if not hasattr(key, "dtype") or isinstance(key, np.generic):
        raise TypeError(f"simulate takes a random key first, as jax.random.key(0), not {key!r}.")
    length = _checks.checked(end, "end", _checks.is_positive, "it must be finite and above 0.")
    _checks.require_shape(length, (), "end", "one time")
    if operator.index(runs) < 1:
        raise ValueError(f"runs is {runs}: it must be at least 1.")
    require_single(model)
    runs, components = int(runs), model.components
    if 2 * runs > MAX_STEPS:
        raise _too_long(2 * runs)
    moves, events, named = _rules(model._matrices(lambda field: np.asarray(field, np.float64)))
    move, time = _play(moves, key, float(length), runs)
    shown = events[move] != _SILENT
    move, time = move[shown], time[shown]
    event, component = events[move], named[move]
    ends = event == Event.END
    seen = np.bincount(component[~ends], minlength=len(components)) > 0
    rows = Rows(
        run=np.cumsum(ends) - ends,
        time=time,
        component=(np.cumsum(seen, dtype=np.int32) - 1)[component],
        event=event,
        runs=np.arange(runs),
        components=tuple(name for name, kept in zip(components, seen, strict=True) if kept),
    )
    rows = rows._replace(component=np.where(ends, rows.actors(), rows.component))
    return ExecutionLog._from_rows(rows)


def _rules(model: Matrices) -> tuple[_Moves, np.ndarray, np.ndarray]:
    """The moves, and the event and the component that each writes to the log."""
    transfers, recovery = off_diagonal(model.transfers), off_diagonal(model.recovery)
    model = model._replace(transfers=transfers, recovery=recovery)
    _require_valid(model)
    size = len(model.start)
    running, failed, phase = 1, 1 + size, 1 + 2 * size
    through = transfers * (1 - model.primary_on_transfer)
    # From which states, at what rates or odds, to which states, and what the log shows.
    rules: list[tuple[int, AnyArray, int, int]] = [
        (0, model.start[None, :], running, Event.ENTER),
        (running, through * (1 - model.secondary_on_transfer), running, Event.ENTER),
        (running, through * model.secondary_on_transfer, running, Event.SECONDARY_ON_TRANSFER),
        (running, transfers * model.primary_on_transfer, failed, Event.PRIMARY_ON_TRANSFER),
        (running, np.diag(model.primary), failed, Event.PRIMARY),
        (running, np.diag(model.secondary), running, Event.SECONDARY),
        (failed, model.restart, running, Event.RESUME),
        (failed, model.recovery_entry, phase, _SILENT),
        (phase, recovery, phase, _SILENT),
        (phase, model.resume, running, Event.RESUME),
    ]
    parts: list[PyTree] = [([-1], [1.0], [0], [Event.END], [0])]
    for origin, rates, destination, shown in rules:
        i, j = np.nonzero(rates)
        reached = i if destination == failed else j  # It is the source that fails on a transfer.
        parts.append((origin + i, rates[i, j], destination + reached, np.full(len(i), shown), j))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    # With the rarest moves first, rounding in the running sums cannot swallow them.
    order = np.lexsort((columns[1], columns[0]))
    source, weight, target, event, component = (column[order] for column in columns)
    states = phase + len(recovery)
    bounds = np.searchsorted(source, np.arange(states + 1))
    sums = np.concatenate([part.cumsum() for part in np.split(weight, bounds[:-1])])
    totals = np.bincount(source[1:], weight[1:], states)
    with np.errstate(divide="ignore", over="ignore"):
        mean_wait = 1 / totals
    mean_wait[0] = mean_wait[failed:phase] = 0
    threshold = sums / np.r_[1, totals[source[1:]]]
    columns = [mean_wait, bounds[:-1], bounds[1:] - 1, threshold, target]
    moves = _Moves(*(padded(column, capacity_for(len(column)), 0) for column in columns))
    return moves, event.astype(np.int8), component


def _require_valid(model: Matrices) -> None:
    """A model that was rebuilt as a pytree has skipped its checks."""
    chances = model.primary_on_transfer, model.secondary_on_transfer
    routed = is_one(model.routed()) | (model.primary_rates() == 0)
    ranges = *map(is_rate, model), *map(is_probability, chances)
    if not all_true(*ranges, is_one(model.start.sum()), routed):
        raise ValueError(
            "This model cannot be simulated: a rate is negative or not finite, or some "
            "probabilities do not sum to 1. Build it with StructuralModel to see which."
        )


def _play(moves: _Moves, key: Array, end: float, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """The moves of all runs, end to end, and their times. Each lane plays its share in turn."""
    lanes = _LANES if runs >= 4 * _LANES else 1
    owed = (runs + np.arange(lanes)) // lanes
    depth = int((moves.last - moves.first).max()).bit_length()
    moves, now = jax.device_put(moves), (np.zeros(lanes, int), np.zeros(lanes))
    pieces: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(lanes)]
    block = steps = 0
    while owed.any():
        now, played = _block(moves, now, key, block, end, depth)
        move, time = map(np.asarray, played)
        for lane in np.flatnonzero(owed):
            ends = np.flatnonzero(move[:, lane] == 0)[: owed[lane]]
            owed[lane] -= len(ends)
            stop = len(move) if owed[lane] else ends[-1] + 1
            pieces[lane].append((move[:stop, lane].copy(), time[:stop, lane].copy()))
            steps += stop
        block += 1
        if steps > MAX_STEPS:
            done = runs - owed.sum() + np.asarray(now[1])[owed > 0].sum() / end
            raise _too_long(steps * runs / max(done, 1e-200))
    in_order = [piece for lane in pieces for piece in lane]
    return np.concatenate([m for m, _ in in_order]), np.concatenate([t for _, t in in_order])


@jax.jit(static_argnums=5)
def _block(
    moves: _Moves, now: _Pair, key: Array, block: Array, end: Array, depth: int
) -> tuple[_Pair, _Pair]:
    def step(now: _Pair, draws: _Pair) -> tuple[_Pair, _Pair]:
        (state, time), (wait, choice) = now, draws
        time = time + wait * moves.mean_wait[state]
        low, high = moves.first[state], moves.last[state]
        for _ in range(depth):
            middle = (low + high) >> 1
            beyond = choice >= moves.threshold[middle]
            low, high = jnp.where(beyond, middle + 1, low), jnp.where(beyond, high, middle)
        over = ~(time <= end)
        move = jnp.where(over, 0, high)
        now = moves.target[move], jnp.where(over, 0, time)
        return now, (move.astype(jnp.int32), jnp.where(over, end, time))

    lanes = len(now[0])
    waits, choices = jax.random.uniform(jax.random.fold_in(key, block), (2, _BLOCK // lanes, lanes))
    return lax.scan(step, now, (-jnp.log1p(-waits), choices))


def _too_long(steps: float) -> ValueError:
    return ValueError(
        f"This simulation needs about {steps:.2g} events, past the limit of {MAX_STEPS:,}. "
        "Shorten end, or simulate fewer runs at a time, each time with another key."
    )
