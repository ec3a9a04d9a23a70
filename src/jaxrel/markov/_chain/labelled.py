"""What a chain holds, and the lookup of its states and rewards by name."""

from collections.abc import Hashable, Sequence

import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._numerics.sparse import Pattern
from jaxrel._pytree import Pytree, static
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
        if isinstance(reward, str):
            _checks.require_known(reward, self.rewards, "reward", "reward")
            return self.rewards[reward]
        return inputs.reward_vector(reward, self._space, "reward")

    def _reward_rate(self, reward: str | StateValues[Key]) -> Array:
        """What each state earns per unit of time."""
        return self._reward(reward)
