"""exp(t·A) of a subgenerator at very many times, by fixed-base windowed exponentiation.

One table holds the exponential for each hexadecimal digit in each place, so a time is the product
of as many entries as a float has digits. Every loop has a fixed length. JAX therefore derives the
Hessian unaided, and compiles it in about half the time that a kernel takes.

The last place is the latest time × 2^−112 (in float64). A first-order step of that length puts a
relative error of u·t × 2^−112 on the rates, with u the uniformization rate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import nan_unless
from jaxrel._numerics import loops
from jaxrel._numerics.arrays import matmul
from jaxrel._numerics.expm.survival import ScaledRows, balanced, scaled_product
from jaxrel._numerics.expm.toeplitz import MAX_FUSED_SIZE
from jaxrel._numerics.gth import with_sink
from jaxrel._numerics.scaled import Scaled, binary_exponent
from jaxrel._types import AnyArray

_BITS = 4
_DIGITS = 2**_BITS - 1
_Pair = tuple[ScaledRows, ScaledRows]


class Table(NamedTuple):
    """The entries run along the last axis. Entry 0 is the identity."""

    entries: ScaledRows
    step: Array
    generator: Array
    """A, with its diagonal. It serves only for derivatives by the times."""
    exits: Array

    def indices(self, times: Array) -> Array:
        """The entries whose product is exp(t·A), of shape (digits, times)."""
        steps, count = lax.stop_gradient(times) / self.step, _digits_in(times.dtype)
        lowest = jnp.maximum(binary_exponent(steps) // _BITS - (count - 1), 0)
        places = lowest[None] + np.arange(count, dtype=times.dtype)[:, None]
        above = jnp.floor(Scaled(steps[None], -_BITS * places).value())
        digits = above - 2**_BITS * jnp.floor(above / 2**_BITS)
        return jnp.where(digits > 0, places * _DIGITS + digits, 0).astype(jnp.int32)

    def at(self, indices: Array) -> ScaledRows:
        """These entries, along the last axes."""
        return ScaledRows(*(part.at[..., indices].get(mode="clip") for part in self.entries))

    def rows(self, start: Array, times: Array) -> Scaled:
        """start · exp(t·A), of shape (states, times), with an exponent for each time."""

        def advance(rows: Array, indices: Array) -> tuple[Array, Array]:
            masses, exponents, _ = self.at(indices)
            weights, exponent = balanced(rows, exponents[:, 0], 0)
            return (weights[:, None] * masses).sum(0), exponent[0]

        first = with_time_derivatives(start[:, None], self.generator.T, times)
        rows, exponents = loops.scan(advance, first, self.indices(times))
        return Scaled(rows, exponents.sum(0))

    def absorbed(self, times: Array) -> Array:
        """The absorbed mass 1 − exp(t·A) · 1, without subtraction, of shape (states, times)."""

        def advance(later: Array, indices: Array) -> tuple[Array, None]:
            masses, exponents, absorbed = self.at(indices)
            first = absorbed[:, 0]
            return first + Scaled((masses * later[None]).sum(1), exponents[:, 0]).value(), None

        closed = with_sink(self.generator, self.exits)
        in_sink = np.eye(len(closed), dtype=times.dtype)[:, -1:]
        return loops.scan(
            advance, with_time_derivatives(in_sink, closed, times)[:-1], self.indices(times)
        )[0]


def tabulate(rates: Array, exits: Array, latest: Array) -> Table:
    """The table for times up to `latest`; NaN where its step is too coarse (u·t past 5e21).

    `rates` has a diagonal of 0.
    """
    places = 2 * _digits_in(rates.dtype)
    exponent = binary_exponent(lax.stop_gradient(latest)) + 1 - _BITS * places
    step = Scaled(jnp.ones_like(latest), exponent).value()
    resolved = step * (rates.sum(1) + exits).max() < np.finfo(rates.dtype).eps ** 0.75
    rates, exits = (nan_unless(x, resolved & jnp.isfinite(latest)) for x in (rates, exits))
    eye = np.eye(len(exits), dtype=rates.dtype)
    zeros = np.zeros((len(exits), 1, 1), rates.dtype)
    generator = rates - eye * (rates.sum(1) + exits)[None]
    masses = eye + step * generator
    first = ScaledRows(masses[..., None], jnp.asarray(zeros), step * exits[:, None, None])

    def next_entry(carry: _Pair, carries: Array) -> tuple[_Pair, ScaledRows]:
        entry, unit = carry
        new = scaled_product(entry, unit, _product)
        return (new, jax.tree.map(functools.partial(jnp.where, carries), new, unit)), entry

    carries = np.arange(1, places * _DIGITS + 1) % _DIGITS == 0
    entries = loops.scan(next_entry, (first, first), jnp.asarray(carries))[1]
    pairs = zip((eye[..., None], zeros, zeros), entries, strict=True)
    table = (jnp.concatenate([one, jnp.moveaxis(rest[..., 0], 0, -1)], -1) for one, rest in pairs)
    return Table(ScaledRows(*table), step, generator, exits)


def with_time_derivatives(columns: AnyArray, generator: Array, times: Array) -> Array:
    """exp(δ·generator) · columns, with δ = 0 for each time along the last axis.

    Digits have no derivative, so δ carries the first two by the times.
    """
    once = jnp.tensordot(generator, columns, 1, precision="highest")
    twice = jnp.tensordot(generator, once, 1, precision="highest")
    delta = (times - lax.stop_gradient(times)).reshape(*[1] * (columns.ndim - 1), -1)
    return columns + delta * (once + delta / 2 * twice) + _refusal(delta, 3)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _refusal(delta: Array, order: int) -> Array:
    """0, with an error in place of its derivative of this order."""
    return 0 * delta


@_refusal.defjvp
def _refusal_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    if order == 1:
        raise NotImplementedError("Only two derivatives by the observed times are available.")
    return _refusal(*primals, order), _refusal(*primals, order - 1) * tangents[0]


def _digits_in(dtype: np.dtype) -> int:
    """How many places the bits of a float can straddle."""
    return -(-(np.finfo(dtype).nmant + _BITS) // _BITS)


def _product(left: Array, right: Array) -> Array:
    if len(left) <= MAX_FUSED_SIZE:
        return (left[:, :, None] * right[None]).sum(1)
    return matmul(left[..., 0], right[..., 0])[..., None]
