"""`read_open_psa`: fault trees in the Open-PSA Model Exchange Format (MEF).

The XML becomes a tree of elements that know their lines, and no entity is expanded. Their
definitions are indexed by name, and the gates are translated from the leaves up.
"""

import codecs
import gzip
import math
import os
import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from jaxrel._checks import require_known
from jaxrel.blocks import Structure, and_gate, at_least_gate, not_gate, or_gate, xor_gate
from jaxrel.io._text import BYTE_ORDER_MARKS, one_source

_DOCUMENTATION = ("label", "attributes")
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_EVENTS = ("define-gate", "define-basic-event", "define-house-event")
_NUMBERS = ("float", "int")
_TIME_UNITS = {"hours": "hours", "hours-1": "hours", "years": "years", "years-1": "years"}
_REFERENCES = ("gate", "basic-event", "house-event", "event")
_NEVER, _ALWAYS = Structure("at_least", (), 0), Structure("at_least", (), 1)
_CONNECTIVES: dict[str, Callable[..., Structure]] = {
    "and": and_gate,
    "or": or_gate,
    "xor": xor_gate,
    "not": not_gate,
    "nand": lambda *events: not_gate(and_gate(*events)),
    "nor": lambda *events: not_gate(or_gate(*events)),
}
_FORMULAS = (*_CONNECTIVES, "atleast", "constant", *_REFERENCES)
_ENCODING_BY_START = BYTE_ORDER_MARKS | {codecs.BOM_UTF8: "utf-8-sig"}
_ENCODING_BY_START |= {b"<\0": "utf-16-le", b"\0<": "utf-16-be"}
_MAX_BYTES = 2**28


def read_open_psa(
    path: str | os.PathLike[str] | None = None,
    *,
    source: str | os.PathLike[str] | None = None,
    top: str | None = None,
    mission_time: float | None = None,
) -> tuple[Structure, dict[str, float]]:
    """Read a fault tree in the Open-PSA Model Exchange Format.

    Whatever is not supported is refused by name and line, never skipped.

    Args:
        path: The path of an XML file, which is gzipped if its name ends in ".gz".
        source: Another name for `path`, which every reader takes.
        top: The gate to analyse. By default, the one gate that no other uses.
        mission_time: The value of <system-mission-time/>, in the time unit of the rates.

    Returns:
        The structure, and the probability of each of its basic events by name. That of an
        <exponential> event is 1 − exp(−rate · time). The top event has the probability
        `structure.unreliability(probabilities)`.

    Raises:
        ValueError: If the model is faulty or not supported, or needs `top` or `mission_time`.
        TypeError: Unless exactly one of `path` and `source` is given.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from pathlib import Path
        >>> from jaxrel.io import read_open_psa
        >>> _ = Path("tree.xml").write_text('''<opsa-mef><define-fault-tree name="cooling">
        ...   <define-gate name="top"><or><event name="pump"/><event name="valve"/></or>
        ...   </define-gate>
        ...   <define-basic-event name="pump"><float value="0.1"/></define-basic-event>
        ...   <define-basic-event name="valve"><float value="0.2"/></define-basic-event>
        ... </define-fault-tree></opsa-mef>''')
        >>> tree, probabilities = read_open_psa("tree.xml")
        >>> probabilities
        {'pump': 0.1, 'valve': 0.2}
        >>> print(f"{tree.unreliability(probabilities):.2f}")
        0.28

    References:
        The Open-PSA Model Exchange Format. https://open-psa.github.io/mef/
    """
    if mission_time is not None and not 0 <= mission_time < math.inf:
        raise ValueError(f"mission_time is {mission_time}: it must be finite and at least 0.")
    root = _read_xml(Path(one_source("read_open_psa", source, path, "path")))
    definitions = _Definitions(root, mission_time)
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


@dataclass(eq=False, repr=False)
class _Element:
    """`children` leave out labels and attribute lists, which are only documentation."""

    tag: str
    attributes: dict[str, str]
    place: str
    children: list["_Element"] = field(default_factory=list)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.place}: {message}")

    def __getitem__(self, attribute: str) -> str:
        if not self.attributes.get(attribute, "").strip():
            raise self.error(f"<{self.tag}> needs a {attribute} attribute.")
        return self.attributes[attribute].strip()


def _read_xml(path: Path) -> _Element:
    text = _text(path)
    blank_lines = text[: len(text) - len(text.lstrip())].count("\n")
    parser = expat.ParserCreate("utf-8", " ")
    open_elements = [_Element("", {}, path.name)]

    def place(line: int) -> str:
        return f"{path.name}, line {line + blank_lines}"

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = _Element(tag.split()[-1], attributes, place(parser.CurrentLineNumber))
        if element.tag not in _DOCUMENTATION:
            open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        raise ValueError(
            f"{place(parser.CurrentLineNumber)}: the XML entity {name!r} is refused, because "
            "expanding entities can exhaust memory or read other files. Write its text in place."
        )

    def check_doctype(_name: str, system_id: str | None, *_: object) -> None:
        # Beside an external DTD, expat silently drops an unknown entity from an attribute.
        if system_id and (entity := re.search(r"&(?!(?:amp|lt|gt|quot|apos);)([\w.:-]+);", text)):
            refuse_entity(entity[1])

    parser.StartDoctypeDeclHandler = check_doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise ValueError(f"{place(error.lineno)}: this is not valid XML: {reason}.") from None
    return open_elements[0].children[0] if open_elements[0].children else open_elements[0]


def _text(path: Path) -> str:
    """Decoded by its byte-order mark, else as it declares, else as UTF-8."""
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path.name} holds more than the limit of {_MAX_BYTES >> 20} MiB.")
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    encoding = declared[1].decode() if declared else "utf-8"
    if encoding.lower().startswith(("utf-16", "utf-32")):
        # The declaration was legible as single bytes, so the file has been saved anew since.
        encoding = "utf-8"
    encoding = next((e for s, e in _ENCODING_BY_START.items() if data.startswith(s)), encoding)
    try:
        return data.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(
            f"{path.name} cannot be read as {encoding} ({error}). Save it as UTF-8, or name its "
            'encoding in its first line, as in <?xml version="1.0" encoding="windows-1252"?>.'
        ) from None


def _unsupported(element: _Element, supported: Collection[str]) -> ValueError:
    listed = ", ".join(f"<{tag}>" for tag in supported)
    return element.error(f"<{element.tag}> is not supported. Here jaxrel reads {listed}.")


def _only_child(definition: _Element, what: str) -> _Element:
    if len(definition.children) != 1:
        name = definition.attributes.get("name", definition.tag)
        raise definition.error(f"{name!r} needs one {what}, and has {len(definition.children)}.")
    return definition.children[0]


class _Definitions:
    """`events` and `parameters` by name. Gates, basic events and house events share names."""

    def __init__(self, root: _Element, mission_time: float | None) -> None:
        if root.tag != "opsa-mef":
            raise root.error(f"an Open-PSA model starts with <opsa-mef>, not <{root.tag}>.")
        self.events: dict[str, _Element] = {}
        self.parameters: dict[str, _Element] = {}
        self._mission_time = mission_time
        self._time_unit: str | None = None
        pending = root.children[::-1]
        while pending:
            element = pending.pop()
            if element.attributes.get("role", "public") != "public":
                raise element.error(
                    f"<{element.tag}> has role={element['role']!r}, which is not supported. "
                    "Give everything a name of its own, and remove the role."
                )
            if element.tag in _CONTAINERS:
                pending += element.children[::-1]
            elif element.tag in (*_EVENTS, "define-parameter"):
                table = self.events if element.tag in _EVENTS else self.parameters
                if (first := table.setdefault(element["name"], element)) is not element:
                    raise element.error(f"{element['name']!r} is already defined ({first.place}).")
            else:
                raise _unsupported(element, (*_CONTAINERS, *_EVENTS, "define-parameter"))

    def event(self, reference: _Element) -> _Element:
        kind = reference.attributes.get("type", reference.tag)
        definition = _defined(reference, self.events, kind)
        if kind != "event" and definition.tag != f"define-{kind}":
            raise reference.error(
                f"{reference['name']!r} is used as a {kind}, but defined by <{definition.tag}>."
            )
        return definition

    def probability(self, name: str) -> float:
        event = self.events[name]
        expression, _ = self._resolved(_only_child(event, "probability"))
        if expression.tag == "exponential":
            if len(expression.children) != 2:
                raise expression.error("<exponential> takes a failure rate, then a time.")
            rate, time = (self._rate_or_time(child, name) for child in expression.children)
            return -math.expm1(-rate * time)
        if expression.tag not in _NUMBERS:
            raise _unsupported(expression, (*_NUMBERS, "parameter", "exponential"))
        if not 0 <= (value := _number(expression)) <= 1:
            raise expression.error(
                f"the probability of {name!r} is {value:g}: it must lie between 0 and 1."
            )
        return value

    def _resolved(self, expression: _Element) -> tuple[_Element, str | None]:
        """The expression behind any chain of parameters, and the first unit stated for it."""
        names: dict[str, None] = {}
        unit = expression.attributes.get("unit")
        while expression.tag == "parameter":
            if expression["name"] in names:
                cycle = " -> ".join([*names, expression["name"]])
                raise expression.error(f"the parameters form a cycle: {cycle}.")
            names[expression["name"]] = None
            definition = _defined(expression, self.parameters, "parameter")
            expression = _only_child(definition, "expression")
            unit = unit or definition.attributes.get("unit") or expression.attributes.get("unit")
        return expression, unit

    def _rate_or_time(self, argument: _Element, name: str) -> float:
        expression, unit = self._resolved(argument)
        if unit in _TIME_UNITS:
            self._time_unit = self._time_unit or _TIME_UNITS[unit]
        if unit not in (None, "float", "int") and _TIME_UNITS.get(unit, "") != self._time_unit:
            raise argument.error(
                f"{name!r} uses the unit {unit!r}, and units are not converted. "
                f"Give every rate and time in {self._time_unit or 'hours'}."
            )
        if expression.tag == "system-mission-time":
            if self._mission_time is None:
                raise expression.error(
                    f"{name!r} depends on the mission time, which a model does not hold. "
                    "Give it as read_open_psa(path, mission_time=...)."
                )
            return self._mission_time
        if expression.tag not in _NUMBERS:
            raise _unsupported(expression, (*_NUMBERS, "parameter", "system-mission-time"))
        if not 0 <= (value := _number(expression)) < math.inf:
            raise expression.error(
                f"a rate or time of {name!r} is {value:g}: it must be finite and at least 0."
            )
        return value


def _defined(reference: _Element, table: dict[str, _Element], kind: str) -> _Element:
    require_known(reference["name"], table, kind, reference.place)
    return table[reference["name"]]


def _number(element: _Element) -> float:
    text = element["value"]
    try:
        return float(text)
    except ValueError:
        raise element.error(f"{text!r} is not a number. Write it as in 0.001 or 1e-3.") from None


def _translate(
    definitions: _Definitions, gates: list[_Element]
) -> tuple[dict[_Element, Hashable], set[_Element]]:
    """The part that each element stands for, and the elements that another uses. No recursion."""
    parts: dict[_Element, Hashable] = {}
    used: set[_Element] = set()
    path: dict[_Element, list[_Element]] = {}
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


def _inputs(definitions: _Definitions, element: _Element) -> list[_Element]:
    if element.tag in _REFERENCES:
        return [definitions.event(element)]
    if element.tag == "define-basic-event":
        return []
    allowed = ("constant",) if element.tag == "define-house-event" else _FORMULAS
    for child in element.children:
        if child.tag not in allowed:
            raise _unsupported(child, allowed)
    if element.tag in ("define-gate", "not") or (element.children and allowed is not _FORMULAS):
        _only_child(element, "formula")
    if not element.children and element.tag in (*_CONNECTIVES, "atleast"):
        raise element.error(f"<{element.tag}> needs at least one input.")
    return element.children


def _part(element: _Element, inputs: list[Hashable]) -> Hashable:
    if element.tag == "not" and (inputs[0] is _NEVER or inputs[0] is _ALWAYS):
        # A house event leaves a tree monotone, which a "not" gate would hide.
        return _ALWAYS if inputs[0] is _NEVER else _NEVER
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
