"""A unit that alternates between working and being repaired."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrel._pytree import Pytree
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._gamma import Exponential


class Repairable(Pytree):
    """Independent spells of work (`lifetime`) and of `repair`, which leaves the unit as new."""

    lifetime: Lifetime
    repair: Lifetime

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Lifetime):
                raise TypeError(
                    f"{name} must be a lifetime, such as Exponential(rate), not {value!r}."
                )

    def maintainability(self, t: Any) -> Array:
        """The probability that a repair takes at most t."""
        return self.repair.unreliability(t)

    def mttf(self) -> Array:
        """The mean time to failure."""
        return self.lifetime.mttf()

    def mttr(self) -> Array:
        """The mean time to repair."""
        return self.repair.mttf()

    def mtbf(self) -> Array:
        """The mean time between failures, MTTF + MTTR."""
        return self.mttf() + self.mttr()

    def long_run_availability(self) -> Array:
        """MTTF / MTBF, the share of time at work."""
        failure, repair = self._rates()
        return repair / (failure + repair)

    def long_run_unavailability(self) -> Array:
        """MTTR / MTBF, the share of time under repair."""
        failure, repair = self._rates()
        return failure / (failure + repair)

    def _rates(self) -> tuple[Array, Array]:
        """1 / MTTF and 1 / MTTR, which unlike the means have derivatives at a rate of 0."""
        failure, repair = self.lifetime._mean_rate(), self.repair._mean_rate()
        if isinstance(self.lifetime, Exponential):
            # A unit that never fails is always up, even if it could never be repaired.
            repair = jnp.where((failure == 0) & (repair == 0), 1, repair)
        return failure, repair
