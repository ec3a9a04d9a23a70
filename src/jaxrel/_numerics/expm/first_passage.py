"""Quantiles of a first-passage time: when P(count ≤ c) falls to a given probability.

The levels of scaling and squaring give the digits of the time. The forward pass multiplies the time
until it passes the quantile, and the reverse pass takes each level as often as that stays short of
it. The derivative follows from the implicit function theorem.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import is_traced
from jaxrel._numerics.expm.exponential import AtOneTime
from jaxrel._numerics.expm.readouts import CountProbabilities
from jaxrel._numerics.expm.squaring import DenseKernel, Task, forward_and_back
from jaxrel._numerics.expm.toeplitz import (
    BlockToeplitz,
    compose,
    last_column,
    multiply,
    row_sums,
    state_columns,
)
from jaxrel._numerics.kernel import Arrays, points_of, solve
from jaxrel._numerics.roots import with_implicit_derivative


class _Search(DenseKernel):
    """The generator counts, and the target probability stands in place of the time."""

    task = Task.SEARCH
    may_stride = True

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        raise TypeError("The search has no derivative of its own: use first_passage_quantiles.")

    def _earliest(self, inputs: Arrays) -> Array:
        """A time before the quantile: P(count > c) ≤ (λt)^(c+1) / (c+1)!, λ the peak intensity."""
        _, counted, _, target = inputs
        terms, eps = self.toeplitz.terms, np.finfo(target.dtype).eps
        peak = counted.sum(1, keepdims=True).max(0, keepdims=True)
        allowed = jnp.log(jnp.maximum(1 - target, eps / 2)) + math.lgamma(terms + 1)
        return jnp.exp(allowed / terms) / jnp.where(peak > 0, peak, 1)

    def value(self, inputs: Arrays) -> Array:
        toeplitz, (_, counted, start, target) = self.toeplitz, inputs
        target, limits = target[None], np.finfo(start.dtype)
        rate, earliest = toeplitz.uniformization_rate(inputs), self._earliest(inputs)
        # The step suits the Taylor series, and a parabola across it is exact to rounding.
        shortest = toeplitz.jumps_per_step(start.dtype) / (rate + toeplitz.extra_jumps / earliest)
        shortest = jnp.minimum(shortest, earliest * limits.eps ** (1 / 3))
        first = toeplitz.first_step(inputs, shortest, rate, multiply)
        origin, base = toeplitz.start(start), 2**self.stride
        surely_short = jnp.nan_to_num(jnp.log2(earliest / shortest), posinf=0).min().clip(1)
        highest = jnp.log2(limits.max / 2 / base) - jnp.log2(shortest)[None]

        def moved(row: Array, matrix: Array) -> Array:
            return compose(row, matrix, multiply)

        def slack(row: Array) -> Array:
            """P(count ≤ c) − target, from whichever of the two tails is smaller."""
            within, beyond = _within(row), row[-1:, ..., -1:, :]
            total = within + beyond
            return jnp.where(target > 0.5, (1 - target) - beyond / total, within / total - target)

        def step(level: Array, matrix: Array) -> Array:
            for _ in range(self.stride):
                matrix = toeplitz.square(matrix, multiply)
            return matrix

        def is_short(matrix: Array) -> Array:
            # The sums along the rows are those that `_grew` takes too.
            tails = jnp.concatenate([_within(matrix), last_column(matrix)[-1:]], 2)
            return slack((start.swapaxes(0, 1)[None] * tails).sum(1, keepdims=True)) >= 0

        def go_on(level: Array, matrix: Array, before: Array) -> Array:
            short = is_short(matrix) & (self.stride * level < highest) & _grew(before, matrix)
            return (self.stride * level < surely_short) | short.any()

        def turn(last: Array) -> tuple[tuple[Array, Array], Array]:
            return (origin, 0 * target), is_short(last)

        def advance(level: Array, matrix: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, steps = state[0], base * state[1]
            for _ in range(base - 1):
                further = moved(row, matrix)
                short = slack(further) >= 0
                row, steps = jnp.where(short, further, row), steps + short
            return row, steps

        # A problem that is past its quantile goes on with the others, but takes no such power.
        (row, steps), never = forward_and_back(step, first, go_on, turn, advance, self.slots)
        rates = (shortest * counted.sum(1, keepdims=True)).swapaxes(0, 1)[None]
        early, late = (
            (ends[-1:, ..., :-1, :] * rates).sum(2, keepdims=True)
            for ends in (row, moved(row, first))
        )
        left = slack(row)
        slope = early + jnp.sqrt(jnp.maximum(early**2 + 2 * (late - early) * left, 0))
        fraction = jnp.clip(2 * left / jnp.maximum(slope, limits.tiny), 0, 1)
        time = jnp.where(target == 1, 0, (steps + fraction) * shortest[None])
        time = jnp.where(never | (target == 0), jnp.inf, time)
        return (time + 0 * left)[0, 0]


def _within(matrix: Array) -> Array:
    return row_sums(state_columns(matrix))


def _grew(before: Array, after: Array) -> Array:
    """Whether the count still grows. Then some state's upper tail rises or, where that rounds to
    1, its lower tail falls."""
    margin = 1 + 256 * np.finfo(before.dtype).eps
    rises = last_column(after) > last_column(before) * margin
    return (rises | (_within(after) * margin < _within(before))).any((0, 1), keepdims=True)


def first_passage_quantiles(toeplitz: BlockToeplitz, inputs: Arrays, targets: Array) -> Array:
    """sup {t : P(count by t < toeplitz.terms) ≥ target} for each target. It may be ∞.

    `inputs` are those of the generator, and the start.
    """
    points = points_of(inputs, targets[:, None])
    search = _Search(toeplitz, CountProbabilities(("<=",), (toeplitz.terms - 1,)))
    if not is_traced(points):
        return solve(search, points)[:, 0]

    def excess(points: Array, times: Array) -> Array:
        there = jnp.concatenate([points[:, :-1], times[:, None]], 1)
        return solve(AtOneTime(toeplitz, search.readout), there)[:, 0] - points[:, -1]

    times = solve(search, lax.stop_gradient(points))[:, 0]
    never = jnp.isinf(times)
    times = with_implicit_derivative(excess, points, jnp.where(never, 0, times), never, True)
    return jnp.where(never, jnp.inf, times)
