"""Profile-likelihood limits: the extremes of a quantity where ℓ ≥ max ℓ − drop.

A log barrier finds them, so the model need not be written in terms of the quantity.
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
    Derivatives,
    Slopes,
    derivatives,
    map_rows,
    matmul,
    maximum_within,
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

_DEPTHS = np.array([6.0, 24.0])
"""How far to look along an unbounded region: while slopes still show, and once they have faded."""
_FEW = 10
"""With more quantities it pays to optimise the measure, and more coordinates are not explored."""
_CALLS_PER_LIMIT, _MOST_CALLS = 100, 50_000
"""So many calls of the measure cost about as much on the host as it does to compile the search."""


def profile_limits(
    posed: Posed,
    estimate: Estimate,
    measure: Measure | None,
    rows: np.ndarray,
    drop: Array,
    progress: bool | None,
) -> Array:
    """Shape (2, rows), for these of the `quantities_of` a fit. NaN where none is found."""
    summit = None
    if _has_folds(posed.problem, posed.data):
        point, summit = posed.once(_in_plain_coordinates, None, estimate, drop)
        estimate = estimate._replace(point=point, heading=jax.device_put(np.zeros(len(point))))
        posed = posed._replace(problem=posed.problem._with(is_customised=True))
    version, u = posed.version_of(measure), np.zeros(posed.problem.size)
    if posed.is_plain(version, estimate, drop):
        quantities = Evaluator(_quantities, posed, version, u)
        count = len(rows)
        if quantities.calls + 2 * count * _CALLS_PER_LIMIT < _MOST_CALLS:
            quantities.lower(FULL if count > _FEW else None)()
            coordinates, slopes = on_host(Evaluator(probed, posed, None, u), len(u))
            found: tuple[Estimate, Array | None, Array] = jax.device_get((estimate, summit, drop))
            with np.errstate(all="ignore"), progress_bar(2 * count, "limits", progress) as bar:
                limits = _limits(
                    np, slopes, coordinates.failures, quantities, *found, rows, bar.update
                )
            return jax.device_put(limits)
    return posed.compiled(_traced_limits, version, estimate, summit, drop, rows)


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
    quantities: Slopes,
    estimate: Estimate,
    summit: Array | None,
    drop: Array,
    rows: np.ndarray,
    advance: Callable[[], object] = lambda: None,
) -> Array:
    def slack(u: Array) -> tuple[Array, Array, Array]:
        """ℓ less the least that the region allows, with any factor that the fit solved for."""
        value, gradient, hessian = slopes(u if failures is None else u[:-1])
        if failures is not None:
            grown, last = xp.expm1(u[-1]), np.eye(len(u))[-1]
            value = value + failures * (u[-1] - grown)
            gradient = xp.append(gradient, -failures * grown)
            hessian = xp.pad(hessian, (0, 1)) - failures * (grown + 1) * np.outer(last, last)
        return value - estimate.log_likelihood + drop, gradient, hessian

    extra = np.zeros(int(failures is not None))
    start = xp.append(_off_boundary(xp, lambda u: slopes(u)[0], estimate, drop), extra)
    if summit is None:
        beyond = END_OF_LINE * xp.sign(estimate.heading) * (xp.abs(estimate.heading) > 0.1)
        summit = xp.append(estimate.point + beyond, extra)
    search = functools.partial(maximum_within, xp, slack, start)

    def ends_towards(direction: Array) -> Array:
        def within(depth: Array) -> Array:
            def progress(u: Array) -> tuple[Array, Array]:
                way = matmul(direction, u - start)
                return 2 + way - way**2 / (2 * depth), direction * (1 - way / depth)

            return search(progress, start).point

        if xp is np and direction @ ((near := within(_DEPTHS[0])) - start) < 0.9 * _DEPTHS[0]:
            return xp.stack([near, near])
        return map_rows(xp, within, _DEPTHS)

    # The ends of the region in each coordinate show where else a quantity may have a maximum.
    axes = np.eye(len(start))[: len(start) if len(start) <= _FEW else 1]
    ends = map_rows(xp, ends_towards, np.concatenate([axes, -axes]))
    is_open = (abs(ends - start[None, None]).max(2) > 0.9 * _DEPTHS[0]) & np.array([[True, False]])
    ends, is_open = ends.reshape(-1, len(start)), is_open.ravel()
    seen, gradients = map_rows(xp, quantities, xp.concatenate([ends, summit[None]]))
    # A quantity that moves only in steps has no slope to follow to its extreme.
    has_steps = (gradients[:-1] == 0).all((0, 2)) & (seen != seen[-1:]).any(0) & (len(start) > 1)

    def apart(point: Array) -> Array:
        return abs(ends - point[None]).max(1) > abs(point - start).max() / 2

    def limit(task: Array) -> Array:
        index, side = xp.asarray(rows)[task // 2], 2.0 * (task % 2) - 1
        values = xp.where(xp.isnan(seen[:, index]), -np.inf, side * seen[:, index])
        at_ends, estimated = values[:-1], values[-1]

        def quantity(u: Array) -> tuple[Array, Array]:
            value, gradient = quantities(u)
            return side * value[index], side * gradient[index]

        def attempt(old: _Attempts) -> _Attempts:
            found = search(quantity, old.first, ~old.untried.all())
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
            return _Attempts(rivals.any(), ends[rival], untried, best, reached)

        yes, nan = xp.array(True), xp.array(np.nan)
        first = _Attempts(yes, start, xp.ones(len(ends), bool), nan, at_ends.max())
        *_, best, reached = while_loop(xp, lambda state: state.again, attempt, first)
        advance()
        # No point of the region that was visited may lie beyond a limit.
        beaten = reached - best > 1e-5 * xp.maximum(abs(best), abs(best - estimated))
        return side * xp.where(beaten | has_steps[index], np.nan, xp.maximum(best, estimated)) + 0.0

    limits = map_rows(xp, limit, np.arange(2 * len(rows))).reshape(-1, 2).T
    return xp.where(estimate.status <= Status.BOUNDARY, limits, np.nan)


class _Attempts(NamedTuple):
    """The next search for one limit, and what those before it have found."""

    again: Array
    first: Array
    untried: Array
    best: Array
    reached: Array
