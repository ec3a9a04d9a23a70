"""What a growth model predicts from a given point of the test on."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._checks import checked, is_positive
from jaxrel.growth._counting import Counting
from jaxrel.lifetimes._base import Lifetime


class Forecast(Counting, Lifetime):
    """The future of a system under test, with all times counted from now.

    As a lifetime it is the time to the next failure, so it has `reliability(t)`, `mttf()` and
    `quantile(p)`. The MTTF is infinite if there may be no further failure.
    """

    _rest: Any

    @property
    def _process(self) -> Any:
        return self._rest

    def remaining_faults(self) -> Array:
        """The expected number of failures still to come; ∞ for a model that never runs out."""
        return _remaining(self._rest)

    def testing_needed(
        self, *, intensity: Any = None, reliability: Any = None, mission: Any = None
    ) -> Array:
        """The further testing time after which a target is met for good; ∞ if it never is.

        The target is an `intensity`, or a `reliability` over a `mission` of that length. Where
        the rate changes only at failures, the result is the mean time to the correction that
        meets the target.
        """
        remedy = "it must be finite and above 0."
        if intensity is not None and reliability is None and mission is None:
            return _testing_needed(self._rest, checked(intensity, "intensity", is_positive, remedy))
        if intensity is not None or reliability is None or mission is None:
            raise TypeError("Give the target as intensity=, or as reliability= with mission=.")
        mission = checked(mission, "mission", is_positive, remedy)
        remedy = "it must lie strictly between 0 and 1."
        reliability = checked(reliability, "reliability", lambda r: (r > 0) & (r < 1), remedy)
        return _testing_for_mission(self._rest, reliability, mission)

    def __repr__(self) -> str:
        return f"Forecast({self._rest!r})"

    def _cumulative_hazard(self, t: Array) -> Array:
        return self._rest._first_cumulative_hazard(t)

    def _hazard(self, t: Array) -> Array:
        return self._rest._conditional_intensity(t, 0.0)

    def _mean(self) -> Array:
        return self._rest._mean_time_to(1, super()._mean)


@jax.jit
def _remaining(model: Any) -> Array:
    return jnp.asarray(model._total())


@jax.jit
def _testing_needed(model: Any, intensity: Array, mission: Array | None = None) -> Array:
    mission = jnp.zeros_like(intensity) if mission is None else mission
    return jnp.vectorize(model._testing_needed)(intensity, mission)


@jax.jit
def _testing_for_mission(model: Any, reliability: Array, mission: Array) -> Array:
    reliability, mission = jnp.broadcast_arrays(reliability, mission)
    return _testing_needed(model, -jnp.log(reliability) / mission, mission)
