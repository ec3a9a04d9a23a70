"""A continuous-time Markov chain (CTMC) with labels and rewards, and its measures."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Self, cast

import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import is_one, is_traced
from jaxrel._display import model_html
from jaxrel._labels import as_dict
from jaxrel._numerics import arrays_for
from jaxrel._numerics.sparse import Classes, Pattern
from jaxrel._pytree import Pytree, static
from jaxrel._types import AnyArray, Numbers
from jaxrel.markov import _base
from jaxrel.markov._base import Engine, Key
from jaxrel.markov._chain import inputs, solvers
from jaxrel.markov._chain.inputs import Rates, StateValues, Transitions
from jaxrel.markov._chain.state_space import States, StateSpace

# GTH elimination is exact for any stiffness, and up to here it takes a second or two.
_ELIMINATED_STATES = 1_000
# In a composition, a part with more states than this gets no label for each of them.
_LABELLED_STATES = 64


class Chain(Pytree):
    """A continuous-time Markov chain, from two states to millions.

    In the formulas X(t) is the state, α the start and Q the generator. A measure's `states` is a
    label, the name of a state, a list of either, or a boolean mask. Its `reward` is the name of
    one of the chain's, a dict by state or label, or a vector. Its `t` holds finite times ≥ 0, of
    any shape, in hours if the rates are per hour. The labels of a pandas Series or DataFrame are
    read as the names of states.

    Args:
        rates: A dict of rates by (source, target), a square array, or a SciPy sparse matrix, per
            unit of time. A diagonal is 0 or minus the exit rate; it is always derived.
        start: A state, a dict of probabilities by state, or a vector of them.
        labels: Named sets of states, each a list of names or a boolean mask.
        rewards: Named rewards, each a dict by state or label, or a vector.
        states: The names of the states, in order. By default those of a dict come in order of
            first mention, and those of a matrix are numbered from 0. Without it, a state with no
            way out or no way in gives a warning if another has almost the same name.

    The field `rates` lists the transitions, in the order of `sources` and `targets`. So does
    the gradient of a measure with respect to the chain.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.markov import Chain
        >>> pump = Chain({("up", "down"): 0.25, ("down", "up"): 1.0}, start="up")
        >>> print(pump.probability("down", [1.0, 100.0]).round(4))
        [0.1427 0.2   ]
        >>> print(f"{pump.accumulated_reward({'down': 500.0}, 100.0):.0f}")
        9920
    """

    rates: Array
    start: Array
    rewards: dict[str, Array]
    _engine: Engine = static()
    _pattern: Pattern = static()
    _space: StateSpace = static()

    def __init__(
        self,
        rates: Rates[Key],
        start: Hashable | StateValues[Key],
        *,
        labels: Mapping[str, States] | None = None,
        rewards: Mapping[str, StateValues[Key]] | None = None,
        states: Sequence[Hashable] | None = None,
    ) -> None:
        self._fill(inputs.from_any(rates, start, states), start, labels, rewards)

    @classmethod
    def from_indices(
        cls,
        sources: Numbers,
        targets: Numbers,
        rates: Numbers,
        start: Hashable | StateValues[Key],
        *,
        size: int | None = None,
        labels: Mapping[str, States] | None = None,
        rewards: Mapping[str, StateValues[Key]] | None = None,
        states: Sequence[Hashable] | None = None,
    ) -> Self:
        """The chain that moves from `sources[i]` to `targets[i]` at `rates[i]`.

        Only `rates`, `start` and the rewards may be traced. Repeated entries add up, and
        self-loops have no effect. The other arguments are those of `Chain`.

        Args:
            sources: Numbers of states, from 0, shape (transitions,).
            targets: The same.
            rates: Per unit of time, shape (transitions,).
            size: The number of states; by default the highest one mentioned, plus 1.

        Returns:
            A chain whose `rates` are in the order given.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import Chain
            >>> Chain.from_indices([0, 1, 2], [1, 2, 0], [0.3, 0.2, 0.1], start=0)
            Chain(3 states, 3 transitions, labels=[], rewards=[])
        """
        size = len(states) if size is None and states is not None else size
        transitions = inputs.from_indices(sources, targets, rates, size)
        chain = cls._unchecked()
        chain._fill(inputs.named(transitions, states), start, labels, rewards)
        return chain

    @classmethod
    def compose(cls, parts: Mapping[str, "Chain"]) -> Self:
        """Independent chains, running side by side: Q is the Kronecker sum Q₁ ⊕ Q₂ ⊕ ….

        A state is a tuple of the parts' states, the last part varying fastest. Each label of a
        part, and each state of a part of up to 64, becomes a label "part.name". Rewards of one
        name add up.

        Returns:
            A chain whose size is the product of the parts' sizes.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import Chain
            >>> pump = Chain({("up", "down"): 0.25, ("down", "up"): 1.0}, start="up")
            >>> pair = Chain.compose({"main": pump, "spare": pump})
            >>> print(f"{pair.probability(('down', 'down'), 100.0):.3f}")
            0.040
        """
        if not isinstance(parts, Mapping) or not parts:
            raise TypeError('compose takes a dict of chains by name, such as {"pump": chain}.')
        for name, part in parts.items():
            if not isinstance(part, Chain):
                raise TypeError(f"parts[{name!r}] is {part!r}, not a Chain.")
        return cls._unchecked(**_composed(parts), _engine=Engine())

    def _fill(
        self,
        transitions: Transitions,
        start: Hashable | StateValues[Key],
        labels: Mapping[str, States] | None,
        rewards: Mapping[str, StateValues[Key]] | None,
    ) -> None:
        labels = {} if labels is None else as_dict(labels, "labels")
        rewards = {} if rewards is None else as_dict(rewards, "rewards")
        space = inputs.state_space(transitions, start, labels, rewards)
        self._set(
            _pattern=transitions.pattern,
            _space=space,
            _engine=Engine(),
            rates=transitions.rates,
            start=inputs.start_vector(start, space),
            rewards={},
        )
        self._set(rewards=self.with_rewards(rewards).rewards)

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

    def with_rates(self, rates: Numbers) -> Self:
        """A new chain with other `rates`, per unit of time and in the order of `sources`.

        They may be traced, so this is the way to differentiate or sweep a large chain. A pandas
        Series that is labelled by (source, target) may come in any order.
        """
        ordered = inputs.by_transition(rates, self._pattern, self._space)
        return self._with(rates=inputs.rate_vector(ordered, self._pattern))

    def with_start(self, start: Hashable | StateValues[Key]) -> Self:
        """A new chain with another start: a state, a dict of probabilities, or a vector."""
        return self._with(start=inputs.start_vector(start, self._space))

    def with_labels(self, labels: Mapping[str, States]) -> Self:
        """A new chain with these labels added or replaced."""
        return self._with(_space=self._space.labelled(labels))

    def with_rewards(self, rewards: Mapping[str, StateValues[Key]]) -> Self:
        """A new chain with these rewards added or replaced."""
        vectors = {
            name: inputs.reward_vector(reward, self._space, f"rewards[{name!r}]")
            for name, reward in as_dict(rewards, "rewards").items()
        }
        return self._with(rewards=self.rewards | vectors)

    def with_engine(self, engine: str | None = None, *, max_steps: int | None = None) -> Self:
        """The same chain, with the engine that solves it chosen.

        Args:
            engine: "dense" (scaling and squaring, and GTH elimination in the long run), "sparse"
                (uniformization, and GMRES in the long run), or "auto" for the cheaper.
            max_steps: Replaces the limit on the steps of uniformization, about t times the
                fastest exit rate.

        Returns:
            A new chain. What is not given stays as it is.
        """
        return self._with(_engine=self._engine.changed(engine, max_steps))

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
        return self._over_time("integral", self._reward(reward), t)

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
        return self._long_run("mean", self._reward(reward))

    def mean_time_to(self, states: States) -> Array:
        """The mean hitting time of `states`, α · (−Q̃)⁻¹ · 1, where Q̃ is Q on the other states.

        Returns:
            A scalar in the time unit of the rates; ∞ if the states may never be entered.
        """
        goal = self._mask(states)
        return self._timeless(solvers.mean_time_to, goal, ~goal[self._pattern.sources])

    def _mask(self, states: States) -> np.ndarray:
        return self._space.mask(states, "states")

    def _reward(self, reward: str | StateValues[Key]) -> Array:
        if isinstance(reward, str):
            _checks.require_known(reward, self.rewards, "reward", "reward")
            return self.rewards[reward]
        return inputs.reward_vector(reward, self._space, "reward")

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

    def __repr__(self) -> str:
        return (
            f"Chain({self.size:,} states, {len(self.sources):,} transitions, "
            f"labels={_base.listed(list(self.labels))}, "
            f"rewards={_base.listed(list(self.rewards))})"
        )

    def _repr_html_(self) -> str | None:
        if is_traced(self) or np.ndim(self.rates) != 1:
            return None
        moving = np.asarray(self.rates) * (self.sources != self.targets)
        exits = np.bincount(self.sources, moving, self.size)
        return model_html(self, "state", self.states, start=self.start, exit_rate=exits)


def _normalised(start: Array) -> Array:
    """Sums that are only nearly 1 would add up their errors. A bad traced one stays bad."""
    total = start.sum()
    return start / arrays_for(start).where(is_one(total), total, np.nan)


def _composed(parts: Mapping[str, "Chain"]) -> dict[str, object]:
    """The fields of the product chain. Its generator is the Kronecker sum of the parts'."""
    sizes = [part.size for part in parts.values()]
    size = math.prod(sizes)
    _base.require_sparse(size, sum(len(p.sources) * size // p.size for p in parts.values()))
    numbers = np.arange(size, dtype=np.int32)
    sources, targets, rates = [], [], []
    labels: dict[str, np.ndarray] = {}
    rewards: dict[str, Array] = {}
    for axis, (name, part) in enumerate(parts.items()):
        # Row s lists the states of the whole in which this part is in its state s.
        by_part = numbers.reshape(math.prod(sizes[:axis]), part.size, -1)
        where = by_part.swapaxes(0, 1).reshape(part.size, -1)
        sources.append(where[part.sources].ravel())
        targets.append(where[part.targets].ravel())
        rates.append(arrays_for(part.rates).repeat(part.rates, size // part.size))
        own_state = numbers // math.prod(sizes[axis + 1 :]) % part.size
        if part.size <= _LABELLED_STATES:
            labels |= {f"{name}.{state}": own_state == i for i, state in enumerate(part.states)}
        labels |= {f"{name}.{label}": mask[own_state] for label, mask in part.labels.items()}
        for reward, values in part.rewards.items():
            rewards[reward] = rewards.get(reward, 0) + values[own_state]
    starts = [_normalised(part.start) for part in parts.values()]
    return {
        "_pattern": Pattern(np.concatenate(sources), np.concatenate(targets), size),
        "_space": StateSpace(tuple(part.states for part in parts.values()), labels),
        "rates": arrays_for(rates).concatenate(rates),
        "start": functools.reduce(arrays_for(starts).kron, starts),
        "rewards": rewards,
    }
