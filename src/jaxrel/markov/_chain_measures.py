"""The measures of a `Chain`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._numerics.settling import Classes
from jaxrel._numerics.sparse import Pattern
from jaxrel._pytree import static
from jaxrel.markov import _chain_input, _chain_solvers, _limits
from jaxrel.markov._arguments import as_times, require_single
from jaxrel.markov._engine import WithEngine
from jaxrel.markov._matrices import possible_entries
from jaxrel.markov._state_space import StateSpace

# Elimination is exact for any stiffness, and up to here it takes a second or two.
_ELIMINATED_STATES = 1_000


class ChainMeasures(WithEngine):
    """In the formulas X(t) is the state, α the start and Q the generator.

    `states` is a label, the name of a state, a list of either, or a boolean mask. A `reward` is
    the name of one of the chain's, a dict by state or label, or a vector. `t` has any shape.
    """

    rates: Array
    start: Array
    rewards: dict[str, Array]
    _pattern: Pattern = static()
    _space: StateSpace = static()

    def distribution(self, t: ArrayLike) -> Array:
        """α · exp(tQ), of shape (*t.shape, size)."""
        return self._over_time("distribution", np.zeros(0), t)

    def probability(self, states: Any, t: ArrayLike) -> Array:
        """P(X(t) ∈ states), of the shape of `t`, to full relative accuracy."""
        return self._over_time("probability", self._mask(states), t)

    def reach_probability(self, states: Any, t: ArrayLike) -> Array:
        """The probability of having been in `states` at some time in [0, t]."""
        return self._over_time("reach", self._mask(states), t)

    def time_in(self, states: Any, t: ArrayLike) -> Array:
        """The expected time spent in `states` during [0, t]."""
        return self._over_time("integral", self._mask(states), t)

    def expected_reward(self, reward: Any, t: ArrayLike) -> Array:
        """E[reward(X(t))], the instantaneous reward."""
        return self._over_time("mean", self._reward(reward), t)

    def accumulated_reward(self, reward: Any, t: ArrayLike) -> Array:
        """The integral of `expected_reward` over [0, t], in units of reward × time."""
        return self._over_time("integral", self._reward(reward), t)

    def long_run_distribution(self) -> Array:
        """lim α · exp(tQ), of shape (size,). In a reducible chain it depends on the start."""
        return self._long_run("distribution", np.zeros(0))

    def long_run_probability(self, states: Any) -> Array:
        """The limit of `probability`."""
        return self._long_run("probability", self._mask(states))

    def long_run_reward(self, reward: Any) -> Array:
        """The limit of `expected_reward`."""
        return self._long_run("mean", self._reward(reward))

    def mean_time_to(self, states: Any) -> Array:
        """The mean time until `states` is first entered; ∞ if that may never happen."""
        goal = self._mask(states)
        return self._settled(_chain_solvers.mean_time_to, goal, ~goal[self._pattern.sources])

    def _mask(self, states: Any) -> np.ndarray:
        return self._space.mask(states, "states")

    def _reward(self, reward: Any) -> Any:
        if isinstance(reward, str):
            _checks.require_known(reward, self.rewards, "reward", "reward")
            return self.rewards[reward]
        return _chain_input.reward_vector(reward, self._space, "reward")

    def _over_time(self, measure: str, weights: Any, t: ArrayLike) -> Array:
        require_single(self)
        times, pattern = as_times(t), self._pattern
        route = self._engine.route(pattern.size, 1, lambda: len(pattern.sources))
        arrays = self.rates, self.start, weights, times
        result = _chain_solvers.over_time(measure, pattern, route, not is_traced(times), *arrays)
        if not is_traced(self.rates, times):
            absorbing = weights if measure == "reach" else None
            route.explain_refusal(result, lambda: self._fastest(absorbing) * times.max(initial=0))
        return result

    def _fastest(self, absorbing: np.ndarray | None) -> float:
        exits = self._pattern.row_sums(np.asarray(self.rates))
        return float((exits if absorbing is None else exits[~absorbing]).max(initial=0))

    def _long_run(self, measure: str, weights: Any) -> Array:
        return self._settled(functools.partial(_chain_solvers.long_run, measure), weights, True)

    def _settled(self, solve: Callable[..., Array], weights: Any, moving: Any) -> Array:
        """A measure without a time. `moving` marks the transitions that can happen."""
        require_single(self)
        pattern, engine, arrays = (
            self._pattern,
            self._engine.name,
            (self.rates, self.start, weights),
        )
        if engine == "dense" or (engine == "auto" and pattern.size <= _ELIMINATED_STATES):
            _limits.require_dense(pattern.size, 1, "the dense engine")
            return solve(pattern, None, *arrays)
        result = solve(pattern, Classes(pattern, possible_entries(self.rates) & moving), *arrays)
        if is_traced(result) or not np.isnan(result).any():
            return result
        # A chain that was rebuilt as a pytree has skipped these checks.
        _chain_input.rate_vector(self.rates, pattern)
        _checks.require_distribution(np.asarray(self.start), "start")
        if engine == "auto" and _limits.fits_dense(pattern.size):
            return solve(pattern, None, *arrays)
        raise RuntimeError(
            "The iterative solver did not converge to a result it can vouch for. The chain mixes "
            "too slowly: it has groups of states that it only very rarely moves between, or a "
            'very long line of them. Use with_engine("dense"), which is exact up to '
            f"{_limits.MAX_DENSE_STATES:,} states, or merge states."
        )
