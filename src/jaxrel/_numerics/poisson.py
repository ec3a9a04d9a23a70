"""Poisson probabilities that keep their relative accuracy for any mean."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
def probability(count: Array, mean: Array) -> Array:
    """exp(−mean) · mean^count / count!, for whole counts held as floats."""
    return jnp.where(count < 0, 0, jnp.exp(_log_peak(count) - _deviance(count, mean)))


def slope(count: Array, mean: Array) -> Array:
    """The derivative of `probability` in the mean."""
    return probability(count - 1, mean) - probability(count, mean)


@probability.defjvp
def _probability_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return probability(*primals), slope(*primals) * tangents[1]
