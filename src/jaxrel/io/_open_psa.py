"""Fault trees in the Open-PSA Model Exchange Format."""

import math
import os
from collections.abc import Callable, Hashable
from pathlib import Path

from jaxrel._checks import require_known
from jaxrel.blocks import Structure, and_gate, at_least_gate, not_gate, or_gate, xor_gate
from jaxrel.io._open_psa_model import Definitions, only_child, unsupported
from jaxrel.io._open_psa_xml import Element, read_xml

_REFERENCES = ("gate", "basic-event", "house-event", "event")
_NEVER, _ALWAYS = Structure("at_least", (), 0), Structure("at_least", (), 1)


def _negation(event: Hashable) -> Structure:
    # A switch that is off leaves a tree monotone, which a "not" gate would hide.
    return _ALWAYS if event is _NEVER else _NEVER if event is _ALWAYS else not_gate(event)


_CONNECTIVES: dict[str, Callable[..., Structure]] = {
    "and": and_gate,
    "or": or_gate,
    "xor": xor_gate,
    "not": _negation,
    "nand": lambda *events: not_gate(and_gate(*events)),
    "nor": lambda *events: not_gate(or_gate(*events)),
}
_FORMULAS = (*_CONNECTIVES, "atleast", "constant", *_REFERENCES)


def read_open_psa(
    path: str | os.PathLike[str], *, top: str | None = None, mission_time: float | None = None
) -> tuple[Structure, dict[str, float]]:
    """A fault tree, and the probability of each of its basic events by name.

    The top event then has the probability `structure.unreliability(probabilities)`. Whatever
    is not supported is refused by name and line, never skipped.

    Args:
        path: an Open-PSA XML file, compressed if its name ends in ".gz".
        top: the gate to analyse. By default, the one gate that no other uses.
        mission_time: the value of <system-mission-time/>, in the time unit of the rates.
    """
    if mission_time is not None and not 0 <= mission_time < math.inf:
        raise ValueError(f"mission_time is {mission_time}: it must be finite and at least 0.")
    root = read_xml(Path(path))
    definitions = Definitions(root, mission_time)
    gates = {name: e for name, e in definitions.events.items() if e.tag == "define-gate"}
    if not gates:
        raise root.error("the model has no <define-gate>, so it holds no fault tree.")
    parts, used = _translate(definitions, list(gates.values()))
    if top is None:
        top, *others = (name for name, gate in gates.items() if gate not in used)
        if others:
            listed = ", ".join(map(repr, [top, *others][:12])) + ", ..." * (len(others) > 11)
            raise root.error(f"there are several top gates: {listed}. Choose one with top=...")
    require_known(top, gates, "gate", "top")
    part = parts[gates[top]]
    structure = part if isinstance(part, Structure) else or_gate(part)
    if not structure.components:
        raise gates[top].error(f"{top!r} depends on no basic event.")
    names = map(str, structure.components)
    return structure, {name: definitions.probability(name) for name in names}


def _translate(
    definitions: Definitions, gates: list[Element]
) -> tuple[dict[Element, Hashable], set[Element]]:
    """The part that each element stands for, and the elements that another uses. No recursion."""
    parts: dict[Element, Hashable] = {}
    used: set[Element] = set()
    path: dict[Element, list[Element]] = {}
    pending = [(gate, False) for gate in reversed(gates)]
    while pending:
        element, is_ready = pending.pop()
        if is_ready:
            parts[element] = _part(element, [parts[x] for x in path.pop(element)])
        elif element in path:
            loop = [*list(path)[list(path).index(element) :], element]
            names = [x["name"] for x in loop if x.tag == "define-gate"]
            shown = names if len(names) <= 12 else [*names[:6], "...", *names[-5:]]
            raise element.error(f"the gates form a cycle: {' -> '.join(shown)}.")
        elif element not in parts:
            path[element] = inputs = _inputs(definitions, element)
            used.update(inputs)
            pending += [(element, True), *((x, False) for x in reversed(inputs))]
    return parts, used


def _inputs(definitions: Definitions, element: Element) -> list[Element]:
    if element.tag in _REFERENCES:
        return [definitions.event(element)]
    if element.tag == "define-basic-event":
        return []
    allowed = ("constant",) if element.tag == "define-house-event" else _FORMULAS
    for child in element.children:
        if child.tag not in allowed:
            raise unsupported(child, allowed)
    if element.tag in ("define-gate", "not") or (element.children and allowed is not _FORMULAS):
        only_child(element, "formula")
    if not element.children and element.tag in (*_CONNECTIVES, "atleast"):
        raise element.error(f"<{element.tag}> needs at least one input.")
    return element.children


def _part(element: Element, inputs: list[Hashable]) -> Hashable:
    if element.tag in _CONNECTIVES:
        return _CONNECTIVES[element.tag](*inputs)
    if element.tag == "atleast":
        least = element["min"]
        if not (least.isdecimal() and 1 <= int(least) <= len(inputs)):
            raise element.error(f"<atleast> has min={least!r}, but needs 1 to {len(inputs)}.")
        return at_least_gate(int(least), *inputs)
    if element.tag == "constant":
        if element["value"] not in ("true", "false", "1", "0"):
            raise element.error(f"<constant> is true or false, not {element['value']!r}.")
        return _ALWAYS if element["value"] in ("true", "1") else _NEVER
    if element.tag == "define-basic-event":
        return element["name"]
    # What remains passes its one input on. A house event without one is false.
    return inputs[0] if inputs else _NEVER
