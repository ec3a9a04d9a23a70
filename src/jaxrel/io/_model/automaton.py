"""From a Markov automaton to a chain, by eliminating the states that take no time.

Such a *vanishing* state may offer a choice. The first is taken, and the others must be shown not to
matter: each must enter the classes of the coarsest lumping with the same probabilities and earn
the same. Then the lumped chain is the model's, whatever is chosen.
"""

import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from jaxrel._numerics.sparse import Pattern
from jaxrel._precision import warn
from jaxrel.io._model.expressions import Constants, State
from jaxrel.markov import Formula, Graph, ParametricChain, Term, is_zero


class Step(NamedTuple):
    """What a move is part of, None for a delay, and the rewards that it earns."""

    choice: int | None
    rewards: Mapping[str, Formula]


class Automaton(NamedTuple):
    graph: Graph[State, Step]
    starts: int  # the first states are the initial ones
    labels: dict[str, np.ndarray]
    rewards: dict[str, list[Formula]]
    earned: list[str]  # the names of the rewards on moves


class _Move(NamedTuple):
    target: int
    weight: Formula
    rewards: Mapping[str, Formula]
    passed: int = 0
    """A bit for each label that differs, somewhere on the way, from the target's."""


_Moves: TypeAlias = dict[int, list[_Move]]


def to_chain(
    automaton: Automaton,
    constants: Constants,
    names: Mapping[str, str],
    describe: Callable[[State], str],
) -> ParametricChain:
    graph, count = automaton.graph, automaton.starts
    if count > 1:
        warn(f"The model has {count:,} initial states, taken as equally likely. See with_start.")
    start: list[Formula] = [1 / count] * count
    start += [0.0] * (len(graph.states) - count)
    kept: Sequence[int] = range(len(graph.states))
    if any(step.choice is not None for step in graph.details):
        kept, graph, start = _Elimination(automaton, constants, describe).result()
    earned = {x: [step.rewards.get(x, 0.0) for step in graph.details] for x in automaton.earned}
    earned = {name: values for name, values in earned.items() if not all(map(is_zero, values))}
    rewards = {
        name: [values[state] for state in kept]
        for name, values in automaton.rewards.items()
        if name not in earned or not all(map(is_zero, values))
    }
    return ParametricChain._of(
        constants.formulas,
        constants.parameters,
        constants.others,
        Pattern(graph.sources, graph.targets, len(kept)),
        {label: mask[kept] for label, mask in automaton.labels.items()},
        rates=graph.weights,
        start=start,
        rewards={names.get(name, name): values for name, values in rewards.items()},
        transition_rewards={names.get(name, name): values for name, values in earned.items()},
    )


class _Elimination:
    def __init__(
        self, automaton: Automaton, constants: Constants, describe: Callable[[State], str]
    ) -> None:
        self._automaton, self._constants = automaton, constants
        states, sources, targets, weights, steps = automaton.graph
        self._describe = lambda state: describe(states[state])
        self._marks = [0] * len(states)
        for bit, mask in enumerate(automaton.labels.values()):
            for state in np.flatnonzero(mask).tolist():
                self._marks[state] |= 1 << bit
        delays: _Moves = {state: [] for state in range(len(states))}
        self._choices: dict[int, _Moves] = {}
        for source, target, weight, step in zip(sources, targets, weights, steps, strict=True):
            move = _Move(target, weight, step.rewards)
            if step.choice is None:
                delays[source].append(move)
            else:
                self._choices.setdefault(source, {}).setdefault(step.choice, []).append(move)
        self._outcomes: _Moves = {}
        for state in self._last_first():
            self._outcomes[state] = self._followed(next(iter(self._choices[state].values())))
        self._delays = {s: self._followed(x) for s, x in delays.items() if s not in self._choices}

    def _last_first(self) -> list[int]:
        after = {
            state: [move.target for moves in choices.values() for move in moves]
            for state, choices in self._choices.items()
        }
        try:
            return [x for x in graphlib.TopologicalSorter(after).static_order() if x in after]
        except graphlib.CycleError as error:
            raise ValueError(
                f"the state {self._describe(error.args[1][0])} is on a cycle of moves that take "
                "no time, which cannot be read."
            ) from None

    def _followed(self, moves: list[_Move]) -> list[_Move]:
        """The moves, each continued to the states that take time."""
        merged: dict[tuple[object, ...], _Move] = {}
        for move in moves:
            for end in self._outcomes.get(move.target) or [_Move(move.target, 1.0, {})]:
                names = sorted({*move.rewards, *end.rewards})
                rewards = {x: move.rewards.get(x, 0.0) + end.rewards.get(x, 0.0) for x in names}
                passed = end.passed | self._marks[move.target] ^ self._marks[end.target]
                amounts = [(x.node,) if isinstance(x, Term) else x for x in rewards.values()]
                key = (end.target, passed, *names, *amounts)
                weight = move.weight * end.weight + (merged[key].weight if key in merged else 0.0)
                merged[key] = _Move(end.target, weight, rewards, passed)
        return list(merged.values())

    def result(self) -> tuple[list[int], Graph[State, Step], list[Formula]]:
        """The states that are kept, the graph on them, and the start."""
        count = self._automaton.starts
        beginning = self._followed([_Move(state, 1 / count, {}) for state in range(count)])
        if not all(is_zero(x) for move in beginning for x in move.rewards.values()):
            raise ValueError("it earns a reward before any time has passed, which a chain cannot.")
        self._require_distributions()
        self._warn_of_instants()
        first_of = self._classes()
        kept = list(dict.fromkeys(first_of[move.target] for move in beginning))
        numbers = {state: i for i, state in enumerate(kept)}
        graph: Graph[State, Step] = Graph([], [], [], [], [])
        for source, state in enumerate(kept):
            for move in self._delays[state]:
                target = numbers.setdefault(first_of[move.target], len(kept))
                if target == len(kept):
                    kept.append(first_of[move.target])
                graph.sources.append(source)
                graph.targets.append(target)
                graph.weights.append(move.weight)
                graph.details.append(Step(None, move.rewards))
        start: list[Formula] = [0.0] * len(kept)
        for move in beginning:
            start[numbers[first_of[move.target]]] += move.weight
        return kept, graph, start

    def _require_distributions(self) -> None:
        options = [(s, moves) for s, choices in self._choices.items() for moves in choices.values()]
        totals = [sum(move.weight for move in moves) for _, moves in options]
        for i in np.flatnonzero(abs(self._numbers(totals) - 1) > 1e-6)[:1]:
            fault = (
                "must sum to 1 for all values of the parameters. Write the last in terms of the "
                "others, such as 1-p."
                if isinstance(totals[i], Term)
                else "do not sum to 1."
            )
            raise ValueError(f"the probabilities in {self._describe(options[i][0])} {fault}")

    def _warn_of_instants(self) -> None:
        lost = 0
        for source, moves in self._delays.items():
            for move in moves:
                lost |= move.passed & ~(self._marks[source] ^ self._marks[move.target])
        if labels := [x for bit, x in enumerate(self._automaton.labels) if lost >> bit & 1]:
            warn(
                f"The labels {labels} change and change back in no time, which a chain cannot show."
            )

    def _numbers(self, formulas: Sequence[Formula]) -> np.ndarray:
        return self._constants.formulas.fingerprints(formulas)

    def _classes(self) -> dict[int, int]:
        """The first state of each state's class, if every choice agrees with the first."""
        states = list(self._delays)
        rivals = [
            (state, self._followed(moves))
            for state, choices in self._choices.items()
            if len(choices) > 1
            for moves in choices.values()
        ]
        if not rivals:
            return dict(zip(states, states, strict=True))
        places = {state: i for i, state in enumerate(states)}
        rates, earned = self._matrices(list(self._delays.values()), places)
        held = [self._numbers([x[s] for s in states]) for x in self._automaton.rewards.values()]
        table = _rounded(np.column_stack([earned, *held])).tolist()
        classes = _numbered([(self._marks[s], *row) for s, row in zip(states, table, strict=True)])
        while True:
            finer = _numbered(list(zip(classes, _flows(rates, classes, True), strict=True)))
            if finer.max() == classes.max():
                break
            classes = finer
        shares, earned = self._matrices([moves for _, moves in rivals], places)
        effects = zip(_flows(shares, classes, False), _rounded(earned).tolist(), strict=True)
        first: dict[int, object] = {}
        for (state, _), effect in zip(rivals, effects, strict=True):
            if first.setdefault(state, effect) != effect:
                raise ValueError(
                    "this is not a Markov chain: it has nondeterminism that changes its labels or "
                    f"rewards, in the state {self._describe(state)}."
                )
        leaders = np.unique(classes, return_index=True)[1]
        return {state: states[leaders[c]] for state, c in zip(states, classes, strict=True)}

    def _matrices(
        self, rows: list[list[_Move]], places: Mapping[int, int]
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The weight from each row to each state, and Σ weight × reward for each row."""
        moves = [move for row in rows for move in row]
        owners = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        weights = self._numbers([move.weight for move in moves])
        earned = np.zeros((len(rows), len(self._automaton.earned)))
        for column, name in zip(earned.T, self._automaton.earned, strict=True):
            amounts = self._numbers([move.rewards.get(name, 0.0) for move in moves])
            np.add.at(column, owners, weights * amounts)
        ends = owners, np.array([places[move.target] for move in moves], int)
        return sparse.csr_array((weights, ends), shape=(len(rows), len(places))), earned


def _flows(matrix: sparse.csr_array, classes: np.ndarray, between: bool) -> list[bytes]:
    """Each row's total into each class. With `between`, a state's own class is left out."""
    entries = matrix.tocoo()
    columns = classes[entries.col]
    counts = columns != classes[entries.row] if between else slice(None)
    totals = sparse.csr_array(
        (entries.data[counts], (entries.row[counts], columns[counts])), shape=matrix.shape
    )
    totals.sum_duplicates()
    table, ends = np.column_stack([totals.indices, _rounded(totals.data)]), totals.indptr
    return [table[ends[i] : ends[i + 1]].tobytes() for i in range(matrix.shape[0])]


def _rounded(values: np.ndarray) -> np.ndarray:
    """To 12 digits, so that the order of a sum does not tell equal values apart."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 2**40), exponents - 40)


def _numbered(keys: Sequence[tuple[object, ...]]) -> np.ndarray:
    numbers: dict[tuple[object, ...], int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
