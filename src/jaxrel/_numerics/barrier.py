"""The maximum of a function over a region, by a log barrier (an interior-point method).

The maximum must meet its Karush-Kuhn-Tucker (KKT) conditions, or be seen to diverge. Coordinates
are such that 1 is a large change, and the region may be unbounded.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel._numerics.arrays import matmul
from jaxrel._numerics.loops import map_rows, while_loop
from jaxrel._numerics.newton import MAX_ITERATIONS, Derivatives, ascend, principal_axes

Slopes = Callable[[Array], tuple[Array, Array]]
"""From a point to a value and its gradient."""

# Weights of the barrier. The last leaves an error of about its square, in units of `scale`.
_FIRST_WEIGHT, _SHRINK, _LAST_WEIGHT = 0.3, 30, 2e-5
_MOST_STAGES, _FEW_STEPS = 40, 50
_PULL = 1e-8
_FAR, _FURTHEST = 12.0, 1e7
"""Distances from the centre: one that is on the way to infinity, and the end of that way."""
_STEP = 1e-6
"""Of the differences that give the function's Hessian, which only steers the search."""


class Stage(NamedTuple):
    """Where the search stands after one weight of the barrier."""

    point: Array
    value: Array
    scale: Array
    """The change in g over a distance that changes the slack by about 1."""
    pole: Array
    """0 or ±1 if g changes by factors in its distance from that; else NaN."""
    weight: Array
    limit: Array
    """The supremum, if the search has finished with one that it can vouch for; else NaN."""
    finished: Array
    number: Array


def maximum_within(
    xp: ModuleType,
    slack: Derivatives,
    centre: Array,
    g: Slopes,
    first: Array,
    stay_near: Array | bool = False,
) -> Stage:
    """Maximise g where `slack` is positive, from `first`. A weaker barrier lets it `stay_near`.

    The maximum can lie hundreds of orders of magnitude from g(centre). So each stage takes g on the
    scale that it has there, and the barrier is lowered only once that scale has settled.
    """
    origin, steps = g(centre)[0], _STEP * np.eye(len(centre) + 1, len(centre), -1)

    def scaled(stage: Stage, value: Array) -> tuple[Array, Array]:
        """g on the scale of a stage, and the change in g for a unit of that."""
        linear = (value - stage.value) / stage.scale
        ratio, plain = (value - stage.pole) / (stage.value - stage.pole), xp.isnan(stage.pole)
        logarithm = xp.log(ratio) * (stage.value - stage.pole) / stage.scale
        past = (value == np.inf) | ((ratio <= 0) & (linear > 0))
        height = xp.where(past, np.inf, xp.where(plain, xp.arcsinh(linear), logarithm))
        return height, stage.scale * xp.where(plain, xp.hypot(1, linear), ratio)

    def advance(old: Stage) -> Stage:
        def objective(u: Array) -> tuple[Array, Array, Array]:
            room, rise, bend = slack(u)
            inside = (room > 0) & (abs(u - centre).max() < _FURTHEST)
            if xp is np and not inside:
                return room * np.nan, rise, bend
            values, gradients = map_rows(xp, g, u[None] + steps)
            heights, units = scaled(old, values)
            gradients, way = gradients / units[:, None], u - centre
            # As in a primal-dual method, the multiplier keeps a step from overshooting the barrier.
            multiplier = xp.nan_to_num(-matmul(gradients[0], rise) / matmul(rise, rise))
            multiplier = xp.clip(multiplier * room, old.weight, _SHRINK * old.weight) / room
            hessian = (gradients[1:] - gradients[:1]) / _STEP
            hessian = (hessian + hessian.T) / 2 + multiplier * (bend - xp.outer(rise, rise) / room)
            # A faint pull homewards ends the drift along an asymptote before floats give out.
            pull = _PULL / (1 + way**2)
            value = heights[0] + old.weight * xp.log(room) - _PULL * xp.log1p(way**2).sum() / 2
            gradient = gradients[0] + old.weight * rise / room - pull * way
            found = xp.where(inside, value, np.nan), gradient, hessian - xp.diag(pull)
            # Past the pole or the largest float there is no slope to follow: the stage ends there.
            past = found[0] == np.inf
            return tuple(
                xp.where(past, flat, x) for x, flat in zip(found, (1e12, 0, 0), strict=True)
            )

        # Under a weak barrier a long way is slow, since it follows the edge of the region.
        most = xp.where(old.weight < _FIRST_WEIGHT / _SHRINK / 2, _FEW_STEPS, MAX_ITERATIONS)
        ascent = ascend(xp, objective, old.point, enough=1e-4 * old.weight, most=most)
        return assess(old, ascent.point, ascent.iterations < most)

    def assess(old: Stage, u: Array, ended: Array) -> Stage:
        (value, gradient), (room, rise, bend), way = g(u), slack(u), u - centre
        barrier = old.weight * scaled(old, value)[1] / room
        scale, multiplier, residual = _stationarity(xp, gradient, rise, bend, way, 3 * barrier)
        pole, distance = _pole(xp, old, value), abs(way).max()
        travelled = xp.where(xp.isfinite(origin), abs(value - origin), abs(value))
        span = xp.where(pole > value, pole - value, travelled)

        steady = ended & (scale < 3 * old.scale) & (old.scale < 3 * scale)
        last = steady & (old.weight < _LAST_WEIGHT)
        level = scale <= 1e-9 * xp.minimum(span, travelled) + 1e-15 * abs(value)
        optimal = level | (last & (residual <= 1e-3 * scale)) | (scale <= 1e-6 * travelled)
        limit = xp.where(optimal, value + xp.where(last, multiplier * room, 0), np.nan)

        # Far enough out, floats end the search. Hessians underflow first, and then gradients.
        blocked = ended & (distance > _FAR) & ~(residual < 0.3 * span) & ~level
        crawls = ~ended & (old.number > 0) & (distance > 100)
        diverges = (blocked | crawls) & (matmul(gradient, way) > 0.3 * span)
        diverges = diverges | (value > 1e300) | (level & (span < 1e-100 * travelled))
        limit = xp.where(diverges, xp.where(pole > value, pole, np.inf), limit)
        limit = xp.where(value == -np.inf, value, limit)

        stuck = crawls | ~xp.isfinite(value + scale) | (old.number >= _MOST_STAGES)
        weight = xp.where(steady | (value <= old.value), old.weight / _SHRINK, old.weight)
        weight = xp.where(ended, weight, xp.maximum(old.weight, _FIRST_WEIGHT / _SHRINK))
        finished = last | level | diverges | stuck
        return Stage(u, value, scale, pole, weight, limit, finished, old.number + 1)

    nan, no = xp.array(np.nan), xp.array(False)
    weight = xp.where(stay_near, _FIRST_WEIGHT / _SHRINK, _FIRST_WEIGHT)
    before = Stage(first, nan, nan, nan, weight, nan, no, xp.array(0))
    return while_loop(xp, lambda stage: ~stage.finished, advance, assess(before, first, no))


def _stationarity(
    xp: ModuleType, gradient: Array, rise: Array, bend: Array, way: Array, most: Array
) -> tuple[Array, Array, Array]:
    """|∇g|, the multiplier λ from 0 to `most` with the least |∇g + λ·rise|, and that residual.

    `rise` and `bend` are the slack's gradient and Hessian. A unit of length is 1/√curvature
    or, where the slack is flat, the `way` from the centre.
    """
    reach, size = 1 + abs(way), abs(gradient).max()
    curvatures, axes = principal_axes(bend * xp.outer(reach, reach), xp)
    root = reach[:, None] * axes / xp.sqrt(abs(curvatures) + (axes**2).sum(0))[None]
    # The gradient may be too large or too small to square.
    size = xp.where(size > 0, size, 1)
    up, out = matmul(gradient / size, root), -matmul(rise, root)
    multiplier = xp.fmin(xp.nan_to_num(matmul(up, out) / matmul(out, out)).clip(0), most / size)
    left = up - multiplier * out
    return size * xp.sqrt(matmul(up, up)), size * multiplier, size * xp.sqrt(matmul(left, left))


def _pole(xp: ModuleType, old: Stage, value: Array) -> Array:
    """The one from which the distance has just changed twofold; else the old one, until crossed."""
    poles = np.array([0.0, 1, -1])
    changes = abs(xp.log((value - poles) / (old.value - poles))) + np.log(2) * (poles == old.pole)
    changes = xp.where((changes < np.inf) & ((poles == 0) | (abs(value) <= 1)), changes, 0)
    return xp.where(changes.max() >= np.log(2), xp.asarray(poles)[changes.argmax()], np.nan)
