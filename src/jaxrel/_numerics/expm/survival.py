"""exp(t·A) for a chain that leaks, in a form that does not underflow.

Each row carries a power of two of its own. It also carries what it has leaked, so that it can be
put back to a total of 1, which keeps a stiff chain accurate (see `flow`).

The state of a leaking chain, given that it has not yet leaked.

The ladder carries its own scale, so the answer stays right long after the probability of not
leaking has underflowed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import gth
from jaxrel._numerics.expm.exponential import AtOneTime
from jaxrel._numerics.expm.readouts import Entries, Mean
from jaxrel._numerics.expm.squaring import Ladder, Multiply
from jaxrel._numerics.expm.toeplitz import BlockToeplitz, Task
from jaxrel._numerics.kernel import Arrays, InCore, points_of, solve
from jaxrel._numerics.scaled import Scaled, binary_exponent

Rung = tuple[Array, Array, Array]  # exp(tA) / scale, the probability of having leaked, the scale


@dataclasses.dataclass(frozen=True)
class Conditional(AtOneTime):
    """The flow has one term, and its marks are the leaks."""

    pull_step = Ladder.pull_step

    @property
    def in_core(self) -> InCore | None:
        return self.flow.in_core(Task.CONDITIONAL, self.readout)._replace(has_pullback=False)

    def plan(self, inputs: Arrays) -> tuple[Array, Any]:
        depth, plan = super().plan(inputs)
        return depth, (*plan, inputs[2].swapaxes(0, 1)[None])

    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> Rung:
        matrix = super().bottom(inputs, plan[:2], product)
        return matrix[..., :-1, :], matrix[..., -1:, :], jnp.ones_like(plan[0])[None]

    def step(self, level: Array, rung: Rung, plan: Any, product: Multiply) -> Rung:
        matrix, leaked, scale = rung
        start, limits = plan[2], np.finfo(matrix.dtype)
        leaked = leaked + scale * product(matrix, leaked)
        matrix = product(matrix, matrix)
        scale = scale**2
        totals = scale * matrix.sum(2, keepdims=True) + leaked
        matrix, leaked = matrix / totals, leaked / totals
        row = (start * matrix).sum(1, keepdims=True)
        kept = row.sum(2, keepdims=True)
        # Only a long line of equally slow classes can shrink this far; its terms then underflow.
        kept = kept * jnp.where(kept > limits.tiny / limits.eps, 1, jnp.nan)
        matrix = matrix * lax.reciprocal(kept)
        # A slower class that the start never reaches would overflow.
        huge = matrix.sum(2, keepdims=True) > limits.max ** (1 / 3)
        dropped = huge & (row.swapaxes(1, 2) == 0) & (start == 0)
        return jnp.where(dropped, 0, matrix), jnp.where(dropped, 1, leaked), scale * kept

    def read(self, rung: Rung, inputs: Arrays) -> Array:
        row = (inputs[2].swapaxes(0, 1) * rung[0][0]).sum(0, keepdims=True)
        return self.readout(self.flow.start(row / row.sum(1, keepdims=True)), inputs[3:-1])[0]


def hazard(rates: Array, leaks: Array, start: Array, times: Array) -> Array:
    """The rate of leaking at each of `times`, given no leak so far."""
    kernel = Conditional(BlockToeplitz(len(leaks), 1, counts=True), Mean(len(leaks)))
    points = points_of([rates, leaks, start, leaks], times.reshape(-1, 1))
    return solve(kernel, points).reshape(times.shape)


def _margin(dtype: np.dtype) -> float:
    """How many times the slowest time scale counts as for ever."""
    return 64 / float(np.finfo(dtype).eps)


def _forever(rates: Array, leaks: Array) -> Array:
    steps = gth.eliminate(lax.stop_gradient(gth.with_sink(rates, leaks)))
    return gth.slowest_time(steps) * _margin(rates.dtype)


def limiting_distribution(rates: Array, leaks: Array, start: Array) -> Array:
    """The conditional distribution for long times; NaN where rounding would decide it.

    Separate classes that decay at the same rate keep their shares, but at a late enough time
    the last digit of each rate picks a winner. An earlier time exposes that.
    """
    eps = np.finfo(rates.dtype).eps
    kernel = Conditional(BlockToeplitz(len(leaks), 1, counts=True), Entries(0, len(leaks)))
    times = _forever(rates, leaks) * np.array([1, eps**0.5], rates.dtype)
    late, earlier = solve(kernel, points_of([rates, leaks, start], times[:, None]))
    return late * jnp.where(abs(late - earlier).max() < 100 * eps**0.5, 1, jnp.nan)


def decay_rate(rates: Array, leaks: Array, start: Array) -> Array:
    """The rate at which the probability of not leaking decays in the end."""
    most_tied = int(np.log(np.finfo(rates.dtype).max) / 3 / np.log(_margin(rates.dtype)))
    if len(rates) > most_tied:
        # Each equally slow class in a line multiplies the ladder by the time. With too many
        # classes, cut them apart: the slowest alone sets the rate.
        paths = gth.reachable(rates)
        reached = (paths & (start > 0)[:, None]).any(0)
        together = paths & paths.T
        classes = (reached & ~jnp.tril(together, -1).any(1)).sum()
        cut = (classes > most_tied) & reached[:, None] & ~together & (rates > 0)
        leaks = leaks + jnp.where(cut, rates, 0).sum(1)
        rates = jnp.where(cut, 0, rates)
        start = jnp.where(classes > most_tied, reached / reached.sum(), start)
    return hazard(rates, leaks, start, _forever(rates, leaks))


# A weight of 0 keeps its derivative, unless its row outweighs the others by this many bits.
_MOST_BITS = 100


class Rows(NamedTuple):
    """Each row is masses × 2^exponent, and lacks `leaked` to sum to 1.

    The last three axes are the rows, the columns and any lanes.
    """

    masses: Array
    exponent: Array
    leaked: Array


def balanced(weights: Array, exponents: Array, axis: int) -> Scaled:
    """weights × 2^exponents, with one exponent along `axis` and a largest mantissa near 1."""
    present, exponents = weights > 0, lax.stop_gradient(exponents)
    sizes = exponents + binary_exponent(lax.stop_gradient(weights))
    common = jnp.where(present, sizes, np.finfo(weights.dtype).min).max(axis, keepdims=True)
    shift = exponents - common
    factors = jnp.where(present | (shift < _MOST_BITS), Scaled(jnp.ones(()), shift).value(), 0)
    return Scaled(weights * factors, common)


def followed(first: Rows, second: Rows, product: Callable[[Array, Array], Array]) -> Rows:
    """first · second, with each row put back to a total of 1."""
    weights, common = balanced(first.masses, second.exponent.swapaxes(-3, -2), -2)
    masses, exponent = product(weights, second.masses), lax.stop_gradient(first.exponent)
    leaked = first.leaked + Scaled(product(first.masses, second.leaked), exponent).value()
    kept, exponent = masses.sum(-2, keepdims=True), exponent + common
    factor = 1 / (Scaled(kept, exponent).value() + leaked)
    shift = binary_exponent(lax.stop_gradient(kept))
    return Rows(masses * Scaled(factor, -shift).value(), exponent + shift, leaked * factor)


@dataclasses.dataclass(frozen=True)
class _LogKept(Conditional):
    """Its one result is not that of the readout, which only gives the size."""

    @property
    def in_core(self) -> None:
        return None

    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> Rows:
        masses, leaked, _ = super().bottom(inputs, plan, product)
        return Rows(masses, jnp.zeros_like(leaked), leaked)

    def step(self, level: Array, rung: Any, plan: Any, product: Multiply) -> Rows:
        return followed(rung, rung, product)

    def read(self, rung: Any, inputs: Arrays) -> Array:
        start = inputs[2].swapaxes(0, 1)
        masses, exponent, leaked = (part[0] for part in rung)
        weights, common = balanced(start, exponent, 0)
        lost = (start * leaked).sum(0)
        late = Scaled((weights * masses).sum((0, 1))[None], common[0]).log()
        return jnp.where(lost < 0.5, jnp.log1p(-jnp.minimum(lost, 0.5)), late)


def log_survival(rates: Array, leaks: Array, start: Array, times: Array) -> Array:
    """log(start · exp(t·A) · 1), to full relative accuracy at early and late times alike."""
    kernel = _LogKept(BlockToeplitz(len(leaks), 1, counts=True), Entries(0, 1))
    return solve(kernel, points_of([rates, leaks, start], times.reshape(-1, 1))).reshape(
        times.shape
    )
