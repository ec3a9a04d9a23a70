"""Units of time in expressions: converted where two meet, and refused where they clash.

A number without a unit takes that of those it meets. In a model that uses both hours and years,
that is ambiguous beside years, and refused.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.blocks import ExpressionGraph
from jaxrel.io._open_psa.files import Element

# A fit is a failure in 10⁹ hours.
_HOURS_IN = {"hours": 1.0, "years": 8760.0, "fit": 1e9}
_POWERS = {"hours": 1, "years": 1, "hours-1": -1, "years-1": -1, "fit": -1}
_YEAR_TOLERANCE = 0.005  # a year is also written as 8766 or 8784 hours


class Unit(NamedTuple):
    """A `base` to a `power`. Any base that is no unit of time has the power 0.

    `factor` is the product of the numbers without a unit that have multiplied it, if any have: NaN
    if it is not known. They may have units of their own, so the power is then in doubt.
    """

    base: str
    power: int
    factor: float | None = None

    def __str__(self) -> str:
        is_plain = self.power in (0, 1) or (self.base, self.power) == ("fit", -1)
        return self.base if is_plain else f"{self.base}{self.power}"


class Quantity(NamedTuple):
    """A node, its unit, its value if that is plain to see, and whether it has named nodes in it."""

    node: int
    unit: Unit | None = None
    value: float = math.nan
    has_names: bool = False


def stated(element: Element) -> Unit | None:
    text = element.get("unit").lower() if "unit" in element.attributes else ""
    if text in ("", "float", "int", "bool"):
        return None
    return Unit(text.removesuffix("-1"), _POWERS[text]) if text in _POWERS else Unit(text, 0)


class Units:
    """The rules by which operations treat their arguments. Each returns those converted."""

    def __init__(self, graph: ExpressionGraph, is_mixed: bool) -> None:
        self._graph, self._is_mixed = graph, is_mixed

    def declared(self, x: Quantity, unit: Unit | None, element: Element) -> Quantity:
        """`x` in the unit that an element states for it."""
        if unit is None:
            return x
        if x.unit is not None and x.unit[:2] != unit[:2]:
            x = self._as_power(x, unit.power, unit.base, element, f"its unit {str(unit)!r}")
        return x._replace(unit=unit)

    def plain(self, x: Quantity, element: Element) -> Quantity:
        """For an operation through which a unit cannot be followed, such as exp."""
        base = self._base([x], element)
        if base == "years" and self._is_mixed:
            raise self._ambiguous(x, element)
        return (self._converted(x, "hours") if base == "fit" else x)._replace(unit=None)

    def probability(self, x: Quantity, element: Element) -> Quantity:
        """The frequency of an initiating event is often written as a basic event, and is kept."""
        if x.unit is not None and x.unit.factor is not None:
            return self.plain(x, element)
        if x.unit is not None and x.unit.base == "fit":
            raise element.error("the units clash: a probability cannot have the unit 'fit'.")
        return x

    def alike(self, parts: Sequence[Quantity], element: Element) -> list[Quantity]:
        """For a sum or a comparison, whose arguments have one unit."""
        base = self._base(parts, element)
        units = [x.unit for x in parts if x.unit is not None]
        if not units:
            return list(parts)
        unit = next((x for x in units if x.factor is None), units[0])._replace(base=base)
        self._require_clear(parts, element, is_fit_clear=False)
        converted = (self._as_power(x, unit.power, base, element, repr(str(unit))) for x in parts)
        return [x._replace(unit=unit) for x in converted]

    def law(
        self, parts: Sequence[Quantity], powers: Sequence[int], element: Element
    ) -> list[Quantity]:
        """For a failure law, whose arguments are rates (−1), times (1) and pure numbers (0)."""
        timed = [x for x, power in zip(parts, powers, strict=True) if power]
        base = self._base(timed, element).replace("fit", "hours")
        self._require_clear(timed, element, is_fit_clear=True)
        wanted = {-1: "a rate", 0: "a pure number", 1: "a time"}
        return [
            self._as_power(x, power, base, element, wanted[power])
            for x, power in zip(parts, powers, strict=True)
        ]

    def product(
        self, parts: Sequence[Quantity], signs: Sequence[int], element: Element
    ) -> tuple[list[Quantity], Unit | None, float]:
        """For a product of `parts` to the powers `signs`. It also gives the unit and the value."""
        base = self._base(parts, element)
        power, factors = 0, []
        for x, sign in zip(parts, signs, strict=True):
            factor = x.unit.factor if x.unit and x.unit.power else x.value
            power += sign * x.unit.power if x.unit else 0
            if factor is not None:
                factors.append(factor if sign > 0 else 1 / factor if factor else math.nan)
        parts, total = [self._converted(x, base) for x in parts], math.prod(factors)
        if not power:
            return parts, None, math.nan if any(x.unit for x in parts) else total
        # A file may convert by hand, as in rate / 8760. That must not be done twice.
        other = "years" if base == "hours" else "hours"
        if math.isclose(total, _ratio(base, other, power), rel_tol=_YEAR_TOLERANCE):
            base, total = other, 1.0
        return parts, Unit(base, power, total if factors else None), math.nan

    def _base(self, parts: Sequence[Quantity], element: Element) -> str:
        """The base that they share, or else hours."""
        bases = {x.unit.base for x in parts if x.unit is not None} - {"demands"}
        if unknown := sorted(bases - _HOURS_IN.keys()):
            raise element.error(
                f"<{element.tag}> is given the unit {unknown[0]!r}, which is not supported. "
                f"jaxrel reads {', '.join(_POWERS)} and demands."
            )
        return bases.pop() if len(bases) == 1 else "hours"

    def _require_clear(
        self, parts: Sequence[Quantity], element: Element, is_fit_clear: bool
    ) -> None:
        if any(x.unit is None and x.value != 0 for x in parts):
            for x in parts:
                base = x.unit and x.unit.base
                if (base == "years" and self._is_mixed) or (base == "fit" and not is_fit_clear):
                    raise self._ambiguous(x, element)

    def _ambiguous(self, x: Quantity, element: Element) -> ValueError:
        return element.error(
            f"<{element.tag}> joins a value in {str(x.unit)!r} to one without a unit, which could "
            "also be in hours. Make each a parameter that states its unit."
        )

    def _as_power(
        self, x: Quantity, power: int, base: str, element: Element, wanted: str
    ) -> Quantity:
        if x.unit is None or (x.unit.power == power and (not power or base in _HOURS_IN)):
            return self._converted(x, base)
        if x.unit.factor is None:
            raise element.error(
                f"the units clash: <{element.tag}> has {str(x.unit)!r} for {wanted}."
            )
        if not power or (x.unit.base, base) == ("fit", "hours"):
            return self.plain(x, element)
        if x.unit.base != base or (base == "years" and self._is_mixed):
            raise self._ambiguous(x, element)
        return x

    def _converted(self, x: Quantity, base: str) -> Quantity:
        if x.unit is None or not x.unit.power or x.unit.base == base:
            return x
        place = self._graph.places[x.node]
        ratio = self._graph.number(_ratio(x.unit.base, base, x.unit.power), place)
        node = self._graph.apply("mul", [x.node, ratio], place)
        return Quantity(node, x.unit._replace(base=base), has_names=x.has_names)


def _ratio(base: str, other: str, power: int) -> float:
    """What converts a value from one base to the other, or ∞ if no float can."""
    return (_HOURS_IN[base] / _HOURS_IN[other]) ** power if abs(power) < 30 else math.inf
