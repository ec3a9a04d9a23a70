"""The definitions in an Open-PSA file, and the probabilities of its basic events."""

import math
from collections.abc import Collection

from jaxrel._checks import require_known
from jaxrel.io._open_psa_xml import Element

_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_EVENTS = ("define-gate", "define-basic-event", "define-house-event")
_NUMBERS = ("float", "int")
_TIME_UNITS = {"hours": "hours", "hours-1": "hours", "years": "years", "years-1": "years"}


def unsupported(element: Element, supported: Collection[str]) -> ValueError:
    listed = ", ".join(f"<{tag}>" for tag in supported)
    return element.error(f"<{element.tag}> is not supported. Here jaxrel reads {listed}.")


def only_child(definition: Element, what: str) -> Element:
    if len(definition.children) != 1:
        name = definition.attributes.get("name", definition.tag)
        raise definition.error(f"{name!r} needs one {what}, and has {len(definition.children)}.")
    return definition.children[0]


class Definitions:
    """`events` and `parameters` by name. Gates, basic events and house events share names."""

    def __init__(self, root: Element, mission_time: float | None) -> None:
        if root.tag != "opsa-mef":
            raise root.error(f"an Open-PSA model starts with <opsa-mef>, not <{root.tag}>.")
        self.events: dict[str, Element] = {}
        self.parameters: dict[str, Element] = {}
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
                raise unsupported(element, (*_CONTAINERS, *_EVENTS, "define-parameter"))

    def event(self, reference: Element) -> Element:
        kind = reference.attributes.get("type", reference.tag)
        definition = _defined(reference, self.events, kind)
        if kind != "event" and definition.tag != f"define-{kind}":
            raise reference.error(
                f"{reference['name']!r} is used as a {kind}, but defined by <{definition.tag}>."
            )
        return definition

    def probability(self, name: str) -> float:
        event = self.events[name]
        expression, _ = self._resolved(only_child(event, "probability"))
        if expression.tag == "exponential":
            if len(expression.children) != 2:
                raise expression.error("<exponential> takes a failure rate, then a time.")
            rate, time = (self._rate_or_time(child, name) for child in expression.children)
            return -math.expm1(-rate * time)
        if expression.tag not in _NUMBERS:
            raise unsupported(expression, (*_NUMBERS, "parameter", "exponential"))
        if not 0 <= (value := _number(expression)) <= 1:
            raise expression.error(
                f"the probability of {name!r} is {value:g}: it must lie between 0 and 1."
            )
        return value

    def _resolved(self, expression: Element) -> tuple[Element, str | None]:
        """The expression behind any chain of parameters, and the first unit stated for it."""
        names: dict[str, None] = {}
        unit = expression.attributes.get("unit")
        while expression.tag == "parameter":
            if expression["name"] in names:
                cycle = " -> ".join([*names, expression["name"]])
                raise expression.error(f"the parameters form a cycle: {cycle}.")
            names[expression["name"]] = None
            definition = _defined(expression, self.parameters, "parameter")
            expression = only_child(definition, "expression")
            unit = unit or definition.attributes.get("unit") or expression.attributes.get("unit")
        return expression, unit

    def _rate_or_time(self, argument: Element, name: str) -> float:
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
            raise unsupported(expression, (*_NUMBERS, "parameter", "system-mission-time"))
        if not 0 <= (value := _number(expression)) < math.inf:
            raise expression.error(
                f"a rate or time of {name!r} is {value:g}: it must be finite and at least 0."
            )
        return value


def _defined(reference: Element, table: dict[str, Element], kind: str) -> Element:
    require_known(reference["name"], table, kind, reference.place)
    return table[reference["name"]]


def _number(element: Element) -> float:
    text = element["value"]
    try:
        return float(text)
    except ValueError:
        raise element.error(f"{text!r} is not a number. Write it as in 0.001 or 1e-3.") from None
