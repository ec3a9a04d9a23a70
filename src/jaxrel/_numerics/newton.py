"""Newton's method for a maximum, which tells a peak from a slope that levels off at infinity.

Each step divides by the absolute curvatures (saddle-free Newton), and stays in a trust region.
Near a peak Newton's steps shrink quadratically. On an asymptote such as −exp(−u) the gain dies
away while the steps stay the same length, and that is what is detected. With `xp` as NumPy the
same code runs on the host, and only the objective needs compiling.

References:
    Y. N. Dauphin et al. (2014). Identifying and attacking the saddle point problem in
    high-dimensional non-convex optimization. arXiv:1406.2572.
"""

import enum
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.loops import while_loop

Objective = Callable[[Array], Array]
Derivatives = Callable[[Array], tuple[Array, Array, Array]]
"""From a point to the value, the gradient and the Hessian there."""

FAR = 8.0
"""A move this long, in scale-free coordinates, is on its way to infinity if it finds no peak."""
FLAT = 1e-9
"""Curvature, relative to that along the axes, below which a direction is flat."""
FAINT = 1e-4
"""Curvature that leaves a coordinate uncertain by 100, which is to say unknown."""
MAX_ITERATIONS = 300


class Outcome(enum.IntEnum):
    """A maximum, a supremum at infinity, no convergence, or no finite value at the start."""

    PEAK = 0
    RUNAWAY = 1
    STUCK = 2
    UNDEFINED = 3


class Ascent(NamedTuple):
    """Where a search ended, and its `Outcome`."""

    point: Array
    value: Array
    outcome: Array
    heading: Array
    """The direction of a runaway."""
    flat: Array
    """Whether the value is constant along some direction."""
    last_usable: Array
    """The last accepted point that was `usable`, or else the start."""
    iterations: Array


class _State(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    hessian: Array
    step: Array
    radius: Array
    full_length: Array
    """The length of the Newton step before it is cut to the radius."""
    gain: Array
    concave: Array
    flat: Array
    mattered: Array
    """Whether each coordinate has had an effect anywhere on the way."""
    at_peak: Array
    drifts: Array
    last_usable: Array
    iterations: Array


def derivatives(f: Objective, u: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian, from one pass through `f`."""

    def with_value(u: Array) -> tuple[Array, Array]:
        value = f(u)
        return value, value

    def with_gradient(u: Array) -> tuple[Array, tuple[Array, Array]]:
        # Forward mode fuses into the sums over the data, but its cost grows as len(u)².
        jacobian = jax.jacfwd if len(u) <= 3 else jax.jacrev
        gradient, value = jacobian(with_value, has_aux=True)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(u)
    return value, gradient, hessian


def derivatives_in_turn(f: Objective, u: Array) -> tuple[Array, Array, Array]:
    """The same, an entry of the Hessian at a time: slower to run, but quicker to trace."""
    if len(u) > 3:
        return derivatives(f, u)
    rows, columns = np.tril_indices(len(u))

    def entry(directions: Array) -> tuple[Array, Array, Array]:
        along = jax.jvp(lambda u: jax.jvp(f, (u,), (directions[0],)), (u,), (directions[1],))
        return *along[0], along[1][1]

    eye = np.eye(len(u))
    values, slopes, entries = lax.map(entry, np.stack([eye[rows], eye[columns]], 1))
    places = np.zeros(eye.shape, int)
    places[rows, columns] = places[columns, rows] = range(len(rows))
    return values[0], slopes[places[0]], entries[places]


def principal_axes(hessian: Array, xp: ModuleType = jnp) -> tuple[Array, Array]:
    """Curvatures c and columns A with Aᵀ(−H)A = diag(c), whatever the scale of each coordinate."""
    sizes = abs(hessian.diagonal()) + 1e-13
    if len(sizes) == 1:
        return -hessian[0] / sizes, 1 / xp.sqrt(sizes)[:, None]
    # Scaling all the way to a unit diagonal would mix strong coordinates with weak ones.
    scale = sizes**-0.25
    scaled = -hessian * scale[:, None] * scale[None, :]
    if xp is np:  # which would raise at a NaN
        curvatures, axes = xp.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0))
    else:
        curvatures, axes = xp.linalg.eigh(scaled, symmetrize_input=False)
    axes = axes * scale[:, None]
    norms = 1 / xp.sqrt((axes**2 * sizes[:, None]).sum(0))
    return curvatures * norms**2, axes * norms[None, :]


def is_flat(curvatures: Array, axes: Array) -> Array:
    """Whether the curvature along each of the `principal_axes` is too small to count."""
    return (curvatures < 10 * FLAT) | (curvatures < 1e-11 * (axes**2).sum(0))


def ascend(
    xp: ModuleType,
    f: Derivatives,
    start: Array,
    *,
    origin: Array | None = None,
    usable: Objective | None = None,
    ridges: bool = False,
    enough: Array | float | None = None,
    most: Array | int = MAX_ITERATIONS,
) -> Ascent:
    """Maximise `f` from `start`, in at `most` so many steps and none to NaN.

    Distances count from `origin`. With `ridges`, a crest near it that is all but level counts as a
    flat peak. With `enough`, it stops once a step would gain less than that.
    """
    home = start if origin is None else origin

    def iterate(old: _State) -> _State:
        trial = old.point + old.step
        value, gradient, hessian = f(trial)
        defined = xp.isfinite(value + gradient.sum() + hessian.sum())
        better = defined & (value >= old.value - 1e-14 * (10 + abs(value)))
        length = abs(old.step).max()
        widest = xp.maximum(3, abs(trial - home).max() / 2)
        radius = xp.where(
            better, xp.minimum(xp.maximum(2 * length, old.radius), widest), length / 4
        )
        point, value, gradient, hessian = (
            xp.where(better, new, previous)
            for new, previous in zip((trial, value, gradient, hessian), old[:4], strict=True)
        )
        near = ridges & (abs(point - home).max() < FAR / 2)
        step, full_length, gain, concave, flat, weak = _step(
            xp, value, gradient, hessian, radius, near
        )
        level = concave & (gain < 1e-9 + 1e-13 * abs(value))
        steady = level & (full_length > 1e-4) & (full_length > 0.75 * old.full_length)
        keep = better if usable is None else better & usable(trial)
        return _State(
            *(point, value, gradient, hessian, step, radius, full_length, gain, concave, flat),
            mattered=old.mattered | (abs(hessian.diagonal()) > 1e-6),
            # A ridge is exactly flat only on its crest, so a weak curvature gets one more step.
            at_peak=level & (full_length < 1e-5) & (~weak | (old.full_length < 1e-5)),
            drifts=xp.where(better, xp.where(steady, old.drifts + 1, 0), old.drifts),
            last_usable=xp.where(keep, trial, old.last_usable),
            iterations=old.iterations + 1,
        )

    def unfinished(state: _State) -> Array:
        moving = (state.radius > 1e-9) & (state.iterations < most)
        if enough is not None:
            moving = moving & ~(state.concave & (state.gain < enough))
        return moving & ~state.at_peak & (state.drifts < 2)

    zero, no, count = xp.zeros_like(start), xp.array(False), xp.array(0)
    lowest, one = xp.array(-xp.inf, start.dtype), xp.ones((), start.dtype)
    first = _State(
        *(start, lowest, zero, xp.outer(zero, zero), zero, one, -lowest, -lowest),
        *(no, no, zero != 0, no, count, start, count),
    )
    return _classified(xp, while_loop(xp, unfinished, iterate, first), home)


def _step(
    xp: ModuleType, value: Array, gradient: Array, hessian: Array, radius: Array, near: Array
) -> tuple[Array, ...]:
    """An uphill step, cut to the radius along each principal axis separately."""
    gradient = xp.where(abs(gradient) < 2e-16 * (10 + abs(value)), 0, gradient)
    curvatures, axes = principal_axes(hessian, xp)
    slopes = (axes * gradient[:, None]).sum(0)
    reach = abs(axes).max(0)
    full = slopes / xp.maximum(abs(curvatures), FLAT)
    # At a saddle the gradient vanishes, so an axis that curves upwards gets a push.
    convex = (curvatures < -1e-6) & (curvatures < -1e-10 * reach**2)
    # Off the crest of a curved ridge, the gradient across it passes for curvature along it. So
    # go to the crest first, and stay there if it is level.
    bends, rises = abs(curvatures) / reach**2, abs(slopes) / reach
    across = xp.where(bends > 1, rises, 0).max()
    idle = near & (bends.max() > 1) & (bends < FAINT + 3 * across) & (bends < 1)
    idle = idle & (rises < FAINT / 10 + across / 30)
    full, convex = xp.where(idle, 0, full), convex & ~idle
    lengths = xp.minimum(xp.maximum(abs(full) * reach, 0.1 * convex), radius)
    step = (axes * (xp.where(slopes < 0, -lengths, lengths) / reach)[None, :]).sum(1)
    return (
        step,
        (abs(full) * reach).max(),
        (slopes * full).sum() / 2,
        ~convex.any(),
        (is_flat(curvatures, axes) | idle).any(),
        (curvatures.min() < 1e-3) | idle.any(),
    )


def _classified(xp: ModuleType, state: _State, home: Array) -> Ascent:
    travelled = state.point - home
    far = abs(travelled).max() > FAR
    drifted = state.drifts >= 2
    stalled = state.radius <= 1e-9
    # Rounding in the objective can stop the steps just short of the tolerance.
    peak = state.at_peak | ~drifted & (state.gain < 1e-7) & (state.full_length < 1e-3)
    # A long step can land on a plateau, where a coordinate that once mattered no longer does.
    lost_effect = state.mattered & (abs(xp.diagonal(state.hessian)) < 1e-11)
    hopeless = stalled | (state.gain < 1e-4) | (abs(travelled).max() > 3 * FAR)
    runaway = drifted | peak & lost_effect.any() | far & xp.where(peak, state.flat, hopeless)
    outcome = xp.where(runaway, Outcome.RUNAWAY, xp.where(peak, Outcome.PEAK, Outcome.STUCK))
    heading = xp.where(lost_effect | (abs(travelled) > FAR / 2), travelled, 0)
    heading = xp.where(drifted, state.step, heading)
    return Ascent(
        point=xp.where(state.at_peak, state.point + state.step, state.point),
        value=state.value,
        outcome=xp.where(state.value == -xp.inf, Outcome.UNDEFINED, outcome),
        heading=xp.where(runaway, heading / xp.max(abs(heading) + 1e-300), 0),
        flat=state.flat,
        last_usable=state.last_usable,
        iterations=state.iterations,
    )
