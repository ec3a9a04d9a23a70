"""The time at which P(at most c marks) falls to a given level.

The ladder of squares is a binary search: climb until the level is crossed, and on the way down
take every rung that does not cross it. The derivative is implicit.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import is_traced
from jaxrel._numerics.expm.exponential import AtOneTime
from jaxrel._numerics.expm.readouts import CountProbabilities
from jaxrel._numerics.expm.squaring import climb, descend, multiply
from jaxrel._numerics.expm.toeplitz import BlockToeplitz, Task, compose, inner, outer, row_sums
from jaxrel._numerics.kernel import Arrays, InCore, Shapes, points_of, solve


@dataclasses.dataclass(frozen=True)
class _Search:
    """Inputs: those of a flow that counts, the start and the level."""

    flow: BlockToeplitz
    outputs = 1

    @property
    def shapes(self) -> Shapes:
        return (*self.flow.shapes, (1, self.flow.states), (1, 1))

    def lanes(self, memory: int) -> int:
        return self.flow.lanes(memory)

    @property
    def readout(self) -> CountProbabilities:
        return CountProbabilities(("<=",), (self.flow.terms - 1,))

    @property
    def in_core(self) -> InCore:
        return self.flow.in_core(Task.SEARCH, self.readout)

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        raise TypeError("The search has no derivative of its own: use first_passage_quantiles.")

    def _earliest(self, inputs: Arrays) -> Array:
        """A time before the crossing: P(more than c marks by t) ≤ (busiest·t)^(c+1) / (c+1)!."""
        _, marked, _, level = inputs
        terms, eps = self.flow.terms, np.finfo(level.dtype).eps
        busiest = marked.sum(1, keepdims=True).max(0, keepdims=True)
        allowed = jnp.log(jnp.maximum(1 - level, eps / 2)) + math.lgamma(terms + 1)
        return jnp.exp(allowed / terms) / jnp.where(busiest > 0, busiest, 1)

    def value(self, inputs: Arrays) -> Array:
        flow, (_, marked, start, level) = self.flow, inputs
        level, limits = level[None], np.finfo(start.dtype)
        fastest, earliest = flow.fastest(inputs), self._earliest(inputs)
        # The step suits the Taylor series, and a parabola across it is exact to rounding.
        shortest = flow.jumps_per_step(start.dtype) / (fastest + flow.detour / earliest)
        shortest = jnp.minimum(shortest, earliest * limits.eps ** (1 / 3))
        first = flow.first_step(inputs, shortest, fastest, multiply)
        origin = flow.start(start)
        surely_short = jnp.nan_to_num(jnp.log2(earliest / shortest), posinf=0).min()
        highest = jnp.log2(limits.max / 4) - jnp.log2(shortest)[None]

        def moved(row: Array, matrix: Array) -> Array:
            return compose(row, matrix, multiply)

        def slack(row: Array) -> Array:
            """P(at most c marks) − level, from whichever of the two tails is smaller."""
            within, beyond = _within(row), row[-1:, ..., -1:, :]
            total = within + beyond
            return jnp.where(level > 0.5, (1 - level) - beyond / total, within / total - level)

        def step(_: Array, matrix: Array) -> Array:
            return flow.square(matrix, multiply)

        def climb_on(height: Array, matrix: Array) -> Array:
            def look() -> Array:
                short = slack(moved(origin, matrix)) >= 0
                return (short & (height < highest) & _moves(matrix, step(height, matrix))).any()

            return lax.cond(height < surely_short, lambda: jnp.array(True), look)

        # A lane that has crossed climbs on with the others, and then takes none of those rungs.
        height, top, store = climb(step, first, climb_on)
        never = slack(moved(origin, top)) >= 0

        def advance(_: Array, matrix: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, steps = state
            further = moved(row, matrix)
            short = slack(further) >= 0
            return jnp.where(short, further, row), 2 * steps + short

        row, steps = descend(step, first, height, store, advance, (origin, 0 * level))
        rates = (shortest * marked.sum(1, keepdims=True)).swapaxes(0, 1)[None]
        early, late = (
            (ends[-1:, ..., :-1, :] * rates).sum(2, keepdims=True)
            for ends in (row, moved(row, first))
        )
        left = slack(row)
        slope = early + jnp.sqrt(jnp.maximum(early**2 + 2 * (late - early) * left, 0))
        fraction = jnp.clip(2 * left / jnp.maximum(slope, limits.tiny), 0, 1)
        time = jnp.where(level == 1, 0, (steps + fraction) * shortest[None])
        time = jnp.where(never | (level == 0), jnp.inf, time)
        return (time + 0 * left)[0, 0]


def _within(matrix: Array) -> Array:
    return row_sums(inner(matrix))


def _moves(before: Array, after: Array) -> Array:
    """Whether more marks may come. Then some state's chance of a mark still grows or, where
    that rounds to 1, its chance of few marks still falls."""
    margin = 1 + 256 * np.finfo(before[0].dtype).eps
    grows = outer(after) > outer(before) * margin
    return (grows | (_within(after) * margin < _within(before))).any((0, 1), keepdims=True)


def first_passage_quantiles(flow: BlockToeplitz, inputs: Arrays, levels: Array) -> Array:
    """sup {t : P(fewer than flow.terms marks by t) ≥ level} for each level, which may be ∞.

    `inputs` are those of the flow, and the start.
    """
    points = points_of(inputs, levels[:, None])
    return (_differentiable if is_traced(points) else solve)(_Search(flow), points)[:, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(search: _Search, points: Array) -> Array:
    return solve(search, points)


@_differentiable.defjvp
def _implicit_jvp(
    search: _Search, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (points,), (changes,) = primals, tangents
    time = _differentiable(search, points)
    never = jnp.isinf(time)
    there = jnp.concatenate([points[:, :-1], jnp.where(never, 0, time), jnp.ones_like(time)], 1)
    slopes = solve(AtOneTime(search.flow, search.readout), there, gradient=True)
    by_inputs, by_time = slopes[:, :-2], slopes[:, -2:-1]
    flat = never | ((time == 0) & (by_time == 0))
    scale = jnp.where(flat, 0, 1) / jnp.where(flat, 1, by_time)
    slopes = jnp.concatenate([-scale * by_inputs, scale], 1)
    return time, (slopes * changes).sum(1, keepdims=True)
