"""Extended-range numbers, mantissa × 2^exponent, whose products never underflow.

Unlike logarithms they lose no digits, and 0 is an ordinary value with ordinary derivatives.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


class Scaled(NamedTuple):
    """The exponent is a whole number held in a float, and a constant to differentiation."""

    mantissa: Array
    exponent: Array

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def over(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def value(self) -> Array:
        return self.mantissa * _exp2_or_zero(self.exponent)

    def log(self) -> Array:
        return jnp.log(self.mantissa) + self.exponent * math.log(2)


def largest_argument(dtype: DTypeLike) -> float:
    """The x past which rounding it leaves no digit of exp(−x)."""
    return 0.125 / float(jnp.finfo(dtype).eps)


def exp_of_minus(x: Array) -> Scaled:
    """exp(−x) for x ≥ 0, which counts as `largest_argument` at most."""
    x = jnp.where(x > largest_argument(x.dtype), largest_argument(x.dtype), x)
    small = x > -jnp.finfo(x.dtype).minexp / 4
    exponent = lax.stop_gradient(jnp.where(small, jnp.round(x / -math.log(2)), 0))
    return Scaled(jnp.exp(-x - exponent * math.log(2)), exponent)


def sum_of_products(factors: Sequence[Scaled]) -> Scaled:
    """a·b + c·d + ... of [a, b, c, d, ...], with a mantissa between 1 and 2 in size, or 0."""
    products = list(map(Scaled.times, factors[::2], factors[1::2]))
    common = functools.reduce(jnp.maximum, (x.exponent for x in products))
    total = sum(Scaled(x.mantissa, x.exponent - common).value() for x in products)
    shift = binary_exponent(lax.stop_gradient(jnp.asarray(total)))
    return Scaled(total * _exp2_or_zero(-shift), common + shift)


def binary_exponent(x: Array) -> Array:
    """⌊log₂|x|⌋ as a float; 0 for 0."""
    limits = jnp.finfo(x.dtype)
    biased = lax.bitcast_convert_type(jnp.abs(x), f"int{limits.bits}") >> limits.nmant
    return jnp.where(biased == 0, 0, biased - (limits.maxexp - 1)).astype(x.dtype)


def _exp2_or_zero(exponent: Array) -> Array:
    """Exact, which `exp2` is not. It underflows to 0."""
    limits = jnp.finfo(exponent.dtype)
    bias = limits.maxexp - 1
    biased = (jnp.clip(exponent, -bias, bias) + bias).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, exponent.dtype)
