"""What a chain holds, and the lookup of its states and rewards by name."""

from collections.abc import Hashable, Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._numerics.sparse import Pattern
from jaxrel._precision import warn
from jaxrel._pytree import Pytree, static
from jaxrel.markov import _base
from jaxrel.markov._base import Engine, Key
from jaxrel.markov._chain import inputs
from jaxrel.markov._chain.inputs import StateValues
from jaxrel.markov._chain.state_space import States, StateSpace


class LabelledChain(Pytree):
    rates: Array
    start: Array
    rewards: dict[str, Array]
    _engine: Engine = static()
    _pattern: Pattern = static()
    _space: StateSpace = static()
    transition_rewards: dict[str, Array]

    def __setstate__(self, fields: dict[str, object]) -> None:
        self._set(**{"transition_rewards": {}} | fields)  # older pickles have none

    @property
    def size(self) -> int:
        """The number of states."""
        return self._pattern.size

    @property
    def states(self) -> Sequence[Hashable]:
        """The names of the states, in the order of every vector over them."""
        return self._space.names

    @property
    def sources(self) -> np.ndarray:
        """The number of the state that each transition leaves, shape (transitions,)."""
        return self._pattern.sources

    @property
    def targets(self) -> np.ndarray:
        """The number of the state that each transition enters, shape (transitions,)."""
        return self._pattern.targets

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The boolean mask of each label, shape (size,)."""
        return dict(self._space.labels)

    def _mask(self, states: States) -> np.ndarray:
        return self._space.mask(states, "states")

    def _reward(self, reward: str | StateValues[Key]) -> Array:
        """The reward of each state, for a measure at one instant."""
        on_states, on_transitions = self._reward_parts(reward)
        if on_transitions is not None and _base.possible_entries(on_transitions).any():
            if not _base.possible_entries(on_states).any():
                raise ValueError(
                    f"{reward!r} is earned on transitions, so it has no value at an instant. "
                    "Use accumulated_reward or long_run_reward."
                )
            warn(
                f"What {reward!r} earns on transitions has no value at an instant, and is left "
                f"out. To ask for its states alone, pass chain.rewards[{reward!r}]."
            )
        return on_states

    def _reward_rate(self, reward: str | StateValues[Key]) -> Array:
        """What each state earns per unit of time: r + Σ rate × reward over its transitions."""
        on_states, on_transitions = self._reward_parts(reward)
        if on_transitions is None:
            return on_states
        if is_traced(self.rates, on_transitions):
            sources = self._pattern.on_device()[0]
            return jnp.asarray(on_states).at[sources].add(self.rates * on_transitions)
        flows = np.asarray(self.rates) * np.asarray(on_transitions)
        return on_states + np.bincount(self.sources, flows, self.size)

    def _reward_parts(self, reward: str | StateValues[Key]) -> tuple[Array, Array | None]:
        if not isinstance(reward, str):
            return inputs.reward_vector(reward, self._space, "reward"), None
        _base.require_single(self)
        _checks.require_known(reward, self.rewards | self.transition_rewards, "reward", "reward")
        nothing = cast(Array, np.zeros(self.size))
        return self.rewards.get(reward, nothing), self.transition_rewards.get(reward)
