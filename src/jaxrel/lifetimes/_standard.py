"""Four laws on the real line, from which lifetimes are made by a logarithm or a truncation."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import (
    HALF_LOG_TWO_PI,
    average,
    log,
    log_mills,
    log_minus_log_upper,
    log_one_minus_exp,
    log_one_minus_exp_exp,
    softplus,
)


class Standard:
    """A law without parameters, by the logarithms of its hazard and cumulative hazard."""

    def log_hazard(self, z: Array) -> Array:
        raise NotImplementedError

    def log_cumulative_hazard(self, z: Array) -> Array:
        raise NotImplementedError

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        """The logarithm of the integral of the hazard from `start` over `width` > 0."""
        after = self.log_cumulative_hazard(start + width)
        rise = after - self.log_cumulative_hazard(start)
        # Over a short interval the difference cancels, and a quadrature is exact.
        short = rise < 0.05
        level = self.log_hazard(start)
        mean = average(
            lambda z: jnp.exp(self.log_hazard(z) - level), start, jnp.where(short, width, 0), 4
        )
        difference = after + log_one_minus_exp(jnp.where(short, 1, rise))
        return jnp.where(short, level + log(mean * width), difference)


class Normal(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -log_mills(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        tail = log_mills(jnp.where(lower, -z, z)) - z**2 / 2 - HALF_LOG_TWO_PI
        return log_minus_log_upper(tail, lower)


class Logistic(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -softplus(-z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        return log_minus_log_upper(-softplus(jnp.where(lower, -z, z)), lower)

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        odds = self.log_hazard(start) + width + log_one_minus_exp(width)
        return self.log_cumulative_hazard(odds)


class SmallestExtreme(Standard):
    def log_hazard(self, z: Array) -> Array:
        return z

    def log_cumulative_hazard(self, z: Array) -> Array:
        return z

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        return start + width + log_one_minus_exp(width)


class LargestExtreme(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -z - log_one_minus_exp_exp(-z) + _log_gumbel(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        tail = jnp.where(lower, _log_gumbel(z), log_one_minus_exp_exp(-z))
        return log_minus_log_upper(tail, lower)


def _log_gumbel(z: Array) -> Array:
    """log F = −exp(−z), kept finite so that its differences and derivatives stay numbers."""
    most = 0.45 * math.log(jnp.finfo(z.dtype).max)
    return -jnp.exp(jnp.minimum(-z, most))
