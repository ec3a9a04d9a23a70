"""Survival, hazard and quasi-stationary distribution of a chain with exit rates.

A is the subgenerator: `rates` between the transient states, and `exits` into absorption. The
squares of exp(t·A) carry a scale of their own, so answers stay right long after the survival
probability has underflowed. Each row also carries its absorbed mass, so that it can be put back
to a total of 1, which keeps a stiff chain accurate.

References:
    J. N. Darroch and E. Seneta (1967). On quasi-stationary distributions in absorbing
    continuous-time finite Markov chains. Journal of Applied Probability 4, 192–196.
    https://doi.org/10.2307/3212311
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import gth
from jaxrel._numerics.expm.readouts import CountProbabilities, Entries, Mean
from jaxrel._numerics.expm.squaring import ScalingAndSquaring, Task
from jaxrel._numerics.expm.toeplitz import BlockToeplitz, Multiply, last_column, state_columns
from jaxrel._numerics.kernel import Arrays, points_of, solve
from jaxrel._numerics.scaled import Scaled, binary_exponent

# A weight of 0 keeps its derivative, unless its row outweighs the others by this many bits.
_MOST_BITS = 100


class ScaledRows(NamedTuple):
    """Each row is masses × 2^exponent, and lacks `absorbed` to sum to 1.

    The last three axes are the rows, the columns and any batch.
    """

    masses: Array
    exponent: Array
    absorbed: Array


def balanced(weights: Array, exponents: Array, axis: int) -> Scaled:
    """weights × 2^exponents, with one exponent along `axis` and a largest mantissa near 1."""
    present, exponents = weights > 0, lax.stop_gradient(exponents)
    sizes = exponents + binary_exponent(lax.stop_gradient(weights))
    common = jnp.where(present, sizes, np.finfo(weights.dtype).min).max(axis, keepdims=True)
    shift = exponents - common
    factors = jnp.where(present | (shift < _MOST_BITS), Scaled(jnp.ones(()), shift).value(), 0)
    return Scaled(weights * factors, common)


def scaled_product(first: ScaledRows, second: ScaledRows, product: Multiply) -> ScaledRows:
    """first · second, with each row put back to a total of 1."""
    weights, common = balanced(first.masses, second.exponent.swapaxes(-3, -2), -2)
    masses, exponent = product(weights, second.masses), lax.stop_gradient(first.exponent)
    absorbed = first.absorbed + Scaled(product(first.masses, second.absorbed), exponent).value()
    survival, exponent = masses.sum(-2, keepdims=True), exponent + common
    factor = 1 / (Scaled(survival, exponent).value() + absorbed)
    shift = binary_exponent(lax.stop_gradient(survival))
    return ScaledRows(masses * Scaled(factor, -shift).value(), exponent + shift, absorbed * factor)


class _LogSurvival(ScalingAndSquaring[ScaledRows]):
    """The logarithm of P(count ≤ 0), where the exits are counted."""

    def first_step(self, inputs: Arrays, constants: Arrays, product: Multiply) -> ScaledRows:
        matrix = self.taylor_step(inputs, constants, product)
        masses, absorbed = state_columns(matrix), last_column(matrix)
        return ScaledRows(masses, jnp.zeros_like(absorbed), absorbed)

    def square(
        self, level: Array, square: ScaledRows, constants: Arrays, product: Multiply
    ) -> ScaledRows:
        return scaled_product(square, square, product)

    def read(self, square: ScaledRows, inputs: Arrays) -> Array:
        start = inputs[2].swapaxes(0, 1)
        masses, exponent, absorbed = (part[0] for part in square)
        weights, common = balanced(start, exponent, 0)
        lost = (start * absorbed).sum(0)
        late = Scaled((weights * masses).sum((0, 1))[None], common[0]).log()
        return jnp.where(lost < 0.5, jnp.log1p(-jnp.minimum(lost, 0.5)), late)


class _Conditional(ScalingAndSquaring[Arrays]):
    """The readout of the state, given survival, where the exits are counted.

    Each level holds exp(t·A) / scale, the absorbed mass, and the scale.
    """

    task = Task.CONDITIONAL

    def scaling(self, inputs: Arrays) -> tuple[Array, Arrays]:
        squarings, constants = super().scaling(inputs)
        return squarings, (*constants, inputs[2].swapaxes(0, 1)[None])

    def first_step(self, inputs: Arrays, constants: Arrays, product: Multiply) -> Arrays:
        matrix = self.taylor_step(inputs, constants, product)
        return state_columns(matrix), last_column(matrix), jnp.ones_like(constants[0])[None]

    def square(self, level: Array, square: Arrays, constants: Arrays, product: Multiply) -> Arrays:
        matrix, absorbed, scale = square
        start, limits = constants[2], np.finfo(matrix.dtype)
        absorbed = absorbed + scale * product(matrix, absorbed)
        matrix = product(matrix, matrix)
        scale = scale**2
        totals = scale * matrix.sum(2, keepdims=True) + absorbed
        matrix, absorbed = matrix / totals, absorbed / totals
        row = (start * matrix).sum(1, keepdims=True)
        survival = row.sum(2, keepdims=True)
        # Only a long line of equally slow classes can shrink this far; its terms then underflow.
        survival = survival * jnp.where(survival > limits.tiny / limits.eps, 1, jnp.nan)
        matrix = matrix * lax.reciprocal(survival)
        # A slower class that the start never reaches would overflow.
        huge = matrix.sum(2, keepdims=True) > limits.max ** (1 / 3)
        dropped = huge & (row.swapaxes(1, 2) == 0) & (start == 0)
        return jnp.where(dropped, 0, matrix), jnp.where(dropped, 1, absorbed), scale * survival

    def read(self, square: Arrays, inputs: Arrays) -> Array:
        row = (inputs[2].swapaxes(0, 1) * square[0][0]).sum(0, keepdims=True)
        return self.readout(self.toeplitz.start(row / row.sum(1, keepdims=True)), inputs[3:-1])[0]


def log_survival(rates: Array, exits: Array, start: Array, times: Array) -> Array:
    """log(start · exp(t·A) · 1), to full relative accuracy at early and late times alike."""
    kernel = _LogSurvival(_counting(exits), CountProbabilities(("<=",), (0,)))
    points = points_of([rates, exits, start], times.reshape(-1, 1))
    return solve(kernel, points).reshape(times.shape)


def hazard(rates: Array, exits: Array, start: Array, times: Array) -> Array:
    """The rate of absorption at each of `times`, given survival so far."""
    kernel = _Conditional(_counting(exits), Mean(len(exits)))
    points = points_of([rates, exits, start, exits], times.reshape(-1, 1))
    return solve(kernel, points).reshape(times.shape)


def quasi_stationary_distribution(rates: Array, exits: Array, start: Array) -> Array:
    """The quasi-stationary distribution that `start` tends to; NaN where rounding would decide it.

    Separate classes that decay at the same rate keep their shares, but at a late enough time
    the last digit of each rate picks a winner. An earlier time exposes that.
    """
    eps = np.finfo(rates.dtype).eps
    kernel = _Conditional(_counting(exits), Entries(0, len(exits)))
    times = _late_time(rates, exits) * np.array([1, eps**0.5], rates.dtype)
    late, earlier = solve(kernel, points_of([rates, exits, start], times[:, None]))
    return late * jnp.where(abs(late - earlier).max() < 100 * eps**0.5, 1, jnp.nan)


def decay_rate(rates: Array, exits: Array, start: Array) -> Array:
    """The rate at which the survival probability decays in the end."""
    most_tied = int(np.log(np.finfo(rates.dtype).max) / 3 / np.log(_margin(rates.dtype)))
    if len(rates) > most_tied:
        # Each equally slow class in a line multiplies exp(t·A) by the time. With too many
        # classes, cut them apart: the slowest alone sets the rate.
        paths = gth.reachable(rates)
        reached = (paths & (start > 0)[:, None]).any(0)
        together = paths & paths.T
        classes = (reached & ~jnp.tril(together, -1).any(1)).sum()
        cut = (classes > most_tied) & reached[:, None] & ~together & (rates > 0)
        exits = exits + jnp.where(cut, rates, 0).sum(1)
        rates = jnp.where(cut, 0, rates)
        start = jnp.where(classes > most_tied, reached / reached.sum(), start)
    return hazard(rates, exits, start, _late_time(rates, exits))


def _counting(exits: Array) -> BlockToeplitz:
    return BlockToeplitz(len(exits), 1, counts=True)


def _margin(dtype: np.dtype) -> float:
    """How many times the slowest time scale it takes to reach the limit."""
    return 64 / float(np.finfo(dtype).eps)


def _late_time(rates: Array, exits: Array) -> Array:
    steps = gth.eliminate(lax.stop_gradient(gth.with_sink(rates, exits)))
    return gth.slowest_time(steps) * _margin(rates.dtype)
