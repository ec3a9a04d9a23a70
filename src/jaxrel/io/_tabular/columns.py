"""What a column holds, as far as its name or its first cells tell."""

import re
from collections.abc import Callable
from enum import Enum

import numpy as np

from jaxrel.io._tabular.dates import is_date, time_of_day
from jaxrel.io._tabular.layout import UNIT, is_value
from jaxrel.io._tabular.numbers import is_number
from jaxrel.io._tabular.table import Column, Table, squash

_FAILURE = "(?:failure|fault|defect|error|bug|panne|defaillance|ausfall|fehler)"
_FAILURES = f"(?:{_FAILURE}s|ausfalle|fehler)"
_COUNT = "(?:number|num|no|nb|n|count|nombre|anzahl)(?:of|de)?"
_FOUND = "(?:found|detected|observed|reported)?"
_CUMULATIVE = "(?:cumulative|cumulated|accumulated|cumul|cum|cumulee?s?|kumulierte?)"
_TIME = "(?:(?:test|testing|execution|exec|cpu|operating|running)?(?:times?|hours|days)|temps|zeit)"
_COUNTS = (
    f"(?:(?:{_COUNT})?(?:new)?{_FOUND}{_FAILURES}{_FOUND}|{_FAILURE}s?counts?|counts?|quantity|qty)"
)
_PERIOD = (
    "(?:week|day|month|hour|year|period|interval|timeinterval|semaine|jour|mois|woche|tag|monat)"
)
_UNIT_ENDING = re.compile(rf"[\W_]+(?:(?:in|en)[\W_]+)?(?:cpu[\W_]*)?(?:{UNIT})$", re.IGNORECASE)
BRACKETS = re.compile(r"[(\[].*[)\]]")
_TELLING = re.compile("cum|kum|total|between|since", re.IGNORECASE)


class Role(Enum):
    """What a name says. Each value is a pattern for the whole squashed name; the first fit wins."""

    GAPS = (
        f"if|tbfs?|gaps?|inter(?:{_FAILURE}|arrival|event)s?(?:{_TIME}|intervals?|gaps?)?"
        f"|(?:{_TIME}|{UNIT})(?:between|entre|zwischen)(?:les|den)?(?:{_FAILURES}|{_FAILURE})n?"
        f"|(?:{_TIME}|{UNIT})since(?:the)?(?:last|previous){_FAILURE}?"
        f"|(?:temps|durees?)inter{_FAILURE}s?|{_FAILURE}(?:gap|interval)s?"
    )
    LENGTHS = f"it|(?:interval|period)(?:length|duration|width)s?|lengthof(?:the)?{_PERIOD}"
    TIMES = (
        f"ft|{_FAILURE}times?|timesof{_FAILURES}|timeof{_FAILURE}|(?:interval|period)ends?"
        f"|{_CUMULATIVE}{_FAILURE}?{_TIME}(?:to{_FAILURE})?|{_FAILURE}?{_TIME}{_CUMULATIVE}"
        f"|{_TIME}sincestart|instants?de{_FAILURE}s?|ausfallzeitpunkte?"
    )
    NUMBER = f"fn|{_FAILURE}(?:number|num|no|nr)|(?:numero|no)de(?:la)?{_FAILURE}"
    CUMULATIVE_COUNTS = f"cfc|{_CUMULATIVE}(?:{_COUNTS}|{_FAILURE})|{_COUNTS}{_CUMULATIVE}"
    COUNTS = f"fc|{_COUNTS}(?:per{_PERIOD})?"
    FAILED = "failed|isfailure|indicator|eventindicator|failureindicator"
    CENSORED = "(?:is|right)?censored|suspended|censure"
    # Alone, "failure" may head a serial number, a flag, a count or a description.
    FAILURE = f"{_FAILURE}|event|status|n|total(?:{_COUNT})?{_FAILURES}"
    PERIOD = f"{_PERIOD}(?:number|no)?"
    SOME_TIME = f"t|ttf|{_TIME}(?:to{_FAILURE})?|elapsed(?:time)?|duration|duree|length|{UNIT}"
    OPENED = (
        "(?:date|time)?(?:created|creation|opened|open|firstseen|reported|submitted|detected|found|occurred)"
        f"(?:at|on|date|time|ts)?|{_FAILURE}date|date(?:de|of)(?:creation|{_FAILURE})|erstellt(?:am)?"
    )
    CLOSED = (
        ".*(?:updated?|modifi(?:ed|cation)|changed?|closed?|resolved|resolution|fixed|due|viewed)"
        "(?:at|on|date|time|ts)?"
    )
    DATE = "(?:date|datum|fecha).*|.*(?:date|datum|datetime|timestamp)"


_PATTERNS = {role: re.compile(role.value) for role in Role}


def role_of(name: str) -> Role | None:
    """Case, accents, punctuation and a unit at the end make no difference."""
    bare = name if _TELLING.search("".join(BRACKETS.findall(name))) else BRACKETS.sub("", name)
    for spelling in (name, bare, _UNIT_ENDING.sub("", bare.strip())):
        for text in (squash(spelling), squash(spelling.lstrip("#"))):
            for role, pattern in _PATTERNS.items():
                if pattern.fullmatch(text):
                    return role
    return None


def holds_dates(column: Column) -> bool:
    if column.cells.dtype != object:
        return column.cells.dtype.kind == "M"
    return _mostly(is_date, column)


def holds_numbers(column: Column) -> bool:
    if column.cells.dtype != object:
        return column.cells.dtype.kind in "iuf"
    return _mostly(is_number, column)


def holds_times_of_day(column: Column) -> bool:
    return column.cells.dtype == object and _mostly(lambda c: time_of_day(c) is not None, column)


def holds_prose(column: Column) -> bool:
    return _mostly(lambda cell: isinstance(cell, str) and cell[0].isalpha(), column)


def holds_text(column: Column) -> bool:
    """Whether the cells that are filled are mostly neither numbers nor dates."""
    return column.cells.dtype == object and _mostly(
        lambda cell: isinstance(cell, str) and not is_value(cell), column
    )


def time_of_day_column(table: Table, dates: Column) -> Column | None:
    """The times of day that go with a column of dates."""
    for column in table.columns:
        name = squash(column.name)
        beside = not name and column.position == dates.position + 1
        twin = squash(dates.name).replace("date", "time")
        named = name in ("time", "timeofday", "heure", "uhrzeit", "zeit", "hora", twin)
        named |= role_of(column.name) is Role.TIMES
        if (beside or (name and named)) and holds_times_of_day(column):
            return column
    return None


def _mostly(test: Callable[[object], bool], column: Column) -> bool:
    sample = [cell for cell in column.cells[:30].tolist() if cell != ""]
    sample = sample or column.cells[np.flatnonzero(column.filled)[:30]].tolist()
    return 2 * sum(map(test, sample)) > len(sample)
