"""The search for the most likely Coxian law.

Its maximum usually lies on a boundary, at equal rates or at a continuation of 1. The coordinates
fold there, so that such a maximum is an ordinary peak, which Newton's method reaches in a few
steps. They are the log of the mean, the log of each rate over the next, and for each continuation
the angle whose squared cosine it is. The rates are put in order afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import Ascent, Outcome, ascend
from jaxrel.fitting import (
    Estimate,
    Problem,
    Status,
    differentiable_maximum,
    parameterization_of,
    status_of,
)

_ON_FOLD = 1e-5
"""A coordinate this close to a fold is on it: Newton's method stops at steps of this length."""
_WAY_IN = 1e-3
"""The step by which a profile interval leaves a fold."""
_ROUNDS = 3


def arrays(u: Array, unit: Array) -> tuple[Array, Array, Array]:
    """The rates, the continuations and their complements."""
    log_mean, ratios, angles = _parts(u)
    onward, slowness = jnp.cos(angles) ** 2, jnp.exp(_earlier(ratios, 0).sum(1))
    mean = jnp.sum(slowness * _earlier(onward, 1).prod(1))
    return mean / (slowness * jnp.exp(log_mean) * unit), onward, jnp.sin(angles) ** 2


def parameters(u: Array, unit: Array) -> tuple[Array, Array]:
    """The rates and the continuations, with those on a boundary exactly there."""
    log_mean, ratios, angles = _parts(u)
    ratios = jnp.where(abs(ratios) < _ON_FOLD, 0, ratios)
    rates, onward, ending = arrays(jnp.concatenate([log_mean, ratios, angles]), unit)
    return rates, jnp.where(ending < _ON_FOLD**2, 1, jnp.where(onward < _ON_FOLD**2, 0, onward))


def starts(size: int, shortest: Array) -> Array:
    """Narrow laws, wide laws, and laws with a slow tail or a fast head.

    The last has a first phase as brief as the `shortest` duration, in units of the mean.
    """
    link = np.arange(size - 1)
    shapes: list[Any] = [(0.3, 0.9), (1.3, 0.7), (0.3, 0.5), (2.0, 0.3)]
    shapes += [(np.where(link == k, 2, 0.3), np.where(link == k, 0.4, 0.9)) for k in link]
    shapes += [(np.where(link == 0, 3.5, 0.5), np.where(link == 0, 0.95, 0.7))]
    shapes += [(np.where(link == size - 2, 1.5, 0.7), np.where(link == size - 2, 0.05, 0.7))]
    rows = [np.r_[0, ratio + 0 * link, np.arccos(np.sqrt(p + 0 * link))] for ratio, p in shapes]
    distinct = jnp.asarray(np.unique(rows, axis=0))
    if size == 1:
        return distinct
    brief = np.r_[0, 1 + 0 * link, np.where(link == 0, 0.1, 0.7)]
    return jnp.vstack([distinct, jnp.asarray(brief).at[1].set(-jnp.log(shortest * size))])


def estimate(problem: Problem, data: Any) -> Estimate:
    chart = parameterization_of(*lax.stop_gradient((problem, data)))
    ascents = lax.map(lambda start: _climb(chart.log_likelihood, start), jnp.asarray(chart.starts))
    peak = ascents.outcome == Outcome.PEAK
    score = ascents.value + 1e-7 * peak + 1e-7 * (peak & ~ascents.flat)
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(score)], ascents)
    _, ratios, angles = _parts(best.point)
    inward = 1.0 * (angles < _ON_FOLD) - (angles > np.pi / 2 - _ON_FOLD)
    folded = jnp.any(inward != 0) | jnp.any(ratios < _ON_FOLD)
    status = status_of(best, chart)
    status = jnp.where(folded & (status == Status.CONVERGED), Status.BOUNDARY, status)
    point, value = differentiable_maximum(best.point, best.value, status, problem, data)
    inward = _WAY_IN * jnp.pad(inward, (len(inward) + 1, 0)) * (status == Status.BOUNDARY)
    law = parameterization_of(problem, data).parameters(point)
    counts = ascents.iterations.sum(), problem.size
    return Estimate(law, value, status, *counts, ~best.flat, point + inward, best.heading - inward)


def _climb(objective: Any, start: Array) -> Ascent:
    """A peak at a continuation of 1 may be none once the rates are in order, so climb on."""

    def unfinished(state: tuple[Ascent, Array, Array]) -> Array:
        return state[1] & (state[2] < _ROUNDS)

    def once(state: tuple[Ascent, Array, Array]) -> tuple[Ascent, Array, Array]:
        ascent = ascend(objective, state[0].point, origin=start)
        again = (ascent.outcome == Outcome.PEAK) & jnp.any(_parts(ascent.point)[1] < -_ON_FOLD)
        iterations = ascent.iterations + state[0].iterations
        return (
            ascent._replace(point=_ordered(ascent.point), iterations=iterations),
            again,
            state[2] + 1,
        )

    none = jnp.zeros((), int)
    first = Ascent(start, start[0], none, start, none > 0, start, none)
    return lax.while_loop(unfinished, once, (first, none == 0, none))[0]


def _ordered(u: Array) -> Array:
    """The same law with falling rates, and angles between 0 and π/2."""
    log_mean, ratios, angles = _parts(u)
    if not len(ratios):
        return u

    def exchange(turn: Array, table: Array) -> Array:
        # Two neighbours can trade places if the rate of ending from the first is kept, and
        # the probability of passing both.
        i = turn % len(ratios)
        pair = lax.dynamic_slice_in_dim(table, i, 2)
        (first, onward, _), (second, later, _) = pair
        shrink = jnp.exp(first - second)
        gained = -jnp.expm1(first - second) * pair[0, 2]
        passing = onward + gained
        rest = (gained + onward * pair[1, 2]) / passing
        traded = [[second, passing, shrink * pair[0, 2]], [first, onward * later / passing, rest]]
        pair = jnp.where(first < second, jnp.array(traded), pair)
        return lax.dynamic_update_slice_in_dim(table, pair, i, 0)

    onward, ending = jnp.append(jnp.cos(angles) ** 2, 0), jnp.append(jnp.sin(angles) ** 2, 1)
    table = jnp.column_stack([-_earlier(ratios, 0).sum(1), onward, ending])
    logs, onward, ending = lax.fori_loop(0, len(ratios) ** 2, exchange, table).T
    return jnp.concatenate([log_mean, -jnp.diff(logs), jnp.arctan2(ending**0.5, onward**0.5)[:-1]])


def _parts(u: Array) -> list[Array]:
    return jnp.split(u, [1, (len(u) + 1) // 2])


def _earlier(links: Array, neutral: float) -> Array:
    """A row for each phase, with the values of the links before it."""
    return jnp.where(np.tri(len(links) + 1, len(links), -1, bool), links[None], neutral)
