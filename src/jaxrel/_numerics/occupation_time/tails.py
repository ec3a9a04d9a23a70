"""Either tail of an occupation time: on NumPy for concrete values, and as a kernel for traced ones.

The number of terms sets the size of arrays, and depends on the rates. So the kernel holds a ladder
of sizes, and climbs it as it runs until the error bound is met. Past the top it gives NaN.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _core
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics.arrays import on_numpy, padded
from jaxrel._numerics.kernel import Arrays, OneAtATime, Shapes, points_of, solve
from jaxrel._numerics.occupation_time import truncation
from jaxrel._numerics.occupation_time.series import Side, sides, summed, tick_counts
from jaxrel._numerics.occupation_time.truncation import cheaper_side, terms_for
from jaxrel._tracing import jit
from jaxrel._types import Tree

Ladders = tuple[tuple[int, ...], ...]
"""For each side, the numbers of terms that it may take, in rising order."""

# Up to this many terms, a side that is known to suffice is taken without a look at the other.
_FEW_TERMS = 256


def values_of(tree: Tree) -> Tree:
    """Without derivatives; on NumPy unless `jit` or `vmap` hides the values."""
    tree = lax.stop_gradient(tree) if is_traced(tree) else tree
    return tree if is_traced(tree) else on_numpy(tree)


def at_once() -> contextlib.AbstractContextManager[object]:
    """Keep kernels on concrete values concrete, also inside a user's `jit` and off the core."""
    return contextlib.nullcontext() if _core.on_host() else jax.ensure_compile_time_eval()


def tail(
    rates: Array,
    start: Array,
    inside: int,
    a: Array,
    b: Array,
    upper: Array,
    most_ticks: float | None = None,
) -> Array:
    """P(T > a) where `upper` is 1, and P(T ≤ a) where it is 0, for vectors of `a` and `b`.

    T is the time in the first `inside` states during a + b. At b = 0 the result is the limit from
    above. `most_ticks` is a bound on v·a in those states, if one is known while the rates are not.
    """
    arrays, others = (rates, start, a, b, upper), (len(start) - inside, inside)
    values, ladders = values_of(arrays), tuple(map(truncation.ladder, others))
    if not is_traced(values):
        with np.errstate(all="ignore"), at_once():
            result, used = _on_host(inside, *values)
        if not is_traced(arrays):
            return result
        ladders = tuple(map(_rungs_for, used, ladders))
    elif most_ticks is not None and not is_traced(upper):
        ticks, whole = on_numpy((np.array(most_ticks), np.ones(())))
        fewest, most = (terms_for(ticks, whole, upper.all(), p) for p in (truncation.USUAL, 0.0))
        if fewest < min(_FEW_TERMS, ladders[0][-1]):
            more = _rungs_for(range(int(fewest), int(most)), ladders[0])
            ladders = tuple(sorted({int(fewest) + 1, *more})), ()
    return _traced(_Tail(inside, len(start), ladders), *arrays)


def _rungs_for(counts: Iterable[int], ladder: tuple[int, ...]) -> tuple[int, ...]:
    """The rungs that hold these numbers of terms, with one to spare for another rounding."""
    return tuple(sorted({next((r for r in ladder if r > n), ladder[-1]) for n in counts}))


def _on_host(
    inside: int, rates: Array, start: Array, a: Array, b: Array, upper: Array
) -> tuple[Array, tuple[set[int], ...]]:
    """The probabilities, and the numbers of terms that each side took."""
    both, others = sides(rates, start, inside), (len(start) - inside, inside)
    spans = np.stack([a, b], 1)
    valid, most = ~np.isnan(spans).any(1), [truncation.most_terms(size) for size in others]
    speeds = [side.rate(spans[valid].sum(1).max(initial=0)) for side in both]
    valid &= ~np.isnan(speeds).any()
    wanted = upper == 1, upper == 0
    terms = np.array([terms_for(speeds[i], spans[:, i], wanted[i]) for i in range(2)])
    chosen = cheaper_side(list(terms), others, most)
    for point in np.flatnonzero(valid & (chosen == 2)):
        raise truncation.refusal(spans[point].tolist(), terms[:, point].tolist(), others)

    result, used = np.full(len(spans), np.nan, spans.dtype), (set[int](), set[int]())
    for i, side in enumerate(both):
        left, tried = valid & (chosen == i), terms[i].copy()
        while left.any():
            # Points within a factor of 2 in their terms are solved together.
            count = int(tried[left].max())
            group = np.flatnonzero(left & (2 * tried > count))
            own, rest, sums = spans[group, i], spans[group, 1 - i], wanted[i][group]
            counts = tick_counts(side.blocks(speeds[i], count, count), rest)
            result[group] = summed(counts, speeds[i] * own, sums)
            terms[i, group] = needed = terms_for(speeds[i], own, sums, result[group])
            left[group], tried[group] = needed > count, np.minimum(needed, min(2 * count, most[i]))
            if not left[group].all():
                used[i].add(count)
            for point in group[left[group] & (count == most[i])]:
                raise truncation.refusal(spans[point].tolist(), terms[:, point].tolist(), others)
    return cast(Array, result), used


@jit(0)
def _traced(kernel: "_Tail", rates: Array, start: Array, *own: Array) -> Array:
    return solve(kernel, points_of([rates, start], jnp.stack(own, 1)))[:, 0]


@dataclasses.dataclass(frozen=True)
class _Tail(OneAtATime):
    """Inputs: the rates, the start, the two spans, and 1 for the upper tail.

    Problems are solved in turn, so that each takes only the terms that it needs.
    """

    inside: int
    states: int
    ladders: Ladders
    outputs = 1
    in_core = None  # but its exponentials are

    @property
    def shapes(self) -> Shapes:
        return (self.states, self.states), (1, self.states), (1, 2), (1, 1)

    def value(self, inputs: Arrays) -> Array:
        return self._on_cheaper_side(inputs, lambda series: series.settle()[0], inputs[-1][0])

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        return self._on_cheaper_side(
            inputs, lambda series: series.pullback(cotangent), (cotangent, inputs)
        )

    def _on_cheaper_side(
        self, inputs: Arrays, run: Callable[["_Series"], Tree], like: Tree
    ) -> Tree:
        both = [_Series(self, side, inputs) for side in range(2)]
        most = [max(ladder, default=0) for ladder in self.ladders]
        others = self.states - self.inside, self.inside
        chosen = cheaper_side([series.needed() for series in both], others, most)

        def refuse() -> Tree:
            return jax.tree.map(lambda array: array * np.nan, like)

        branches = [functools.partial(run, each) if each.ladder else refuse for each in both]
        return lax.switch(chosen, [*branches, refuse])


class _Series:
    """One side of one problem, while it is being traced.

    The arrays have room for the top rung, so that only the exponential is compiled for each.
    """

    def __init__(self, kernel: _Tail, side: int, inputs: Arrays) -> None:
        self.inside, self.index, self.inputs = kernel.inside, side, inputs
        self.ladder, self.upper = kernel.ladders[side], inputs[3][0, 0] == 1 - side
        self.own, self.rest = self._spans(inputs)
        self.rate = lax.stop_gradient(self._side(inputs).rate((self.own + self.rest)[0]))

    def _side(self, inputs: Arrays) -> Side:
        return sides(inputs[0][..., 0], inputs[1][0, :, 0], self.inside)[self.index]

    def _spans(self, inputs: Arrays) -> Arrays:
        return inputs[2][0, self.index], inputs[2][0, 1 - self.index]

    def _blocks(self, inputs: Arrays, rung: Array, in_vjp: bool = False) -> Array:
        terms = jnp.array(self.ladder)[rung]
        return self._side(inputs).blocks(self.rate, terms, self.ladder[-1], in_vjp)

    def _counts(self, terms: int, blocks: Array, rest: Array) -> Array:
        return padded(tick_counts(blocks[:terms], rest)[0], self.ladder[-1])

    def _sum(self, counts: Array, own: Array) -> Array:
        return summed(counts[None], self.rate * own, self.upper)[None]

    def _on_rung(self, rung: Array, function: Callable[..., Tree], *arrays: Array) -> Tree:
        return lax.switch(rung, [functools.partial(function, n) for n in self.ladder], *arrays)

    def needed(self, value: Array | float = truncation.USUAL) -> Array:
        own, value = lax.stop_gradient((self.own, value))
        return terms_for(self.rate, own, self.upper, value).reshape(())

    def settle(self) -> Arrays:
        """The value, or NaN; and the rung and the counts that gave it."""
        ladder = jnp.array(self.ladder)

        def climb(state: Arrays) -> Arrays:
            rung = state[1] + 1
            counts = self._on_rung(rung, self._counts, self._blocks(self.inputs, rung), self.rest)
            value = self._sum(counts, self.own)
            return value, rung, counts, self.needed(value[0]) > ladder[rung]

        zeros, below = jnp.zeros((self.ladder[-1], 2), self.own.dtype), ladder < self.needed()
        first: Arrays = zeros[:1, :1], below.sum() - 1, zeros, jnp.array(True)
        value, rung, counts, short = lax.while_loop(
            lambda state: state[3] & (state[1] + 1 < len(ladder)), climb, first
        )
        return nan_unless(value, ~short), rung, counts

    def pullback(self, cotangent: Array) -> tuple[Array, Arrays]:
        value, rung, counts = self.settle()

        def prepare(inputs: Arrays) -> Arrays:
            return self._blocks(inputs, rung, in_vjp=True), *self._spans(inputs)

        def pull_counts(terms: int, blocks: Array, rest: Array, by_counts: Array) -> Arrays:
            return jax.vjp(functools.partial(self._counts, terms), blocks, rest)[1](by_counts)

        (blocks, own, rest), pull_inputs = jax.vjp(prepare, self.inputs)
        by_counts, by_own = jax.vjp(self._sum, counts, own)[1](cotangent)
        by_blocks, by_rest = self._on_rung(rung, pull_counts, blocks, rest, by_counts)
        (slopes,) = pull_inputs((by_blocks, by_own, by_rest))
        return value, tuple(nan_unless(slope, ~jnp.isnan(value[0, 0])) for slope in slopes)
