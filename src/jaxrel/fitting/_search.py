"""The multi-start search for the maximum: on the host for one fit, and else compiled whole."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import (
    FLAT,
    Ascent,
    Derivatives,
    Outcome,
    ascend,
    derivatives,
    derivatives_in_turn,
    loops,
    map_rows,
    matmul,
    principal_axes,
    while_loop,
)
from jaxrel._tracing import jit
from jaxrel._types import PyTree
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._host import Evaluator, Posed
from jaxrel.fitting._model import Data, Model, Parameterization
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._status import Status

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "optax.GradientTransformation | None"

_NEWTON_ALONE = 10
"""Up to this many coordinates, Hessians cost less than L-BFGS and its line search."""
_MOST_CALLS = 6000
"""So many steps cost about as much on the host as it does to compile the whole search."""
_OPTAX_STEPS = 1000
_MOST_ROUNDS = 3
"""Of Newton's method from one start, each followed by a move to the canonical form."""
_FUNCTIONS = "parameters", "log_likelihood", "usable", "settle", "canonical", "finite_boundary"
END_OF_LINE = 1000.0
"""A coordinate whose exponential is exactly 0 or ∞."""


class Estimate(NamedTuple):
    """What a search found. `values` has the structure of `Problem.values`."""

    values: PyTree
    log_likelihood: Array
    status: Array
    iterations: Array
    n_parameters: int | Array
    identified: bool | Array = True
    point: Array | None = None
    """The coordinates of the maximum, or of a point just inside if it is on a boundary."""
    heading: Array | None = None
    """The direction in which the search diverged or met a boundary; else 0."""


def parameterization_of(problem: Problem, data: Data) -> Parameterization:
    own = None if problem.is_customised else problem.family._parameterization(data)
    return own or Coordinates(problem, data).parameterization()


def estimate(problem: Problem, data: Data, optimizer: Optimizer) -> Estimate:
    """The best maximum over all starts, unless the family has a closed form `_estimate`."""
    if optimizer is not None:
        return _with_optimizer(problem, data, optimizer)
    posed = Posed.of(problem, data)
    if posed.likelihood and posed.likelihood.closes_over_tracers:
        zero = _without_derivative(posed.likelihood.jaxpr.consts)
        found = traced_estimate(problem, data, None)
        values = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), found.values)
        return found._replace(values=values, log_likelihood=found.log_likelihood + zero)
    if (probe := probe_for(posed)) is None:
        return posed.compiled(traced_estimate, None)
    coordinates, slopes = on_host(probe, problem.size)
    with np.errstate(all="ignore"):
        found = _search(np, problem, coordinates, slopes, None, lambda u, v, _: (u, v, coordinates))
    return jax.device_put(found)


@jax.custom_jvp
def _without_derivative(closed_over: list[Array]) -> Array:
    """0. The implicit derivative of a maximum cannot see what a function closes over."""
    return jnp.zeros(())


@_without_derivative.defjvp
def _refuse_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(
        "A fit has no derivative by a value that its model closes over. Make that value a "
        "parameter, and hold it with fixed={...}."
    )


def probe_for(posed: Posed) -> Evaluator | None:
    """What a search on the host evaluates, if that is the quicker way."""
    problem = posed.problem
    if (
        problem.size > _NEWTON_ALONE
        or hasattr(problem.family, "_estimate")
        or not posed.is_plain(None)
    ):
        return None
    probe = Evaluator(probed, posed, None, np.zeros(problem.size))
    return probe if probe.calls < _MOST_CALLS else None


def probed(problem: Problem, data: Data, _: None, u: Array) -> PyTree:
    """The parameterization with its functions taken at the first entries of u."""
    coordinates = parameterization_of(problem, data)
    u = u[: jnp.asarray(coordinates.starts).shape[1]]
    slopes = functools.partial(derivatives_in_turn, coordinates.log_likelihood)
    functions = coordinates._replace(log_likelihood=slopes)._asdict().items()  # type: ignore[arg-type]
    return Parameterization(*(x(u) if name in _FUNCTIONS and x else x for name, x in functions))


def on_host(probe: Evaluator, size: int) -> tuple[Parameterization, Derivatives]:
    """The parameterization on NumPy arrays, and the derivatives of its log-likelihood."""
    at = functools.lru_cache(1)(lambda u: probe(np.array(u + (0.0,) * (size - len(u)))))

    def function(name: str) -> Callable[[Array], PyTree]:
        return lambda u: getattr(at(tuple(u.tolist())), name)

    first, slopes = at(()), function("log_likelihood")
    functions = {name: function(name) for name in _FUNCTIONS if getattr(first, name) is not None}
    return first._replace(**functions)._replace(log_likelihood=lambda u: slopes(u)[0]), slopes


def traced_estimate(problem: Problem, data: Data, optimizer: Optimizer) -> Estimate:
    """`estimate` in JAX alone, differentiable in the data and the fixed values."""
    if hasattr(problem.family, "_estimate"):
        return problem.family._estimate(data)

    def differentiable(*found: Array) -> tuple[Array, Array, Parameterization]:
        return *_maximum(*found, problem, data), parameterization_of(problem, data)

    coordinates = parameterization_of(*lax.stop_gradient((problem, data)))
    slopes = functools.partial(derivatives, coordinates.log_likelihood)
    return _search(jnp, problem, coordinates, slopes, optimizer, differentiable)


_with_optimizer = jit(2)(traced_estimate)


def _search(
    xp: ModuleType,
    problem: Problem,
    coordinates: Parameterization,
    slopes: Derivatives,
    optimizer: Optimizer,
    differentiable: Callable[[Array, Array, Array], tuple[Array, Array, Parameterization]],
) -> Estimate:
    ridges = problem.family is Model
    search = functools.partial(_local_search, xp, coordinates, slopes, optimizer, ridges)
    best = _best_ascent(xp, coordinates, search)
    if coordinates.corner is not None:
        best = _or_corner(xp, coordinates, best)
    statuses = [Status.CONVERGED, Status.NO_MAXIMUM, Status.NOT_CONVERGED, Status.INVALID]
    status = xp.array(statuses, xp.int32)[best.outcome]
    stands = coordinates.has_maximum | (status == Status.INVALID)
    status = xp.where(stands, status, Status.NO_MAXIMUM)
    point, heading, inward = best.point, best.heading, None
    if coordinates.usable is not None:
        usable = coordinates.usable(point) | (status == Status.INVALID)
        point = xp.where(usable, point, best.last_usable)
        status = xp.where(usable, status, Status.NO_MAXIMUM)
    ends = _closed_ends(xp, coordinates, best)
    if ends is not None:
        value = coordinates.log_likelihood(xp.where(ends == 0, point, ends))
        reached = xp.any(ends != 0) & coordinates.has_maximum & (value >= best.value - 1e-7)
        status = xp.where(reached, Status.BOUNDARY, status)
        ends = xp.where(reached, ends, 0)
    if coordinates.finite_boundary is not None:
        reached, inward = coordinates.finite_boundary(point)
        status = xp.where(reached & (status == Status.CONVERGED), Status.BOUNDARY, status)
        inward = inward * (status == Status.BOUNDARY)
    # An invalid fit is NaN, and only a point that is a maximum has a derivative.
    defined = xp.where(status == Status.INVALID, xp.nan, 1)
    attained = xp.where(status <= Status.BOUNDARY, 1, xp.nan)
    point, value, coordinates = differentiable(point * defined, best.value * defined, attained)
    final = point if ends is None else xp.where(ends == 0, point, ends)
    if coordinates.settle is not None:
        final = coordinates.settle(final)
        value = coordinates.log_likelihood(final)
    if inward is not None:
        point, heading = point + inward, heading - inward
    values, counts = coordinates.parameters(final), (best.iterations, problem.size)
    return Estimate(values, value, status, *counts, ~best.flat, point, heading)


def _best_ascent(
    xp: ModuleType, coordinates: Parameterization, search: Callable[[Array], Ascent]
) -> Ascent:
    starts = xp.asarray(coordinates.starts, float)
    if coordinates.searches is not None and len(starts) > coordinates.searches:
        values = map_rows(xp, coordinates.log_likelihood, starts)
        values = xp.where(values < xp.inf, values, -xp.inf)
        starts = starts[xp.argsort(-values, stable=True)[: int(coordinates.searches)]]
    if len(starts) == 1:
        return search(starts[0])
    ascents = map_rows(xp, search, starts)
    peak = (ascents.outcome == Outcome.PEAK) & ~ascents.flat
    # Between equal values, trust a strict maximum over a divergent search, and either over one
    # that stuck. On a finite boundary a parameter may drop out, so there a flat maximum counts too.
    if coordinates.finite_boundary is None:
        score = ascents.value + 1e-8 * peak - 1e-6 * (ascents.outcome == Outcome.STUCK)
    else:
        score = ascents.value + 1e-7 * (ascents.outcome == Outcome.PEAK) + 1e-7 * peak
    if coordinates.prefers_local:
        closed = _closed_ends(xp, coordinates, ascents)
        local = peak if closed is None else peak | xp.any(closed != 0, axis=1)
        score = xp.where(local | ~local.any(), score, -xp.inf)
    best = jax.tree.map(lambda leaf: leaf[xp.argmax(score)], ascents)
    return best._replace(iterations=ascents.iterations.sum())


def _local_search(
    xp: ModuleType,
    coordinates: Parameterization,
    slopes: Derivatives,
    optimizer: Optimizer,
    ridges: bool,
    start: Array,
) -> Ascent:
    newton = functools.partial(
        ascend, xp, slopes, origin=start, usable=coordinates.usable, ridges=ridges
    )
    if (canonical := coordinates.canonical) is None:
        if optimizer is None and len(start) <= _NEWTON_ALONE:
            return newton(start)
        return newton(_run_optax(coordinates, start, optimizer))

    # A local maximum in one form of a model may be none in its canonical form.
    def once(state: tuple[Ascent, Array, Array]) -> tuple[Ascent, Array, Array]:
        last, _, rounds = state
        ascent = newton(last.point)
        point, again = canonical(ascent.point)
        ascent = ascent._replace(point=point, iterations=ascent.iterations + last.iterations)
        return ascent, again & (ascent.outcome == Outcome.PEAK), rounds + 1

    zero = xp.zeros((), int)
    first = Ascent(start, start[0], zero, start, zero > 0, start, zero), zero == 0, zero
    return while_loop(xp, lambda state: state[1] & (state[2] < _MOST_ROUNDS), once, first)[0]


def _or_corner(xp: ModuleType, coordinates: Parameterization, best: Ascent) -> Ascent:
    point = xp.asarray(coordinates.corner, float)
    value = coordinates.log_likelihood(point)
    corner = best._replace(
        point=point, value=value, outcome=xp.array(Outcome.RUNAWAY), heading=-1.0 * (point < 0)
    )
    return jax.tree.map(lambda *pair: xp.where(value >= best.value - 1e-7, *pair), corner, best)


def _closed_ends(xp: ModuleType, coordinates: Parameterization, ascent: Ascent) -> Array | None:
    """±∞ in the coordinates that diverge, if each of them tends to a valid model; else 0."""
    below, above = np.array(coordinates.closed_below), np.array(coordinates.closed_above)
    if not (below.any() or above.any()):
        return None
    heading = ascent.heading
    down = (heading < -0.1) & np.broadcast_to(below, heading.shape)
    up = (heading > 0.1) & np.broadcast_to(above, heading.shape)
    allowed = (down | up | (abs(heading) <= 0.1)).all(-1, keepdims=True)
    return END_OF_LINE * allowed * (1.0 * up - down)


def _run_optax(coordinates: Parameterization, start: Array, optimizer: Optimizer) -> Array:
    """The best point that an optax optimiser visits, from which Newton's method finishes."""
    import optax  # It is slow to import, and small models never need it.

    solver = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def loss(u: Array) -> Array:
        value = -coordinates.log_likelihood(u)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def step(carry: PyTree) -> PyTree:
        u, state, best, least, _, count = carry
        value, gradient = jax.value_and_grad(loss)(u)
        update, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        best, least = jnp.where(value < least, u, best), jnp.minimum(value, least)
        return u + update, state, best, least, jnp.max(jnp.abs(gradient)), count + 1

    first = start, solver.init(start), start, jnp.inf, jnp.inf, 0
    return loops.while_loop(jnp, lambda c: (c[4] > 1e-3) & (c[5] < _OPTAX_STEPS), step, first)[2]


@jax.custom_jvp
def _maximum(
    point: Array, value: Array, attained: Array, problem: Problem, data: Data
) -> tuple[Array, Array]:
    """The maximum as a function of the data, by the implicit function theorem."""
    return point, value


@_maximum.defjvp
def _maximum_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    point, value = _maximum(*primals)
    attained, inputs = primals[2], tuple(primals[3:])

    def at_point(problem: Problem, data: Data) -> tuple[Array, Array]:
        return jax.value_and_grad(parameterization_of(problem, data).log_likelihood)(point)

    d_value, d_gradient = jax.jvp(at_point, inputs, tuple(tangents[3:]))[1]
    information = -derivatives(parameterization_of(*inputs).log_likelihood, point)[2]
    # In fixed principal axes the system is well scaled, and a flat one can be left out.
    curvatures, axes = principal_axes(-lax.stop_gradient(information))
    axes = axes * (curvatures > FLAT)[None, :]
    system = matmul(axes.T, information, axes) + jnp.diag(1.0 * (curvatures <= FLAT))
    d_point = matmul(attained * axes, jnp.linalg.inv(system), axes.T, d_gradient)
    return (point, value), (d_point, d_value)
