"""Uniformization of a sparse chain: p(t) = Σ_j Poisson(j; u·t) · start · (I + Q/u)^j.

It is also called randomization, or Jensen's method. The uniformization rate u is the largest total
rate out of a state. Every term is positive. The sum stops only when the Poisson tail cannot change
any result in its last digit, so small probabilities keep their relative accuracy. So do the Poisson
weights, for any mean, by Loader's saddle-point expansion.

References:
    D. Gross and D. R. Miller (1984). The randomization technique as a modeling tool and solution
    procedure for transient Markov processes. Operations Research 32(2), 343–361.
    https://doi.org/10.1287/opre.32.2.343

    C. Loader (2000). Fast and accurate computation of binomial probabilities. Technical report.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _core
from jaxrel._checks import nan_unless
from jaxrel._numerics.arrays import arrays_for, batch_max, matmul
from jaxrel._numerics.kernel import Arrays, InCore, Shapes, evaluate
from jaxrel._numerics.sparse import checkpoints
from jaxrel._numerics.sparse.checkpoints import Stack
from jaxrel._numerics.sparse.pattern import Matrix, Pattern, take
from jaxrel._types import PyTree, Tree

Jumps = TypeVar("Jumps", float, Array)

# Steps between two evaluations of the Poisson weights, and between two checkpoints.
_BLOCK = 32
# Steps this many deviations before the Poisson mean weigh under exp(−_EARLY² / 2) in all.
_EARLY = 14
_HELD = 8  # arrays as long as the entries
_UNROLLED_STEPS = 8  # on an accelerator, where a loop adds a count and a copy to each
_TABLED = 16
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _log_peak(count: Array) -> Array:
    """log(count^count · exp(−count) / count!), the log-probability at mean = count."""
    table = np.array([math.log(n**n / math.factorial(n)) - n for n in range(_TABLED)], count.dtype)
    large = jnp.maximum(count, _TABLED)
    series = jnp.polyval(np.array(_STIRLING_SERIES, count.dtype), large**-2) / large
    tabled = jnp.asarray(table)[jnp.clip(count, 0, _TABLED - 1).astype(jnp.int32)]
    return jnp.where(count < _TABLED, tabled, -series - jnp.log(2 * math.pi * large) / 2)


def _deviance(count: Array, mean: Array) -> Array:
    """count · log(count / mean) + mean − count, by Loader's series where that would cancel."""
    ratio = (count - mean) / jnp.where(count + mean > 0, count + mean, 1)
    odd_powers = jnp.polyval(1 / np.arange(19, 1, -2, dtype=count.dtype), ratio**2) * ratio**3
    near = (count - mean) * ratio + 2 * count * odd_powers
    far = jnp.where(count > 0, count * jnp.log(count / mean), 0) + (mean - count)
    return jnp.where(abs(ratio) < 0.1, near, far)


@jax.custom_jvp
def poisson_probability(count: Array, mean: Array) -> Array:
    """exp(−mean) · mean^count / count!, for whole counts held as floats."""
    return jnp.where(count < 0, 0, jnp.exp(_log_peak(count) - _deviance(count, mean)))


def _poisson_slope(count: Array, mean: Array) -> Array:
    """The derivative of `poisson_probability` in the mean."""
    return poisson_probability(count - 1, mean) - poisson_probability(count, mean)


@poisson_probability.defjvp
def _poisson_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    return poisson_probability(*primals), _poisson_slope(*primals) * tangents[1]


def expected_steps(jumps: Jumps) -> Jumps:
    """About how many steps u·t = `jumps` takes."""
    return jumps + 10 * jumps**0.5 + _BLOCK


@dataclasses.dataclass(frozen=True)
class _Observer:
    """What to record of each distribution: the means of `weights` vectors over the states or,
    with none, the total of each run of `group` states."""

    weights: int = 0
    group: int = 1

    def size(self, states: int) -> int:
        return self.weights or -(-states // self.group)

    def __call__(self, vector: Array, weights: Array) -> Array:
        if self.weights:
            return matmul(weights, vector)
        return jnp.pad(vector, (0, -len(vector) % self.group)).reshape(-1, self.group).sum(1)

    def spread(self, shares: Array, weights: Array) -> Array:
        """The transpose, written out so that it fuses with the step."""
        if self.weights:
            return sum(map(jnp.multiply, shares[1:], weights[1:]), shares[0] * weights[0])
        return jnp.repeat(shares, self.group)[: weights.shape[1]]


class _Pass(NamedTuple):
    block: Array
    vector: Array
    elapsed: Array  # the sum of the observations so far
    result: Array
    slope: Array  # of the result, in u·t
    done: Array
    stack: Stack | None


@dataclasses.dataclass(frozen=True)
class _Uniformization:
    """Inputs: the rates, the start, the weights and the times."""

    pattern: Pattern
    observer: _Observer
    times: int
    integrate: bool
    max_steps: int
    unroll: int = 1

    @property
    def shapes(self) -> Shapes:
        size, entries = self.pattern.size, len(self.pattern.sources)
        return (1, entries), (1, size), (self.observer.weights, size), (1, self.times)

    @property
    def outputs(self) -> int:
        return self.times * self.observer.size(self.pattern.size)

    def for_accelerator(self) -> Self:
        return dataclasses.replace(self, unroll=_UNROLLED_STEPS)

    def footprint(self, gradient: bool) -> tuple[int, int]:
        size, entries = self.pattern.size, len(self.pattern.sources)
        recorded = _BLOCK * (self.times + self.observer.size(size)) + self.outputs
        stored = gradient * (checkpoints.SLOTS + _BLOCK) * size
        return size + entries + recorded + stored // _HELD, _HELD

    @property
    def in_core(self) -> InCore:
        observed = self.observer.weights, self.observer.group, self.times, self.integrate
        options = self.pattern.size, *observed, min(self.max_steps, 2**31 - 1)
        return InCore(_core.UNIFORMIZATION, options, (self.pattern.sources, self.pattern.targets))

    def value(self, inputs: Arrays) -> Array:
        return _side_by_side(
            lambda x: _Solver(self, x).forward(record=False).result.ravel(), inputs
        )

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        def pull(inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
            solver = _Solver(self, inputs)
            forward = solver.forward(record=True)
            pairs = zip(
                solver.backward(forward, cotangent.reshape(self.times, -1)), inputs, strict=True
            )
            return forward.result.ravel(), tuple(
                g.reshape(x.shape) * solver.valid for g, x in pairs
            )

        return _side_by_side(pull, inputs, cotangent)


def _side_by_side(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`vmap` along the last axis. For one problem, XLA's gathers are quicker without it."""
    if jax.tree.leaves(arguments)[0].shape[-1] > 1:
        return jax.vmap(function, -1, -1)(*arguments)
    result = function(*jax.tree.map(lambda array: array[..., 0], arguments))
    return jax.tree.map(lambda array: array[..., None], result)


class _Solver:
    """One problem, while it is being traced. Under `vmap`, all take the steps that any needs."""

    def __init__(self, kernel: _Uniformization, inputs: Arrays) -> None:
        rates, start, self.weights, times = inputs
        self.kernel, self.start = kernel, start[0]
        outflows = kernel.pattern.row_sums(rates[0])
        largest = lax.stop_gradient(outflows.max())
        self.u = jnp.where(largest == 0, 1 / lax.stop_gradient(1 + times.max()), largest)
        self.jumps = self.u * times[0]
        steps = expected_steps(lax.stop_gradient(self.jumps.max()))
        self.feasible = steps <= kernel.max_steps
        self.steps = batch_max(jnp.where(self.feasible, jnp.ceil(steps), 0).astype(jnp.int32))
        self.valid = jnp.where(self.feasible, 1, jnp.nan)
        self.moves, self.stays = rates[0] / self.u, (self.u - outflows) / self.u
        self.incoming = Matrix.of(kernel.pattern.incoming, self.moves, self.stays)

    def _counts(self, block: Array) -> Array:
        return (block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)).astype(self.jumps.dtype)

    def _step(self, vector: Array) -> Array:
        # Fused with the next step, each entry would be computed once for every neighbour.
        return lax.optimization_barrier(self.incoming.times(vector))

    def _advance(self, vector: Array) -> Array:
        return lax.fori_loop(
            0, _BLOCK, lambda _, v: self._step(v), vector, unroll=self.kernel.unroll
        )

    def _largest(self) -> Array | float:
        """A bound on each observation."""
        return abs(self.weights).max(1)[None] if self.kernel.observer.weights else 1.0

    def _is_done(self, last: Array, result: Array) -> Array:
        """Whether the terms after step `last` are negligible in every result."""
        limits, jumps = np.finfo(result.dtype), self.jumps
        # Beyond the mean, the weights fall faster than a geometric series.
        tail = poisson_probability(last, jumps) * (last + 1) / (last + 1 - jumps)
        bound = tail[:, None] * self._largest() * (last / self.u if self.kernel.integrate else 1)
        open_ = (bound > limits.eps * abs(result)) & (tail > limits.tiny)[:, None]
        return ~batch_max(self.feasible & ((last <= jumps.max()) | open_.any()))

    def forward(self, record: bool) -> _Pass:
        """Leave the early steps unobserved. If a result turns out so small that they could
        matter after all, run again."""
        earliest = lax.stop_gradient(self.jumps.min())
        early = (earliest - _EARLY * jnp.sqrt(earliest)) * (not self.kernel.integrate)
        negligible = math.exp(-(_EARLY**2) / 2) / float(np.finfo(earliest.dtype).eps)

        def attempt(state: tuple[Array, _Pass]) -> tuple[Array, _Pass]:
            unobserved, last = state
            last = self._run(unobserved, last.stack)
            doubt = self.feasible & (abs(last.result) < negligible * self._largest()).any()
            return jnp.where(batch_max(doubt) & (unobserved > 0), 0, -1).astype(jnp.int32), last

        observed = jnp.where(self.feasible, self.steps - jnp.floor(early).clip(0), 0)
        blocks = (self.steps - batch_max(observed.astype(jnp.int32))) // _BLOCK
        first = self._first(Stack.empty(self.start) if record else None)
        _, last = lax.while_loop(lambda state: state[0] >= 0, attempt, (blocks, first))
        return last._replace(result=last.result * self.valid)

    def _first(self, stack: Stack | None) -> _Pass:
        kernel = self.kernel
        zeros = jnp.zeros((kernel.times, kernel.outputs // kernel.times), self.start.dtype)
        stack = stack and stack._replace(top=jnp.int32(-1))
        return _Pass(jnp.int32(0), self.start, zeros[0], zeros, zeros, self.steps == 0, stack)

    def _run(self, unobserved: Array, stack: Stack | None) -> _Pass:
        kernel, record = self.kernel, stack is not None
        stride = -(-self.steps // (_BLOCK * checkpoints.FIRST_PASS_SLOTS))

        def step(vector: Array, _: None) -> tuple[Array, Array]:
            return self._step(vector), kernel.observer(vector, self.weights)

        def run_block(state: _Pass) -> _Pass:
            block, vector, elapsed, result, slope, _, stack = state
            if stack is not None:
                keep = (block % stride == 0) & (stack.top + 1 < checkpoints.FIRST_PASS_SLOTS)
                stack = stack.push(block, vector, keep)
            vector, seen = lax.cond(
                block < unobserved,
                lambda v: (self._advance(v), jnp.zeros((_BLOCK, len(elapsed)), v.dtype)),
                lambda v: lax.scan(step, v, length=_BLOCK, unroll=kernel.unroll),
                vector,
            )
            if kernel.integrate:
                # ∫ p(s) ds up to t = Σ_j Poisson(j; u·t) · Σ_{i<j} p_i / u
                totals = jnp.cumsum(jnp.concatenate([elapsed[None], seen / self.u]), 0)
                seen, elapsed = totals[:-1], totals[-1]
            counts, jumps = self._counts(block)[None], self.jumps[:, None]
            result += matmul(poisson_probability(counts, jumps), seen)
            if record:
                slope += matmul(_poisson_slope(counts, jumps), seen)
            done = self._is_done(counts[0, -1], result)
            return _Pass(block + 1, vector, elapsed, result, slope, done, stack)

        return lax.while_loop(lambda state: ~state.done, run_block, self._first(stack))

    def backward(self, forward: _Pass, cotangent: Array) -> Arrays:
        kernel = self.kernel
        outgoing = Matrix.of(kernel.pattern.outgoing, self.moves, self.stays)
        rows = outgoing.rows

        def keep(index: Array, state: Arrays) -> Arrays:
            vector, vectors = state
            vector = self.incoming.times(vector)
            return vector, vectors.at[index].set(vector)

        def step_back(carry: Arrays, item: tuple[Array, Array]) -> tuple[Arrays, None]:
            (adjoint, fixed, extra), (vector, share) = carry, item
            # A rate moves probability from its source to its target.
            fixed += vector[None] * (take(adjoint, rows.columns) - adjoint[None])
            gain = take(adjoint, rows.extra_columns) - take(adjoint, rows.extra_rows)
            extra += take(vector, rows.extra_rows) * gain
            adjoint = outgoing.times(adjoint, kernel.observer.spread(share, self.weights))
            return (adjoint, fixed, extra), None

        def pull_block(block: Array, vector: Array, state: PyTree) -> PyTree:
            carry, by_weights, later, vectors = state
            weights = poisson_probability(self._counts(block)[:, None], self.jumps[None])
            shares = matmul(weights, cotangent)
            if kernel.integrate:
                tails = lax.cumsum(jnp.concatenate([shares, later[None]]), 0, reverse=True)
                shares, later = tails[1:] / self.u, tails[0]
            _, vectors = lax.fori_loop(1, _BLOCK, keep, (vector, vectors.at[0].set(vector)))
            if kernel.observer.weights:
                by_weights += matmul(shares.T, vectors)
            carry, _ = lax.scan(step_back, carry, (vectors, shares), reverse=True)
            return carry, by_weights, later, vectors

        totals = self.start, outgoing.values, outgoing.extra_values
        like = totals, self.weights, cotangent[0], jnp.tile(self.start[None], (_BLOCK, 1))
        zeros = jax.tree.map(jnp.zeros_like, like)
        assert forward.stack is not None
        (by_start, fixed, extra), by_weights, _, _ = checkpoints.reverse(
            forward.stack, forward.block, self._advance, pull_block, zeros
        )
        by_rates = jnp.zeros(len(self.moves) + 1, fixed.dtype)
        by_rates = by_rates.at[rows.entries].set(fixed).at[rows.extra_entries].set(extra)
        by_times = (cotangent * forward.slope).sum(1) * self.u
        return by_rates[:-1] / self.u, by_start, by_weights, by_times


def observe(
    pattern: Pattern,
    rates: Array,
    start: Array,
    times: Array,
    *,
    weights: Array | None = None,
    group: int = 1,
    integrate: bool = False,
    max_steps: int,
) -> Array:
    """The observations at each time, or their integrals, of shape (*times.shape, observations).

    Work beyond `max_steps` is not started, and gives NaN.
    """
    xp = arrays_for(rates, start, times, weights)
    weights = xp.zeros((0, pattern.size), rates.dtype) if weights is None else weights
    observer = _Observer(len(weights), group)
    shape = (*times.shape, observer.size(pattern.size))
    if times.size == 0:
        return xp.zeros(shape, rates.dtype)
    valid = xp.isfinite(times)
    kernel = _Uniformization(pattern, observer, times.size, integrate, max_steps)
    result = evaluate(kernel, rates, start, weights, xp.where(valid, times, 0)).reshape(shape)
    return nan_unless(result, valid[..., None])
