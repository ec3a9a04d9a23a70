"""Profile-likelihood limits: the extremes of a quantity over a likelihood region."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics import Outcome, ascend, derivatives, principal_axes
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._model import Parameterization
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import Estimate, parameterization_of
from jaxrel.fitting._status import Status
from jaxrel.fitting._uncertainty import Measure, quantities

_BARRIERS = (0.3, 1e-2, 3e-4, 1e-5, 3e-7)
"""The weights of the barrier. The last is the error of a limit, in standard errors."""
_WALL = 100.0


@jax.jit(static_argnums=3)
def profile_limits(
    problem: Problem, data: Any, estimate: Estimate, measure: Measure | None, drop: Array
) -> Array:
    """Shape (2, quantities): the least and greatest values where ℓ ≥ max ℓ − `drop`.

    An interior-point method needs no way to write the model in terms of the quantity, and
    follows a region that is unbounded to the limit of the quantity there.
    """
    coordinates = Coordinates(problem, data)
    f = quantities(coordinates, measure)
    start = coordinates.of(_off_boundary(parameterization_of(problem, data), estimate, drop))
    cut = estimate.log_likelihood - drop
    curvatures, axes = principal_axes(derivatives(coordinates.log_likelihood, start)[2])
    deviations = lax.rsqrt(jnp.abs(curvatures) + jnp.sum(axes**2, axis=0))
    centres = f(start)
    scales = jnp.linalg.norm(jax.jacfwd(f)(start) @ axes * deviations[None, :], axis=1)
    scales = jnp.where(scales > 0, scales, 1)

    def limit(task: Array) -> Array:
        index, side = task // 2, 2.0 * (task % 2) - 1

        def excursion(u: Array) -> Array:
            return side * jnp.arcsinh((f(u)[index] - centres[index]) / scales[index])

        def tighten(u: Array, weight: Array) -> tuple[Array, Array]:
            def objective(u: Array) -> Array:
                value = excursion(u) + weight * jnp.log(coordinates.log_likelihood(u) - cut)
                return jnp.where(jnp.max(jnp.abs(u - start)) < _WALL, value, jnp.nan)

            ascent = ascend(objective, u)
            return ascent.last_usable, ascent.outcome

        end, outcomes = lax.scan(tighten, start, jnp.array(_BARRIERS))
        value = f(end)[index]
        escaped = jnp.max(jnp.abs(end - start)) > 12
        # A quantity that has moved by millions of standard errors, or shrunk by as much, on
        # the way to infinity is unbounded, or tends to 0.
        moved = jnp.abs(value - centres[index]) > 1e6 * jnp.maximum(scales, jnp.abs(centres))[index]
        moved |= jnp.max(jnp.abs(end - start)) > 0.99 * _WALL
        value = jnp.where(escaped & moved, side * jnp.inf, value)
        value = jnp.where(escaped & (jnp.abs(value) < 1e-7 * jnp.abs(centres[index])), 0, value)
        failed = (
            jnp.any(outcomes == Outcome.UNDEFINED) | jnp.all(outcomes == Outcome.STUCK) & ~escaped
        )
        return jnp.where(
            jnp.isinf(centres[index]), centres[index], jnp.where(failed, jnp.nan, value)
        )

    limits = lax.map(limit, jnp.arange(2 * len(centres))).reshape(-1, 2).T
    at_estimate = f(coordinates.of(estimate.values))
    limits = jnp.stack([jnp.minimum(limits[0], at_estimate), jnp.maximum(limits[1], at_estimate)])
    return jnp.where(estimate.status <= Status.BOUNDARY, limits, jnp.nan)


def _off_boundary(chart: Parameterization, estimate: Estimate, drop: Array) -> Any:
    """Parameters well inside the region, and far enough from a boundary to feel its scale."""

    def back(point: Array) -> Array:
        return point - estimate.heading

    def has_room(point: Array) -> Array:
        inside = chart.log_likelihood(back(point)) > estimate.log_likelihood - drop / 20
        near = jnp.max(jnp.abs(point - estimate.point)) < _WALL
        return inside & near & jnp.any(estimate.heading != 0)

    return chart.parameters(lax.while_loop(has_room, back, estimate.point))
