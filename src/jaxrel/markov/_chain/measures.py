"""The transient and long-run measures of a chain."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._numerics.sparse import Classes
from jaxrel._types import AnyArray, Numbers
from jaxrel.markov import _base
from jaxrel.markov._base import Key
from jaxrel.markov._chain import inputs, solvers
from jaxrel.markov._chain.inputs import StateValues
from jaxrel.markov._chain.labelled import LabelledChain
from jaxrel.markov._chain.state_space import States

# GTH elimination is exact for any stiffness, and up to here it takes a second or two.
_ELIMINATED_STATES = 1_000


class Measures(LabelledChain):
    def distribution(self, t: Numbers) -> Array:
        """The probability of each state at time `t`, α · exp(tQ).

        Returns:
            Probabilities, of shape (*t.shape, size).
        """
        return self._over_time("distribution", np.zeros(0), t)

    def probability(self, states: States, t: Numbers) -> Array:
        """The probability of being in `states` at time `t`, P(X(t) ∈ states).

        Returns:
            Probabilities, of the shape of `t`, to full relative accuracy.
        """
        return self._over_time("probability", self._mask(states), t)

    def reach_probability(self, states: States, t: Numbers) -> Array:
        """The probability of having been in `states` by time `t`: P(∃ s ≤ t: X(s) ∈ states).

        Returns:
            Probabilities, of the shape of `t`, to full relative accuracy.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import Chain
            >>> pump = Chain({("up", "down"): 0.25, ("down", "up"): 1.0}, start="up")
            >>> print(f"{pump.reach_probability('down', 4.0):.4f}")
            0.6321
        """
        return self._over_time("reach", self._mask(states), t)

    def time_in(self, states: States, t: Numbers) -> Array:
        """The expected time spent in `states` by time `t`, ∫₀ᵗ P(X(s) ∈ states) ds.

        Returns:
            Times, of the shape and the unit of `t`.
        """
        return self._over_time("integral", self._mask(states), t)

    def expected_reward(self, reward: str | StateValues[Key], t: Numbers) -> Array:
        """The instantaneous reward at time `t`, E[r(X(t))] = α · exp(tQ) · r.

        Returns:
            Values in the unit of the reward, of the shape of `t`.
        """
        return self._over_time("mean", self._reward(reward), t)

    def accumulated_reward(self, reward: str | StateValues[Key], t: Numbers) -> Array:
        """The reward earned by time `t`, ∫₀ᵗ α · exp(sQ) · r ds.

        Returns:
            Values in units of reward × time, of the shape of `t`.
        """
        return self._over_time("integral", self._reward_rate(reward), t)

    def long_run_distribution(self) -> Array:
        """The limiting distribution π = lim α · exp(tQ). In a reducible chain it depends on α.

        Returns:
            Probabilities, of shape (size,).

        Raises:
            RuntimeError: If the iterative solver of a large chain cannot vouch for its result.
                A traced chain then gives NaN. So it is with every measure that takes no time.

        References:
            W. K. Grassmann, M. I. Taksar and D. P. Heyman (1985). Regenerative analysis and
            steady state distributions for Markov chains. Operations Research 33(5), 1107–1116.
            https://doi.org/10.1287/opre.33.5.1107
        """
        return self._long_run("distribution", np.zeros(0))

    def long_run_probability(self, states: States) -> Array:
        """The share of time spent in `states` in the long run, Σ πᵢ over them.

        Returns:
            A scalar probability, to full relative accuracy.
        """
        return self._long_run("probability", self._mask(states))

    def long_run_reward(self, reward: str | StateValues[Key]) -> Array:
        """The limit of `expected_reward`, π · r.

        Returns:
            A scalar in the unit of the reward.
        """
        return self._long_run("mean", self._reward_rate(reward))

    def mean_time_to(self, states: States) -> Array:
        """The mean hitting time of `states`, α · (−Q̃)⁻¹ · 1, where Q̃ is Q on the other states.

        Returns:
            A scalar in the time unit of the rates; ∞ if the states may never be entered.
        """
        goal = self._mask(states)
        return self._timeless(solvers.mean_time_to, goal, ~goal[self._pattern.sources])

    def _over_time(self, measure: str, weights: AnyArray, t: Numbers) -> Array:
        _base.require_single(self)
        times, pattern = _base.as_times(t), self._pattern
        route = self._engine.route(pattern.size, 1, lambda: len(pattern.sources))
        arrays = self.rates, self.start, cast(Array, weights), times
        result = solvers.over_time(measure, pattern, route, not is_traced(times), *arrays)
        if not is_traced(self.rates, times):
            absorbing = np.asarray(weights) if measure == "reach" else None
            latest = float(times.max(initial=0))
            route.explain_refusal(result, lambda: self._uniformization_rate(absorbing) * latest)
        return result

    def _uniformization_rate(self, absorbing: np.ndarray | None) -> float:
        exits = self._pattern.row_sums(np.asarray(self.rates))
        return float((exits if absorbing is None else exits[~absorbing]).max(initial=0))

    def _long_run(self, measure: str, weights: AnyArray) -> Array:
        return self._timeless(functools.partial(solvers.long_run, measure), weights, True)

    def _timeless(
        self, solve: Callable[..., Array], weights: AnyArray, moving: np.ndarray | bool
    ) -> Array:
        """A measure without a time. `moving` marks the transitions that can happen."""
        _base.require_single(self)
        pattern, engine = self._pattern, self._engine.name
        arrays = self.rates, self.start, weights
        if engine == "dense" or (engine == "auto" and pattern.size <= _ELIMINATED_STATES):
            _base.require_dense(pattern.size, 1, "the dense engine")
            return solve(pattern, None, *arrays)
        result = solve(
            pattern, Classes(pattern, _base.possible_entries(self.rates) & moving), *arrays
        )
        if is_traced(result) or not np.isnan(result).any():
            return result
        # A chain that was rebuilt as a pytree has skipped these checks.
        inputs.rate_vector(self.rates, pattern)
        _checks.require_distribution(np.asarray(self.start), "start")
        if engine == "auto" and _base.fits_dense(pattern.size):
            return solve(pattern, None, *arrays)
        raise RuntimeError(
            "The iterative solver did not converge to a result it can vouch for. The chain mixes "
            "too slowly: it has groups of states that it only very rarely moves between, or a "
            'very long line of them. Use with_engine("dense"), which is exact up to '
            f"{_base.MAX_DENSE_STATES:,} states, or merge states."
        )
