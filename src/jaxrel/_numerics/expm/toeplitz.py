"""The exponential of a generator whose transitions may carry marks.

The generator is a matrix polynomial G(z) = G₀ + G₁z + …, and term c of exp(G(z)) collects the
paths that carry c marks. One more column integrates a rate along the way. Its row, which would
be (0, …, 0, 1), is left out, so each term is n × (n + 1).

Only off-diagonal rates are given: beside a rate of 1e9, a diagonal cannot hold one of 1e-10. The
first step has no negative term, and each squaring puts the rows back to a total of 1. That keeps
the relative accuracy of every entry, however stiff the generator.
"""

import dataclasses
import enum
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _core
from jaxrel._numerics.expm import squaring
from jaxrel._numerics.expm.readouts import Readout
from jaxrel._numerics.expm.squaring import Multiply
from jaxrel._numerics.kernel import Arrays, InCore, Shapes

DEGREE = 12
_TAYLOR = np.array([1 / math.factorial(power) for power in range(DEGREE + 1)])


class Task(enum.IntEnum):
    """What the compiled core does with a flow."""

    AT_ONE_TIME, ON_GRID, SEARCH, CONDITIONAL = range(4)


@dataclasses.dataclass(frozen=True)
class BlockToeplitz:
    """The shape of a problem, and the algebra on it.

    With `counts`, the inputs are the unmarked and the marked rates. Term c holds P(c marks), and
    its last column P(more than c marks).

    Without, the inputs are the rates, `degree` further terms of any sign that move no
    probability, and a column of rewards. The higher terms then hold moments.
    """

    states: int
    terms: int
    counts: bool
    degree: int = 0

    @property
    def shapes(self) -> Shapes:
        square, column = (self.states, self.states), (self.states, 1)
        if self.counts:
            return square, (square if self.terms > 1 else column)
        return (*[square] * (1 + self.degree), column)

    def lanes(self, memory: int) -> int:
        count = memory // (8 * self.terms * self.states * (self.states + 1))
        return max(
            1, count if squaring.is_small(self.terms, self.states + 1) else count // self.terms
        )

    def exit_rates(self, inputs: Arrays) -> Array:
        exits = inputs[0].sum(1, keepdims=True)
        return exits + inputs[1].sum(1, keepdims=True) if self.counts else exits

    def fastest(self, inputs: Arrays) -> Array:
        """The uniformization rate u."""
        return self.exit_rates(inputs).max(0, keepdims=True)

    def jumps_per_step(self, dtype: np.dtype) -> float:
        """The θ for which θ^DEGREE / DEGREE!, the relative error in time, is a few roundings."""
        return float((5 * np.finfo(dtype).eps / _TAYLOR[-1]) ** (1 / DEGREE))

    @property
    def detour(self) -> int:
        """How many jumps beyond u·t the least likely entry may need."""
        return self.states * self.terms + 2

    def depth(self, jumps: Array) -> Array:
        """The squarings for u·t = `jumps`; none for an invalid one."""
        steps = (jumps + self.detour) / self.jumps_per_step(jumps.dtype)
        limits = np.finfo(steps.dtype)
        bits = lax.bitcast_convert_type(steps, f"int{limits.bits}")
        exponent = (bits >> limits.nmant) + limits.minexp
        return jnp.where(jnp.isfinite(steps), exponent.astype(steps.dtype), 0)

    def uniformized(self, inputs: Arrays, length: Array, fastest: Array) -> Array:
        """length · (G + u·I), which has no negative probability."""
        rates, *higher = inputs[: len(self.shapes)]
        column = higher[0].sum(1, keepdims=True) if self.counts else higher.pop()
        diagonal = fastest - self.exit_rates(inputs)
        eye = np.eye(self.states, dtype=rates.dtype)[:, :, None]
        first = jnp.concatenate([rates + eye * diagonal, column], 1)
        others = [_widened(term) for term in higher[: self.terms - 1]]
        return squaring.from_terms([first, *others], self.terms) * length[None]

    def first_step(self, inputs: Arrays, length: Array, fastest: Array, product: Multiply) -> Array:
        """exp(length · G), by Horner's rule in the square of the uniformized generator."""
        jump = self.uniformized(inputs, length, fastest)
        corner = (fastest * length)[None]
        stay = jnp.exp(-corner)
        square = compose(jump, jump, product, corner)
        identity = np.zeros((self.terms, self.states, self.states + 1, 1), length.dtype)
        identity[0, :, :, 0] = np.eye(self.states, self.states + 1)

        def line(weights: Array) -> Array:
            return identity * (weights[0] * stay) + jump * (weights[1] * stay)

        def horner(total: Array, weights: Array) -> tuple[Array, None]:
            return compose(total, square, product, corner**2) + line(weights), None

        taylor = _TAYLOR.astype(length.dtype)
        pairs = jnp.asarray(taylor[:-1].reshape(-1, 2)[::-1])
        return lax.scan(horner, square * (taylor[-1] * stay) + line(pairs[0]), pairs[1:])[0]

    def _mass(self, dtype: np.dtype) -> np.ndarray:
        """CountProbabilities the entries of a row that sum to 1."""
        mass = np.zeros((self.terms, 1, self.states + 1, 1), dtype)
        mass[: self.terms if self.counts else 1, :, :-1] = 1
        mass[-1, :, -1] = self.counts
        return mass

    def totals(self, matrix: Array) -> Array:
        return row_sums(matrix * self._mass(matrix.dtype))

    def normalised(self, matrix: Array) -> Array:
        return matrix * (1 / self.totals(matrix))

    def square(self, matrix: Array, product: Multiply) -> Array:
        # The totals are those before squaring, so that they need not wait for the product.
        # Their error then adds up over the rungs; left alone, it would double at each.
        return compose(matrix, matrix, product) * (1 / self.totals(matrix))

    def pull_square(self, matrix: Array, adjoint: Array) -> Array:
        """The pullback of `square`, without computing the product again."""
        left, right = squaring.pull_product((inner(matrix), matrix), adjoint)
        as_left = jnp.concatenate([left, outer(adjoint)], 2)
        return as_left + right - row_sums(as_left * matrix) * self._mass(matrix.dtype)

    def start(self, distribution: Array) -> Array:
        """Rows that hold `distribution` and no marks."""
        return squaring.from_terms([_widened(distribution)], self.terms)

    def in_core(self, task: Task, readout: Readout, times: int = 1, start: int = 0) -> InCore:
        """A task of _core/exponential.h. The `start` has one entry a state, unless given."""
        shape = self.states, self.terms, self.counts, self.degree, times, start or self.states
        return InCore(_core.EXPONENTIAL, (task, *shape, *readout.options))


def power_of_two(exponent: Array) -> Array:
    """2^exponent, exactly and without a call to `pow`; NaN below the normal numbers."""
    limits = np.finfo(exponent.dtype)
    bits = (exponent.astype(f"int{limits.bits}") + (1 - limits.minexp)) << limits.nmant
    power = lax.bitcast_convert_type(bits, exponent.dtype)
    return jnp.where(exponent >= limits.minexp, power, jnp.nan)


def compose(first: Array, second: Array, product: Multiply, corner: Array | float = 1.0) -> Array:
    """first · second, where the omitted row of `second` is (0, …, 0, corner)."""
    last_column = np.eye(first.shape[2], dtype=first.dtype)[-1].reshape(1, 1, -1, 1)
    return product(inner(first), second) + first * (last_column * corner)


def row_sums(matrix: Array) -> Array:
    return matrix.sum((0, 2), keepdims=True)


def inner(matrix: Array) -> Array:
    """All but the last column."""
    return matrix[..., :-1, :]


def outer(matrix: Array) -> Array:
    """The last column."""
    return matrix[..., -1:, :]


def _widened(array: Array) -> Array:
    return jnp.pad(array, [(0, 0), (0, 1), (0, 0)])
