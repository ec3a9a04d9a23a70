"""The covariance of an estimate, from the curvature of the log-likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import FAINT, derivatives, is_flat, principal_axes, slope
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import Estimate
from jaxrel.fitting._status import Status

Measure = Callable[[Any], Any]


class Spread(NamedTuple):
    """Some quantities, end to end, and a square root of their covariance."""

    estimate: Array
    root: Array
    unidentified: Array

    @property
    def standard_error(self) -> Array:
        return jnp.where(self.unidentified, jnp.inf, jnp.linalg.norm(self.root, axis=1))

    @property
    def covariance(self) -> Array:
        unknown = self.unidentified[:, None] | self.unidentified[None, :]
        diagonal = jnp.eye(len(self.root), dtype=bool)
        return jnp.where(unknown, jnp.where(diagonal, jnp.inf, jnp.nan), self.root @ self.root.T)


@jax.jit(static_argnums=2)
def measured(problem: Problem, values: Any, measure: Measure) -> Array:
    return jnp.asarray(measure(problem.model(values)), float)


def quantities(coordinates: Coordinates, measure: Measure | None) -> Callable[[Array], Array]:
    """The measure, or else the free parameters, as a vector function of the coordinates."""
    if measure is None:
        return coordinates.vector
    return lambda u: measured(coordinates.problem, coordinates.values(u), measure).ravel()


@jax.jit(static_argnums=3)
def spread(problem: Problem, data: Any, estimate: Estimate, measure: Measure | None) -> Spread:
    """The delta method on the observed information. It is NaN unless the fit converged."""
    coordinates = Coordinates(problem, data)
    u = coordinates.of(estimate.values)
    curvatures, axes = principal_axes(derivatives(coordinates.log_likelihood, u)[2])
    faint = jnp.abs(curvatures) < 2 * FAINT * jnp.max(axes**2, axis=0)
    flat = is_flat(curvatures, axes) | faint & jnp.logical_not(estimate.identified)
    f = quantities(coordinates, measure)
    jacobian = jax.jacfwd(f)(u)
    slopes = jacobian @ axes
    # A quantity is identified if it is constant along every flat direction.
    along = jnp.abs(slopes) / jnp.linalg.norm(axes, axis=0)[None, :]
    moves = along > 1e-5 * jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    regular = estimate.status == Status.CONVERGED
    deviations = jnp.where(flat, 0, jax.lax.rsqrt(jnp.where(flat, 1, curvatures)))
    return Spread(
        f(u),
        slopes * deviations[None, :] * jnp.where(regular, 1, jnp.nan),
        regular & jnp.any(moves & flat[None, :], axis=1),
    )


@jax.jit(static_argnums=4)
def normal_draws(
    problem: Problem, data: Any, found: Spread, key: Array, count: int
) -> dict[str, Array]:
    """Draws of the free parameters, normal on the scale on which each domain is the whole line."""
    coordinates = Coordinates(problem, data)
    centres = coordinates.split(jnp.where(found.unidentified, jnp.nan, found.estimate))

    def one(normal: Array) -> dict[str, Array]:
        steps, drawn = coordinates.split(found.root @ normal), {}
        for name, _, _, domain, _ in problem.slots:
            floor = coordinates.floors.get(name, 0)
            above = centres[name] - floor
            line = domain.to_line(above) + steps[name] * slope(domain.to_line, above)
            drawn[name] = floor + domain.from_line(line)
        return drawn

    return jax.vmap(one)(jax.random.normal(key, (count, found.root.shape[1])))
