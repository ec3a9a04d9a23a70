"""Block Toeplitz generators, whose exponential counts transitions, and the algebra on them.

A triangular block Toeplitz matrix is a truncated matrix polynomial G(z) = G₀ + G₁z + …, held as an
array (terms, rows, columns, batch). Term c of exp(G(z)) collects the paths with c counted
transitions. One more column integrates a rate along the way, as in Van Loan's method. Its row,
which would be (0, …, 0, 1), is left out, so each term is n × (n + 1).

Only off-diagonal rates are given: beside a rate of 1e9, a diagonal cannot hold one of 1e-10. The
first step is uniformized, so it has no negative term, and each squaring puts the rows back to a
total of 1. That keeps the relative accuracy of every entry, however stiff the generator.

References:
    C. Van Loan (1978). Computing integrals involving the matrix exponential. IEEE Transactions on
    Automatic Control 23(3), 395–404. https://doi.org/10.1109/TAC.1978.1101743
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.kernel import Arrays, Shapes

Multiply = Callable[[Array, Array], Array]

DEGREE = 12
_TAYLOR = np.array([1 / math.factorial(power) for power in range(DEGREE + 1)])
# Up to these sizes one fused loop over the batch beats a call to a matrix library.
_MAX_FUSED_TERMS = 12
MAX_FUSED_SIZE = 20


@dataclasses.dataclass(frozen=True)
class BlockToeplitz:
    """The shape of a problem, and the algebra on it.

    With `counts`, the inputs are the rates D₀ of uncounted transitions and D₁ of counted ones.
    Term c holds P(count = c), and its last column P(count > c). With one term, D₁ is a column.

    Without, the inputs are the rates, `degree` further terms of any sign that move no
    probability, and a column of rewards. The higher terms then hold moments.

    `unrolled` code takes fewer launches and less memory traffic, and longer to compile.
    """

    states: int
    terms: int
    counts: bool
    degree: int = 0
    unrolled: bool = False

    @property
    def shapes(self) -> Shapes:
        square, column = (self.states, self.states), (self.states, 1)
        if self.counts:
            return square, (square if self.terms > 1 else column)
        return (*[square] * (1 + self.degree), column)

    @property
    def options(self) -> tuple[int, ...]:
        """Its description for the compiled core."""
        return self.states, self.terms, self.counts, self.degree

    @property
    def size(self) -> int:
        """The numbers that a matrix takes while it is multiplied."""
        entries = self.terms * self.states * (self.states + 1)
        return entries if _is_small(self.terms, self.states + 1) else entries * self.terms

    def _outflows(self, inputs: Arrays) -> Array:
        uncounted = inputs[0].sum(1, keepdims=True)
        return uncounted + inputs[1].sum(1, keepdims=True) if self.counts else uncounted

    def uniformization_rate(self, inputs: Arrays) -> Array:
        """u, the largest total rate out of a state."""
        return self._outflows(inputs).max(0, keepdims=True)

    def jumps_per_step(self, dtype: np.dtype) -> float:
        """The θ for which θ^DEGREE / DEGREE!, the relative error in time, is a few roundings."""
        return float((5 * np.finfo(dtype).eps / _TAYLOR[-1]) ** (1 / DEGREE))

    @property
    def extra_jumps(self) -> int:
        """How many jumps beyond u·t the least likely entry may need."""
        return self.states * self.terms + 2

    def squarings(self, jumps: Array) -> Array:
        """The squarings for u·t = `jumps`; none for an invalid one."""
        steps = (jumps + self.extra_jumps) / self.jumps_per_step(jumps.dtype)
        limits = np.finfo(steps.dtype)
        bits = lax.bitcast_convert_type(steps, f"int{limits.bits}")
        exponent = (bits >> limits.nmant) + limits.minexp
        return jnp.where(jnp.isfinite(steps), exponent.astype(steps.dtype), 0)

    def uniformized(self, inputs: Arrays, length: Array, rate: Array) -> Array:
        """length · (G + u·I), which has no negative probability."""
        rates, *higher = inputs[: len(self.shapes)]
        column = higher[0].sum(1, keepdims=True) if self.counts else higher.pop()
        diagonal = rate - self._outflows(inputs)
        eye = np.eye(self.states, dtype=rates.dtype)[:, :, None]
        first = jnp.concatenate([rates + eye * diagonal, column], 1)
        others = [_widened(term) for term in higher[: self.terms - 1]]
        return _from_terms([first, *others], self.terms) * length[None]

    def first_step(self, inputs: Arrays, length: Array, rate: Array, product: Multiply) -> Array:
        """exp(length · G), by Horner's rule in a power of the uniformized generator."""
        order, corner = 4 if self.unrolled else 2, (rate * length)[None]
        identity = np.zeros((self.terms, self.states, self.states + 1, 1), length.dtype)
        identity[0, :, :, 0] = np.eye(self.states, self.states + 1)
        powers = [jnp.asarray(identity), self.uniformized(inputs, length, rate)]
        for n in range(2, order + 1):
            powers.append(compose(powers[n - n // 2], powers[n // 2], product, corner ** (n // 2)))

        def lower(weights: Array) -> Array:
            return functools.reduce(jnp.add, map(jnp.multiply, powers[:-1], weights))

        def horner(total: Array, weights: Array) -> tuple[Array, None]:
            return compose(total, powers[-1], product, corner**order) + lower(weights), None

        taylor = _TAYLOR.astype(length.dtype)
        rows = jnp.asarray(taylor[:-1].reshape(-1, order)[::-1])
        # The barrier lets XLA compute this in the same pass as the powers.
        total = lax.optimization_barrier(powers[-1] * taylor[-1] + lower(rows[0]))
        return lax.scan(horner, total, rows[1:], unroll=self.unrolled)[0] * jnp.exp(-corner)

    def _mass(self, dtype: np.dtype) -> np.ndarray:
        """1 at the entries of a row that sum to 1."""
        mass = np.zeros((self.terms, 1, self.states + 1, 1), dtype)
        mass[: self.terms if self.counts else 1, :, :-1] = 1
        mass[-1, :, -1] = self.counts
        return mass

    def _totals(self, matrix: Array) -> Array:
        return row_sums(matrix * self._mass(matrix.dtype))

    def normalised(self, matrix: Array) -> Array:
        return matrix * (1 / self._totals(matrix))

    def square(self, matrix: Array, product: Multiply) -> Array:
        # The totals are those before squaring, so that they need not wait for the product.
        # Their error then adds up over the squarings; left alone, it would double at each.
        return compose(matrix, matrix, product) * (1 / self._totals(matrix))

    def pull_squares(self, matrix: Array, adjoint: Array, count: int) -> Array:
        """The pullback of one or two squarings, where the totals are 1 whatever the inputs."""
        last = compose(matrix, matrix, multiply) if count == 2 else matrix
        adjoint = _pull_square(last, adjoint)
        # A constant along a row has no effect. Left in, it would grow, and cancel in the end.
        adjoint -= row_sums(adjoint * last) * self._mass(matrix.dtype)
        return _pull_square(matrix, adjoint) if count == 2 else adjoint

    def start(self, distribution: Array) -> Array:
        """Rows that hold `distribution` and a count of 0."""
        return _from_terms([_widened(distribution)], self.terms)


def power_of_two(exponent: Array) -> Array:
    """2^exponent, exactly and without a call to `pow`; NaN below the normal numbers."""
    limits = np.finfo(exponent.dtype)
    bits = (exponent.astype(f"int{limits.bits}") + (1 - limits.minexp)) << limits.nmant
    power = lax.bitcast_convert_type(bits, exponent.dtype)
    return jnp.where(exponent >= limits.minexp, power, jnp.nan)


def compose(first: Array, second: Array, product: Multiply, corner: Array | float = 1.0) -> Array:
    """first · second, where the omitted row of `second` is (0, …, 0, corner)."""
    unit = np.eye(first.shape[2], dtype=first.dtype)[-1].reshape(1, 1, -1, 1)
    return product(state_columns(first), second) + first * (unit * corner)


def row_sums(matrix: Array) -> Array:
    return matrix.sum((0, 2), keepdims=True)


def state_columns(matrix: Array) -> Array:
    return matrix[..., :-1, :]


def last_column(matrix: Array) -> Array:
    return matrix[..., -1:, :]


@jax.custom_jvp
def multiply(left: Array, right: Array) -> Array:
    """result[c] = Σ_a left[a] @ right[c − a], to the common number of terms."""
    return (_fused if _is_small(len(left), max(left.shape[1:3])) else tiled)(left, right)


@multiply.defjvp
def _multiply_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    (left, right), (d_left, d_right) = primals, tangents
    return multiply(left, right), multiply(d_left, right) + multiply(left, d_right)


@jax.custom_vjp
def multiply_reversibly(left: Array, right: Array) -> Array:
    """`multiply` for use under `jax.vjp`: its pullback is two more products."""
    return multiply(left, right)


def _pull_product(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """The cotangents of both factors of a product."""
    left, right = (factor.swapaxes(1, 2) for factor in factors)
    return multiply(cotangent[::-1], right)[::-1], multiply(left, cotangent[::-1])[::-1]


multiply_reversibly.defvjp(lambda a, b: (multiply(a, b), (a, b)), _pull_product)


def _pull_square(matrix: Array, adjoint: Array) -> Array:
    left, right = _pull_product((state_columns(matrix), matrix), adjoint)
    return jnp.concatenate([left, last_column(adjoint)], 2) + right


def _fused(left: Array, right: Array) -> Array:
    def term(c: int) -> Array:
        pairs = (left[a, :, :, None] * right[c - a, None] for a in range(1, c + 1))
        return sum(pairs, left[0, :, :, None] * right[c, None]).sum(1)

    return jnp.stack([term(c) for c in range(len(left))])


def tiled(left: Array, right: Array) -> Array:
    """One large product: result[p·group + r] = Σ_b left[p·group − b] @ right[b + r].

    The group balances the sizes of the two factors, which hold terms^1.5 blocks, not terms².
    """
    terms, rows, _, batch = left.shape
    columns = right.shape[2]
    group = min(terms, max(1, round(math.sqrt(terms * rows / columns))))
    groups = -(-terms // group)
    span = groups * group

    def windows(array: Array, firsts: list[int]) -> Array:
        padded = jnp.pad(array, [(span, span), *[(0, 0)] * 3])
        return jnp.stack([padded[span + first : 2 * span + first] for first in firsts])

    lefts = windows(left[::-1], [terms - group * (p + 1) for p in range(groups)])
    rights = windows(right, [r + 1 - group for r in range(group)])
    product = jnp.einsum("pbiml,rbmjl->prijl", lefts, rights, precision="highest")
    return product.reshape(span, rows, columns, batch)[:terms]


def _is_small(terms: int, size: int) -> bool:
    """Whether products of this size are vectorised across the batch."""
    return terms <= _MAX_FUSED_TERMS and size <= MAX_FUSED_SIZE


def _from_terms(leading: Sequence[Array], terms: int) -> Array:
    """The polynomial with these first terms, and zeros after them."""
    given = jnp.stack(leading[:terms])
    return jnp.pad(given, [(0, terms - len(given)), *[(0, 0)] * 3])


def _widened(array: Array) -> Array:
    return jnp.pad(array, [(0, 0), (0, 1), (0, 0)])
