"""The series for the occupation time T of a set A of states, during a time a + b.

T > a just when a has built up in A before b has in the other states B. Uniformize A alone, at a
rate v, with S = I + Q_AA / v. On the clock of B its ticks arrive in batches; let K(b) count them:

    P(T > a) = Σ_j Poisson(j; v·a) · P(K(b) > j),    P(T ≤ a) = Σ_j Poisson(j; v·a) · P(K(b) ≤ j).

The generator of K is block Toeplitz, with the blocks Q_BB and Q_BA · S^(j−1) · Q_AB / v. A start in
A adds a first batch. No term is negative, and their number follows v·a, whatever the rates in B.
The two sets may swap roles, which swaps the two sums.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import is_traced
from jaxrel._numerics import loops
from jaxrel._numerics.arrays import arrays_for, matmul
from jaxrel._numerics.expm import AtOneTime, BlockToeplitz, Entries, share, transient
from jaxrel._numerics.kernel import Arrays, Shapes, points_of, solve

# A set that is never left still needs a rate: this many ticks in the whole time.
FEWEST_TICKS = 1e-3


class Side(NamedTuple):
    """A chain, split into the m states A that are uniformized and the n others B."""

    within: Array  # (m, m) Q_AA, with a diagonal of 0
    leaving: Array  # (m, n) Q_AB
    entering: Array  # (n + 1, m) Q_BA, and under it the start
    outside: Array  # (n + 1, n) Q_BB, and under it the start

    def _exits(self) -> Array:
        return self.within.sum(1) + self.leaving.sum(1)

    def rate(self, horizon: Array) -> Array:
        """v, for times a + b of up to `horizon`. The sums do not depend on it."""
        xp = arrays_for(self, horizon)
        return xp.maximum(self._exits().max(), FEWEST_TICKS / xp.maximum(horizon, 1e-30))

    def blocks(self, rate: Array, terms: int | Array, capacity: int, in_vjp: bool = False) -> Array:
        """The first `terms` blocks, in an array (capacity, n + 1, n + 1).

        The last row is the start. The last column of block j holds the batches of more than j.
        """
        xp, eye = arrays_for(self, rate), np.eye(len(self.within), dtype=self.within.dtype)
        step = (self.within + eye * (rate - self._exits())[:, None]) / rate
        ends = xp.concatenate([self.leaving / rate, step.sum(1, keepdims=True)], 1)
        powers = (_reversible_powers if in_vjp else _powers)(capacity - 1, step, ends, terms - 1)
        first = xp.concatenate([self.outside, self.entering.sum(1, keepdims=True)], 1)
        return xp.concatenate([first[None], matmul(self.entering[None], powers)])


def sides(rates: Array, start: Array, inside: int) -> tuple[Side, Side]:
    """The chain with its first `inside` states as A, and with the others as A."""
    xp, first, rest = arrays_for(rates, start), slice(inside), slice(inside, None)

    def side(a: slice, b: slice) -> Side:
        rows = xp.concatenate([rates[b], start[None]])
        return Side(rates[a, a], rates[a, b], rows[:, a], rows[:, b])

    return side(first, rest), side(rest, first)


def _powers(capacity: int, step: Array, first: Array, count: int | Array) -> Array:
    """stepʲ · first for j < `count`, and then zeros."""
    if not is_traced(step, first, count):
        table = np.zeros((capacity, *first.shape), first.dtype)
        for j in range(count):
            table[j], first = first, step @ first
        return cast(Array, table)

    def put(j: Array, state: Arrays) -> Arrays:
        return matmul(step, state[0]), lax.dynamic_update_index_in_dim(state[1], state[0], j, 0)

    state: Arrays = first, jnp.zeros((capacity, *first.shape), step.dtype)
    return loops.fori_loop(0, count, put, state)[1]


def _keep_powers(capacity: int, step: Array, first: Array, count: Array) -> tuple[Array, Arrays]:
    table = _powers(capacity, step, first, count)
    return table, (step, table, count)


def _pull_powers(capacity: int, kept: Arrays, cotangent: Array) -> tuple[Array, Array, None]:
    step, table, count = kept

    def back(done: Array, state: Arrays) -> Arrays:
        (by_step, later), j = state, count - 1 - done
        return by_step + matmul(later, table[j].T), cotangent[j] + matmul(step.T, later)

    zeros = jnp.zeros_like(step), jnp.zeros_like(table[0])
    by_step, by_first = lax.fori_loop(0, count, back, zeros)
    return by_step, by_first, None


# JAX cannot reverse a loop of a traced length.
_reversible_powers = jax.custom_vjp(_powers, nondiff_argnums=(0,))
_reversible_powers.defvjp(_keep_powers, _pull_powers)


class _Stacked(BlockToeplitz):
    """The further terms come in one array. As thousands, they would take minutes to compile."""

    @property
    def shapes(self) -> Shapes:
        size = self.states
        return (size, size), (self.degree * size, size), (size, 1)

    def uniformized(self, inputs: Arrays, length: Array, rate: Array) -> Array:
        rates, further, column = inputs[:3]
        first = BlockToeplitz(self.states, 1, False).uniformized((rates, column), length, rate)
        further = further.reshape(self.degree, *rates.shape) * length[None]
        return jnp.concatenate([first, jnp.pad(further, [(0, 0), (0, 0), (0, 1), (0, 0)])])


def tick_counts(blocks: Array, times: Array) -> Array:
    """P(K(b) = j) and P(K(b) > j) for each time b, of shape (times, terms, 2).

    The last column of the blocks becomes an absorbing state. It makes block 0 a generator, and
    its mass in term j of the exponential is P(K > j).
    """
    xp, (terms, size, _) = arrays_for(blocks, times), blocks.shape
    toeplitz, readout = _Stacked(size, terms, False, terms - 1), Entries(0, terms * (size + 1))
    rates, start = blocks * (np.arange(size) < size - 1)[None, :, None], blocks[:, -1]
    generator = rates[0], rates[1:], xp.zeros_like(start[0])
    if xp is np and not start[:, -1].any():  # with no first batch, the times can share squares
        rows = np.asarray(transient(toeplitz, readout, (*generator, start[0]), times, True))
    else:
        points = points_of((*generator, xp.pad(start, ((0, 0), (0, 1)))), times[:, None])
        rows = xp.asarray(solve(AtOneTime(toeplitz, readout, whole_row=True), points))
    rows = rows.reshape(len(times), terms, size + 1)
    return xp.stack([rows[..., :-2].sum(2), rows[..., -2]], 2)


def _poisson(terms: int, means: Array) -> Array:
    """Poisson(j; mean) for j < terms, as its peak over all means times exp(−deviance).

    Neither logarithm is large unless the result is small, so the relative accuracy is kept.
    """
    xp, counts = arrays_for(means), np.arange(terms)[None]
    peaks = np.cumsum([0, -1, *(counts[0, 1:] * np.log1p(1 / counts[0, 1:]) - 1)])[:terms]
    counts, peaks, means = counts.astype(means.dtype), peaks.astype(means.dtype), means[:, None]
    excess = counts - means
    deviance = xp.where(counts > 0, counts * xp.log1p(excess / means), 0) - excess
    return xp.exp(peaks[None] - deviance)


_traced_poisson = jax.custom_jvp(_poisson, nondiff_argnums=(0,))


@_traced_poisson.defjvp
def _poisson_jvp(terms: int, primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    weights = _traced_poisson(terms, *primals)
    return weights, (jnp.pad(weights[:, :-1], ((0, 0), (1, 0))) - weights) * tangents[0][:, None]


def summed(counts: Array, ticks: Array, upper: Array) -> Array:
    """P(T > a) where `upper`, and else P(T ≤ a), from `tick_counts` and `ticks` = v·a."""
    xp = arrays_for(counts, ticks, upper)
    weights = (_traced_poisson if is_traced(ticks) else _poisson)(counts.shape[1], ticks)
    within = (weights * xp.cumsum(counts[..., 0], 1)).sum(1)
    beyond = (weights * counts[..., 1]).sum(1)
    return share(xp.where(upper, beyond, within), xp.where(upper, within, beyond))
