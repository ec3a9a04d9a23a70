"""The uncertainty of an estimate by the delta method, by normal draws and by the bootstrap."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._checks import is_traced
from jaxrel._numerics import (
    FAINT,
    arrays_for,
    derivatives_in_turn,
    is_flat,
    matmul,
    principal_axes,
    slope,
)
from jaxrel._progress import progress_bar
from jaxrel._tracing import compiled, has_user_code, jit
from jaxrel._types import Measure, PyTree
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._domains import Domain
from jaxrel.fitting._host import Posed
from jaxrel.fitting._model import Data, Model
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._profile import quantities_of, value_and_slopes
from jaxrel.fitting._search import Estimate, Optimizer, traced_estimate
from jaxrel.fitting._status import Status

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
        return jnp.where(
            unknown, jnp.where(diagonal, jnp.inf, jnp.nan), matmul(self.root, self.root.T)
        )


def delta_method(posed: Posed, estimate: Estimate, measure: Measure | None) -> Linearization:
    """The delta method on the observed information. It is NaN unless the fit converged."""
    curvature = posed.once(_curvature, None, estimate)
    return posed.once(_linearized, posed.version_of(measure), estimate, *curvature)


def _curvature(problem: Problem, data: Data, _: None, estimate: Estimate) -> tuple[Array, ...]:
    """The principal axes of the likelihood, its standard deviations along them, and the flat."""
    coordinates = Coordinates(problem, data)
    u = coordinates.of(estimate.values)
    curvatures, axes = principal_axes(derivatives_in_turn(coordinates.log_likelihood, u)[2])
    faint = jnp.abs(curvatures) < 2 * FAINT * jnp.max(axes**2, axis=0)
    flat = is_flat(curvatures, axes) | faint & jnp.logical_not(estimate.identified)
    return axes, jnp.where(flat, 0, lax.rsqrt(jnp.where(flat, 1, curvatures))), flat


def _linearized(
    problem: Problem, data: Data, measure: Measure | None, estimate: Estimate, *curvature: Array
) -> Linearization:
    coordinates, (axes, deviations, flat) = Coordinates(problem, data), curvature
    u = coordinates.of(estimate.values)
    value, jacobian = value_and_slopes(problem, measure, coordinates.values, u)
    slopes = matmul(jacobian, axes)
    # A quantity is identified if it is constant along every flat direction.
    along = jnp.abs(slopes) / jnp.linalg.norm(axes, axis=0)[None, :]
    moves = along > 1e-5 * jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    regular = estimate.status == Status.CONVERGED
    return Linearization(
        value,
        slopes * deviations[None, :] * jnp.where(regular, 1, jnp.nan),
        regular & jnp.any(moves & flat[None, :], axis=1),
    )


@jit(4)
def normal_draws(
    problem: Problem, data: Data, found: Linearization, key: Array, count: int
) -> dict[str, Array]:
    """Draws of the free parameters, normal on the scale on which each domain is the whole line.

    They are made with the length of the data as the unit of time, and so do not depend on it.
    """
    coordinates = Coordinates(problem, data)
    spans = [(slot.name, coordinates.span(slot)) for slot in problem.slots]

    def per(unit: Array | float, free: dict[str, Array]) -> dict[str, Array]:
        values = problem.filled(free)
        return problem.free(values._per(unit)) if problem.family is not Model else free

    def on_line(vector: Array) -> Array:
        free = per(coordinates.time, coordinates.centred(problem.split(vector), 1))
        lines = (d.to_line((free[name] - origin) / width) for name, (origin, width, d) in spans)
        return jnp.concatenate([line.ravel() for line in lines])

    def from_line(vector: Array) -> dict[str, Array]:
        lines = problem.split(vector)
        free = {
            name: origin + width * d.from_line(lines[name]) for name, (origin, width, d) in spans
        }
        return coordinates.centred(per(1 / coordinates.time, free), -1)

    centre, linear = jax.linearize(on_line, found.estimate)
    # Of all the square roots of a covariance, Cholesky's alone scales with each parameter.
    upper = jnp.linalg.qr(jax.vmap(linear)(found.root.T), mode="r")
    upper *= jnp.where(jnp.diagonal(upper) < 0, -1, 1)[:, None]
    steps = matmul(jax.random.normal(key, (count, len(upper))), upper)
    return jax.vmap(from_line)(jnp.where(found.unidentified, jnp.nan, centre)[None] + steps)


def wald_limits(estimate: Array, error: Array, z: Array, domain: Domain) -> Array:
    """estimate ± z × error on the scale on which `domain` is the whole line."""
    width = z * error * slope(domain.to_line, estimate)
    centre = domain.to_line(estimate)
    limits = domain.from_line(jnp.stack([centre - width, centre + width]))
    return jnp.where((error == 0)[None], estimate[None], limits)


def bootstrap(
    problem: Problem,
    data: Data,
    values: PyTree,
    key: Array,
    replicates: int,
    optimizer: Optimizer,
    progress: bool | None,
) -> Estimate:
    """Fits to data that the model at `values` resamples, along a first axis."""
    if not hasattr(model := problem.model(values), "resample"):
        raise TypeError(
            f"The bootstrap needs {type(model).__name__} to define resample(key, data)."
        )
    entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(data))
    batch = max(1, min(replicates, _BATCH_ENTRIES // entries))
    keys = jax.random.split(key, (-(-replicates // batch), batch))
    refit: Callable[[Array], Estimate] = functools.partial(_refit, problem, data, values, optimizer)
    if is_traced(keys, problem, data, values):
        fits = lax.map(refit, keys)
    else:
        # A user's code is then traced once, and not for each batch.
        refit = compiled(refit, keys[0]) if has_user_code((problem, data, optimizer)) else refit
        with progress_bar(replicates, "fits", progress) as bar:
            parts = []
            for row in keys:
                parts.append(jax.block_until_ready(refit(row)))
                bar.update(min(batch, replicates - bar.n))
        fits = jax.tree.map(lambda *leaves: arrays_for(leaves).stack(leaves), *parts)
    return jax.device_put(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:replicates], fits))


@jit(3)
def _refit(
    problem: Problem, data: Data, values: PyTree, optimizer: Optimizer, keys: Array
) -> Estimate:
    model = problem.model(values)
    return jax.vmap(lambda key: traced_estimate(problem, model.resample(key, data), optimizer))(
        keys
    )


@jit(2)
def percentile_limits(
    problem: Problem, fits: Estimate, measure: Measure | None, level: Array
) -> Array:
    """Shape (2, quantities). NaN if the fits that failed could by themselves fill a tail."""
    # A replicate without a maximum stays, at its limit: dropping it would hide the long tail.
    draws = lax.map(lambda values: quantities_of(problem, measure, values), fits.values)
    valid = (fits.status <= Status.NO_MAXIMUM)[:, None] & ~jnp.isnan(draws)
    ordered = jnp.sort(jnp.where(valid, draws, jnp.inf), axis=0)
    count, tail = valid.sum(axis=0), (1 - level) / 2
    rank = jnp.maximum(jnp.floor((count + 1) * tail + 1e-9).astype(int), 1)
    limits = jnp.take_along_axis(ordered, jnp.stack([rank - 1, count - rank]), axis=0)
    return jnp.where((len(draws) - count > tail * len(draws))[None, :], jnp.nan, limits)
