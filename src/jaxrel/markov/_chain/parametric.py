"""A chain whose rates and rewards are formulas in named parameters."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._labels import as_dict
from jaxrel._numerics.sparse import Pattern
from jaxrel._pytree import Pytree, static
from jaxrel.markov import _base
from jaxrel.markov._base import Engine
from jaxrel.markov._chain.chain import Chain
from jaxrel.markov._chain.formulas import Formula, Formulas, Program, Term
from jaxrel.markov._chain.lumping import equivalent_states
from jaxrel.markov._chain.state_space import StateSpace


class ParametricChain(Pytree):
    """A function from named parameters to a `Chain`, as `jaxrel.io.read_model` returns it.

    The states and transitions are fixed. `model(parameters)` only evaluates the formulas of the
    rates and rewards, so it is cheap and works under `jit`, `grad` and `vmap`.

    Attributes:
        parameters: The value of each parameter by name; NaN for one that has none yet.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_model
        >>> model = read_model(StringIO('''toplevel "Plant"; "Plant" and "A" "B";
        ...     "A" lambda=0.5; "B" lambda=0.25;'''))
        >>> model.parameters
        {'A': 0.5, 'B': 0.25}
        >>> print(f"{model({'B': 0.5}).probability('failed', 2.0):.4f}")
        0.3996
    """

    parameters: dict[str, float]
    _names: tuple[str, ...] = static()  # of the parameters, in the order of the program
    _others: tuple[tuple[str, str], ...] = static()  # constants, and why each is no parameter
    _state_rewards: tuple[str, ...] = static()
    _transition_rewards: tuple[str, ...] = static()
    _program: Program = static()
    _pattern: Pattern = static()
    _space: StateSpace = static()

    def __init__(self) -> None:
        raise TypeError("A ParametricChain is made by jaxrel.io.read_model.")

    @classmethod
    def _of(
        cls,
        formulas: Formulas,
        parameters: Mapping[str, tuple[Term, float]],
        others: Mapping[str, str],
        pattern: Pattern,
        labels: Mapping[str, np.ndarray],
        *,
        rates: Sequence[Formula],
        start: Sequence[Formula],
        rewards: Mapping[str, Sequence[Formula]],
        transition_rewards: Mapping[str, Sequence[Formula]],
    ) -> Self:
        vectors = [rates, start, *rewards.values(), *transition_rewards.values()]
        return cls._unchecked(
            parameters={name: value for name, (_, value) in parameters.items()},
            _names=tuple(parameters),
            _others=tuple(others.items()),
            _state_rewards=tuple(rewards),
            _transition_rewards=tuple(transition_rewards),
            _program=formulas.program([term for term, _ in parameters.values()], vectors),
            _pattern=pattern,
            _space=StateSpace((range(pattern.size),), labels),
        )

    def __call__(self, parameters: Mapping[str, ArrayLike] | None = None) -> Chain:
        """The chain at these `parameters`. Those that are left out keep their values.

        Args:
            parameters: One number for each name, in the units of the file. They may be traced.

        Returns:
            A chain with the model's labels and rewards, whose states are numbered from 0.

        Raises:
            ValueError: If a name is not a parameter, a parameter has no value, or a rate comes
                out negative or infinite. Traced values give NaN measures instead.
        """
        given = {} if parameters is None else as_dict(parameters, "parameters")
        if not isinstance(given, Mapping):
            raise TypeError(f"parameters must be a dict by name, not {given!r:.60}.")
        for name, reason in self._others:
            if name in given:
                raise ValueError(f"{name!r} is not a parameter: {reason}")
        for name in given:
            _checks.require_known(name, self._names, "parameter", "parameters")
        values = [
            _base.as_number(given.get(name, self.parameters[name]), f"parameters[{name!r}]")
            for name in self._names
        ]
        named = zip(self._names, values, strict=True)
        if unset := [name for name, value in named if not is_traced(value) and np.isnan(value)]:
            raise ValueError(
                f"The parameters {_base.listed(unset)} have no value. Pass them to the model, "
                "or to read_model as constants."
            )
        vector = _base.assemble((len(values),), list(enumerate(values)))
        rates, start, *rewards = self._program(vector)
        sources, targets = self._pattern.sources, self._pattern.targets
        _checks.require_rates(
            rates, lambda i: f"With these parameters, the rate from {sources[i]} to {targets[i]}"
        )
        _checks.require_distribution(start, "start")
        names = self._state_rewards + self._transition_rewards
        pairs, split = list(zip(names, rewards, strict=True)), len(self._state_rewards)
        for name, reward in pairs:
            if not is_traced(reward) and not np.isfinite(reward).all():
                raise ValueError(f"With these parameters, the reward {name!r} is not finite.")
        return Chain._unchecked(
            rates=rates,
            start=start,
            rewards=dict(pairs[:split]),
            transition_rewards=dict(pairs[split:]),
            _engine=Engine(),
            _pattern=self._pattern,
            _space=self._space,
        )

    def lumped(self) -> Self:
        """The same model, with states that behave alike merged, such as those of twin parts.

        Merged states have the same labels and rewards, and the same formulas for their
        transitions into each class of states. So every measure of a label or a named reward
        keeps its value and its gradient, for all parameters, and is quicker to compute.

        Returns:
            A model whose states are numbered anew. If states differ only more than 1,000
            transitions ahead, none are merged.
        """
        rates, start, *rewards = self._program.outputs
        held, earned = rewards[: len(self._state_rewards)], rewards[len(self._state_rewards) :]
        pattern, labels = self._pattern, self._space.labels
        # Formulas cannot be added here, so a start that has some keeps its states apart.
        varies, apart = start.dtype.kind == "i", []
        if varies:
            zeros = len(self._names) + np.flatnonzero(self._program.literals == 0)
            apart = [np.where(np.isin(start, zeros), -1, np.arange(pattern.size))]
        classes = equivalent_states(pattern, [*labels.values(), *held, *apart], [rates, *earned])
        kept = np.unique(classes, return_index=True)[1]
        moves = np.isin(pattern.sources, kept)
        outputs = [rates[moves], start[kept] if varies else np.bincount(classes, start)]
        outputs += [x[kept] for x in held] + [x[moves] for x in earned]
        ends = classes[pattern.sources[moves]], classes[pattern.targets[moves]]
        return self._with(
            parameters=dict(self.parameters),
            _program=self._program.with_outputs(outputs),
            _pattern=Pattern(*ends, len(kept)),
            _space=StateSpace((range(len(kept)),), {x: mask[kept] for x, mask in labels.items()}),
        )

    def __repr__(self) -> str:
        rewards = list(dict.fromkeys(self._state_rewards + self._transition_rewards))
        return (
            f"ParametricChain({self._pattern.size:,} states, "
            f"{len(self._pattern.sources):,} transitions, parameters={_base.listed(self._names)}, "
            f"labels={_base.listed(list(self._space.labels))}, rewards={_base.listed(rewards)})"
        )
