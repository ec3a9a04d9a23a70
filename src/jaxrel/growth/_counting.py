"""The measures of a count of failures, shared by models and their forecasts.

What a growth model predicts from a given point of the test on.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import checked, is_positive, is_rate, is_traced, require
from jaxrel._pytree import static
from jaxrel.lifetimes import Lifetime, as_durations, as_times

_LATE = 1e10


class Counting:
    """The number N(t) of failures in (0, t]. Times and counts broadcast; counts are static."""

    @property
    def _process(self) -> Any:
        """The growth model whose clock starts at this object's time 0."""
        raise NotImplementedError

    def expected_failures(self, t: Any) -> Array:
        """E[N(t)], the mean value function."""
        return _expected_failures(self._process, as_times(t))

    def intensity(self, t: Any) -> Array:
        """The derivative of E[N(t)], in failures per unit of time."""
        return _intensity(self._process, as_durations(t, "t"))

    def count_pmf(self, t: Any, k: Any) -> Array:
        """P(N(t) = k)."""
        return self._count_law(t, k, "pmf")

    def count_cdf(self, t: Any, k: Any) -> Array:
        """P(N(t) ≤ k)."""
        return self._count_law(t, k, "cdf")

    def count_sf(self, t: Any, k: Any) -> Array:
        """P(N(t) > k), with full relative accuracy however small it is."""
        return self._count_law(t, k, "sf")

    def failure_time(self, n: int) -> Lifetime:
        """The distribution of the time of the n-th failure, for n ≥ 1."""
        if operator.index(n) < 1:
            raise ValueError(f"n is {n}: failures are numbered from 1.")
        return FailureTime(self._process, int(n))

    def _count_law(self, t: Any, k: Any, kind: str) -> Array:
        if is_traced(k):
            raise TypeError("k must be known when the function is traced: make it static.")
        k = np.asarray(k, float)
        require(is_rate(k) & (k == k.round()), k, "k", "a count is a whole number, at least 0.")
        stages = self._process._stages(int(k.max(initial=0)))
        return _count_law(self._process, as_durations(t, "t"), k, stages, kind)


class FailureTime(Lifetime):
    """The time of the n-th failure of a growth model. It may never come."""

    model: Any
    n: int = static()

    def _law(self, t: Array) -> tuple[Array, Array, int]:
        return t, jnp.full(t.shape, self.n - 1.0), self.model._stages(self.n - 1)

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        hazard = -self.model._log_count_tails(*self._law(jnp.where(forever, 0, t)))[0]
        return jnp.where(forever, -self.model._log_never(self.n), hazard)

    def _hazard(self, t: Array) -> Array:
        spent = self._cumulative_hazard(t)
        # So late, the logarithms below cancel to rounding, and the slowest stage sets the pace.
        late = (spent > _LATE) | (t == jnp.inf)
        waiting = self.model._log_count_pmf(*self._law(jnp.where(late, 0, t)))
        waiting = jnp.where(late, 0, waiting + jnp.where(late, 0, spent))
        first, last = (self.model._conditional_intensity(t, k) for k in (0.0, self.n - 1.0))
        rate = jnp.where(late, jnp.minimum(first, last), last)
        return jnp.where(waiting == -jnp.inf, 0, rate * jnp.exp(waiting))

    def _mean(self) -> Array:
        return self.model._mean_time_to(self.n, super()._mean)


@jax.jit
def _expected_failures(model: Any, t: Array) -> Array:
    forever = t == jnp.inf
    return jnp.where(forever, model._total(), model._mean_value(jnp.where(forever, 0, t)))


@jax.jit
def _intensity(model: Any, t: Array) -> Array:
    return model._intensity(t)


@jax.jit(static_argnums=(3, 4))
def _count_law(model: Any, t: Array, k: Array, stages: int, kind: str) -> Array:
    t, k = jnp.broadcast_arrays(t, k)
    if kind == "pmf":
        value = jnp.exp(model._log_count_pmf(t, k, stages))
    else:
        value = jnp.exp(model._log_count_tails(t, k, stages)[kind == "sf"])
    first, second = model._first_means(t)
    idle = first == 0
    means = jnp.where(idle, first, 0), jnp.where(idle, second, 0)
    return jnp.where(idle, _near_no_failures(*means, k, kind), value)


def _near_no_failures(first: Array, second: Array, k: Array, kind: str) -> Array:
    """The law to second order about a mean of 0, where its logarithm has no derivatives."""
    one, two = first - first**2 / 2, first * second / 2
    more = jnp.where(k == 0, one, jnp.where(k == 1, two, 0))
    if kind == "pmf":
        return jnp.where(k == 0, 1, jnp.where(k == 1, one, jnp.where(k == 2, two, 0))) - more
    return more if kind == "sf" else 1 - more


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
