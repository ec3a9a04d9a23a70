"""Breadth-first search for the states that a model can reach."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._numerics.sparse import Pattern
from jaxrel.markov._base import Key
from jaxrel.markov._chain.formulas import Formula, is_zero
from jaxrel.markov._chain.inputs import Transitions
from jaxrel.markov._chain.recording import Recording

Moves: TypeAlias = Callable[
    [Key], Iterable[tuple[Key, ArrayLike] | tuple[Key, ArrayLike, Mapping[str, ArrayLike]]]
]
_Detail = TypeVar("_Detail")

MAX_EXPLORED_STATES = 1_000_000
# For each state that is allowed. They stop a state that grows, or moves that never end.
_BYTES, _MOVES = 1_000, 50


class Graph(NamedTuple, Generic[Key, _Detail]):
    states: list[Key]
    sources: list[int]
    targets: list[int]
    weights: list[Formula]
    details: list[_Detail]


def search(
    starts: Iterable[Key],
    moves: Callable[[Key], Iterable[tuple[Key, Formula, _Detail]]],
    limit: int,
    remedy: str,
) -> Graph[Key, _Detail]:
    """States in the order found, and their moves in turn. One of weight 0 is not followed."""
    numbers = {state: i for i, state in enumerate(dict.fromkeys(starts))}
    graph: Graph[Key, _Detail] = Graph(list(numbers), [], [], [], [])
    states, sources, targets, weights, details = graph
    allowed = max(limit, MAX_EXPLORED_STATES)
    memory, most_moves = allowed * _BYTES, allowed * _MOVES
    for source, state in enumerate(states):
        for following, weight, detail in moves(state):
            if is_zero(weight):
                continue
            try:
                target = numbers.setdefault(following, len(states))
            except TypeError:
                raise TypeError(
                    f"A state must be hashable, such as a tuple, but one is {following!r:.80}."
                ) from None
            if target == len(states):
                states.append(following)
                memory -= sys.getsizeof(following)
            if target >= limit or memory < 0 or len(sources) == most_moves:
                excess = (
                    f"{limit:,} states"
                    if target >= limit
                    else f"{allowed * _BYTES / 1e9:.3g} GB of states"
                    if memory < 0
                    else f"{most_moves:,} transitions"
                )
                raise ValueError(
                    f"The model has more than {excess}, and may be infinite. "
                    f"The last state found is {following!r:.80}. {remedy}"
                )
            sources.append(source)
            targets.append(target)
            weights.append(weight)
            details.append(detail)
    return graph


def explored(
    starts: Iterable[Key], moves: Moves[Key], limit: int
) -> tuple[Transitions, dict[str, Array]]:
    """The transitions of a user's `moves`, and the rewards that it puts on them."""
    if not callable(moves):
        raise TypeError(f"moves must be a function of a state, not {moves!r:.80}.")
    _checks.require(limit >= 1, limit, "max_states", "a chain needs a state.")
    recording = Recording("moves")
    formula = recording.formula

    def find(moves: Moves[Key]) -> Graph[Key, dict[str, Formula] | None]:
        def checked(state: Key) -> Iterator[tuple[Key, Formula, dict[str, Formula] | None]]:
            given = moves(state)
            for move in given.items() if isinstance(given, dict) else given or ():
                if isinstance(move, tuple | list) and len(move) == 2:
                    yield move[0], formula(move[1]), None
                elif isinstance(move, tuple | list) and len(move) == 3 and type(move[2]) is dict:
                    yield move[0], formula(move[1]), {k: formula(v) for k, v in move[2].items()}
                else:
                    raise TypeError(
                        f"moves({state!r:.80}) gives {move!r:.80}. It must yield (next_state, "
                        "rate), or (next_state, rate, rewards) with a dict of rewards by name."
                    )

        return search(starts, checked, limit, "Bound its counters, or raise max_states.")

    states, sources, targets, weights, earned = recording.run(find, moves)
    names = list(dict.fromkeys(name for rewards in earned if rewards for name in rewards))
    columns = [[rewards.get(name, 0.0) if rewards else 0.0 for rewards in earned] for name in names]
    rates, *vectors = recording.arrays([weights, *columns])
    _checks.require_rates(
        rates, lambda i: f"The rate from {states[sources[i]]!r} to {states[targets[i]]!r}"
    )
    transitions = Transitions(Pattern(sources, targets, len(states)), rates, tuple(states))
    return transitions, dict(zip(names, vectors, strict=True))
