"""The coordinates in which a Coxian law is fitted, with their starts and their canonical form.

They are the log of the mean, the log of each rate over the next, and for each continuation the
angle whose squared cosine it is. The maximum usually lies on a boundary, at equal rates or at a
continuation of 1. The search may cross those, so that such a maximum is an ordinary stationary
point, which Newton's method reaches in a few steps. The rates are put in order afterwards.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import loops

_ON_BOUNDARY = 1e-5
"""A coordinate this close to a boundary is on it: Newton's method stops at steps of this length."""
_STEP_INWARDS = 1e-3
"""The step by which a profile interval leaves a boundary."""


def arrays(u: Array, unit: Array | float) -> tuple[Array, Array, Array]:
    """The rates, the continuations and their complements."""
    log_mean, ratios, angles = _parts(u)
    onward, slowness = jnp.cos(angles) ** 2, jnp.exp(_earlier(ratios, 0).sum(1))
    mean = jnp.sum(slowness * _earlier(onward, 1).prod(1))
    return mean / (slowness * jnp.exp(log_mean) * unit), onward, jnp.sin(angles) ** 2


def parameters(u: Array, unit: Array | float) -> tuple[Array, Array]:
    """The rates and the continuations, with those on a boundary exactly there."""
    log_mean, ratios, angles = _parts(u)
    ratios = jnp.where(abs(ratios) < _ON_BOUNDARY, 0, ratios)
    rates, onward, ending = arrays(jnp.concatenate([log_mean, ratios, angles]), unit)
    return rates, jnp.where(
        ending < _ON_BOUNDARY**2, 1, jnp.where(onward < _ON_BOUNDARY**2, 0, onward)
    )


def starts(size: int, shortest: Array) -> Array:
    """Narrow laws, wide laws, and laws with a slow tail or a fast head.

    The last has a first phase as brief as the `shortest` duration, in units of the mean.
    """
    link = np.arange(size - 1)
    shapes: list[tuple[float | np.ndarray, float | np.ndarray]] = [
        (0.3, 0.9),
        (1.3, 0.7),
        (0.3, 0.5),
        (2.0, 0.3),
    ]
    shapes += [(np.where(link == k, 2, 0.3), np.where(link == k, 0.4, 0.9)) for k in link]
    shapes += [(np.where(link == 0, 3.5, 0.5), np.where(link == 0, 0.95, 0.7))]
    shapes += [(np.where(link == size - 2, 1.5, 0.7), np.where(link == size - 2, 0.05, 0.7))]
    rows = [np.r_[0, ratio + 0 * link, np.arccos(np.sqrt(p + 0 * link))] for ratio, p in shapes]
    distinct = jnp.asarray(np.unique(rows, axis=0))
    if size == 1:
        return distinct
    brief = np.r_[0, 1 + 0 * link, np.where(link == 0, 0.1, 0.7)]
    return jnp.vstack([distinct, jnp.asarray(brief).at[1].set(-jnp.log(shortest * size))])


def finite_boundary(u: Array) -> tuple[Array, Array]:
    """Whether two rates are equal or a continuation is 0 or 1, and a step off the latter."""
    _, ratios, angles = _parts(u)
    inward = 1.0 * (angles < _ON_BOUNDARY) - (angles > np.pi / 2 - _ON_BOUNDARY)
    reached = jnp.any(inward != 0) | jnp.any(ratios < _ON_BOUNDARY)
    return reached, _STEP_INWARDS * jnp.pad(inward, (len(inward) + 1, 0))


def canonical(u: Array) -> tuple[Array, Array]:
    """The ordered form, and whether rates moved: that can take a continuation away from 1."""
    return _ordered(u), jnp.any(_parts(u)[1] < -_ON_BOUNDARY)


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
    logs, onward, ending = loops.fori_loop(0, len(ratios) ** 2, exchange, table).T
    return jnp.concatenate([log_mean, -jnp.diff(logs), jnp.arctan2(ending**0.5, onward**0.5)[:-1]])


def _parts(u: Array) -> list[Array]:
    return jnp.split(u, [1, (len(u) + 1) // 2])


def _earlier(links: Array, neutral: float) -> Array:
    """A row for each phase, with the values of the links before it."""
    return jnp.where(np.tri(len(links) + 1, len(links), -1, bool), links[None], neutral)
