"""A unit that alternates between working and being repaired."""

import jax.numpy as jnp
from jax import Array

from jaxrel._pytree import Pytree
from jaxrel._types import Numbers
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._gamma import Exponential


class Repairable(Pytree):
    """An alternating renewal process: spells of work, and repairs that leave the unit as new.

    Args:
        lifetime: The law of each time to failure.
        repair: The law of each time to repair, in the same unit. All spells are independent.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential, Repairable
        >>> unit = Repairable(Exponential(rate=1 / 98), repair=Exponential(rate=1 / 2))
        >>> round(float(unit.mtbf()), 4), round(float(unit.long_run_availability()), 4)
        (100.0, 0.98)
    """

    lifetime: Lifetime
    repair: Lifetime

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Lifetime):
                raise TypeError(
                    f"{name} must be a lifetime, such as Exponential(rate), not {value!r}."
                )

    def maintainability(self, t: Numbers) -> Array:
        """The probability that a repair takes at most `t`, in the shape of `t`."""
        return self.repair.unreliability(t)

    def mttf(self) -> Array:
        """The mean time to failure: the mean of `lifetime`."""
        return self.lifetime.mttf()

    def mttr(self) -> Array:
        """The mean time to repair: the mean of `repair`."""
        return self.repair.mttf()

    def mtbf(self) -> Array:
        """The mean time between failures, MTTF + MTTR."""
        return self.mttf() + self.mttr()

    def long_run_availability(self) -> Array:
        """MTTF / MTBF, the share of time at work."""
        failure, repair = self._rates()
        return repair / (failure + repair)

    def long_run_unavailability(self) -> Array:
        """MTTR / MTBF, the share of time under repair, accurate however small it is."""
        failure, repair = self._rates()
        return failure / (failure + repair)

    def _rates(self) -> tuple[Array, Array]:
        """1 / MTTF and 1 / MTTR, which unlike the means have derivatives at a rate of 0."""
        failure, repair = self.lifetime._mean_rate(), self.repair._mean_rate()
        if isinstance(self.lifetime, Exponential):
            # A unit that never fails is always up, even if it could never be repaired.
            repair = jnp.where((failure == 0) & (repair == 0), 1, repair)
        return failure, repair
