"""A Markovian arrival process of failures.

What every failure model shares: the step from checked arguments to compiled measures.

The measures that `StructuralModel` and `FailureProcess` have in common.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, nan_unless
from jaxrel._core import is_plain
from jaxrel._display import model_html
from jaxrel._numerics import arrays_for, host_or_jit, on_numpy
from jaxrel._numerics.sparse import Frozen
from jaxrel._precision import with_real_leaves
from jaxrel._pytree import static
from jaxrel.markov._base import (
    Counts,
    Engine,
    Name,
    WithEngine,
    all_true,
    as_number,
    as_times,
    listed,
    off_diagonal,
    possible_entries,
    require_countable,
    require_dense,
    require_single,
    require_small,
    square_matrix,
    state_names,
    valid_times,
    without_diagonal,
)
from jaxrel.markov._counting import arrivals, history
from jaxrel.markov._counting.arrivals import Arrivals, Asymptote, Method
from jaxrel.markov._phase_type import PhaseType


class FailureModel(WithEngine):
    """A model that reduces to a Markovian arrival process over its `states`."""

    states: tuple[Name, ...] = static()

    def _arrivals(self) -> Arrivals:
        """The reduction. Invalid values turn it to NaN."""
        raise NotImplementedError

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the silent and the counted rates can be other than 0."""
        raise NotImplementedError

    def _at_times(self, measure: Callable[..., Any], t: Any, *options: Any, terms: int = 1) -> Any:
        """A measure over time, on the engine that suits."""
        times, size = as_times(t), len(self.states)
        require_countable(size, terms)
        model = self._reduced_if_plain()
        support = functools.cache(lambda: Frozen(*map(np.flatnonzero, model._support())))
        route = self._engine.route(size, terms, lambda: sum(map(len, support().arrays)))
        method = Method(not is_traced(times), route, support() if route.sparse_steps else None)
        result = _over_time(model, times, measure, (method, *options))
        if not is_traced(self, times):
            route.explain_refusal(
                result, lambda: float(self._solve(Arrivals.fastest)) * times.max(initial=0)
            )
        return result

    def _densely_at_times(self, measure: Callable[..., Array], t: Any, terms: int = 1) -> Array:
        times = as_times(t)
        require_dense(len(self.states), terms, measure.__name__)
        return _over_time(self._reduced_if_plain(), times, measure, ())

    def _solve(self, measure: Callable[..., Any], *arrays: Any, options: Any = ()) -> Any:
        return _timeless(self._reduced_if_plain(), arrays, measure, options)

    def _resolved(self, result: Array, name: str) -> Array:
        """Explain how a valid model can give NaN once it is conditioned on survival."""
        if is_traced(result) or not np.isnan(result).any():
            return result
        if np.isnan(self._solve(Arrivals.fastest)):
            return result  # an invalid model, rebuilt as a pytree
        raise ValueError(
            f"{name} is beyond floating point: execution has several parts that it never "
            "returns to, and they are left, or fail, at nearly equal rates. Ask for the hazard at "
            "an earlier time, or use asymptotic_hazard, which has no such limit."
        )

    def _single(self) -> Self:
        require_single(self)
        return self

    def _reduced_if_plain(self) -> Self | Arrivals:
        """NumPy reduces a concrete model sooner than XLA could compile the reduction."""
        if not is_plain(self._single()):
            return self
        with np.errstate(all="ignore"):
            return on_numpy(self)._arrivals()


def _reduced(model: FailureModel | Arrivals) -> Arrivals:
    return model if isinstance(model, Arrivals) else with_real_leaves(model)._arrivals()


@host_or_jit(2, 3)
def _over_time(
    model: FailureModel | Arrivals, times: Array, measure: Callable[..., Any], options: Any
) -> Any:
    return measure(_reduced(model), valid_times(times), *options)


@host_or_jit(2, 3)
def _timeless(
    model: FailureModel | Arrivals, arrays: Any, measure: Callable[..., Any], options: Any
) -> Any:
    return measure(_reduced(model), *arrays, *options)


class FailureMeasures(FailureModel):
    """N(t) is the number of counted failures in (0, t].

    In the formulas α is the start, D₀ and D₁ hold the rates without and with a counted failure,
    Q = D₀ + D₁, d = D₁·1, and π is the long-run distribution. Times and rates share one unit.
    `t` has any shape and broadcasts with `k`, which cannot be traced.
    """

    def _counts(self, t: ArrayLike, k: ArrayLike, *relations: str) -> tuple[Array, ...]:
        times = as_times(t)
        counts = Counts.of(k, "k", times, "t")
        measure = arrivals.count_probabilities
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
        return self._resolved(self._densely_at_times(arrivals.hazard, t), "The hazard")

    def mttf(self) -> Array:
        """The mean time to the first failure, α · (−D₀)⁻¹ · 1; ∞ if there may be none."""
        return self._solve(arrivals.mttf)

    def availability(self, t: ArrayLike) -> Array:
        """The probability of being up, and not in recovery, at t."""
        return self._at_times(arrivals.availability, t, True)

    def unavailability(self, t: ArrayLike) -> Array:
        """The probability of being down at t, to full relative accuracy."""
        return self._at_times(arrivals.availability, t, False)

    def expected_failures(self, t: ArrayLike) -> Array:
        """E[N(t)], the integral of the intensity."""
        return self._at_times(arrivals.expected_failures, t)

    def count_variance(self, t: ArrayLike) -> Array:
        """Var[N(t)]. It equals E[N(t)] for a Poisson process."""
        return self._densely_at_times(arrivals.count_variance, t, terms=3)

    def intensity(self, t: ArrayLike) -> Array:
        """Failures per unit of time at t, α · exp(tQ) · d."""
        return self._at_times(arrivals.intensity, t)

    def mission_time(self, max_failures: ArrayLike, probability: ArrayLike) -> Array:
        """The longest t with P(N(t) ≤ max_failures) ≥ probability.

        If the probability never falls below that level the result is ∞, with a gradient of 0.
        The arguments broadcast; `max_failures` cannot be traced.
        """
        levels = as_real(probability, "probability")
        _checks.require_probabilities(levels, "probability")
        counts = Counts.of(max_failures, "max_failures", levels, "probability")
        require_dense(len(self.states), counts.terms, "mission_time")
        return self._solve(_mission_time, levels, options=(counts,))

    def long_run_distribution(self) -> Array:
        """π = lim α · exp(tQ), with one entry for each of `states`."""
        return self._solve(arrivals.long_run_distribution)

    def long_run_availability(self) -> Array:
        """The limit of `availability`."""
        return self._solve(arrivals.long_run_availability, options=(True,))

    def long_run_unavailability(self) -> Array:
        """The limit of `unavailability`, to full relative accuracy."""
        return self._solve(arrivals.long_run_availability, options=(False,))

    def long_run_intensity(self) -> Array:
        """π · d, the limit of `intensity`: Ledoux's fundamental rate."""
        return self._solve(arrivals.long_run_intensity)

    def expected_failures_asymptote(self) -> Asymptote:
        """The line that E[N(t)] approaches: `slope` is π · d, and `offset` is
        ∫ (intensity(t) − slope) dt over all time."""
        return self._solve(arrivals.asymptote)

    def asymptotic_hazard(self) -> Array:
        """The limit of `hazard`: minus the dominant eigenvalue of D₀ on the reachable states."""
        return self._solve(arrivals.asymptotic_hazard)

    def quasi_stationary_distribution(self) -> Array:
        """The limit of P(state at t | N(t) = 0), with one entry for each of `states`."""
        result = self._solve(arrivals.quasi_stationary_distribution)
        return self._resolved(result, "The quasi-stationary distribution")

    def log_likelihood(self, data: Any) -> Array:
        """log(α · Π[exp(xᵢD₀) · D₁] · exp(x·D₀) · 1), for gaps xᵢ and a failure-free end x.

        `data` is a `growth.FailureData` of failure times; for independent runs that each start
        from α, a list or a stack of them. The result is −∞ if the model cannot produce them.
        """
        require_small(len(self.states))
        return self._solve(history.log_likelihood, history.stretches_of(data))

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


def _mission_time(process: arrivals.Arrivals, levels: Array, counts: Counts) -> Array:
    return arrivals.mission_time(
        process, nan_unless(levels, _checks.is_probability(levels)), counts
    )


def _unchanged(process: arrivals.Arrivals) -> arrivals.Arrivals:
    return process


def _process_class() -> Any:

    return FailureProcess


class FailureProcess(FailureMeasures):
    """A Markov chain in which some moves are failures: a Markovian arrival process.

    Args:
        transitions: D₀, the rates of moves without a failure, shape (n, n). Its diagonal is 0 or
            minus the total rate of events; it is always derived.
        failures: D₁, the rates of moves with a failure, shape (n, n). Its diagonal holds the
            failures that leave the state unchanged.
        start: the probability of starting in each state, shape (n,).
        up: whether each state gives service, shape (n,). By default all do.
        states: a name for each state.
    """

    transitions: Array
    failures: Array
    start: Array
    up: Array

    def __init__(
        self,
        transitions: Any,
        failures: Any,
        start: Any,
        *,
        up: Any = None,
        states: Sequence[Name] | None = None,
    ) -> None:
        transitions = square_matrix(transitions, "transitions", "state")
        size = len(transitions)
        require_dense(size, 1, "a FailureProcess")
        failures, start = as_real(failures, "failures"), as_real(start, "start")
        up = as_real(np.ones(size) if up is None else up, "up")
        _checks.require_shape(failures, (size, size), "failures", "the shape of transitions")
        _checks.require_shape(start, (size,), "start", "a probability for each state")
        _checks.require_shape(up, (size,), "up", "True or False for each state")
        _checks.require_rates(failures, "failures")
        _checks.require_distribution(start, "start")
        _checks.require((up == 0) | (up == 1), up, "up", "it must be True or False.")
        self._set(
            transitions=without_diagonal(transitions, "transitions", failures.sum(1)),
            failures=failures,
            start=start,
            up=up,
            states=state_names(states, size, "states"),
            _engine=Engine(),
        )

    @classmethod
    def poisson(cls, rate: ArrayLike) -> Self:
        """Failures at a constant rate."""
        number = as_number(rate, "rate")
        _checks.require_rates(number, "rate")
        return cls([[0.0]], number.reshape(1, 1), [1.0])

    @classmethod
    def modulated_poisson(cls, transitions: Any, rates: Any, start: Any) -> Self:
        """Failures at `rates[i]` while a chain with these `transitions` is in state i."""
        transitions = square_matrix(transitions, "transitions", "state")
        rates = as_real(rates, "rates")
        _checks.require_shape(rates, transitions.shape[:1], "rates", "a rate for each state")
        _checks.require_rates(rates, "rates")
        moves = without_diagonal(transitions, "transitions")
        return cls(moves, arrays_for(rates).diag(rates), start)

    @classmethod
    def renewal(cls, gap: PhaseType) -> Self:
        """Failures separated by independent times with the distribution `gap`."""
        if not isinstance(gap, PhaseType):
            raise TypeError(f"gap must be a PhaseType, not {gap!r}.")
        outer = arrays_for(gap).outer
        return cls(gap.transitions, outer(gap.exits, gap.start / gap.start.sum()), gap.start)

    @classmethod
    def _from_arrivals(cls, process: Arrivals, states: tuple[Name, ...], engine: Engine) -> Self:
        fields = dict(zip(("transitions", "failures", "start", "up"), process, strict=True))
        return cls._unchecked(**fields, states=states, _engine=engine)

    def _arrivals(self) -> Arrivals:
        silent, total = off_diagonal(self.transitions), self.start.sum()
        ok = all_true(
            _checks.is_rate(silent),
            _checks.is_rate(self.failures),
            _checks.is_distribution(self.start),
            _checks.is_probability(self.up),
        )
        start = nan_unless(self.start / total, ok)
        return Arrivals(nan_unless(silent, ok), nan_unless(self.failures, ok), start, self.up)

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        return possible_entries(self.transitions), possible_entries(self.failures)

    def __repr__(self) -> str:
        return f"FailureProcess(states={listed(self.states)})"

    def _repr_html_(self) -> str | None:
        rates = {"transition_rate": self.transitions.sum(-1), "failure_rate": self.failures.sum(-1)}
        return model_html(self, "state", self.states, start=self.start, **rates, up=self.up)
