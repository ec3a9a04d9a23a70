"""Truncated products of matrix polynomials, which are products of block Toeplitz matrices.

A polynomial is an array (terms, rows, columns, lanes).
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

# Up to these sizes one fused loop over the lanes beats a call to a matrix library.
_MAX_FUSED_TERMS = 12
_MAX_FUSED_SIZE = 20


def is_small(terms: int, size: int) -> bool:
    """Whether products of this size are vectorised across lanes."""
    return terms <= _MAX_FUSED_TERMS and size <= _MAX_FUSED_SIZE


def from_terms(leading: Sequence[Array], terms: int) -> Array:
    """The polynomial with these first terms, and zeros after them."""
    given = jnp.stack(leading[:terms])
    return jnp.pad(given, [(0, terms - len(given)), *[(0, 0)] * 3])


@jax.custom_jvp
def multiply(left: Array, right: Array) -> Array:
    """result[c] = Σ_a left[a] @ right[c − a], to the common number of terms."""
    return (_fused if is_small(len(left), max(left.shape[1:3])) else tiled)(left, right)


@multiply.defjvp
def _multiply_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (left, right), (d_left, d_right) = primals, tangents
    return multiply(left, right), multiply(d_left, right) + multiply(left, d_right)


@jax.custom_vjp
def multiply_reversibly(left: Array, right: Array) -> Array:
    """`multiply` for use under `jax.vjp`: its pullback is two more products."""
    return multiply(left, right)


def pull_product(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """The cotangents of both factors of a product."""
    left, right = (factor.swapaxes(1, 2) for factor in factors)
    return multiply(cotangent[::-1], right)[::-1], multiply(left, cotangent[::-1])[::-1]


multiply_reversibly.defvjp(lambda a, b: (multiply(a, b), (a, b)), pull_product)


def _fused(left: Array, right: Array) -> Array:
    def term(c: int) -> Array:
        pairs = (left[a, :, :, None] * right[c - a, None] for a in range(1, c + 1))
        return sum(pairs, left[0, :, :, None] * right[c, None]).sum(1)

    return jnp.stack([term(c) for c in range(len(left))])


def tiled(left: Array, right: Array) -> Array:
    """One large product: result[p·group + r] = Σ_b left[p·group − b] @ right[b + r].

    The group balances the sizes of the two factors, which hold terms^1.5 blocks, not terms².
    """
    terms, rows, _, lanes = left.shape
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
    return product.reshape(span, rows, columns, lanes)[:terms]
