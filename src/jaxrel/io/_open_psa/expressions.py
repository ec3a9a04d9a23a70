"""From the expressions of basic events and common-cause groups to a graph with named nodes."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

from jaxrel._precision import warn
from jaxrel.blocks import CommonCause, ExpressionGraph, arity_of, factor_names
from jaxrel.io._open_psa.definitions import Definitions
from jaxrel.io._open_psa.files import Element, bottom_up
from jaxrel.io._open_psa.units import Quantity, Unit, Units, stated

_MODELS = {"beta-factor": "beta", "mgl": "mgl", "alpha-factor": "alpha", "phi-factor": "phi"}
_DEFINITIONS = ("define-basic-event", "define-parameter", "distribution", "factor")
_LEAVES = ("float", "int", "bool", "pi", "parameter", "system-mission-time")
_OF_ANY_NUMBER = ("add", "sub", "mul", "div", "min", "max", "mean", "and", "or")
_OF_ONE_UNIT = ("neg", "abs", "ceil", "floor", "mod", "uniform-deviate", "normal-deviate")
_COMPARISONS = ("eq", "df", "lt", "gt", "leq", "geq")
# The names of the arguments of the failure laws.
_LAWS = {
    ("exponential", 2): "rate time",
    ("GLM", 4): "demand_failure rate repair_rate time",
    ("Weibull", 4): "scale shape shift time",
    ("periodic-test", 4): "rate interval first_test time",
    ("periodic-test", 5): "rate repair_rate interval first_test time",
    ("periodic-test", 11): (
        "rate test_rate repair_rate interval first_test test_failure duration available coverage "
        "bad_restart time"
    ),
}
_POWERS = dict.fromkeys(["rate", "repair_rate", "test_rate"], -1)
_POWERS |= dict.fromkeys(["time", "scale", "shift", "interval", "first_test", "duration"], 1)


class Expressions:
    """The `graph` behind some basic events. Those in a group give way to the group's events.

    `events` has the node of each. `deviates` and `units` are by the name of a node. `used` has
    every element that went into them.
    """

    def __init__(
        self,
        definitions: Definitions,
        events: Sequence[Element],
        mission_time: float | None,
        histograms: str | None,
    ) -> None:
        self._definitions, self._histograms = definitions, histograms
        self.graph = ExpressionGraph()
        self.deviates: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self._owners = {x: definitions.names[x] for x in events if x not in definitions.group_of}
        alone = list(self._owners)
        groups = dict.fromkeys(definitions.group_of[x] for x in events if x not in self._owners)
        sections = {group: self._sections(group) for group in groups}
        self.used = bottom_up(
            [*alone, *itertools.chain(*sections.values())], self._inputs, "parameter"
        )

        self._stated = self._stated_units()
        bases = self._bases()
        self._units = Units(self.graph, "years" in bases and len(bases) > 1)
        self._parameter_names = {
            definitions.names[x] for x in self.used if x.tag == "define-parameter"
        }
        self._taken = self._parameter_names | {definitions.names[x] for x in alone}
        self._mission_time = self._mission(mission_time, bases)
        self._made: dict[Element, Quantity] = {}
        for element, inputs in self.used.items():
            self._made[element] = self._quantity(element, [self._made[x] for x in inputs])
        self.events = {definitions.names[x]: self._made[x].node for x in alone}
        self.groups = self._groups(sections)

    def _inputs(self, element: Element) -> list[Element]:
        tag, children = element.tag, element.children
        if tag == "parameter":
            definition = self._definitions.parameter(element)
            self._owners[definition] = self._definitions.names[definition]
            return [definition]
        if tag in _DEFINITIONS and (children or tag != "define-basic-event"):
            element.only_child("probability" if tag == "define-basic-event" else "expression")
        elif tag == "switch":
            children = [*_pairs(element, children[:-1], "case"), *children[-1:]]
        elif tag == "histogram":
            children = [*children[:1], *_pairs(element, children[1:], "bin")]
        for child in children:
            _check(child)
            self._owners[child] = self._owners[element]
        return children

    def _stated_units(self) -> dict[Element | None, Unit]:
        """The one unit of each parameter, and under None that of the mission time."""
        first: dict[Element | None, tuple[Unit, Element]] = {}
        for element, inputs in self.used.items():
            if (unit := stated(element)) is None:
                continue
            keys = {"define-parameter": element, "system-mission-time": None}
            if element.tag in (*keys, "parameter"):
                key = inputs[0] if element.tag == "parameter" else keys[element.tag]
                known, source = first.setdefault(key, (unit, element))
                if unit != known:
                    what = "the mission time" if key is None else repr(key["name"])
                    raise element.error(
                        f"the units clash: {what} has the unit {str(unit)!r} here, and "
                        f"{str(known)!r} elsewhere ({source.place})."
                    )
        return {key: unit for key, (unit, _) in first.items()}

    def _bases(self) -> set[str]:
        """The units of time that are computed with. A frequency that stands alone has no say."""
        operands: set[Element] = set()
        for element, inputs in reversed(self.used.items()):
            if element in operands or element.tag not in (*_DEFINITIONS, "parameter"):
                operands.update(inputs)
        return {unit.base for x in operands if (unit := stated(x)) and unit.power}

    def _mission(self, value: float | None, bases: set[str]) -> Quantity | None:
        element = next((x for x in self.used if x.tag == "system-mission-time"), None)
        if element is None:
            return None
        if value is None:
            raise element.error(
                f"{self._owners[element]!r} depends on the mission time, which a model does not "
                "hold. Give it as mission_time=..."
            )
        unit = self._stated.get(None)
        if unit is None and "years" in bases and len(bases) > 1:
            unit = Unit("hours", 1)
        elif unit is None and "years" in bases:
            others = map(stated, self._definitions.parameters.by_name.values())
            if any(x and x.base in ("hours", "fit") for x in others):
                warn(
                    "mission_time is taken in years, the only unit that this gate uses, though the "
                    'model also has hours. Say which, as in <system-mission-time unit="hours"/>.'
                )
        name = "system-mission-time" if "mission_time" in self._taken else "mission_time"
        number = Quantity(self.graph.number(float(value), element.place), unit)
        return self._named(self._new_name(name), number)

    def _new_name(self, stem: str) -> str:
        numbered = (f"{stem}_{number}" for number in itertools.count(2))
        name = next(x for x in itertools.chain([stem], numbered) if x not in self._taken)
        self._taken.add(name)
        return name

    def _named(self, name: str, x: Quantity) -> Quantity:
        if x.unit is not None and x.unit.factor is None:
            self.units[name] = str(x.unit)
        if self._is_deviate(x):
            self.deviates[name] = x.node
        return x._replace(node=self.graph.named(name, x.node), has_names=True)

    def _is_deviate(self, x: Quantity) -> bool:
        name = self.graph.operations[x.node]
        return name.endswith("-deviate") or name.startswith("histogram")

    def _quantity(self, element: Element, inputs: list[Quantity]) -> Quantity:
        tag = element.tag
        if tag in _DEFINITIONS:
            return self._definition(element, inputs)
        if tag == "parameter":
            return inputs[0]
        if tag == "system-mission-time":
            assert self._mission_time is not None
            return self._mission_time
        if tag in _LEAVES:
            value = _number(element)
            return Quantity(self.graph.number(value, element.place), stated(element), value)
        return self._units.declared(self._operation(element, inputs), stated(element), element)

    def _definition(self, element: Element, inputs: list[Quantity]) -> Quantity:
        name = self._owners[element]
        x = inputs[0] if inputs else Quantity(self.graph.number(math.nan, element.place))
        unit = self._stated.get(element)
        if (
            self._is_deviate(x)
            and x.unit
            and (x.unit.factor is not None or unit not in (None, x.unit))
        ):
            # The distribution must be named in its own unit, before any conversion.
            x = self._named(self._new_name(f"{name}.deviate"), x)
        if element.tag == "define-parameter":
            return self._named(name, self._units.declared(x, unit, element))
        if element.tag != "define-basic-event":
            name = self._new_name(name)
        elif name in self._parameter_names:
            name = self._new_name(f"{name}.probability")
        return self._named(name, self._units.probability(x, element))

    def _operation(self, element: Element, inputs: list[Quantity]) -> Quantity:
        tag, units, owner = element.tag, self._units, self._owners[element]
        if roles := _LAWS.get((tag, len(inputs)), "").split():
            powers = [x.unit.power if x.unit and x.unit.factor is None else 0 for x in inputs]
            if tag == "exponential" and powers[0] > powers[1]:
                inputs = inputs[::-1]  # the time comes first, which gives the same product
            inputs = [
                x
                if x.has_names and not self._is_deviate(x)
                else self._named(self._new_name(f"{owner}.{role}"), x)
                for x, role in zip(inputs, roles, strict=True)
            ]
            return self._apply(
                tag, units.law(inputs, [_POWERS.get(x, 0) for x in roles], element), element
            )
        inputs = [
            self._named(self._new_name(f"{owner}.deviate"), x) if self._is_deviate(x) else x
            for x in inputs
        ]
        if tag in _OF_ANY_NUMBER:
            return self._reduction(element, inputs)
        if tag in ("ite", "switch"):
            *values, result = units.alike([*inputs[1::2], inputs[-1]], element)
            for condition, value in reversed(list(zip(inputs[:-1:2], values, strict=True))):
                result = self._apply("ite", [condition, value, result], element, result.unit)
            return result
        if tag == "histogram":
            return self._histogram(element, inputs)
        if tag in _OF_ONE_UNIT or tag in _COMPARISONS:
            inputs = units.alike(inputs, element)
            return self._apply(
                tag, inputs, element, inputs[0].unit if tag in _OF_ONE_UNIT else None
            )
        scale = {("lognormal-deviate", 3): 0, ("gamma-deviate", 2): 1}.get((tag, len(inputs)))
        inputs = [x if i == scale else units.plain(x, element) for i, x in enumerate(inputs)]
        return self._apply(tag, inputs, element, None if scale is None else inputs[scale].unit)

    def _apply(
        self, name: str, inputs: Sequence[Quantity], element: Element, unit: Unit | None = None
    ) -> Quantity:
        node = self.graph.apply(name, [x.node for x in inputs], element.place)
        return Quantity(node, unit, has_names=any(x.has_names for x in inputs))

    def _reduction(self, element: Element, inputs: list[Quantity]) -> Quantity:
        """An operation of any number of arguments, as a shallow tree of binary ones."""
        tag, unit, value = element.tag, None, math.nan
        if tag in ("mul", "div"):
            signs = [1] + [1 if tag == "mul" else -1] * (len(inputs) - 1)
            inputs, unit, value = self._units.product(inputs, signs, element)
        elif tag in ("and", "or"):
            inputs = inputs * 2 if len(inputs) == 1 else inputs
        else:
            inputs = self._units.alike(inputs, element)
            unit = inputs[0].unit

        def joined(name: str, parts: Sequence[Quantity]) -> Quantity:
            half = len(parts) // 2
            sides = (joined(name, side) for side in (parts[:half], parts[half:]))
            return self._apply(name, list(sides), element) if half else parts[0]

        first, *rest = inputs
        if (
            tag == "sub"
            and len(rest) == 1
            and self.graph.numbers[first.node] == 1
            and self.graph.operations[rest[0].node] == "exp"
        ):
            # The exponential law, written out, would lose the digits of a small probability.
            (exponent,) = self.graph.arguments[rest[0].node]
            result = self._apply("one-minus-exp", [rest[0]._replace(node=exponent)], element)
        elif tag in ("sub", "div") and rest:
            result = self._apply(
                tag, [first, joined("add" if tag == "sub" else "mul", rest)], element
            )
        elif tag == "mean":
            count = Quantity(self.graph.number(float(len(inputs)), element.place))
            result = self._apply("div", [joined("add", inputs), count], element)
        else:
            result = joined(tag, inputs)
        return result._replace(unit=unit, value=value)

    def _histogram(self, element: Element, inputs: list[Quantity]) -> Quantity:
        """The second number of a bin is a value in the format's text, and a weight to SCRAM."""
        top, heights = inputs[-2].value, [x.value for x in inputs[2::2]]
        like_weights = math.isclose(sum(heights), 1, rel_tol=1e-3) or max(heights) >= 1
        is_clear = top < 1 if like_weights else top >= 1
        kind = self._histograms or (("weights" if like_weights else "values") if is_clear else None)
        if kind is None:
            raise element.error(
                "the second number of each <bin> in this <histogram> could be a value, as the "
                'format has it, or a weight, as SCRAM has. Give histograms="values" or "weights".'
            )
        places = [0, *range(1, len(inputs), 2)] if kind == "weights" else range(2, len(inputs), 2)
        alike = self._units.alike([inputs[i] for i in places], element)
        converted = dict(zip(places, alike, strict=True))
        inputs = [converted.get(i, x) for i, x in enumerate(inputs)]
        return self._apply(f"histogram of {kind}", inputs, element, alike[0].unit)

    def _sections(self, group: Element) -> list[Element]:
        """The <distribution> of a group, then each <factor> by level."""
        name, model = self._definitions.names[group] or group["name"], _model(group)
        parts = [x for y in group.children for x in (y.children if y.tag == "factors" else [y])]
        for part in parts:
            if part.tag not in ("members", "distribution", "factor"):
                raise part.unsupported(("members", "distribution", "factors", "factor"))
        totals, factors = ([x for x in parts if x.tag == tag] for tag in ("distribution", "factor"))
        if len(totals) != 1 or not factors:
            raise group.error(f"the group {name!r} needs one <distribution>, and its <factor>.")
        first = 2 if model == "mgl" else 1
        levels = [x.get("level") or str(level) for level, x in enumerate(factors, first)]
        wanted = [str(level) for level in range(first, first + len(factors))]
        if model == "beta" and len(factors) > 1:
            raise group.error(f"the group {name!r} needs one beta factor, and has {len(factors)}.")
        if model != "beta":
            if sorted(levels) != sorted(wanted):
                raise group.error(
                    f"the factors of {name!r} have the levels {', '.join(levels)}, but need "
                    f"{', '.join(wanted)}."
                )
            factors = [factors[levels.index(level)] for level in wanted]
        for member in self._definitions.members[group]:
            if self._definitions.checked(member).children and _text(member) != _text(totals[0]):
                raise member.error(
                    f"{member['name']!r} has a probability here, and another from its "
                    f"common-cause group ({group.place}). Remove this one."
                )
        roles = ["probability", *factor_names(model, len(factors))]
        self._owners |= {
            x: f"{name}.{role}" for x, role in zip(totals + factors, roles, strict=True)
        }
        return totals + factors

    def _groups(self, sections: dict[Element, list[Element]]) -> list[CommonCause]:
        if not sections:
            return []
        # A copy, because a graph that has been evaluated takes no more nodes.
        values = dataclasses.replace(self.graph).evaluate({}, range(len(self.graph.numbers)))
        groups = []
        for group, parts in sections.items():
            model, nodes = _model(group), [self._made[x].node for x in parts]
            members = [
                self._definitions.names.get(x) or x["name"]
                for x in self._definitions.members[group]
            ]
            try:
                groups.append(CommonCause(members, **{model: [values[x] for x in nodes[1:]]}))
            except ValueError as error:
                raise group.error(f"in the group {group['name']!r}: {error}") from None
            events = groups[-1].events
            shares = {
                size: self.graph.apply(f"share {model} {len(members)} {size}", nodes, group.place)
                for size in {len(subset) for subset in events.values()}
            }
            for name, subset in events.items():
                self.events[name] = self.graph.named(self._new_name(name), shares[len(subset)])
        return groups


def _check(element: Element) -> None:
    tag, count = element.tag, len(element.children)
    if tag in (*_OF_ANY_NUMBER, "switch", "histogram"):
        least = 2 if tag == "histogram" else 1
        if count < least:
            raise element.error(f"<{tag}> needs at least {least} argument{'s' * (least > 1)}.")
        return
    counts = [0] if tag in _LEAVES else arity_of(tag)
    if not counts:
        raise element.error(f"<{tag}> is not supported in an expression.")
    if count not in counts:
        raise element.error(
            f"<{tag}> takes {' or '.join(map(str, counts))} arguments, not {count}."
        )


def _pairs(parent: Element, elements: Sequence[Element], tag: str) -> list[Element]:
    for element in elements:
        if element.tag != tag or len(element.children) != 2:
            raise element.error(f"<{parent.tag}> needs a <{tag}> of two expressions here.")
    return [x for element in elements for x in element.children]


def _number(element: Element) -> float:
    if element.tag in ("pi", "bool"):
        return math.pi if element.tag == "pi" else float(element.truth())
    text = element["value"]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise element.error(f"{text!r} is not a number. Write it as in 0.001 or 1e-3.")
    return value


def _model(group: Element) -> str:
    if (model := group["model"].lower()) not in _MODELS:
        raise group.error(
            f"<define-CCF-group> has model={group['model']!r}, which is not supported. jaxrel "
            "reads beta-factor, MGL, alpha-factor and phi-factor."
        )
    return _MODELS[model]


def _text(definition: Element) -> list[tuple[object, ...]]:
    """What two definitions have in common if they hold the same expression."""
    return [
        (_number(x),) if x.tag in ("float", "int") else (x.tag, x.attributes, len(x.children))
        for x in list(definition.descendants())[1:]
    ]
