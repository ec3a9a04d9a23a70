"""Acyclic phase-type laws in a canonical form, which data can identify.

Every acyclic law of n phases is a Coxian law whose rates fall from each phase to the next.
"""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, require_shape
from jaxrel._numerics.padding import arrays_for
from jaxrel.fitting import Positive, Probability
from jaxrel.fitting._model import Chart, brief
from jaxrel.fitting._problem import pose
from jaxrel.fitting._search import Estimate
from jaxrel.lifetimes import Lifetime, LifetimeData
from jaxrel.markov import _coxian_search, _durations
from jaxrel.markov._phase_type import PhaseType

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
    def _chart(cls, data: LifetimeData) -> Chart:
        unit = data._time_scale()

        def law(u: Array) -> Coxian:
            return _restored(cls._size, *_coxian_search.parameters(u, unit))

        def log_likelihood(u: Array) -> Array:
            phases = _in_a_row(*_coxian_search.arrays(u, unit))
            return _durations.log_likelihood(_durations.Phases(*phases), data)

        # A first phase that shrinks onto a duration of 0 has a density without bound.
        failures = data._failures
        at_zero = failures is not None and jnp.any((failures.times == 0) & (failures.counts > 0))
        bounded = cls._size == 1 or jnp.logical_not(at_zero)
        times = jnp.concatenate([group.times.ravel() for group in data._groups()])
        starts = _coxian_search.starts(cls._size, jnp.where(times > 0, times, unit).min() / unit)
        return Chart(starts, law, log_likelihood, has_maximum=bounded)

    @classmethod
    def _estimate(cls, data: LifetimeData) -> Estimate:
        return _coxian_search.estimate(pose(cls, None, None, None), data)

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
