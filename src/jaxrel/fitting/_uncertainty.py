"""The uncertainty of an estimate: the delta method, profile likelihood and the bootstrap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics import FAINT, Outcome, ascend, derivatives, is_flat, principal_axes, slope
from jaxrel._tracing import jit
from jaxrel._types import Measure, PyTree
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._domains import Domain
from jaxrel.fitting._model import Data
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import Estimate, Optimizer, estimate, parameterization_of
from jaxrel.fitting._status import Status

_BARRIERS = (0.3, 1e-2, 3e-4, 1e-5, 3e-7)
"""The weights of the log barrier. The last is the error of a profile limit, in standard errors."""
_MAX_DISTANCE = 100.0
"""How far a profile limit is followed, in any coordinate."""
_BATCH_ENTRIES = 2**17
"""A batch of bootstrap data holds about this many numbers, to stay in the processor's cache."""


class Linearization(NamedTuple):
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


def _quantities(problem: Problem, measure: Measure | None, values: PyTree) -> Array:
    """The measure, or else the free parameters, as one vector."""
    if measure is None:
        return jnp.concatenate([jnp.ravel(value) for value in problem.free(values).values()])
    return jnp.asarray(measure(problem.model(values)), float).ravel()


def _in_coordinates(coordinates: Coordinates, measure: Measure | None) -> Callable[[Array], Array]:
    return lambda u: _quantities(coordinates.problem, measure, coordinates.values(u))


@jit(3)
def delta_method(
    problem: Problem, data: Data, estimate: Estimate, measure: Measure | None
) -> Linearization:
    """The delta method on the observed information. It is NaN unless the fit converged."""
    coordinates = Coordinates(problem, data)
    u = coordinates.of(estimate.values)
    curvatures, axes = principal_axes(derivatives(coordinates.log_likelihood, u)[2])
    faint = jnp.abs(curvatures) < 2 * FAINT * jnp.max(axes**2, axis=0)
    flat = is_flat(curvatures, axes) | faint & jnp.logical_not(estimate.identified)
    f = _in_coordinates(coordinates, measure)
    jacobian = jax.jacfwd(f)(u)
    slopes = jacobian @ axes
    # A quantity is identified if it is constant along every flat direction.
    along = jnp.abs(slopes) / jnp.linalg.norm(axes, axis=0)[None, :]
    moves = along > 1e-5 * jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    regular = estimate.status == Status.CONVERGED
    deviations = jnp.where(flat, 0, lax.rsqrt(jnp.where(flat, 1, curvatures)))
    return Linearization(
        f(u),
        slopes * deviations[None, :] * jnp.where(regular, 1, jnp.nan),
        regular & jnp.any(moves & flat[None, :], axis=1),
    )


@jit(4)
def normal_draws(
    problem: Problem, data: Data, found: Linearization, key: Array, count: int
) -> dict[str, Array]:
    """Draws of the free parameters, normal on the scale on which each domain is the whole line."""
    coordinates = Coordinates(problem, data)
    centres = problem.split(jnp.where(found.unidentified, jnp.nan, found.estimate))

    def one(normal: Array) -> dict[str, Array]:
        steps, drawn = problem.split(found.root @ normal), {}
        for name, _, _, domain, _ in problem.slots:
            floor = coordinates.floors.get(name, 0)
            above = centres[name] - floor
            line = domain.to_line(above) + steps[name] * slope(domain.to_line, above)
            drawn[name] = floor + domain.from_line(line)
        return drawn

    return jax.vmap(one)(jax.random.normal(key, (count, found.root.shape[1])))


def wald_limits(estimate: Array, error: Array, z: Array, domain: Domain) -> Array:
    """estimate ± z × error on the scale on which `domain` is the whole line."""
    width = z * error * slope(domain.to_line, estimate)
    centre = domain.to_line(estimate)
    limits = domain.from_line(jnp.stack([centre - width, centre + width]))
    return jnp.where((error == 0)[None], estimate[None], limits)


@jit(3)
def profile_limits(
    problem: Problem, data: Data, estimate: Estimate, measure: Measure | None, drop: Array
) -> Array:
    """Shape (2, quantities): the least and greatest values where ℓ ≥ max ℓ − `drop`.

    An interior-point method needs no way to write the model in terms of the quantity, and
    follows a region that is unbounded to the limit of the quantity there.
    """
    coordinates = Coordinates(problem, data)
    f = _in_coordinates(coordinates, measure)
    start = coordinates.of(_off_boundary(problem, data, estimate, drop))
    cut = estimate.log_likelihood - drop
    curvatures, axes = principal_axes(derivatives(coordinates.log_likelihood, start)[2])
    deviations = lax.rsqrt(jnp.abs(curvatures) + jnp.sum(axes**2, axis=0))
    centres = f(start)
    scales = jnp.linalg.norm(jax.jacfwd(f)(start) @ axes * deviations[None, :], axis=1)
    scales = jnp.where(scales > 0, scales, 1)

    def limit(task: Array) -> Array:
        index, side = task // 2, 2.0 * (task % 2) - 1
        centre = centres[index]

        def tighten(u: Array, weight: Array) -> tuple[Array, Array]:
            def objective(u: Array) -> Array:
                excursion = side * jnp.arcsinh((f(u)[index] - centre) / scales[index])
                value = excursion + weight * jnp.log(coordinates.log_likelihood(u) - cut)
                return jnp.where(jnp.max(jnp.abs(u - start)) < _MAX_DISTANCE, value, jnp.nan)

            ascent = ascend(objective, u)
            return ascent.last_usable, ascent.outcome

        end, outcomes = lax.scan(tighten, start, jnp.array(_BARRIERS))
        value, distance = f(end)[index], jnp.max(jnp.abs(end - start))
        escaped = distance > 12
        # A quantity that has moved by millions of standard errors, or shrunk by as much, on
        # the way to infinity is unbounded, or tends to 0.
        moved = jnp.abs(value - centre) > 1e6 * jnp.maximum(scales, jnp.abs(centres))[index]
        moved |= distance > 0.99 * _MAX_DISTANCE
        value = jnp.where(escaped & moved, side * jnp.inf, value)
        value = jnp.where(escaped & (jnp.abs(value) < 1e-7 * jnp.abs(centre)), 0, value)
        stuck = jnp.all(outcomes == Outcome.STUCK) & ~escaped
        value = jnp.where(stuck | jnp.any(outcomes == Outcome.UNDEFINED), jnp.nan, value)
        return jnp.where(jnp.isinf(centre), centre, value)

    limits = lax.map(limit, jnp.arange(2 * len(centres))).reshape(-1, 2).T
    at_estimate = f(coordinates.of(estimate.values))
    limits = jnp.stack([jnp.minimum(limits[0], at_estimate), jnp.maximum(limits[1], at_estimate)])
    return jnp.where(estimate.status <= Status.BOUNDARY, limits, jnp.nan)


def _off_boundary(problem: Problem, data: Data, estimate: Estimate, drop: Array) -> PyTree:
    """Parameters well inside the region, and far enough from a boundary to sense its scale."""
    coordinates, end, heading = parameterization_of(problem, data), estimate.point, estimate.heading
    assert end is not None and heading is not None

    def back(point: Array) -> Array:
        return point - heading

    def has_room(point: Array) -> Array:
        inside = coordinates.log_likelihood(back(point)) > estimate.log_likelihood - drop / 20
        near = jnp.max(jnp.abs(point - end)) < _MAX_DISTANCE
        return inside & near & jnp.any(heading != 0)

    return coordinates.parameters(lax.while_loop(has_room, back, end))


@jit(4, 5)
def refit(
    problem: Problem, data: Data, values: PyTree, key: Array, replicates: int, optimizer: Optimizer
) -> Estimate:
    """Fits to data that the model at `values` resamples, along a first axis."""
    model = problem.model(values)
    if not hasattr(model, "resample"):
        raise TypeError(
            f"The bootstrap needs {type(model).__name__} to define resample(key, data)."
        )
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(data))
    batch = max(1, min(replicates, _BATCH_ENTRIES // entries))
    keys = jax.random.split(key, (-(-replicates // batch), batch))
    fits = lax.map(jax.vmap(lambda k: estimate(problem, model.resample(k, data), optimizer)), keys)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:replicates], fits)


@jit(2)
def percentile_limits(
    problem: Problem, fits: Estimate, measure: Measure | None, level: Array
) -> Array:
    """Shape (2, quantities). NaN if the fits that failed could by themselves fill a tail."""
    # A replicate without a maximum stays, at its limit: dropping it would hide the long tail.
    draws = lax.map(lambda values: _quantities(problem, measure, values), fits.values)
    valid = (fits.status <= Status.NO_MAXIMUM)[:, None] & ~jnp.isnan(draws)
    ordered = jnp.sort(jnp.where(valid, draws, jnp.inf), axis=0)
    count, tail = valid.sum(axis=0), (1 - level) / 2
    rank = jnp.maximum(jnp.floor((count + 1) * tail + 1e-9).astype(int), 1)
    limits = jnp.take_along_axis(ordered, jnp.stack([rank - 1, count - rank]), axis=0)
    return jnp.where((len(draws) - count > tail * len(draws))[None, :], jnp.nan, limits)
