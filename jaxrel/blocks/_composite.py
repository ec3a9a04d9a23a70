"""Lifetimes that are made of other lifetimes."""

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
        resolved = self._is_resolved(t)
        return self._hazard(t) if resolved is None else poisoned(self._hazard(t), resolved)

    def _is_resolved(self, t: Array) -> Array | None:
        """Whether every convolution that the hazard depends on is accurate; None if it has none."""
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


def is_resolved(lifetime: Lifetime, t: Array) -> Array | None:
    return lifetime._is_resolved(t) if isinstance(lifetime, Composite) else None
