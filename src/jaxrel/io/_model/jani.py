"""The meaning of a JANI model: automata that move alone or together, over shared variables.

A state is a tuple of each automaton's location and each variable's value. A transient variable is
no part of it: a boolean one is a label, and a numeric one a reward.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from jaxrel._precision import warn
from jaxrel.io._model.automaton import Automaton, Step, to_chain
from jaxrel.io._model.expressions import (
    Call,
    Constants,
    Function,
    Json,
    Scope,
    State,
    require_whole,
    strings_in,
)
from jaxrel.markov import MAX_EXPLORED_STATES, Formula, ParametricChain, is_zero, search

_OTHER_MODELS = {
    "dtmc": "a discrete-time Markov chain (DTMC)",
    "mdp": "a Markov decision process (MDP)",
    "ctmdp": "a continuous-time decision process (CTMDP)",
    "pomdp": "a partially observable decision process (POMDP)",
    "pta": "a probabilistic timed automaton (PTA)",
}
_DELAY = Step(None, {})


def require_continuous_time(kind: str) -> None:
    if kind not in ("ctmc", "ma"):
        raise ValueError(
            f"this is {_OTHER_MODELS.get(kind, 'a model')}, of type {kind}. Only a continuous-time "
            "Markov chain (ctmc) can be read, or a Markov automaton whose choices do not matter."
        )


def read_jani(
    model: Json, given: Mapping[str, float], labels: Mapping[str, Json], names: Mapping[str, str]
) -> ParametricChain:
    """`names` renames the model's labels and rewards."""
    try:
        require_continuous_time(str(model["type"]).lower())
        constants = Constants(model.get("constants", []), given)
        network = _Network(model, constants, labels)
        constants.bind()
        starts = network.starts()
    except (KeyError, AttributeError, IndexError, TypeError) as error:
        raise ValueError(f"this is not valid JANI: a part is missing or wrong ({error}).") from None
    except ArithmeticError as error:
        raise ValueError(f"a constant or a bound cannot be computed: {error}.") from None
    remedy = "Bound its variables, or use smaller constants."
    graph = search(starts, network.moves, MAX_EXPLORED_STATES, remedy)
    masks = {
        names.get(name, name): np.array(network.column(f, graph.states), bool)
        for name, f in network.labels.items()
    }
    if all(step.choice is None for step in graph.details):
        numbers = np.arange(len(graph.states))
        masks = {
            "init": numbers < len(starts),
            "deadlock": ~np.isin(numbers, graph.sources),
        } | masks
    elif str(model["type"]).lower() == "ctmc":
        raise ValueError("an edge has no rate. Only a Markov automaton (ma) may have such edges.")
    rewards = {name: network.column(f, graph.states) for name, f in network.rewards.items()}
    automaton = Automaton(graph, len(starts), masks, rewards, list(network.earned))
    return to_chain(automaton, constants, names, network.describe)


class _Variable(NamedTuple):
    name: str
    lowest: float
    highest: float
    initial: list[float] | None
    is_integer: bool = True


class _Destination(NamedTuple):
    weight: Function
    updates: list[tuple[int, int, Function]]  # the stage, the place, the value
    rewards: list[tuple[str, Function]]


class _Edge(NamedTuple):
    guard: Function
    is_timed: bool
    destinations: list[_Destination]


class _Network:
    def __init__(self, model: Json, constants: Constants, labels: Mapping[str, Json]) -> None:
        by_name = {automaton["name"]: automaton for automaton in model["automata"]}
        elements = model["system"]["elements"]
        if any(element.get("input-enable") for element in elements):
            raise ValueError("input-enable cannot be read. Give the automaton those edges.")
        automata = [by_name[element["automaton"]] for element in elements]
        self._locations = [[entry["name"] for entry in a["locations"]] for a in automata]
        self._variables = [
            _Variable(a["name"], 0, len(known), [known.index(x) for x in a["initial-locations"]])
            for a, known in zip(automata, self._locations, strict=True)
        ]
        self._transients: dict[str, tuple[Json, Call]] = {}
        self.earned: dict[str, None] = {}
        outer = self._scope(Scope(constants), model, "")
        scopes = [self._scope(outer, a, f"{a['name']}.") for a in automata]
        for i, (automaton, scope) in enumerate(zip(automata, scopes, strict=True)):
            self._set_transients(i, automaton, scope)
        self._edges = [self._table(i, a, scopes[i]) for i, a in enumerate(automata)]
        self._syncs = self._synchronisations(model["system"])
        self._restrictions = [
            part
            for owner, scope in zip([model, *automata], [outer, *scopes], strict=True)
            for part in _conjuncts(owner.get("restrict-initial", {"exp": True})["exp"], scope)
        ]
        self.labels: dict[str, Function] = {}
        self.rewards: dict[str, Function] = {}
        self._observe(model, outer, scopes, labels)

    def _scope(self, outer: Scope, owner: Json, prefix: str) -> Scope:
        scope = Scope(outer.constants, outer.names, outer.functions)
        scope.functions |= {f["name"]: Call(f, scope) for f in owner.get("functions", [])}
        for entry in owner.get("variables", []):
            name, kind = entry["name"], entry["type"]
            details = kind if isinstance(kind, dict) else {"kind": kind}
            if details["kind"] not in ("bool", "int", "real", "bounded"):
                raise ValueError(f"{name!r} is of type {details['kind']}, which cannot be read.")
            if entry.get("transient"):
                value = {"op": "ite", "if": False, "then": 0, "else": entry["initial-value"]}
                scope.names[name] = call = Call(value, scope)
                self._transients[self._unused(prefix + name)] = kind, call
                continue
            ends = [details.get("lower-bound", -math.inf), details.get("upper-bound", math.inf)]
            lowest, highest = (0, 1) if kind == "bool" else map(scope.value, ends)
            initial = [scope.value(entry["initial-value"])] if "initial-value" in entry else None
            if initial and not lowest <= initial[0] <= highest:
                raise ValueError(f"{name!r} starts at {initial[0]}, outside [{lowest}..{highest}].")
            if not initial and (math.isinf(highest - lowest) or details.get("base") == "real"):
                raise ValueError(f"{name!r} needs an initial value.")
            if is_integer := details.get("base", details["kind"]) == "int":
                # With an initial value, a fraction in a bound does no harm.
                for first in initial or [lowest, highest]:
                    require_whole(first, f"{name!r} starts at")
            scope.names[name] = len(self._variables)
            self._variables.append(_Variable(name, lowest, highest, initial, is_integer))
        return scope

    def _unused(self, name: str) -> str:
        """An automaton may be in the system twice."""
        return self._unused(name + "'") if name in self._transients else name

    def _set_transients(self, i: int, automaton: Json, scope: Scope) -> None:
        """Make each transient variable's expression say what this automaton's locations set."""
        for number, location in enumerate(automaton["locations"]):
            if "time-progress" in location:
                raise ValueError("time-progress belongs to timed automata, which cannot be read.")
            for entry in location.get("transient-values", []):
                target = cast(Call, scope.names[entry["ref"]])
                alias = f"{entry['ref']} in {i}, {number}"
                target.scope.names[alias] = Call(entry["value"], scope)
                here = {"op": "=", "left": {"op": "place", "place": i}, "right": number}
                former = dict(target.expression)
                target.expression.update({"if": here, "then": alias, "else": former})

    def _table(self, i: int, automaton: Json, scope: Scope) -> list[dict[str | None, list[_Edge]]]:
        """The edges by location and action."""
        table: list[dict[str | None, list[_Edge]]] = [{} for _ in self._locations[i]]
        for edge in automaton["edges"]:
            guard = scope.compile(edge.get("guard", {"exp": True})["exp"])
            destinations = [self._destination(i, edge, x, scope) for x in edge["destinations"]]
            edges = table[self._locations[i].index(edge["location"])]
            edges.setdefault(edge.get("action"), []).append(
                _Edge(guard, "rate" in edge, destinations)
            )
        return table

    def _destination(self, i: int, edge: Json, destination: Json, scope: Scope) -> _Destination:
        weight = destination.get("probability", {"exp": 1})["exp"]
        if "rate" in edge:
            rate = edge["rate"]["exp"]
            # Converters write a rate as total × (rate / total), which is 0/0 where the total is 0.
            if isinstance(weight, dict) and weight.get("op") == "/" and weight["right"] == rate:
                weight = weight["left"]
            else:
                weight = {"op": "*", "left": rate, "right": weight}
        updates, rewards = [], []
        if len(self._locations[i]) > 1:
            updates.append((0, i, scope.compile(self._locations[i].index(destination["location"]))))
        for entry in *edge.get("assignments", []), *destination.get("assignments", []):
            if not isinstance(entry["ref"], str):
                raise ValueError("arrays cannot be read.")
            target, value, stage = scope.names[entry["ref"]], entry["value"], entry.get("index", 0)
            reads = [scope.names.get(name) for name in strings_in(value)]
            if stage and (isinstance(target, Call) or any(isinstance(x, Call) for x in reads)):
                raise ValueError("transient variables in indexed assignments cannot be read.")
            if isinstance(target, int):
                updates.append((stage, target, scope.compile(value)))
            for name, (kind, call) in self._transients.items():
                if call is target and kind != "bool":
                    rewards.append((name, scope.compile(value, True)))
                    self.earned[name] = None
        return _Destination(scope.compile(weight, True), sorted(updates, key=_stage), rewards)

    def _synchronisations(self, system: Json) -> list[list[tuple[int, str | None]]]:
        """The automata and actions of each way to move. An edge without an action moves alone."""
        own = [dict.fromkeys(a for edges in table for a in edges) for table in self._edges]
        free = not system.get("syncs")
        if free and any(action is not None for actions in own for action in actions):
            warn("The model has actions and no syncs, so each edge is taken to move alone.")
        alone = [[(i, a)] for i, actions in enumerate(own) for a in actions if free or a is None]
        return alone + [
            [(i, action) for i, action in enumerate(sync["synchronise"]) if action is not None]
            for sync in system.get("syncs", [])
        ]

    def _observe(
        self, model: Json, outer: Scope, scopes: list[Scope], labels: Mapping[str, Json]
    ) -> None:
        for name, (kind, call) in self._transients.items():
            found = self.labels if kind == "bool" else self.rewards
            found[name] = call.scope.compile(call.expression, kind != "bool")
        asked = strings_in(model.get("properties", []))
        for entry in model.get("variables", []):
            if entry["type"] == "bool" and entry["name"] in asked:
                self.labels[entry["name"]] = outer.compile(entry["name"])
        # A local variable can be named if only one automaton has it.
        local = [item for x in scopes for item in x.names.items() if item[0] not in outer.names]
        once = [name for name, _ in local]
        names = outer.names | {name: x for name, x in local if once.count(name) == 1}
        for label, tree in labels.items():
            scope = Scope(outer.constants, names, outer.functions)
            self.labels[label] = scope.compile(tree)
            names.setdefault(label, Call(tree, scope))

    def starts(self) -> list[State]:
        """Each condition is checked as soon as its variables are set, to keep the list short."""
        states: list[State] = [()]
        for place, variable in enumerate(self._variables):
            values = variable.initial or range(int(variable.lowest), int(variable.highest) + 1)
            if len(states) * len(values) > MAX_EXPLORED_STATES:
                raise ValueError("it has too many initial states. Give each variable its value.")
            due = [check for last, check in self._restrictions if last == place]
            longer = ((*state, value) for state in states for value in values)
            states = [state for state in longer if all(check(state) for check in due)]
        if not states:
            raise ValueError("no state meets its initial condition.")
        return states

    def moves(self, state: State) -> list[tuple[State, Formula, Step]]:
        """Delays count only where nothing happens at once."""
        try:
            timed: list[tuple[_Edge, ...]] = []
            instant: list[tuple[_Edge, ...]] = []
            for edges in self._enabled(state):
                (timed if any(edge.is_timed for edge in edges) else instant).append(edges)
            return [
                move
                for choice, edges in enumerate(instant or timed)
                for move in self._fired(state, edges, choice if instant else None)
            ]
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"in the state {self.describe(state)}: {error}.") from None

    def _enabled(self, state: State) -> Iterator[tuple[_Edge, ...]]:
        here = [table[cast(int, at)] for table, at in zip(self._edges, state, strict=False)]
        for sync in self._syncs:
            options = []
            for i, action in sync:
                if action not in here[i]:
                    break
                options.append([edge for edge in here[i][action] if edge.guard(state)])
                if not options[-1]:
                    break
            else:
                yield from itertools.product(*options)

    def _fired(
        self, state: State, edges: tuple[_Edge, ...], choice: int | None
    ) -> Iterator[tuple[State, Formula, Step]]:
        for first, *others in itertools.product(*[edge.destinations for edge in edges]):
            weight, updates, rewards = first.weight(state), first.updates, first.rewards
            for other in others:
                weight *= other.weight(state)
                updates, rewards = (
                    sorted(updates + other.updates, key=_stage),
                    rewards + other.rewards,
                )
            if is_zero(weight):
                continue
            if isinstance(weight, int | float) and not 0 < weight < math.inf:
                raise ValueError(f"a rate or a probability is {weight}")
            following, before, current = list(state), state, updates[0][0] if updates else 0
            for stage, place, function in updates:
                if stage != current:
                    before, current = tuple(following), stage
                value = following[place] = cast(float, function(before))
                name, lowest, highest, _, is_integer = self._variables[place]
                if is_integer and value % 1:
                    require_whole(value, f"{name!r} would become")
                if not lowest <= value <= highest:
                    raise ValueError(
                        f"{name!r} would become {value}, outside [{lowest}..{highest}]"
                    )
            earned: dict[str, Formula] = {}
            for name, function in rewards:
                earned[name] = earned.get(name, 0.0) + function(state)
            step = _DELAY if choice is None and not earned else Step(choice, earned)
            yield tuple(following), weight, step

    def column(self, function: Function, states: list[State]) -> list[Formula]:
        values: list[Formula] = []
        try:
            for state in states:
                values.append(function(state))
        except (ArithmeticError, ValueError) as error:
            place = self.describe(states[len(values)])
            raise ValueError(f"a label or a reward fails in the state {place}: {error}.") from None
        return values

    def describe(self, state: State) -> str:
        places = zip(self._variables, state, self._locations, strict=False)
        parts = [f"{x.name} at {known[int(at)]}" for x, at, known in places if len(known) > 1]
        values = list(zip(self._variables, state, strict=True))[len(self._locations) :]
        return f"({', '.join(parts + [f'{x.name}={value}' for x, value in values])})"


def _stage(update: tuple[int, int, Function]) -> int:
    return update[0]


def _conjuncts(condition: Json, scope: Scope) -> list[tuple[int, Function]]:
    """The parts of a condition, each with the last place that it reads."""
    if isinstance(condition, dict) and condition.get("op") == "∧":
        return _conjuncts(condition["left"], scope) + _conjuncts(condition["right"], scope)
    scope.read.clear()
    function = scope.compile(condition)
    return [(max(scope.read, default=0), function)]
