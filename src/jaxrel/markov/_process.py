"""A Markovian arrival process of failures."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, poisoned
from jaxrel._display import model_html
from jaxrel._numerics.padding import arrays_for
from jaxrel.markov import _limits, _matrices, _names
from jaxrel.markov._arrivals import Arrivals
from jaxrel.markov._engine import Engine
from jaxrel.markov._matrices import possible_entries
from jaxrel.markov._measures import FailureMeasures
from jaxrel.markov._names import Name
from jaxrel.markov._phase_type import PhaseType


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
        transitions = _matrices.square_matrix(transitions, "transitions", "state")
        size = len(transitions)
        _limits.require_dense(size, 1, "a FailureProcess")
        failures, start = as_real(failures, "failures"), as_real(start, "start")
        up = as_real(np.ones(size) if up is None else up, "up")
        _checks.require_shape(failures, (size, size), "failures", "the shape of transitions")
        _checks.require_shape(start, (size,), "start", "a probability for each state")
        _checks.require_shape(up, (size,), "up", "True or False for each state")
        _checks.require_rates(failures, "failures")
        _checks.require_distribution(start, "start")
        _checks.require((up == 0) | (up == 1), up, "up", "it must be True or False.")
        self._set(
            transitions=_matrices.without_diagonal(transitions, "transitions", failures.sum(1)),
            failures=failures,
            start=start,
            up=up,
            states=_names.state_names(states, size, "states"),
            _engine=Engine(),
        )

    @classmethod
    def poisson(cls, rate: ArrayLike) -> Self:
        """Failures at a constant rate."""
        number = _names.number(rate, "rate")
        _checks.require_rates(number, "rate")
        return cls([[0.0]], number.reshape(1, 1), [1.0])

    @classmethod
    def modulated_poisson(cls, transitions: Any, rates: Any, start: Any) -> Self:
        """Failures at `rates[i]` while a chain with these `transitions` is in state i."""
        transitions = _matrices.square_matrix(transitions, "transitions", "state")
        rates = as_real(rates, "rates")
        _checks.require_shape(rates, transitions.shape[:1], "rates", "a rate for each state")
        _checks.require_rates(rates, "rates")
        moves = _matrices.without_diagonal(transitions, "transitions")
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
        silent, total = _matrices.off_diagonal(self.transitions), self.start.sum()
        ok = _matrices.all_true(
            _checks.is_rate(silent),
            _checks.is_rate(self.failures),
            _checks.is_distribution(self.start),
            _checks.is_probability(self.up),
        )
        start = poisoned(self.start / total, ok)
        return Arrivals(poisoned(silent, ok), poisoned(self.failures, ok), start, self.up)

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        return possible_entries(self.transitions), possible_entries(self.failures)

    def __repr__(self) -> str:
        return f"FailureProcess(states={_names.listed(self.states)})"

    def _repr_html_(self) -> str | None:
        rates = {"transition_rate": self.transitions.sum(-1), "failure_rate": self.failures.sum(-1)}
        return model_html(self, "state", self.states, start=self.start, **rates, up=self.up)
