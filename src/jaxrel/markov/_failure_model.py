"""What every failure model shares: the step from checked arguments to compiled measures."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jaxrel._checks import is_traced
from jaxrel._core import is_plain
from jaxrel._numerics.sparse import Frozen
from jaxrel._numerics.staging import host_or_jit, on_numpy
from jaxrel._precision import with_real_leaves
from jaxrel._pytree import static
from jaxrel.markov import _limits
from jaxrel.markov._arguments import as_times, require_single, valid_times
from jaxrel.markov._arrivals import Arrivals, Method
from jaxrel.markov._engine import WithEngine
from jaxrel.markov._names import Name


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
        _limits.require_countable(size, terms)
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
        _limits.require_dense(len(self.states), terms, measure.__name__)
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
