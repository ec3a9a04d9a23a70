"""Quantiles of an occupation time T during a time t: its atoms at 0 and t, or a root between them.

The search runs in y = log(x / (t − x)), which resolves both ends. A probe costs more the further it
is from an end, so it starts near the root and moves inwards by short steps. The derivative follows
from the implicit function theorem.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.expm import BlockToeplitz, Entries, transient
from jaxrel._numerics.kernel import Arrays
from jaxrel._numerics.loops import while_loop
from jaxrel._numerics.occupation_time.series import sides, tick_counts
from jaxrel._numerics.occupation_time.tails import at_once, tail, values_of
from jaxrel._numerics.roots import with_implicit_derivative
from jaxrel._tracing import jit

_STRIDE, _MOST_PROBES = 0.5, 200
_FURTHEST = 750.0  # exp(−y) has underflowed


def quantile(rates: Array, start: Array, inside: int, times: Array, levels: Array) -> Array:
    """The least x ≥ 0 with P(T ≤ x) ≥ level, for vectors of times and levels.

    T is the time in the first `inside` states.
    """
    arrays = rates, start, times, levels
    values = values_of(arrays)
    if is_traced(values):
        root, at_zero, at_end = _compiled_roots(inside, *values)
    else:
        with np.errstate(all="ignore"), at_once():
            root, at_zero, at_end = _roots(inside, *values)
    atom = at_zero | at_end
    if is_traced(arrays):
        inputs = rates, start, times * ~atom, levels  # at an atom, a problem that costs nothing
        # One reverse pass gives all the slopes of a single root.
        excess, shape = functools.partial(_excess, inside), () if root.size == 1 else root.shape
        root, atom = root.reshape(shape), atom.reshape(shape)
        root = with_implicit_derivative(excess, inputs, root, atom, not shape).ravel()
    return root + times * at_end


def _excess(inside: int, inputs: Arrays, x: Array) -> Array:
    """P(T ≤ x) − level, from the smaller tail."""
    rates, start, times, levels = inputs
    upper = (levels > 0.5).astype(levels.dtype)
    found = tail(rates, start, inside, x.ravel(), times - x.ravel(), upper)
    return found * (1 - 2 * upper) + (upper - levels)


def _roots(inside: int, rates: Array, start: Array, times: Array, levels: Array) -> Arrays:
    """The root, which is 0 at an atom; and whether the quantile is the atom at 0, or that at t."""
    xp, size, upper = arrays_for(rates, start, times, levels), len(start), levels > 0.5
    target = xp.where(upper, 1 - levels, levels)
    (never, ever), (always, not_always) = (
        tick_counts(side.blocks(side.rate(xp.ones_like(start[0])), 2, 2), times)[:, 0].T
        for side in sides(rates, start, inside)
    )
    valid = ~xp.isnan(never + always + levels)
    at_zero = valid & ((times == 0) | xp.where(upper, ever <= target, never >= target))
    at_end = valid & ~at_zero & xp.where(upper, always >= target, not_always <= target)

    def mean(states: np.ndarray) -> Array:
        inputs = rates, xp.asarray(states, start.dtype), start
        integral = BlockToeplitz(size, 1, counts=False), Entries(size, size + 1)
        return xp.asarray(transient(*integral, inputs, times, True))[:, 0]

    def spans(y: Array) -> tuple[Array, Array]:
        return times / (1 + xp.exp(-y)), times / (1 + xp.exp(y))

    def height(y: Array) -> Array:
        ratio = xp.log(tail(rates, start, inside, *spans(y), upper.astype(y.dtype)) / target)
        return xp.where(upper, -ratio, ratio)

    # The mean time on each side, given that there is any.
    first = np.arange(size) < inside
    guess = xp.nan_to_num(xp.log(mean(first) / ever) - xp.log(mean(~first) / not_always))
    y = _search(height, nan_unless(guess.clip(-50, 50), valid & ~at_zero & ~at_end))
    return xp.where(at_zero | at_end, 0, spans(y)[0]), at_zero, at_end


_compiled_roots = jit(0)(_roots)


class _State(NamedTuple):
    probe: Array
    last: Array
    last_height: Array
    last_step: Array  # the one that led to `last`
    low: Array
    high: Array
    done: Array
    probes: Array


def _search(height: Callable[[Array], Array], guess: Array) -> Array:
    """The roots of rising functions by the secant method, with bisection as a safeguard.

    Unlike `find_root` it runs on NumPy too, and takes no long stride towards 0. A finished search
    probes NaN, which costs nothing.
    """
    xp, eps = arrays_for(guess), np.finfo(guess.dtype).eps

    def advance(old: _State) -> _State:
        y, found = old.probe, height(nan_unless(old.probe, ~old.done))
        low, high = xp.where(found < 0, y, old.low), xp.where(found > 0, y, old.high)
        way, moved = -xp.sign(found), abs(y - old.last)
        secant = -found * (y - old.last) / (found - old.last_height)
        usable = way * secant > 0
        stride = xp.where(way * y < 0, _STRIDE, xp.maximum(_STRIDE, 2 * moved))
        unbracketed = way * xp.where(usable, xp.minimum(abs(secant), stride), stride)
        converging = usable & (abs(secant) < xp.minimum(high - low, old.last_step / 2))
        bracketed = xp.where(converging, secant, (low + high) / 2 - y)
        step = xp.where(xp.isinf(high - low), unbracketed, bracketed)
        step = xp.where(old.done | (abs(found) <= 4 * eps), 0, step + 0 * way)
        # The error after a secant step is about the product of the last two.
        close = (step == secant) & (abs(step) < eps**0.6) & (abs(step) * moved < eps)
        done = close | ~(abs(step) > eps**0.8) | (y + step == y) | (abs(y) > _FURTHEST)
        moved = xp.where(old.probes == 0, np.inf, moved)
        return _State(y + step, y, found, moved, low, high, done, old.probes + 1)

    zero, far = xp.zeros_like(guess), xp.full_like(guess, np.inf)
    first = _State(guess, guess, zero, far, -far, far, xp.isnan(guess), xp.zeros((), "int32"))
    end = while_loop(xp, lambda s: ~s.done.all() & (s.probes < _MOST_PROBES), advance, first)
    return nan_unless(end.probe, end.done)
