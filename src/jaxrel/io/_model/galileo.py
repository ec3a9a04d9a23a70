"""Dynamic fault trees in the Galileo format. Storm finds their states.

It gets a copy with one statement on each line, plain names, and a parameter for each event.
"""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel import _checks
from jaxrel._precision import warn
from jaxrel.io._model import storm
from jaxrel.io._model.automaton import Automaton, Step, to_chain
from jaxrel.io._model.expressions import Call, Constants, Json, Scope, State, parse, strings_in
from jaxrel.markov import MAX_EXPLORED_STATES, Formula, ParametricChain, search

_COMMENT = re.compile(r'("[^"\n]*")|//.*|/\*[\s\S]*?\*/')
_WORD = re.compile(r'"([^"\n]*)"|([^\s;"=]+(?<!<)[ \t]*=[ \t]*[^\s;"]+|[^\s;"]+)|([;"])')
_GATE = re.compile(
    r"and|or|vot\d+|\d+of\d+|(pand|por)(-incl|-excl|<=|<)?|[cwh]sp|spare|seq|mutex|fdep|pdep=.+"
)
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# Storm would pass over these, which is right only at the values that change nothing.
_NEUTRAL = {"cov": 1, "res": 0, "repl": 1, "repair": 0}
_DORMANCY = {"csp": 0, "hsp": 1}


class _Element(NamedTuple):
    line: int
    gate: str | None
    children: list[str]
    attributes: dict[str, str]


def read_galileo(
    text: str, given: Mapping[str, float], labels: Mapping[str, Json]
) -> ParametricChain:
    top, declared, elements = _tree(text)
    _apply_spare_gates(elements)
    values: dict[str, float | None] = dict.fromkeys(declared)
    for name, element in elements.items():
        for key in {"lambda", "prob"} & element.attributes.keys():
            if not strings_in(
                tree := parse(element.attributes[key], f"line {element.line}: {key}")
            ):
                if name in values:
                    raise ValueError(f"{name!r} names both an event and a parameter. Rename one.")
                values[name] = _value(tree, element.line)
                element.attributes[key] = ""
    constants = Constants(
        [{"name": name, "type": "real", "value": value} for name, value in values.items()], given
    )
    parameters = {name: f"p{i}_" for i, name in enumerate(values)}
    plain = {name: f"e{i}_" for i, name in enumerate(elements)}
    known = [*elements, "failed", *labels]
    asked = dict.fromkeys(name for tree in labels.values() for name in strings_in(tree))
    for name in asked:
        _checks.require_known(name, known, "event or gate", "labels")
    observed = [name for name in asked if name in elements and name != top]
    lines = [f"param {name};" for name in parameters.values()] + [f"toplevel {plain[top]};"]
    lines += [_statement(name, element, plain, parameters) for name, element in elements.items()]
    built = _built("\n".join(lines) + "\n", plain, observed)

    scope = Scope(constants, {x: Call(name, Scope(constants)) for name, x in parameters.items()})
    for name in parameters.values():
        scope.compile(name, True)
    constants.bind()

    @functools.cache
    def formula(text: str) -> Formula:
        return scope.compile(parse(text, "a rate"), True)(())

    def moves(state: State) -> Iterator[tuple[State, Formula, Step]]:
        for target, weight, choice in built["moves"][state[0]]:
            if target != state[0] or choice is not None:
                yield (target,), formula(weight), Step(choice, {})

    starts: list[State] = [(state,) for state in built["labels"]["init"]]
    graph = search(starts, moves, MAX_EXPLORED_STATES, "Split the tree into independent parts.")
    failed = {name: built["labels"].get(f"{plain[name]}_failed", []) for name in observed}
    failed = {"failed": built["labels"]["failed"], top: built["labels"]["failed"]} | failed
    table = np.column_stack([np.isin(np.ravel(graph.states), states) for states in failed.values()])
    masks = {"failed": np.isin(np.ravel(graph.states), built["labels"]["failed"])}
    names: dict[str, int | Call] = {name: i for i, name in enumerate(failed)}
    for label, tree in labels.items():
        names.setdefault(label, Call(tree, own := Scope(constants, names)))
        masks[label] = np.array(list(map(own.compile(tree), table.tolist())), bool)
    automaton = Automaton(graph, len(starts), masks, {}, [])
    return to_chain(automaton, constants, {}, lambda _: "where a trigger has just failed")


def _built(text: str, plain: Mapping[str, str], observed: list[str]) -> Json:
    names = {safe: name for name, safe in plain.items()}

    def restored(said: str) -> str:
        said = re.sub(r"A parsing exception occurred in line \d+: ", "", said)
        return re.sub(r"\be\d+_", lambda found: names.get(found[0], found[0]), said)

    try:
        built = storm.ask("galileo", text, *(plain[name] for name in observed))
    except ValueError as error:
        raise ValueError(restored(str(error))) from None
    if built["doubt"]:
        warn(f"Storm doubts that the tree means what it should: {restored(built['doubt'])}")
    return built


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    text = _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
    words: list[str] = []
    first = 0
    for line, content in enumerate(text.split("\n"), 1):
        for quoted, word, mark in _WORD.findall(content):
            if mark == '"':
                raise ValueError(f"line {line}: a quotation mark is not closed.")
            if not mark:
                first = first if words else line
                words.append(quoted or "".join(word.split()))
            elif words:
                yield first, words
                words = []
    if words:
        raise ValueError(f"line {first}: a statement lacks its semicolon. Is the file cut short?")


def _tree(text: str) -> tuple[str, list[str], dict[str, _Element]]:
    """The top event, the declared parameters, and the gates and events."""
    found: dict[str, list[str]] = {"toplevel": [], "param": []}
    elements: dict[str, _Element] = {}
    for line, (name, *words) in _statements(text):
        if name.lower() in found and len(words) == 1 and "=" not in words[0]:
            found[name.lower()] += words
        elif name in elements:
            raise ValueError(f"line {line}: {name!r} is defined twice.")
        elif words and _GATE.fullmatch(gate := words[0].lower()):
            if len(words) == 1:
                raise ValueError(f"line {line}: the gate {name!r} has no inputs.")
            gate = gate[:5] + words[0][5:] if gate.startswith("pdep=") else gate
            elements[name] = _Element(line, gate, words[1:], {})
        elif words and all("=" in word for word in words):
            elements[name] = _Element(line, None, [], _attributes(line, name, words))
        else:
            raise ValueError(
                f"line {line}: {' '.join([name, *words])[:60]!r} is no gate or event that can be "
                "read. Is a semicolon missing?"
            )
    if len(found["toplevel"]) != 1:
        raise ValueError(f"it needs one toplevel, and has {len(found['toplevel'])}.")
    _checks.require_known(found["toplevel"][0], elements, "event or gate", "toplevel")
    for element in elements.values():
        for child in element.children:
            _checks.require_known(child, elements, "event or gate", f"line {element.line}")
    return found["toplevel"][0], found["param"], elements


def _attributes(line: int, name: str, words: list[str]) -> dict[str, str]:
    attributes = {}
    for key, _, value in (word.partition("=") for word in words):
        key = key.lower()
        if key in attributes:
            raise ValueError(f"line {line}: {name!r} has {key} twice.")
        if key in ("lambda", "prob", "dorm", "phases"):
            attributes[key] = value
        elif key != "interval" and (
            key not in _NEUTRAL
            or _value(parse(value, f"line {line}: {key}"), line) != _NEUTRAL[key]
        ):
            raise ValueError(
                f"line {line}: {key}={value} of {name!r} cannot be read. An event takes lambda, "
                "dorm, phases or prob; for repairs or coverage, use Chain.explore."
            )
    return attributes


def _value(tree: Json, line: int) -> float:
    try:
        value = Scope(Constants([], {})).value(tree)
    except ArithmeticError as error:
        raise ValueError(f"line {line}: {error}.") from None
    _checks.require(
        _checks.is_rate(np.array(value)), value, f"line {line}: a value", "it must be 0 or more."
    )
    return value


def _apply_spare_gates(elements: dict[str, _Element]) -> None:
    """Storm reads cold and hot spare gates as warm ones, and a missing dormancy as 1."""

    def events(name: str, above: tuple[str, ...]) -> list[str]:
        if name in above:
            raise ValueError(f"{name!r} is its own input.")
        below = [x for child in elements[name].children for x in events(child, (*above, name))]
        return below if elements[name].gate else [name]

    for name, gate in elements.items():
        if gate.gate in _DORMANCY:
            implied = _DORMANCY[gate.gate]
            for spare in (x for child in gate.children[1:] for x in events(child, ())):
                stated = elements[spare].attributes.setdefault("dorm", str(implied))
                place = f"line {elements[spare].line}: dorm"
                if spare in gate.children and parse(stated, place) != implied:
                    warn(
                        f"{spare!r} has dorm={stated}, though the {gate.gate} gate {name!r} "
                        f"implies {implied}. The event's own value is used."
                    )


def _statement(
    name: str, element: _Element, plain: Mapping[str, str], parameters: Mapping[str, str]
) -> str:
    def parameter(found: re.Match[str]) -> str:
        _checks.require_known(found[0], parameters, "parameter", f"line {element.line}")
        return parameters[found[0]]

    def assignment(key: str, value: str) -> str:
        return f"{key}={_NAME.sub(parameter, value) if value else parameters[name]}"

    if element.gate is None:
        words = [assignment(key, value) for key, value in element.attributes.items()]
    else:
        gate = element.gate
        words = [assignment("pdep", gate[5:]) if gate.startswith("pdep=") else gate]
    return " ".join([plain[name], *words, *(plain[child] for child in element.children)]) + ";"
