"""Steps of p′ = p·G(t) by Radau IIA collocation, for a generator that may count transitions.

With 8 stages the method has order 15. It is L-stable, so its steps follow the changes of G and not
its largest rate. Its linear system is that of a chain whose rates are small matrices. As in GTH
elimination, each diagonal block is summed from the others, so that a rate of 1e9 does not round
away one of 1e-10.

References:
    E. Hairer and G. Wanner (1996). Solving Ordinary Differential Equations II: Stiff and
    Differential-Algebraic Problems, 2nd edition. Springer.
    https://doi.org/10.1007/978-3-642-05221-7
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxrel._numerics import loops
from jaxrel._numerics.arrays import matmul

_STAGES = 8

# The Gauss-Radau rule on [0, 1] that includes the right end.
_INNER, _INNER_WEIGHTS = special.roots_jacobi(_STAGES - 1, 1, 0)
NODES = np.append((_INNER + 1) / 2, 1.0)
WEIGHTS = np.append(_INNER_WEIGHTS / (1 - _INNER) / 2, 1 / _STAGES**2)

_POINTS = np.append(0.0, NODES)
_APART = _POINTS[:, None] - _POINTS[None] + np.eye(_STAGES + 1)


def _differentiation_matrix() -> np.ndarray:
    """From the values of a polynomial at the nodes, if it starts at 0, to its slopes there."""
    products = _APART.prod(1)
    slopes = products[:, None] / products[None] / _APART - np.eye(_STAGES + 1)
    return (slopes - np.diag(slopes.sum(1)))[1:, 1:]


_SLOPES = _differentiation_matrix()
_INTEGRALS = np.linalg.inv(_SLOPES)


class Rates(NamedTuple):
    """A generator at the nodes of one step, times the length of the step."""

    moves: Array  # (stages, n, n) uncounted; the diagonal is 0
    counted: Array  # (stages, n, n)
    rewards: Array  # (stages, n) what the last column of a row integrates


def interpolation_weights(fractions: Array) -> Array:
    """Of the start of a step and its stages, at these fractions of it; shape (..., stages + 1)."""
    factors = fractions[..., None, None] - _POINTS.reshape((1,) * (fractions.ndim + 1) + (-1,))
    own = np.broadcast_to(np.eye(_STAGES + 1, dtype=bool), factors.shape[:-2] + _APART.shape)
    return jnp.where(own, 1, factors / np.broadcast_to(_APART, own.shape)).prod(-1)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination with row pivoting.

    JAX spreads a batch of LAPACK calls over its threads and waits for them, so programs that run
    side by side, as the chunks of a study do, can wait for each other for ever.
    """
    size = len(matrix)
    rows = np.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        column = both[:, k, None]
        chosen = rows == jnp.argmax(jnp.where(rows >= k, abs(column), -1))
        pivot = jnp.where(chosen, both, 0).sum(0, keepdims=True)
        pivot /= pivot[0, k]
        both = jnp.where(chosen, both[k][None], both)
        return jnp.where(rows == k, pivot, both - both[:, k, None] * pivot)

    return loops.fori_loop(0, size, eliminate, jnp.hstack([matrix, np.eye(size)]))[:, size:]


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, tangents[0], inverse)


def resolvent(rates: Rates) -> Array:
    """The inverse of the collocation system of one count, over (state, stage)."""
    size, eye = rates.moves.shape[1], np.eye(_STAGES)
    exits = _SLOPES.T[None] + rates.counted.sum(2).T[:, :, None] * eye[None]
    blocks = jnp.einsum("sxz,st->xszt", rates.moves, eye, precision="highest")
    states = np.arange(size)

    def eliminate(blocks: Array, state: Array) -> tuple[Array, None]:
        # Columns up to this state hold times spent, which weigh the exits; later ones, moves.
        here = (states == state)[None, :, None]
        row = jnp.where(here, eye[:, None], blocks[state]).reshape(_STAGES, -1)
        ways_out = jnp.where((states <= state)[:, None, None], exits, eye[None])
        row = matmul(_inverse(matmul(row, ways_out.reshape(-1, _STAGES))), row)
        through = matmul(blocks[:, :, state].reshape(-1, _STAGES), row).reshape(blocks.shape)
        blocks = jnp.where(here[None], 0, blocks) + through
        return blocks.at[state].set(row.reshape(_STAGES, size, _STAGES)), None

    return loops.scan(eliminate, blocks, jnp.arange(size))[0].reshape(size * _STAGES, -1)


def stages(row: Array, rates: Rates, inverse: Array) -> Array:
    """The row at each node of a step, shape (stages, terms, n + 1), from the row before it.

    Term c of a row holds the probability of each state with a count of c, and then an integral.
    """
    size = row.shape[1] - 1

    def next_count(fewer: Array, before: Array) -> tuple[Array, Array]:
        arriving = (fewer[:, :, None] * rates.counted).sum(1)
        source = _SLOPES.sum(1)[:, None] * before[None] + arriving
        masses = matmul(source.T.ravel(), inverse).reshape(size, _STAGES).T
        return masses, masses

    _, masses = loops.scan(next_count, jnp.zeros((_STAGES, size)), row[:, :-1])
    integrals = row[:, -1:] + matmul((masses * rates.rewards[None]).sum(2), _INTEGRALS.T)
    return jnp.concatenate([masses, integrals[:, :, None]], 2).swapaxes(0, 1)
