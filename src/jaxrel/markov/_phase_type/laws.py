"""Acyclic phase-type laws in a canonical form, which data can identify.

Every acyclic law of n phases is a Coxian law whose rates fall from each phase to the next.

Phase-type distributions: the time that a small Markov chain takes to end.
"""

import functools
import math
import operator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, nan_unless, require_shape
from jaxrel._display import model_html
from jaxrel._numerics import arrays_for, gth
from jaxrel._precision import real_dtype
from jaxrel.fitting import Estimate, Parameterization, Positive, Probability, brief, pose
from jaxrel.lifetimes import Lifetime, LifetimeData
from jaxrel.markov._base import (
    MAX_DENSE_STATES,
    all_true,
    as_number,
    has_way_out,
    off_diagonal,
    require_single,
    require_way_out,
    square_matrix,
    without_diagonal,
)
from jaxrel.markov._phase_type import coxian_search, durations

_HOW_TO_FIT = (
    "fit PhaseType.with_phases(3), or a function that builds the law from a few parameters."
)


class PhaseType(Lifetime):
    """The time until a Markov chain leaves its phases: P(T > t) = start · exp(tG) · 1.

    Args:
        start: the probability of starting in each phase, shape (n,).
        transitions: the rates between phases, shape (n, n), per unit of time.
        exits: the rate of ending from each phase, shape (n,). Without it, `transitions` is the
            sub-generator G, and the exits are what its rows lack to sum to 0.

    It has every measure of a `lifetimes.Lifetime`. To estimate one, see `with_phases`.
    """

    start: Array
    transitions: Array
    exits: Array

    def __init__(self, start: Any, transitions: Any, exits: Any = None) -> None:
        transitions = square_matrix(transitions, "transitions", "phase")
        start = as_real(start, "start")
        exits = _exits_of(transitions) if exits is None else as_real(exits, "exits")
        for name, vector in (("start", start), ("exits", exits)):
            _checks.require_shape(vector, transitions.shape[:1], name, "one entry for each phase")
        _checks.require_distribution(start, "start")
        _checks.require_rates(exits, "exits")
        transitions = without_diagonal(transitions, "transitions", exits)
        require_way_out(
            transitions, exits, "the delay", "give it an exit rate, or a path to a phase with one."
        )
        self._set(start=start, transitions=transitions, exits=exits)

    @classmethod
    def exponential(cls, rate: ArrayLike) -> Self:
        """One phase, with mean 1 / rate."""
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, phases: int, rate: ArrayLike) -> Self:
        """`phases` phases in a row, each left at `rate`: the mean is phases / rate."""
        phases, rate = _phase_count(phases), _positive_number(rate, "rate")
        return cls.coxian(rate * np.ones(phases), np.ones(phases - 1))

    @classmethod
    def hyperexponential(cls, probabilities: Any, rates: Any) -> Self:
        """An exponential time whose rate is `rates[i]` with probability `probabilities[i]`."""
        rates, probabilities = _rate_vector(rates), as_real(probabilities, "probabilities")
        _checks.require_shape(probabilities, rates.shape, "probabilities", "one for each rate")
        _checks.require_distribution(probabilities, "probabilities")
        return cls(probabilities, np.zeros((len(rates), len(rates))), rates)

    @classmethod
    def coxian(cls, rates: Any, continuations: Any) -> Self:
        """Phases in a row: phase i is left at `rates[i]`, for the next one with probability
        `continuations[i]`, and otherwise for the end. Shapes: (n,) and (n − 1,)."""
        rates, onward = _rate_vector(rates), as_real(continuations, "continuations")
        _checks.require_shape(
            onward, (len(rates) - 1,), "continuations", "one for each phase but the last"
        )
        _checks.require_probabilities(onward, "continuations")
        return cls._in_a_row(np.eye(len(rates))[0], rates, onward)

    @classmethod
    def from_moments(cls, mean: ArrayLike, cv: ArrayLike, *, phases: int | None = None) -> Self:
        """The simplest distribution with this mean and coefficient of variation (σ / mean).

        Below cv = 1 it mixes two Erlang laws of k − 1 and k phases, k = ⌈1/cv²⌉. From 1 on it is
        the Coxian law with rates 2/mean and 1/(mean·cv²).

        A traced `cv` cannot set the size of arrays, so it needs `phases`, at least 2 and 1/cv².
        """
        mean, cv = _positive_number(mean, "mean"), _positive_number(cv, "cv")
        xp, square = arrays_for(mean, cv), cv**2
        needed = arrays_for(cv).maximum(arrays_for(cv).ceil(1 / square - 1e-9), 2)
        if phases is None and is_traced(cv):
            raise TypeError("A traced cv needs phases=, at least 2 and 1/cv² for every value.")
        phases = _phase_count(math.ceil(needed) if phases is None else phases)
        _checks.require(needed <= phases, cv, "cv", f"it needs more than {phases} phases.")
        mean = nan_unless(mean, (needed <= phases) & (cv > 0)) if is_traced(cv) else mean

        narrow, place = square < 1, np.arange(phases)
        low = xp.where(narrow, square, 1 / needed)
        root = xp.sqrt(needed * (1 - (needed - 1) * low))
        skip = xp.where(narrow, (needed * low - root) / (1 + low), 0)
        skip = xp.where(skip < 0, skip - _constant(skip), skip)  # rounding, at an Erlang law
        start = (place == phases - needed) * (1 - skip) + (place == phases - needed + 1) * skip
        wide = xp.where(place == phases - 1, 1 / square, 2)
        rates = xp.where(narrow, needed - skip, wide) / mean
        onward = xp.where(narrow | (place[:-1] < phases - 2), 1, 0.5 / square)
        return cls._in_a_row(start, rates, onward)

    @staticmethod
    def with_phases(phases: int) -> type["PhaseType"]:
        """The family of all acyclic laws with this many phases, for `jaxrel.fit`.

        Its parameters are the `rates` and `continuations` of `coxian`. With the rates in falling
        order, as the fit gives them, no two sets describe the same law of that many phases.
        """

        return family(_phase_count(phases))

    @classmethod
    def _in_a_row(cls, start: Any, rates: Any, onward: Any) -> Self:
        xp = arrays_for(rates, onward)
        return cls(start, xp.diag(rates[:-1] * onward, 1), rates * xp.append(1 - onward, 1))

    @property
    def phases(self) -> int:
        """The number of phases."""
        return self.exits.shape[-1]

    def mean(self) -> Array:
        """E[T] = start · (−G)⁻¹ · 1, in units of time."""
        return _moments(self)[0]

    def variance(self) -> Array:
        """Var[T] = 2 · start · G⁻² · 1 − E[T]², in squared units of time."""
        return _moments(self)[1]

    def log_likelihood(self, data: LifetimeData) -> Array:
        """Σ log f(failure) + Σ log R(censored) + Σ log P(lower < T ≤ upper)."""
        self._check_data(data)
        return _log_likelihood(self, data)

    def __repr__(self) -> str:
        return f"PhaseType(phases={np.shape(self.exits)[-1:] and self.phases})"

    def _repr_html_(self) -> str | None:
        rates = {"onward_rate": self.transitions.sum(-1), "exit_rate": self.exits}
        return model_html(self, "phase", range(1, self.phases + 1), start=self.start, **rates)

    def _chain(self) -> durations.Phases:
        """The arrays, under a trace. Invalid values turn them to NaN."""
        require_single(self)
        start, exits = (jnp.asarray(x, real_dtype()) for x in (self.start, self.exits))
        rates, total = off_diagonal(jnp.asarray(self.transitions, float)), start.sum()
        ok = all_true(
            _checks.is_rate(rates),
            _checks.is_rate(exits),
            _checks.is_distribution(start),
            has_way_out(rates, exits),
        )
        return durations.Phases(*(nan_unless(x, ok) for x in (rates, exits, start / total)))

    def _cumulative_hazard(self, t: Array) -> Array:
        return durations.cumulative_hazard(self._chain(), t)

    def _hazard(self, t: Array) -> Array:
        return durations.hazard(self._chain(), t)

    def _mean(self) -> Array:
        return self.mean()

    @classmethod
    def _template(cls) -> Any:
        raise TypeError(f"Choose the number of phases: {_HOW_TO_FIT}")

    @classmethod
    def _check_free(cls, names: list[str]) -> None:
        raise ValueError(f"No data identify all the entries of a PhaseType. Instead, {_HOW_TO_FIT}")


@jax.jit
def _log_likelihood(delay: PhaseType, data: LifetimeData) -> Array:
    return durations.log_likelihood(delay._chain(), data)


@jax.jit
def _moments(delay: PhaseType) -> tuple[Array, Array]:
    rates, exits, start = delay._chain()
    steps = gth.eliminate(gth.with_sink(rates, exits))
    times, _ = gth.occupancy(steps, jnp.pad(start, (0, 1)))
    mean = times.sum()
    return mean, 2 * gth.occupancy(steps, times)[0].sum() - mean**2


def _constant(value: Any) -> Any:
    return jax.lax.stop_gradient(value) if is_traced(value) else value


def _exits_of(generator: Any) -> Any:
    xp = arrays_for(generator)
    exits = -generator.sum(1)
    # A row that sums to 0 on paper leaves a rounding error of either sign.
    noise = 4 * np.finfo(generator.dtype).eps * abs(xp.diag(generator))
    exits = xp.where(abs(exits) <= noise, exits - _constant(exits), exits)
    _checks.require(
        exits >= 0,
        -exits,
        lambda i: f"The sum of row {i} of transitions",
        "the rows of a sub-generator sum to at most 0. Fill in its diagonal, or give exits.",
    )
    return exits


def _positive_number(value: Any, name: str) -> Any:
    number = as_number(value, name)
    _checks.require_positive(number, name)
    return number


def _rate_vector(value: Any) -> Any:
    rates = as_real(value, "rates")
    length = max(rates.shape[-1:] or (1,), (1,))
    _checks.require_shape(rates, length, "rates", "one rate for each phase")
    _checks.require_positive(rates, "rates")
    return rates


def _phase_count(phases: Any) -> int:
    try:
        count = operator.index(phases)
    except TypeError:
        raise TypeError(f"phases must be a concrete whole number, not {phases!r}.") from None
    if not 1 <= count <= MAX_DENSE_STATES:
        raise ValueError(f"A delay takes 1 to {MAX_DENSE_STATES:,} phases; this needs {count:,}.")
    return count


MAX_PHASES = 10


class Coxian(PhaseType):
    """`PhaseType.coxian(rates, continuations)`, with those two as its parameters."""

    rates: Positive
    continuations: Probability

    # Derived here, so they are no fields.
    start: ClassVar[Any] = property(lambda self: _arrays(self)[2])  # type: ignore[misc]
    transitions: ClassVar[Any] = property(lambda self: _arrays(self)[0])  # type: ignore[misc]
    exits: ClassVar[Any] = property(lambda self: _arrays(self)[1])  # type: ignore[misc]
    _size: ClassVar[int]

    def __repr__(self) -> str:
        onward = [] if self.continuations is None else self.continuations
        return f"PhaseType.coxian({brief(self.rates)}, {brief(onward)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self._size, self.rates, self.continuations)

    @classmethod
    def _template(cls) -> Any:
        return _restored(cls._size, np.ones(cls._size), np.ones(cls._size - 1))

    @classmethod
    def _check_free(cls, names: list[str]) -> None:
        raise ValueError(
            "PhaseType.with_phases takes no start=, fixed= or domains=. For those, fit a function "
            "that calls PhaseType.coxian."
        )

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization:
        unit = data._time_scale()

        def law(u: Array) -> Coxian:
            return _restored(cls._size, *coxian_search.parameters(u, unit))

        def log_likelihood(u: Array) -> Array:
            phases = _in_a_row(*coxian_search.arrays(u, unit))
            return durations.log_likelihood(durations.Phases(*phases), data)

        # A first phase that shrinks onto a duration of 0 has a density without bound.
        failures = data._failures
        at_zero = failures is not None and jnp.any((failures.times == 0) & (failures.counts > 0))
        bounded = cls._size == 1 or jnp.logical_not(at_zero)
        times = jnp.concatenate([group.times.ravel() for group in data._groups()])
        starts = coxian_search.starts(cls._size, jnp.where(times > 0, times, unit).min() / unit)
        return Parameterization(starts, law, log_likelihood, has_maximum=bounded)

    @classmethod
    def _estimate(cls, data: LifetimeData) -> Estimate:
        return coxian_search.estimate(pose(cls, None, None, None), data)

    @classmethod
    def _advice(cls, data: LifetimeData) -> str:
        if len(np.unique(data.failures)) != 1 and (advice := Lifetime._advice(data)):
            return advice
        return "The data do not settle so many phases: try fewer."


@functools.cache
def family(phases: int) -> type[Coxian]:
    if phases > MAX_PHASES:
        raise ValueError(
            f"{phases:,} phases are past the limit of {MAX_PHASES} for a free fit. For a narrow "
            "law, fit a function such as lambda rate: PhaseType.erlang(phases, rate)."
        )
    return type("PhaseType", (Coxian,), {"_size": phases, "__module__": __name__})


def _restored(size: int, rates: Any, continuations: Any) -> Coxian:
    return family(size)._unchecked(rates=rates, continuations=continuations if size > 1 else None)


def _arrays(law: Coxian) -> tuple[Any, Any, Any]:
    onward = np.zeros(0) if law.continuations is None else law.continuations
    rates, onward = as_real(law.rates, "rates"), as_real(onward, "continuations")
    require_shape(rates, (law._size,), "rates", "one rate for each phase")
    require_shape(onward, (law._size - 1,), "continuations", "one for each phase but the last")
    return _in_a_row(rates, onward, 1 - onward)


def _in_a_row(rates: Any, onward: Any, ending: Any) -> tuple[Any, Any, Any]:
    xp, size = arrays_for(rates, onward), len(rates)
    moves = np.eye(size, k=1) * (rates * xp.append(onward, 0))[:, None]
    return moves, rates * xp.append(ending, 1), np.eye(size)[0]
