"""Where a function of one variable crosses 0, searched outwards from a guess.

The inverse of an increasing function of a positive number, differentiated implicitly.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_PROBES, _MOST_STEPS = 120, 400


class _State(NamedTuple):
    """Two points and their heights: the frontiers of the search, and then a bracket."""

    ends: Array
    heights: Array
    weights: Array  # the heights, halved while an end stays put (the Illinois rule)
    strides: Array
    side: Array  # the end that moved last
    bracketed: Array
    steps: Array
    nearest: Array  # the height closest to 0 so far


class Root(NamedTuple):
    root: Array  # NaN if none was found
    nearest: Array  # the height closest to 0 that was met
    beyond: Array  # whether the search reached `high` without a change of sign


def find_root(
    height: Callable[[Array], Array], guess: Array, low: Array, high: Array, rising: bool = False
) -> Root:
    """A root within [low, high]. A `rising` function is searched on one side only, and its change
    of sign counts however steep it is.

    Both scales must be such that 1 is a large change.
    Strides double on each side in turn until the sign changes, and shrink before a NaN. False
    position then closes the bracket. One loop does both, so that `height` is compiled once.
    """
    epsilon = jnp.finfo(guess.dtype).eps
    limits = jnp.stack([low, high])

    def blocked(state: _State) -> Array:
        return (state.ends == limits) | (jnp.abs(state.strides) < epsilon)

    def wide(state: _State) -> Array:
        width = jnp.abs(state.ends[1] - state.ends[0])
        return width > 2 * epsilon * jnp.maximum(1, jnp.abs(state.ends).max())

    def unfinished(state: _State) -> Array:
        searching = ~blocked(state).all() & (state.steps < _MOST_PROBES)
        going = jnp.where(state.bracketed, wide(state), searching) & (state.steps < _MOST_STEPS)
        return (state.steps == 0) | (going & (jnp.abs(state.nearest) > 0))

    def advance(state: _State) -> _State:
        (a, b), (wa, wb) = state.ends, state.weights
        side = jnp.where(blocked(state)[1 - state.side], state.side, 1 - state.side)
        outward = jnp.clip(state.ends[side] + state.strides[side], low, high)
        share = wa / (wa - wb)
        share = jnp.where((share > 0) & (share < 1) & (state.steps % 4 != 0), share, 0.5)
        first = state.steps == 0
        probe = jnp.where(first, guess, jnp.where(state.bracketed, a + share * (b - a), outward))
        found = height(probe)
        valid, differs = ~jnp.isnan(found), jnp.sign(found) * jnp.sign(state.heights) < 0
        crossed = ~state.bracketed & differs[side]
        replaced = jnp.where(state.bracketed, differs[0], side ^ crossed).astype(side.dtype)
        mask = ((jnp.arange(2) == replaced) | first) & valid
        heights = jnp.where(mask, found, state.heights)
        halving = jnp.where(state.bracketed & (replaced == state.side), 0.5, 1.0)
        moved = jnp.where(valid, 2.0, 0.25) * (outward - state.ends[side])
        strides = jnp.where((jnp.arange(2) == side) & ~first, moved, state.strides)
        if rising:
            strides = jnp.where(first & ~(strides * found < 0), 0, strides)
        closer = first | (jnp.abs(found) < jnp.abs(state.nearest))
        return _State(
            ends=jnp.where(mask, probe, state.ends),
            heights=heights,
            weights=jnp.where(mask, found, state.weights * halving),
            strides=strides,
            side=replaced,
            bracketed=state.bracketed | crossed,
            steps=jnp.where(state.bracketed & ~valid, _MOST_STEPS, state.steps + 1),
            nearest=jnp.where(closer, found, state.nearest),
        )

    pair, zero = jnp.zeros(2, guess.dtype), jnp.zeros((), guess.dtype)
    strides, count = jnp.array([-1, 1], guess.dtype), jnp.int32(0)
    start = _State(pair + guess, pair, pair, strides, count, jnp.array(False), count, zero)
    end = lax.while_loop(unfinished, advance, start)
    best = jnp.argmin(jnp.abs(end.heights))
    # A jump or a pole changes sign too, but its heights do not shrink with the bracket.
    shrunk = jnp.abs(end.heights[best]) <= epsilon ** (1 / 3)
    met = end.bracketed & (shrunk | (rising & ~wide(end)))
    root = jnp.where(met | (end.nearest == 0), end.ends[best], jnp.nan)
    return Root(root, end.nearest, jnp.isnan(root) & ~end.bracketed & (end.ends[1] == high))


def slope(f: Callable[[Array], Array], x: Any) -> Array:
    """The derivative of an elementwise function."""
    x = jnp.asarray(x)
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def invert(f: Callable[[Any, Array], Array], parameters: Any, target: Array) -> Array:
    """The least x ≥ 0 with f(parameters, x) ≥ target, elementwise; ∞ if there is none.

    Positive floats are ordered as their bits are, so bisecting the bits needs no bracket and
    ends on the last digit. A NaN from `f` counts as an overflow, that is as above the target.
    """
    dtype = target.dtype
    whole = np.dtype(f"int{8 * dtype.itemsize}")
    limits = np.finfo(dtype)
    least, most = np.array([limits.tiny * 2**20, limits.max / 2**20], dtype).view(whole)

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, at_high = state
        middle = low + (high - low) // 2
        value = f(parameters, lax.bitcast_convert_type(middle, dtype))
        below = value < target
        return (
            jnp.where(below, middle, low),
            jnp.where(below, high, middle),
            jnp.where(below, at_high, value),
        )

    start = jnp.full(target.shape, least), jnp.full(target.shape, most), jnp.zeros_like(target)
    low, high, at_high = lax.fori_loop(0, 8 * dtype.itemsize - 1, halve, start)
    root = jnp.where(low == least, 0, lax.bitcast_convert_type(high, dtype))
    root = jnp.where((high == most) | (target == jnp.inf), jnp.inf, root)
    return jnp.where(jnp.isnan(at_high) | jnp.isnan(target), jnp.nan, root)


@invert.defjvp
def _invert_jvp(f: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (parameters, target), (d_parameters, d_target) = primals, tangents
    root = invert(f, parameters, target)
    at_end = (root == 0) | (root == jnp.inf)
    x = jnp.where(at_end, 1, root)
    shift = jax.jvp(lambda p: f(p, x), (parameters,), (d_parameters,))[1]
    rise = jnp.where(at_end, 1, slope(lambda y: f(parameters, y), x))
    return root, (d_target - shift) * jnp.where(at_end, 0, 1 / rise)
