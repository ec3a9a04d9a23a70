"""Four laws on the real line, from which lifetimes are made by a logarithm or a truncation."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import (
    HALF_LOG_TWO_PI,
    gauss_legendre,
    log,
    log_mills,
    log_minus_log_upper,
    log_one_minus_exp,
    log_one_minus_exp_exp,
    onset,
    saturating_exp,
    softplus,
    trailing,
)


class Standard:
    """A law without parameters, by the logarithms of its hazard and cumulative hazard."""

    def log_hazard(self, z: Array) -> Array:
        raise NotImplementedError

    def log_cumulative_hazard(self, z: Array) -> Array:
        raise NotImplementedError

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        """The logarithm of the integral of the hazard from `start` over `width` > 0."""
        # Each formula is called once, on all its points, which keeps the program small.
        end = start + width
        both = self.log_cumulative_hazard(jnp.append(end, start))
        after = both[: end.size].reshape(end.shape)
        rise = after - both[end.size :].reshape(start.shape)
        # Over a short interval the difference cancels, and a quadrature is exact.
        short = rise < 0.05
        nodes, weights = gauss_legendre(4)
        logs = self.log_hazard(start + trailing(nodes, end) * jnp.where(short, width, 0)[None])
        mean = jnp.sum(trailing(weights, end) * jnp.exp(logs - logs[:1]), axis=0)
        difference = after + log_one_minus_exp(jnp.where(short, 1, rise))
        return jnp.where(short, logs[0] + log(mean * width), difference)

    def log_density_beyond(self, start: Array, width: Array, end: Array) -> Array:
        """The log density at a finite `end` = `start` + `width`, given that Z > `start`."""
        raise NotImplementedError


class Normal(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -log_mills(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        tail = log_mills(jnp.where(lower, -z, z)) - z**2 / 2 - HALF_LOG_TWO_PI
        return log_minus_log_upper(tail, lower)

    def log_density_beyond(self, start: Array, width: Array, end: Array) -> Array:
        lower = start < 0
        mills = log_mills(jnp.where(lower, -start, start))
        cut = jnp.where(lower, start**2 / 2 + HALF_LOG_TWO_PI - mills, 1)
        whole = -(end**2) / 2 - HALF_LOG_TWO_PI - log_one_minus_exp(cut)
        return jnp.where(lower, whole, -width * (start + width / 2) - mills)


class Logistic(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -softplus(-z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        return log_minus_log_upper(-softplus(jnp.where(lower, -z, z)), lower)

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        odds = self.log_hazard(start) + width + log_one_minus_exp(width)
        return self.log_cumulative_hazard(odds)

    def log_density_beyond(self, start: Array, width: Array, end: Array) -> Array:
        near, far = (jnp.where(z < 0, -z, z) for z in (start, end))
        return softplus(-near) - 2 * softplus(-far) - jnp.where(start < 0, far, width)


class SmallestExtreme(Standard):
    def log_hazard(self, z: Array) -> Array:
        return z

    def log_cumulative_hazard(self, z: Array) -> Array:
        return z

    def log_hazard_between(self, start: Array, width: Array) -> Array:
        return start + width + log_one_minus_exp(width)

    def log_density_beyond(self, start: Array, width: Array, end: Array) -> Array:
        at_once = width == 0
        between = self.log_hazard_between(start, jnp.where(at_once, 1, width))
        return end - jnp.where(at_once, onset(width, jnp.exp(start)), saturating_exp(between))


class LargestExtreme(Standard):
    def log_hazard(self, z: Array) -> Array:
        return -z - log_one_minus_exp_exp(-z) + _log_gumbel(z)

    def log_cumulative_hazard(self, z: Array) -> Array:
        lower = z < 0
        tail = jnp.where(lower, _log_gumbel(z), log_one_minus_exp_exp(-z))
        return log_minus_log_upper(tail, lower)

    def log_density_beyond(self, start: Array, width: Array, end: Array) -> Array:
        survival = log_one_minus_exp_exp(-start)
        return _log_gumbel(end) - jnp.where(start < 0, end + survival, width + (start + survival))


def _log_gumbel(z: Array) -> Array:
    """log F = −exp(−z), kept finite so that its differences and derivatives stay numbers."""
    most = 0.45 * math.log(jnp.finfo(z.dtype).max)
    return -jnp.exp(jnp.minimum(-z, most))
