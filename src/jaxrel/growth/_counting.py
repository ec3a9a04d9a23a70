"""The measures of a count of failures, shared by models and their forecasts."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import is_rate, is_traced, require
from jaxrel._pytree import static
from jaxrel.lifetimes._arguments import as_durations, as_times
from jaxrel.lifetimes._base import Lifetime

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
