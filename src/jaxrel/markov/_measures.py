"""The measures that `StructuralModel` and `FailureProcess` have in common."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, poisoned
from jaxrel.markov import _arrivals, _history, _limits, _long_run
from jaxrel.markov._arguments import Counts, as_times
from jaxrel.markov._failure_model import FailureModel
from jaxrel.markov._long_run import Asymptote

if TYPE_CHECKING:
    from jaxrel.markov._process import FailureProcess


class FailureMeasures(FailureModel):
    """N(t) is the number of counted failures in (0, t].

    In the formulas α is the start, D₀ and D₁ hold the rates without and with a counted failure,
    Q = D₀ + D₁, d = D₁·1, and π is the long-run distribution. Times and rates share one unit.
    `t` has any shape and broadcasts with `k`, which cannot be traced.
    """

    def _counts(self, t: ArrayLike, k: ArrayLike, *relations: str) -> tuple[Array, ...]:
        times = as_times(t)
        counts = Counts.of(k, "k", times, "t")
        measure = _arrivals.count_probabilities
        return self._at_times(measure, times, relations, counts, terms=counts.terms)

    def count_cdf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) ≤ k), of the broadcast shape of `t` and `k`."""
        return self._counts(t, k, "<=")[0]

    def count_sf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) > k), to full relative accuracy however small it is."""
        return self._counts(t, k, ">")[0]

    def count_pmf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) = k): the term in zᵏ of α · exp(t(D₀ + z·D₁)) · 1."""
        return self._counts(t, k, "==")[0]

    def reliability(self, t: ArrayLike) -> Array:
        """P(N(t) = 0) = α · exp(tD₀) · 1, of the shape of `t`."""
        return self.count_cdf(t, 0)

    def unreliability(self, t: ArrayLike) -> Array:
        """P(N(t) > 0), to full relative accuracy."""
        return self.count_sf(t, 0)

    def hazard(self, t: ArrayLike) -> Array:
        """The rate of the first failure at t, given none so far: α·exp(tD₀)·d / α·exp(tD₀)·1."""
        return self._resolved(self._densely_at_times(_arrivals.hazard, t), "The hazard")

    def mttf(self) -> Array:
        """The mean time to the first failure, α · (−D₀)⁻¹ · 1; ∞ if there may be none."""
        return self._solve(_long_run.mttf)

    def availability(self, t: ArrayLike) -> Array:
        """The probability of being up, and not in recovery, at t."""
        return self._at_times(_arrivals.availability, t, True)

    def unavailability(self, t: ArrayLike) -> Array:
        """The probability of being down at t, to full relative accuracy."""
        return self._at_times(_arrivals.availability, t, False)

    def expected_failures(self, t: ArrayLike) -> Array:
        """E[N(t)], the integral of the intensity."""
        return self._at_times(_arrivals.expected_failures, t)

    def count_variance(self, t: ArrayLike) -> Array:
        """Var[N(t)]. It equals E[N(t)] for a Poisson process."""
        return self._densely_at_times(_arrivals.count_variance, t, terms=3)

    def intensity(self, t: ArrayLike) -> Array:
        """Failures per unit of time at t, α · exp(tQ) · d."""
        return self._at_times(_arrivals.intensity, t)

    def mission_time(self, max_failures: ArrayLike, probability: ArrayLike) -> Array:
        """The longest t with P(N(t) ≤ max_failures) ≥ probability.

        If the probability never falls below that level the result is ∞, with a gradient of 0.
        The arguments broadcast; `max_failures` cannot be traced.
        """
        levels = as_real(probability, "probability")
        _checks.require_probabilities(levels, "probability")
        counts = Counts.of(max_failures, "max_failures", levels, "probability")
        _limits.require_dense(len(self.states), counts.terms, "mission_time")
        return self._solve(_mission_time, levels, options=(counts,))

    def long_run_distribution(self) -> Array:
        """π = lim α · exp(tQ), with one entry for each of `states`."""
        return self._solve(_long_run.distribution)

    def long_run_availability(self) -> Array:
        """The limit of `availability`."""
        return self._solve(_long_run.availability, options=(True,))

    def long_run_unavailability(self) -> Array:
        """The limit of `unavailability`, to full relative accuracy."""
        return self._solve(_long_run.availability, options=(False,))

    def long_run_intensity(self) -> Array:
        """π · d, the limit of `intensity`: Ledoux's fundamental rate."""
        return self._solve(_long_run.intensity)

    def expected_failures_asymptote(self) -> Asymptote:
        """The line that E[N(t)] approaches: `slope` is π · d, and `offset` is
        ∫ (intensity(t) − slope) dt over all time."""
        return self._solve(_long_run.asymptote)

    def asymptotic_hazard(self) -> Array:
        """The limit of `hazard`: minus the dominant eigenvalue of D₀ on the reachable states."""
        return self._solve(_long_run.asymptotic_hazard)

    def quasi_stationary_distribution(self) -> Array:
        """The limit of P(state at t | N(t) = 0), with one entry for each of `states`."""
        result = self._solve(_long_run.quasi_stationary_distribution)
        return self._resolved(result, "The quasi-stationary distribution")

    def log_likelihood(self, data: Any) -> Array:
        """log(α · Π[exp(xᵢD₀) · D₁] · exp(x·D₀) · 1), for gaps xᵢ and a failure-free end x.

        `data` is a `growth.FailureData` of failure times; for independent runs that each start
        from α, a list or a stack of them. The result is −∞ if the model cannot produce them.
        """
        _history.require_small(len(self.states))
        return self._solve(_history.log_likelihood, _history.stretches_of(data))

    def failure_process(self) -> "FailureProcess":
        """The Markovian arrival process (D₀, D₁, α) of the counted failures."""
        process = _process_class()
        return process._from_arrivals(self._solve(_unchanged), self.states, self._engine)

    def stationary(self) -> "FailureProcess":
        """The process started from π, for which E[N(t)] = π·d · t exactly."""
        return self.failure_process()._with(start=self.long_run_distribution())

    def poisson_approximation(self) -> "FailureProcess":
        """The Poisson process with the long-run intensity."""
        return _process_class().poisson(self.long_run_intensity())

    def poisson_error(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) ≤ k) under the Poisson approximation, minus its exact value.

        It is positive where the approximation is optimistic.
        """
        within, beyond = self._counts(t, k, "<=", ">")
        poisson_within, poisson_beyond = self.poisson_approximation()._counts(t, k, "<=", ">")
        return jnp.where(within > beyond, beyond - poisson_beyond, poisson_within - within)


def _mission_time(process: _arrivals.Arrivals, levels: Array, counts: Counts) -> Array:
    return _arrivals.mission_time(process, poisoned(levels, _checks.is_probability(levels)), counts)


def _unchanged(process: _arrivals.Arrivals) -> _arrivals.Arrivals:
    return process


def _process_class() -> Any:
    from jaxrel.markov._process import FailureProcess  # a subclass, so imported late

    return FailureProcess
