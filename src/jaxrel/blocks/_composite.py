"""Lifetimes that are made of other lifetimes."""

import jax.numpy as jnp
from jax import Array

from jaxrel._checks import poisoned
from jaxrel.lifetimes import Lifetime
from jaxrel.lifetimes._arguments import of_time


class Composite(Lifetime):
    """A lifetime that has work to do before it can be evaluated at any time.

    Quantiles and means evaluate it again and again, so they do that work once, first.
    """

    @of_time
    def hazard(self, t: Array) -> Array:
        """h(t) = f(t) / R(t); NaN where it rests on a standby past a cumulative hazard of 1e4."""
        return poisoned(*self._vouched_hazard(t))

    def _hazard(self, t: Array) -> Array:
        return self._vouched_hazard(t)[0]

    def _vouched_hazard(self, t: Array) -> tuple[Array, Array]:
        """The hazard, and whether every convolution that it depends on is accurate."""
        raise NotImplementedError

    def _prepared(self) -> Lifetime:
        """The same law, with that work done."""
        raise NotImplementedError

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return Lifetime._time_at(self._prepared(), cumulative_hazard)

    def _mean(self) -> Array:
        return Lifetime._mean(self._prepared())


def prepared(lifetime: Lifetime) -> Lifetime:
    return lifetime._prepared() if isinstance(lifetime, Composite) else lifetime


def vouched_hazard(lifetime: Lifetime, t: Array) -> tuple[Array, Array]:
    if isinstance(lifetime, Composite):
        return lifetime._vouched_hazard(t)
    hazard = lifetime._hazard(t)
    return hazard, jnp.ones_like(hazard, bool)
