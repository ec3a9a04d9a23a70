"""Profile-likelihood limits: the extremes of a quantity where ℓ ≥ max ℓ − drop.

An interior-point method finds them, so the model need not be written in terms of the quantity.
Each limit must then meet its Karush-Kuhn-Tucker (KKT) conditions, or be seen to diverge.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics import (
    MAX_ITERATIONS,
    Derivatives,
    ascend,
    derivatives,
    map_rows,
    principal_axes,
    while_loop,
)
from jaxrel._progress import progress_bar
from jaxrel._tracing import FULL
from jaxrel._types import Measure, PyTree
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._host import Evaluator, Posed
from jaxrel.fitting._model import Data
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import END_OF_LINE, Estimate, on_host, parameterization_of, probed
from jaxrel.fitting._status import Status

_Slopes = Callable[[Array], tuple[Array, Array]]
"""From a point to the value of a quantity and its gradient; or to those of several."""

_FIRST_WEIGHT, _LAST_WEIGHT = 0.3, 2e-5
"""Of the log barrier. The error that the last leaves is about its square, in standard errors."""
_SHRINK = 30
_PULL = 1e-8
_MOST_STAGES = 40
_DEPTHS = np.array([6.0, 24.0])
"""How far to look along an unbounded region: while slopes still show, and once they have faded."""
_FAR, _FURTHEST = 12.0, 1e7
"""Distances from the estimate: one that is on the way to infinity, and the end of that way."""
_STEP = 1e-6
"""Of the differences that give the quantity's Hessian, which only steers the search."""
_FEW = 10
"""Beyond so many quantities, it pays to optimise the measure."""
_CALLS_PER_LIMIT, _MOST_CALLS = 100, 50_000
"""So many calls of the measure cost about as much on the host as it does to compile the search."""


def profile_limits(
    posed: Posed, estimate: Estimate, measure: Measure | None, drop: Array, progress: bool | None
) -> Array:
    """Shape (2, quantities), for the measure or else the free parameters. NaN if none is found."""
    summit = None
    if _has_folds(posed.problem, posed.data):
        point, summit = posed.once(_in_plain_coordinates, None, estimate, drop)
        estimate = estimate._replace(point=point, heading=jax.device_put(np.zeros(len(point))))
        posed = posed._replace(problem=posed.problem._with(is_customised=True))
    version, u = posed.version_of(measure), np.zeros(posed.problem.size)
    if posed.is_plain(version, estimate, drop):
        quantities = Evaluator(_quantities, posed, version, u)
        count = version.size if version else len(u)
        if quantities.calls + 2 * count * _CALLS_PER_LIMIT < _MOST_CALLS:
            quantities.lower(FULL if count > _FEW else None)()
            coordinates, slopes = on_host(Evaluator(probed, posed, None, u), len(u))
            found: tuple[Estimate, Array | None, Array] = jax.device_get((estimate, summit, drop))
            with np.errstate(all="ignore"), progress_bar(2 * count, "limits", progress) as bar:
                limits = _limits(np, slopes, coordinates.failures, quantities, *found, bar.update)
            return jax.device_put(limits)
    return posed.compiled(_traced_limits, version, estimate, summit, drop)


def quantities_of(problem: Problem, measure: Measure | None, values: PyTree) -> Array:
    """The measure, or else the free parameters, as one vector."""
    if measure is None:
        return jnp.concatenate([jnp.ravel(value) for value in problem.free(values).values()])
    return jnp.asarray(measure(problem.model(values)), float).ravel()


def value_and_slopes(
    problem: Problem, measure: Measure | None, parameters: Callable[[Array], PyTree], u: Array
) -> tuple[Array, Array]:
    """The quantities at the `parameters` of u, and their Jacobian in u."""
    twice = jax.jacfwd(
        lambda u: (quantities_of(problem, measure, parameters(u)),) * 2, has_aux=True
    )
    return twice(u)[::-1]


def _quantities(
    problem: Problem, data: Data, measure: Measure | None, u: Array
) -> tuple[Array, Array]:
    return value_and_slopes(problem, measure, parameterization_of(problem, data).parameters, u)


def _traced_limits(problem: Problem, data: Data, measure: Measure | None, *found: PyTree) -> Array:
    coordinates = parameterization_of(problem, data)
    slopes = jax.jit(functools.partial(derivatives, coordinates.log_likelihood))
    quantities = jax.jit(functools.partial(_quantities, problem, data, measure))
    return _limits(jnp, slopes, coordinates.failures, quantities, *found)


def _has_folds(problem: Problem, data: Data) -> bool:
    """Whether the parameters have kinks in the coordinates of the search for the maximum."""
    return jax.eval_shape(lambda: parameterization_of(problem, data).canonical and 0) is not None


def _in_plain_coordinates(
    problem: Problem, data: Data, _: None, estimate: Estimate, drop: Array
) -> tuple[Array, Array]:
    """A point inside the region, and the estimate."""
    own, plain = parameterization_of(problem, data), Coordinates(problem, data)
    inside = _off_boundary(jnp, own.log_likelihood, estimate, drop)
    return plain.of(own.parameters(inside)), plain.of(estimate.values)


def _off_boundary(
    xp: ModuleType, log_likelihood: Callable[[Array], Array], estimate: Estimate, drop: Array
) -> Array:
    """A point well inside the region, and far enough from a boundary to sense its scale."""
    end, heading = estimate.point, estimate.heading
    assert end is not None and heading is not None

    def has_room(point: Array) -> Array:
        inside = log_likelihood(point - heading) > estimate.log_likelihood - drop / 20
        return inside & (abs(point - end).max() < 100) & (heading != 0).any()

    return while_loop(xp, has_room, lambda point: point - heading, end)


def _limits(
    xp: ModuleType,
    slopes: Derivatives,
    failures: Array | None,
    quantities: _Slopes,
    estimate: Estimate,
    summit: Array | None,
    drop: Array,
    advance: Callable[[], object] = lambda: None,
) -> Array:
    def slack(u: Array) -> tuple[Array, Array, Array]:
        """ℓ less the least that the region allows, with any factor that the fit solved for."""
        value, gradient, hessian = slopes(u if failures is None else u[:-1])
        if failures is not None:
            grown, last = xp.expm1(u[-1]), np.eye(len(u))[-1]
            value, gradient = (
                value + failures * (u[-1] - grown),
                xp.append(gradient, -failures * grown),
            )
            hessian = xp.pad(hessian, (0, 1)) - failures * (grown + 1) * np.outer(last, last)
        return value - estimate.log_likelihood + drop, gradient, hessian

    extra = np.zeros(int(failures is not None))
    start = xp.append(_off_boundary(xp, lambda u: slopes(u)[0], estimate, drop), extra)
    if summit is None:
        beyond = END_OF_LINE * xp.sign(estimate.heading) * (xp.abs(estimate.heading) > 0.1)
        summit = xp.append(estimate.point + beyond, extra)
    search = functools.partial(_greatest, xp, slack, start)

    def ends_towards(direction: Array) -> Array:
        def within(depth: Array) -> Array:
            def progress(u: Array) -> tuple[Array, Array]:
                way = direction @ (u - start)
                return 2 + way - way**2 / (2 * depth), direction * (1 - way / depth)

            return search(progress, start, _FIRST_WEIGHT).point

        if xp is np and direction @ ((near := within(_DEPTHS[0])) - start) < 0.9 * _DEPTHS[0]:
            return xp.stack([near, near])
        return map_rows(xp, within, _DEPTHS)

    # The ends of the region in each coordinate show where else a quantity may have a maximum.
    ends = map_rows(xp, ends_towards, np.kron([[1], [-1]], np.eye(len(start))))
    is_open = (abs(ends - start[None, None]).max(2) > 0.9 * _DEPTHS[0]) & np.array([[True, False]])
    ends, is_open = ends.reshape(-1, len(start)), is_open.ravel()
    seen = map_rows(xp, lambda u: quantities(u)[0], xp.concatenate([ends, summit[None]]))

    def apart(point: Array) -> Array:
        return abs(ends - point[None]).max(1) > abs(point - start).max() / 2

    def limit(task: Array) -> Array:
        index, side = task // 2, 2.0 * (task % 2) - 1
        values = xp.where(xp.isnan(seen[:, index]), -np.inf, side * seen[:, index])
        at_ends, estimated = values[:-1], values[-1]

        def quantity(u: Array) -> tuple[Array, Array]:
            value, gradient = quantities(u)
            return side * value[index], side * gradient[index]

        def attempt(old: _Attempts) -> _Attempts:
            found = search(quantity, old.first, old.weight)
            # A maximum at the estimate itself has travelled no way by which to judge its slope.
            level = xp.isnan(found.limit) & (found.scale < 1e-6 * abs(at_ends - estimated).min())
            level = level & xp.isfinite(at_ends).any()
            best = xp.fmax(old.best, xp.where(level, found.value, found.limit))
            reached = xp.fmax(old.reached, found.value)
            # An end elsewhere that is open, or nearly as high, may lie below a higher maximum.
            elsewhere = apart(found.point) & apart(old.first) & (best != 0)
            untried = old.untried & (elsewhere | ~(at_ends <= best))
            rivals = untried & (is_open | ~(at_ends < best - (best - estimated) / 4))
            rivals = rivals & (at_ends > -np.inf) & (best != np.inf)
            rival = xp.where(rivals, at_ends, -np.inf).argmax()
            untried = untried & (np.arange(len(ends)) != rival)
            weight = xp.array(_FIRST_WEIGHT / _SHRINK)
            return _Attempts(rivals.any(), ends[rival], weight, untried, best, reached)

        yes, weight, nan = xp.array(True), xp.array(_FIRST_WEIGHT), xp.array(np.nan)
        first = _Attempts(yes, start, weight, xp.ones(len(ends), bool), nan, at_ends.max())
        *_, best, reached = while_loop(xp, lambda state: state.again, attempt, first)
        advance()
        # No point of the region that was visited may lie beyond a limit.
        beaten = reached - best > 1e-5 * xp.maximum(abs(best), abs(best - estimated))
        return side * xp.where(beaten, np.nan, xp.maximum(best, estimated)) + 0.0

    limits = map_rows(xp, limit, np.arange(2 * seen.shape[1])).reshape(-1, 2).T
    return xp.where(estimate.status <= Status.BOUNDARY, limits, np.nan)


class _Attempts(NamedTuple):
    """The next search for one limit, and what those before it have found."""

    again: Array
    first: Array
    weight: Array
    untried: Array
    best: Array
    reached: Array


class _Stage(NamedTuple):
    """Where the search stands after one weight of the barrier."""

    point: Array
    value: Array
    scale: Array
    """About one standard error of the quantity there."""
    pole: Array
    """0 or ±1 if the quantity changes by factors in its distance from that; else NaN."""
    weight: Array
    limit: Array
    finished: Array
    number: Array


def _greatest(
    xp: ModuleType,
    slack: Derivatives,
    centre: Array,
    g: _Slopes,
    first: Array,
    weight: Array | float,
) -> _Stage:
    """Maximise g where `slack` is positive.

    A limit can lie hundreds of orders of magnitude from the estimate. So each stage takes g on the
    scale that it has there, and the barrier is lowered only once that scale has settled.
    """
    origin, steps = g(centre)[0], _STEP * np.eye(len(centre) + 1, len(centre), -1)

    def scaled(stage: _Stage, value: Array) -> tuple[Array, Array]:
        """g on the scale of a stage, and the change in g for a unit of that."""
        linear = (value - stage.value) / stage.scale
        ratio, plain = (value - stage.pole) / (stage.value - stage.pole), xp.isnan(stage.pole)
        logarithm = xp.log(ratio) * (stage.value - stage.pole) / stage.scale
        past = (value == np.inf) | ((ratio <= 0) & (linear > 0))
        height = xp.where(past, np.inf, xp.where(plain, xp.arcsinh(linear), logarithm))
        return height, stage.scale * xp.where(plain, xp.hypot(1, linear), ratio)

    def advance(old: _Stage) -> _Stage:
        def objective(u: Array) -> tuple[Array, Array, Array]:
            room, rise, bend = slack(u)
            inside = (room > 0) & (abs(u - centre).max() < _FURTHEST)
            if xp is np and not inside:
                return room * np.nan, rise, bend
            values, gradients = map_rows(xp, g, u[None] + steps)
            heights, units = scaled(old, values)
            gradients, way = gradients / units[:, None], u - centre
            # As in a primal-dual method, the multiplier keeps a step from overshooting the barrier.
            multiplier = xp.nan_to_num(-gradients[0] @ rise / (rise @ rise))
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

        ascent = ascend(xp, objective, old.point, enough=1e-4 * old.weight)
        return assess(old, ascent.point, ascent.iterations < MAX_ITERATIONS)

    def assess(old: _Stage, u: Array, ended: Array) -> _Stage:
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
        diverges = (blocked | crawls) & (gradient @ way > 0.3 * span)
        diverges = diverges | (value > 1e300) | (level & (span < 1e-100 * travelled))
        limit = xp.where(diverges, xp.where(pole > value, pole, np.inf), limit)
        limit = xp.where(value == -np.inf, value, limit)

        stuck = crawls | ~xp.isfinite(value + scale) | (old.number >= _MOST_STAGES)
        weight = xp.where(steady | (value <= old.value), old.weight / _SHRINK, old.weight)
        finished = last | level | diverges | stuck
        return _Stage(u, value, scale, pole, weight, limit, finished, old.number + 1)

    nan, no = xp.array(np.nan), xp.array(False)
    before = _Stage(first, nan, nan, nan, xp.array(weight), nan, no, xp.array(0))
    return while_loop(xp, lambda stage: ~stage.finished, advance, assess(before, first, no))


def _stationarity(
    xp: ModuleType, gradient: Array, rise: Array, bend: Array, way: Array, most: Array
) -> tuple[Array, Array, Array]:
    """|∇g|, the multiplier λ from 0 to `most` with the least |∇g + λ∇ℓ|, and that residual.

    `rise` and `bend` are ∇ℓ and ∇²ℓ. A unit of length is a standard deviation or, where ℓ is flat,
    the `way` from the estimate.
    """
    reach, size = 1 + abs(way), abs(gradient).max()
    curvatures, axes = principal_axes(bend * xp.outer(reach, reach), xp)
    root = reach[:, None] * axes / xp.sqrt(abs(curvatures) + (axes**2).sum(0))[None]
    # The gradient may be too large or too small to square.
    size = xp.where(size > 0, size, 1)
    up, out = gradient / size @ root, -rise @ root
    multiplier = xp.fmin(xp.nan_to_num(up @ out / (out @ out)).clip(0), most / size)
    left = up - multiplier * out
    return size * xp.sqrt(up @ up), size * multiplier, size * xp.sqrt(left @ left)


def _pole(xp: ModuleType, old: _Stage, value: Array) -> Array:
    """The one from which the distance has just changed twofold; else the old one, until crossed."""
    poles = np.array([0.0, 1, -1])
    changes = abs(xp.log((value - poles) / (old.value - poles))) + np.log(2) * (poles == old.pole)
    changes = xp.where((changes < np.inf) & ((poles == 0) | (abs(value) <= 1)), changes, 0)
    return xp.where(changes.max() >= np.log(2), xp.asarray(poles)[changes.argmax()], np.nan)
