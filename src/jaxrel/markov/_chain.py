"""A continuous-time Markov chain."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxrel._checks import is_traced
from jaxrel._display import model_html
from jaxrel.markov import _chain_input, _names
from jaxrel.markov._chain_input import Transitions
from jaxrel.markov._chain_measures import ChainMeasures
from jaxrel.markov._composition import composed
from jaxrel.markov._engine import Engine
from jaxrel.markov._state_space import StateSpace


class Chain(ChainMeasures):
    """A continuous-time Markov chain, from two states to millions.

    Args:
        rates: a dict of rates by (source, target), a square array, or a SciPy sparse matrix, per
            unit of time. A diagonal is 0 or minus the exit rate; it is always derived.
        start: a state, a dict of probabilities by state, or a vector of them.
        labels: named sets of states, each a list of names or a boolean mask.
        rewards: named rewards, each a dict by state or label, or a vector.
        states: the names of the states, in order. By default those of a dict come in order of
            first mention, and those of a matrix are numbered from 0.

    The field `rates` lists the transitions, in the order of `sources` and `targets`. So does
    the gradient of a measure with respect to the chain.
    """

    def __init__(
        self,
        rates: Any,
        start: Any,
        *,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
        states: Sequence[Hashable] | None = None,
    ) -> None:
        self._fill(_chain_input.from_any(rates, start, states), start, labels, rewards)

    @classmethod
    def from_indices(
        cls,
        sources: Any,
        targets: Any,
        rates: Any,
        start: Any,
        *,
        size: int | None = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
        states: Sequence[Hashable] | None = None,
    ) -> Self:
        """The chain that moves from `sources[i]` to `targets[i]` at `rates[i]`.

        Only `rates`, `start` and the rewards may be traced. Repeated entries add up, and
        self-loops have no effect. `size` defaults to the highest state mentioned, plus 1.
        """
        size = len(states) if size is None and states is not None else size
        transitions = _chain_input.from_indices(sources, targets, rates, size)
        chain = cls._unchecked()
        chain._fill(_chain_input.named(transitions, states), start, labels, rewards)
        return chain

    @classmethod
    def compose(cls, parts: Mapping[str, "Chain"]) -> Self:
        """Independent chains, running side by side.

        A state is a tuple of the parts' states, the last part varying fastest. Each label of a
        part, and each state of a part of up to 64, becomes a label "part.name". Rewards of one
        name add up.
        """
        if not isinstance(parts, Mapping) or not parts:
            raise TypeError('compose takes a dict of chains by name, such as {"pump": chain}.')
        for name, part in parts.items():
            if not isinstance(part, Chain):
                raise TypeError(f"parts[{name!r}] is {part!r}, not a Chain.")
        return cls._unchecked(**composed(parts), _engine=Engine())

    def _fill(self, transitions: Transitions, start: Any, labels: Any, rewards: Any) -> None:
        space = StateSpace((transitions.names,), {}).labelled(labels or {})
        self._set(
            _pattern=transitions.pattern,
            _space=space,
            _engine=Engine(),
            rates=transitions.rates,
            start=_chain_input.start_vector(start, space),
            rewards={},
        )
        self._set(rewards=self.with_rewards(rewards or {}).rewards)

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
        """The number of the state that each transition leaves."""
        return self._pattern.sources

    @property
    def targets(self) -> np.ndarray:
        """The number of the state that each transition enters."""
        return self._pattern.targets

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The boolean mask of each label."""
        return dict(self._space.labels)

    def with_rates(self, rates: Any) -> Self:
        """The same chain with other `rates`, in the order of `sources`. They may be traced."""
        return self._with(rates=_chain_input.rate_vector(rates, self._pattern))

    def with_start(self, start: Any) -> Self:
        """The same chain with another start."""
        return self._with(start=_chain_input.start_vector(start, self._space))

    def with_labels(self, labels: Mapping[str, Any]) -> Self:
        """The same chain with these labels added or replaced."""
        return self._with(_space=self._space.labelled(labels))

    def with_rewards(self, rewards: Mapping[str, Any]) -> Self:
        """The same chain with these rewards added or replaced."""
        vectors = {
            name: _chain_input.reward_vector(reward, self._space, f"rewards[{name!r}]")
            for name, reward in rewards.items()
        }
        return self._with(rewards=self.rewards | vectors)

    def __repr__(self) -> str:
        return (
            f"Chain({self.size:,} states, {len(self.sources):,} transitions, "
            f"labels={_names.listed(list(self.labels))}, "
            f"rewards={_names.listed(list(self.rewards))})"
        )

    def _repr_html_(self) -> str | None:
        if is_traced(self) or np.ndim(self.rates) != 1:
            return None
        moving = np.asarray(self.rates) * (self.sources != self.targets)
        exits = np.bincount(self.sources, moving, self.size)
        return model_html(self, "state", self.states, start=self.start, exit_rate=exits)
