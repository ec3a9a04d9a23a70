"""Models whose rate changes only at failures, so that the gaps are independent exponentials."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxrel._numerics import log, log_convolution, log_one_minus_exp
from jaxrel.growth._base import GrowthModel
from jaxrel.growth._data import FailureData
from jaxrel.lifetimes import Exponential

_MOST_STAGES = 2**17


class Stepwise(GrowthModel):
    """A pure birth process, given by its rate after each number of failures."""

    _scalar_parameters: ClassVar[bool] = True

    def _rate(self, failures: Any) -> Array:
        raise NotImplementedError

    def _log_likelihood(self, data: FailureData) -> Array:
        logs, exposure = self._sums(data)
        return logs - exposure

    def _sums(self, data: FailureData) -> tuple[Array, Array]:
        """Σ log λᵢ over the failures, and the integral of the rate over the test."""
        seen = data._counts != 0
        rates = self._rate(jnp.where(seen, jnp.arange(len(seen), dtype=float), 0))
        quiet = data._quiet_time() * self._rate(data._counts.sum())
        return jnp.sum(data._counts * log(rates)), jnp.sum(rates * data._lengths) + quiet

    def _profile(self, data: FailureData) -> tuple[Array, Array]:
        """The best factor by which to multiply every rate, and the log-likelihood with it."""
        n, (logs, exposure) = data._counts.sum(), self._sums(data)
        return n / exposure, logs - n * log(exposure) + xlogy(n, n) - n

    def _times_of(self, exponentials: Array) -> Array:
        rates = self._rate(jnp.arange(len(exponentials), dtype=float))
        gaps = exponentials / jnp.where(rates == 0, 1, rates)
        return jnp.cumsum(jnp.where(rates == 0, jnp.inf, gaps))

    def _conditional_intensity(self, t: Array, failures: Any) -> Array:
        return self._rate(failures) * jnp.where(jnp.isnan(t), t, 1)

    def _first_means(self, t: Array) -> tuple[Array, Array]:
        return self._rate(0.0) * t, self._rate(1.0) * t

    def _first_cumulative_hazard(self, t: Array) -> Array:
        return Exponential._unchecked(rate=self._rate(0.0))._cumulative_hazard(t)

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        return jnp.sum(1 / jnp.abs(self._rate(jnp.arange(n, dtype=float))))

    def _log_never(self, n: int) -> Array:
        return jnp.where(self._rate(n - 1.0) == 0, 0, -jnp.inf)

    def _stages(self, most: int) -> int:
        if most >= _MOST_STAGES:
            raise ValueError(f"{type(self).__name__} handles counts below {_MOST_STAGES}.")
        return max(16, 2 ** most.bit_length())

    def _log_count_pmf(self, t: Array, k: Array, stages: int) -> Array:
        def one(t: Array, k: Array) -> Array:
            index = jnp.arange(stages, dtype=float)
            means, blocked, log_means = self._stage_means(t, index, index < k)
            value = log_means + log_convolution(means, index <= k)
            return jnp.where(k == 0, -means[0], jnp.where(blocked, -jnp.inf, value))

        return _each(one, t, k)

    def _log_count_tails(self, t: Array, k: Array, stages: int) -> tuple[Array, Array]:
        def one(t: Array, k: Array) -> tuple[Array, Array]:
            index = jnp.arange(stages + 1, dtype=float)
            passed = index <= k
            means, blocked, log_means = self._stage_means(t, index, passed)
            none = jnp.where(k == 0, -means[0], 0)
            means = jnp.where(passed, jnp.where(blocked, 1, means), 0)
            # The smaller tail is computed. More than k failures is one more stage, of rate 0.
            late = jnp.sum(jnp.where(passed, 1 / lax.stop_gradient(means), 0)) < 1
            used = passed | (index == k + 1) & ~late
            tail = log_means + log_convolution(means, used, survival=late)
            tail = jnp.where(blocked, -1, tail)
            other = log_one_minus_exp(-tail)
            return (
                jnp.where(blocked, none, jnp.where(late, tail, other)),
                jnp.where(blocked, -jnp.inf, jnp.where(late, other, tail)),
            )

        return _each(one, t, k)

    def _stage_means(self, t: Array, index: Array, passed: Array) -> tuple[Array, Array, Array]:
        """λᵢt; whether a stage to be passed has rate 0; and Σ log λᵢt over those stages."""
        means = self._rate(jnp.minimum(index, passed.sum())) * t
        means = jnp.minimum(means, jnp.finfo(means.dtype).max / 1e8)
        stuck = passed & (means == 0)
        return means, stuck.any(), jnp.sum(log(jnp.where(passed & ~stuck, means, 1)))

    @classmethod
    def _check_data(cls, data: Any) -> None:
        super()._check_data(data)
        data._require_times(cls.__name__)


def _each(f: Callable[..., Any], t: Array, k: Array) -> Any:
    """`f` on one pair at a time, which keeps the memory to that of one."""
    results = lax.map(lambda pair: f(*pair), (t.ravel(), k.ravel()))
    if isinstance(results, tuple):
        return tuple(result.reshape(t.shape) for result in results)
    return results.reshape(t.shape)
