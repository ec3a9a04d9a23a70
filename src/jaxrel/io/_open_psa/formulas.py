"""From gates and substitutions to a `Structure` over the names of basic events."""

from collections.abc import Callable, Hashable, Mapping

from jaxrel.blocks import Structure, and_gate, at_least_gate, flag, not_gate, or_gate, xor_gate
from jaxrel.io._open_psa.definitions import REFERENCES, Definitions, listing
from jaxrel.io._open_psa.files import Element, bottom_up

_CONNECTIVES: dict[str, Callable[..., Structure]] = {
    "and": and_gate,
    "or": or_gate,
    "xor": xor_gate,
    "not": not_gate,
    "nand": lambda *events: not_gate(and_gate(*events)),
    "nor": lambda *events: not_gate(or_gate(*events)),
    "imply": lambda cause, effect: or_gate(not_gate(cause), effect),
    # A chain of n − 1 equivalences is the parity, negated as often.
    "iff": lambda *events: xor_gate(*events) if len(events) % 2 else not_gate(xor_gate(*events)),
}
_COUNTING = ("atleast", "cardinality")
_FORMULAS = (*_CONNECTIVES, *_COUNTING, "constant", *REFERENCES)


def top_gate(definitions: Definitions, top: str | None, root: Element) -> Element:
    """The gate of that name, or else the one that no other uses."""
    gates = [x for x in definitions.names if x.tag == "define-gate"]
    if not gates:
        raise root.error("the model has no <define-gate>, so it holds no fault tree.")
    if top is not None:
        return definitions.chosen(top, "gate", "top")

    def gates_under(gate: Element) -> list[Element]:
        inner = (x for x in gate.descendants() if x.tag in ("gate", "event"))
        found = (definitions.events.find(x.get("name"), x.scope) for x in inner)
        return [x for x in found if x is not None and x.tag == "define-gate"]

    # A cycle could hide the top gate.
    used = {x for inputs in bottom_up(gates, gates_under, "gate").values() for x in inputs}
    tops = [definitions.checked(gate) for gate in gates if gate not in used]
    if len(tops) > 1:
        names = listing([definitions.names[gate] for gate in tops])
        raise root.error(f"there are several top gates: {names}. Choose one with top=...")
    return tops[0]


class Formulas:
    """`parts` has the structure or name that each element in use stands for."""

    def __init__(self, definitions: Definitions, house_events: Mapping[str, bool]) -> None:
        self._definitions = definitions
        self.parts: dict[Element, Hashable] = {}
        for name, value in house_events.items():
            if value not in (True, False):
                raise ValueError(
                    f"house_events gives {name!r} {value!r}: it must be True or False."
                )
        self._settings = {
            definitions.chosen(name, "house-event", "house_events"): bool(value)
            for name, value in house_events.items()
        }

    def structure(self, gate: Element) -> Structure:
        """The gate, under every substitution whose hypothesis shares an event with it."""
        parts, waiting = [self._translate(gate)], self._definitions.substitutions
        while bearing := dict.fromkeys(filter(self._bears, waiting)):
            parts += map(self._constraint, bearing)
            waiting = [x for x in waiting if x not in bearing]
        if len(parts) == 1 and isinstance(parts[0], Structure):
            return parts[0]
        return and_gate(*parts)

    def _bears(self, substitution: Element) -> bool:
        inner = (x for y in substitution.children if y.tag != "target" for x in y.descendants())
        find = self._definitions.events.find
        return any(find(x.get("name"), x.scope) in self.parts for x in inner)

    def _constraint(self, substitution: Element) -> Structure:
        """Hypothesis implies target."""
        sections = {child.tag: child for child in substitution.children}
        if "source" in sections:
            raise substitution.error(
                f"<define-substitution> {substitution.get('name')!r} has a <source>, which is not "
                "supported: it edits cut sets, and so has no exact probability."
            )
        if sorted(child.tag for child in substitution.children) != ["hypothesis", "target"]:
            raise substitution.error("<define-substitution> needs a <hypothesis> and a <target>.")
        return _CONNECTIVES["imply"](
            *(self._translate(sections[x]) for x in ("hypothesis", "target"))
        )

    def _translate(self, root: Element) -> Hashable:
        for element, inputs in bottom_up([root], self._inputs, "gate").items():
            if element not in self.parts:
                self.parts[element] = self._part(element, [self.parts[x] for x in inputs])
        return self.parts[root]

    def _inputs(self, element: Element) -> list[Element]:
        tag, children = element.tag, element.children
        if tag in REFERENCES:
            return [self._definitions.event(element)]
        if tag == "define-basic-event" or element in self._settings:
            return []
        allowed = ("constant",) if tag == "define-house-event" else _FORMULAS
        for child in children:
            if child.tag not in allowed:
                raise child.unsupported(allowed)
        if tag in ("define-gate", "not", "hypothesis", "target") or (
            children and allowed is not _FORMULAS
        ):
            element.only_child("formula")
        if tag == "imply" and len(children) != 2:
            raise element.error(f"<imply> needs two inputs, and has {len(children)}.")
        if not children and (tag in _CONNECTIVES or tag in _COUNTING):
            raise element.error(f"<{tag}> needs at least one input.")
        return children

    def _part(self, element: Element, inputs: list[Hashable]) -> Hashable:
        tag, count = element.tag, len(inputs)
        if tag in _CONNECTIVES:
            return _CONNECTIVES[tag](*inputs)
        if tag == "atleast":
            return at_least_gate(_count(element, "min", 1, count), *inputs)
        if tag == "cardinality":
            least = _count(element, "min", 0, count)
            most = _count(element, "max", least, count)
            enough = at_least_gate(least, *inputs) if least else flag(None, True)
            too_many = at_least_gate(most + 1, *inputs) if most < count else flag(None, False)
            return and_gate(enough, not_gate(too_many))
        if tag == "constant":
            return flag(None, element.truth())
        if tag == "define-basic-event":
            return self._definitions.names[element]
        if tag == "define-house-event":
            default = bool(inputs) and element.children[0].truth()
            return flag(self._definitions.names[element], self._settings.get(element, default))
        return inputs[0]


def _count(element: Element, attribute: str, least: int, most: int) -> int:
    text = element[attribute]
    if not (text.isdecimal() and least <= float(text) <= most):
        raise element.error(
            f"<{element.tag}> has {attribute}={text!r}, but needs {least} to {most}."
        )
    return int(text)
