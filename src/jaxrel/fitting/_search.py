"""The search for the maximum, as one compiled and differentiable function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics import FLAT, Ascent, Outcome, ascend, derivatives, principal_axes
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._model import Model, Parameterization
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._status import Status

_NEWTON_ALONE = 10
"""Up to this many coordinates, Hessians cost less than L-BFGS and its line search."""
_OPTAX_STEPS = 1000
_END_OF_LINE = 1000.0
"""A coordinate whose exponential is exactly 0 or ∞."""


class Estimate(NamedTuple):
    values: Any
    log_likelihood: Any
    status: Any
    iterations: Any
    n_parameters: Any
    identified: Any = True
    point: Any = None
    """Where the search ended in the chart, before any move onto a boundary."""
    heading: Any = None


def parameterization_of(problem: Problem, data: Any) -> Parameterization:
    own = None if problem.is_customised else problem.family._parameterization(data)
    return own or Coordinates(problem, data).chart()


@jax.jit(static_argnums=2)
def estimate(problem: Problem, data: Any, optimizer: Any) -> Estimate:
    if hasattr(problem.family, "_estimate"):
        return problem.family._estimate(data)
    chart = parameterization_of(*lax.stop_gradient((problem, data)))
    best = _best_ascent(chart, optimizer, ridges=problem.family is Model)
    if chart.corner is not None:
        best = _or_corner(chart, best)
    status = status_of(best, chart)
    point = best.point
    if chart.usable is not None:
        usable = chart.usable(point) | (status == Status.INVALID)
        point = jnp.where(usable, point, best.last_usable)
        status = jnp.where(usable, status, Status.NO_MAXIMUM)
    ends = _closed_ends(chart, best)
    if ends is not None:
        value = chart.log_likelihood(jnp.where(ends == 0, point, ends))
        reached = jnp.any(ends != 0) & chart.has_maximum & (value >= best.value - 1e-7)
        status = jnp.where(reached, Status.BOUNDARY, status)
        ends = jnp.where(reached, ends, 0)
    point, value = differentiable_maximum(point, best.value, status, problem, data)
    chart = parameterization_of(problem, data)
    final = point if ends is None else jnp.where(ends == 0, point, ends)
    if chart.settle is not None:
        final = chart.settle(final)
        value = chart.log_likelihood(final)
    return Estimate(
        chart.parameters(final),
        value,
        status,
        best.iterations,
        problem.size,
        ~best.flat,
        point,
        best.heading,
    )


def status_of(ascent: Ascent, chart: Parameterization) -> Array:
    """What the end of an ascent means for the fit, boundaries aside."""
    statuses = [Status.CONVERGED, Status.NO_MAXIMUM, Status.NOT_CONVERGED, Status.INVALID]
    status = jnp.array(statuses, jnp.int32)[ascent.outcome]
    return jnp.where(chart.has_maximum | (status == Status.INVALID), status, Status.NO_MAXIMUM)


def differentiable_maximum(
    point: Array, value: Array, status: Array, problem: Problem, data: Any
) -> tuple[Array, Array]:
    """The point and its value, NaN if invalid. Only a point that is a maximum has a derivative."""
    defined = jnp.where(status == Status.INVALID, jnp.nan, 1)
    attained = jnp.where(status <= Status.BOUNDARY, 1, jnp.nan)
    return _attached(point * defined, value * defined, attained, problem, data)


def _best_ascent(chart: Parameterization, optimizer: Any, ridges: bool) -> Ascent:
    starts = jnp.asarray(chart.starts, float)
    if chart.searches is not None and len(starts) > chart.searches:
        values = lax.map(chart.log_likelihood, starts)
        starts = starts[lax.top_k(jnp.where(values < jnp.inf, values, -jnp.inf), chart.searches)[1]]

    def climb(start: Array) -> Ascent:
        near = start
        if optimizer is not None or len(start) > _NEWTON_ALONE:
            near = _approach(chart, start, optimizer)
        return ascend(chart.log_likelihood, near, origin=start, usable=chart.usable, ridges=ridges)

    if len(starts) == 1:
        return climb(starts[0])
    ascents = lax.map(climb, starts)
    # Between equal heights, trust a peak over a runaway, and either over a search that stuck.
    peak = (ascents.outcome == Outcome.PEAK) & ~ascents.flat
    score = ascents.value + 1e-8 * peak - 1e-6 * (ascents.outcome == Outcome.STUCK)
    if chart.prefers_local:
        closed = jax.vmap(lambda ascent: _closed_ends(chart, ascent))(ascents)
        local = peak | jnp.any(closed != 0, axis=1)
        score = jnp.where(local | ~local.any(), score, -jnp.inf)
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(score)], ascents)
    return best._replace(iterations=ascents.iterations.sum())


def _or_corner(chart: Parameterization, best: Ascent) -> Ascent:
    point = jnp.asarray(chart.corner, float)
    value = chart.log_likelihood(point)
    corner = best._replace(
        point=point, value=value, outcome=jnp.array(Outcome.RUNAWAY), heading=-1.0 * (point < 0)
    )
    return jax.tree.map(lambda *pair: jnp.where(value >= best.value - 1e-7, *pair), corner, best)


def _closed_ends(chart: Parameterization, ascent: Ascent) -> Array | None:
    """±∞ in the coordinates that run away, if each of them runs to a valid model; else 0."""
    if chart.closed_below is False and chart.closed_above is False:
        return None
    down = (ascent.heading < -0.1) & jnp.asarray(chart.closed_below)
    up = (ascent.heading > 0.1) & jnp.asarray(chart.closed_above)
    allowed = jnp.all(down | up | (jnp.abs(ascent.heading) <= 0.1))
    return _END_OF_LINE * allowed * (1.0 * up - down)


def _approach(chart: Parameterization, start: Array, optimizer: Any) -> Array:
    """The best point that an optax optimiser visits, from which Newton's method finishes."""
    import optax  # It is slow to import, and small models never need it.

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def loss(u: Array) -> Array:
        value = -chart.log_likelihood(u)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(carry: Any) -> Any:
        u, state, best, least, _, count = carry
        value, gradient = jax.value_and_grad(loss)(u)
        update, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=loss
        )
        best, least = jnp.where(value < least, u, best), jnp.minimum(value, least)
        return u + update, state, best, least, jnp.max(jnp.abs(gradient)), count + 1

    first = start, optimizer.init(start), start, jnp.inf, jnp.inf, 0
    return lax.while_loop(lambda c: (c[4] > 1e-3) & (c[5] < _OPTAX_STEPS), step, first)[2]


@jax.custom_jvp
def _attached(
    point: Array, value: Array, attained: Array, problem: Problem, data: Any
) -> tuple[Array, Array]:
    """The maximum as a function of the data, by the implicit function theorem."""
    return point, value


@_attached.defjvp
def _attached_jvp(primals: Any, tangents: Any) -> Any:
    point, value = _attached(*primals)
    attained, inputs = primals[2], tuple(primals[3:])

    def at_point(problem: Problem, data: Any) -> tuple[Array, Array]:
        return jax.value_and_grad(parameterization_of(problem, data).log_likelihood)(point)

    d_value, d_gradient = jax.jvp(at_point, inputs, tuple(tangents[3:]))[1]
    information = -derivatives(parameterization_of(*inputs).log_likelihood, point)[2]
    # In fixed principal axes the system is well scaled, and a flat one can be left out.
    curvatures, axes = principal_axes(-lax.stop_gradient(information))
    axes = axes * (curvatures > FLAT)[None, :]
    system = axes.T @ information @ axes + jnp.diag(1.0 * (curvatures <= FLAT))
    d_point = (attained * axes @ jnp.linalg.inv(system) @ axes.T) @ d_gradient
    return (point, value), (d_point, d_value)
