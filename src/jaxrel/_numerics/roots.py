"""Roots of functions of one variable, and their derivatives by the implicit function theorem.

References:
    M. Dowell and P. Jarratt (1971). A modified regula falsi method for computing the root of an
    equation. BIT 11(2), 168–174. https://doi.org/10.1007/BF01934364
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._numerics import loops
from jaxrel._types import PyTree, Tree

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
    Strides double on each side in turn until the sign changes, and shrink before a NaN. Regula
    falsi (Illinois) then closes the bracket. One loop does both, so `height` is compiled once.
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
    end = loops.while_loop(jnp, unfinished, advance, start)
    best = jnp.argmin(jnp.abs(end.heights))
    # A jump or a pole changes sign too, but its heights do not shrink with the bracket.
    shrunk = jnp.abs(end.heights[best]) <= epsilon ** (1 / 3)
    met = end.bracketed & (shrunk | (rising & ~wide(end)))
    root = jnp.where(met | (end.nearest == 0), end.ends[best], jnp.nan)
    return Root(root, end.nearest, jnp.isnan(root) & ~end.bracketed & (end.ends[1] == high))


def slope(f: Callable[[Array], Array], x: ArrayLike) -> Array:
    """The derivative of an elementwise function."""
    x = jnp.asarray(x)
    return jax.jvp(f, (x,), (jnp.ones_like(x),))[1]


def invert(f: Callable[[Tree, Array], Array], parameters: Tree, target: Array) -> Array:
    """The least x ≥ 0 with f(parameters, x) ≥ target, elementwise; ∞ if there is none.

    Positive floats are ordered as their bits are, so bisecting the bits needs no bracket and
    ends on the last digit. A NaN from `f` counts as an overflow, that is as above the target.
    """
    dtype, (fixed, aim) = target.dtype, lax.stop_gradient((parameters, target))
    whole = np.dtype(f"int{8 * dtype.itemsize}")
    limits = np.finfo(dtype)
    least, most = np.array([limits.tiny * 2**20, limits.max / 2**20], dtype).view(whole)

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, at_high = state
        middle = low + (high - low) // 2
        value = f(fixed, lax.bitcast_convert_type(middle, dtype))
        below = value < aim
        return (
            jnp.where(below, middle, low),
            jnp.where(below, high, middle),
            jnp.where(below, at_high, value),
        )

    start = jnp.full(target.shape, least), jnp.full(target.shape, most), jnp.zeros_like(target)
    low, high, at_high = loops.fori_loop(0, 8 * dtype.itemsize - 1, halve, start)
    root = jnp.where(low == least, 0, lax.bitcast_convert_type(high, dtype))
    root = jnp.where((high == most) | (target == jnp.inf), jnp.inf, root)
    root = jnp.where(jnp.isnan(at_high) | jnp.isnan(target), jnp.nan, root)
    at_end = (root == 0) | (root == jnp.inf)
    inside = with_implicit_derivative(
        lambda p, x: f(p[0], x) - p[1], (parameters, target), jnp.where(at_end, 1, root), at_end
    )
    return jnp.where(at_end, root, inside)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 4))
def with_implicit_derivative(
    residual: Callable[[Tree, Array], Array],
    parameters: Tree,
    root: Array,
    absent: Array,
    reverse: bool = False,
) -> Array:
    """`root`, with derivatives of every order: dx = −(∂F/∂p · dp) / (∂F/∂x) for F = `residual`.

    F is elementwise in x, and closes over nothing traced. Find the root under `stop_gradient`.
    Where it is `absent`, give any point at which F is smooth: its derivatives are then 0. If
    every parameter begins with the axes of `root`, `reverse` takes all slopes in one reverse pass.
    """
    return root


@with_implicit_derivative.defjvp
def _implicit_jvp(
    residual: Callable[[PyTree, Array], Array], reverse: bool, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    (parameters, root, absent), changes = primals, tangents[0]
    root = with_implicit_derivative(residual, parameters, root, absent, reverse)
    if reverse:
        slopes, rise = jax.grad(lambda p, x: residual(p, x).sum(), (0, 1))(parameters, root)
        absent |= (root == 0) & (rise == 0)
        scale = jnp.where(absent, 0, -1) / jnp.where(absent, 1, rise)

        def term(slope: Array, change: Array) -> Array:
            own = tuple(range(root.ndim, slope.ndim))
            dead, factor = jnp.expand_dims(absent, own), jnp.expand_dims(scale, own)
            return (jnp.where(dead, 0, slope) * factor * change).sum(own)

        return root, jax.tree.reduce(jnp.add, jax.tree.map(term, slopes, changes))
    shift = jax.jvp(lambda p: residual(p, root), (parameters,), (changes,))[1]
    rise = slope(functools.partial(residual, parameters), root)
    return root, -shift * jnp.where(absent, 0, 1 / jnp.where(absent, 1, rise))
