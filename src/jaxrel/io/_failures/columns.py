"""Which columns hold the times and the failures. Where the table does not say, ask.

What the name of a column says about failure data.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from jaxrel.io._tabular import (
    UNIT,
    Column,
    Table,
    clock,
    flag_values,
    is_date,
    is_number,
    read_numbers,
    squash,
)

_FAILURE = "(?:failure|fault|defect|error|bug|panne|defaillance|ausfall|fehler)"
_FAILURES = f"(?:{_FAILURE}s|ausfalle|fehler)"
_COUNT = "(?:number|num|no|nb|n|count|nombre|anzahl)(?:of|de)?"
_FOUND = "(?:found|detected|observed|reported)?"
_CUMULATIVE = "(?:cumulative|cumulated|accumulated|cumul|cum|cumulee?s?|kumulierte?)"
_TIME = "(?:(?:test|testing|execution|exec|cpu|operating|running)?(?:times?|hours|days)|temps|zeit)"
_COUNTS = (
    f"(?:(?:{_COUNT})?(?:new)?{_FOUND}{_FAILURES}{_FOUND}|{_FAILURE}s?counts?|counts?|quantity|qty)"
)
_PERIOD = "(?:week|day|month|hour|year|period|interval|timeinterval|semaine|jour|woche|tag)"


class Role(Enum):
    """Each value is a pattern for the whole squashed name. The first that fits decides."""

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
        "(?:date|time)?(?:created|creation|opened|open|reported|submitted|detected|found|occurred)"
        f"(?:at|on|date|time|ts)?|{_FAILURE}date|date(?:de|of)(?:creation|{_FAILURE})|erstellt(?:am)?"
    )
    CLOSED = (
        ".*(?:updated?|modifi(?:ed|cation)|changed?|closed?|resolved|resolution|fixed|due|viewed)"
        "(?:at|on|date|time|ts)?"
    )
    DATE = "(?:date|datum|fecha).*|.*(?:date|datum|datetime|timestamp)"


_PATTERNS = {role: re.compile(role.value) for role in Role}
_UNIT_ENDING = re.compile(rf"[\W_]+(?:(?:in|en)[\W_]+)?(?:cpu[\W_]*)?(?:{UNIT})$", re.IGNORECASE)
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_TELLING = re.compile("cum|kum|total|between|since", re.IGNORECASE)


def role_of(name: str) -> Role | None:
    """Case, accents, punctuation and a unit at the end make no difference."""
    bare = name if _TELLING.search("".join(_BRACKETS.findall(name))) else _BRACKETS.sub("", name)
    for spelling in (name, bare, _UNIT_ENDING.sub("", bare.strip())):
        for text in (squash(spelling), squash(spelling.lstrip("#"))):
            for role, pattern in _PATTERNS.items():
                if pattern.fullmatch(text):
                    return role
    return None


Key = str | int | None
FAILED_WORDS = dict.fromkeys(["f", "failed", "failure"], 1.0) | dict.fromkeys(
    ["s", "c", "suspended", "suspension", "censored", "end"], 0.0
)
_ESSENTIAL = (Role.COUNTS, Role.FAILED)
_GAPS_IN_TITLE = re.compile("timesbetweenfailures|timebetweenfailure|interfailuretime")


@dataclass
class Selection:
    gaps: Column | None = None
    times: Column | None = None
    counts: Column | None = None
    cumulative_counts: Column | None = None
    failed: Column | None = None
    censored: Column | None = None
    number: Column | None = None
    """The failures' serial numbers, which show a missing or misplaced row."""
    other_times: tuple[Column, ...] = ()
    """Further columns named as failure times, as when a sheet has them in two units."""
    clock: Column | None = None

    @property
    def counted(self) -> bool:
        return bool(self.counts or self.cumulative_counts)


def holds_dates(column: Column) -> bool:
    if column.cells.dtype != object:
        return column.cells.dtype.kind == "M"
    return _mostly(is_date, column)


def holds_numbers(column: Column) -> bool:
    if column.cells.dtype != object:
        return column.cells.dtype.kind in "iuf"
    return _mostly(is_number, column)


def select(table: Table, keys: dict[str, Key], decimal: str | None) -> Selection:
    """Columns that the user names come first. Headers fill in the times or the failures."""
    given = {
        argument: table.column(key, argument)
        for argument, key in keys.items()
        if key is not None and key is not False
    }
    chosen = Selection()
    for argument, column in given.items():
        setattr(chosen, argument, column)
    found: dict[Role | None, list[Column]] = defaultdict(list)
    for column in table.columns:
        role = role_of(column.name)
        # Without its counts or flags a table means something else, so those may not be blank.
        if column not in given.values() and (role in _ESSENTIAL or not _is_empty(column)):
            found[role].append(column)
    if not (chosen.counted or chosen.failed):
        _find_failures(table, chosen, found, keys, decimal)
    if not (chosen.gaps or chosen.times):
        _find_times(
            table, chosen, found, "counts" in given or "cumulative_counts" in given, decimal
        )
    if chosen.times and holds_dates(chosen.times):
        chosen.gaps, chosen.number, chosen.other_times = given.get("gaps"), None, ()
        chosen.clock = clock_beside(table, chosen.times)
    return chosen


def _find_failures(
    table: Table,
    chosen: Selection,
    found: dict[Role | None, list[Column]],
    keys: dict[str, Key],
    decimal: str | None,
) -> None:
    if keys["failed"] is not False:
        chosen.failed = _only(table, found[Role.FAILED], "failed")
        chosen.censored = _only(table, found[Role.CENSORED], "failed")
    if keys["counts"] is not False:
        chosen.counts = _only(table, [c for c in found[Role.COUNTS] if not _is_prose(c)], "counts")
        if keys["cumulative_counts"] is not False:
            totals = found[Role.CUMULATIVE_COUNTS]
            chosen.cumulative_counts = _only(table, totals, "cumulative_counts")
    if chosen.counts and not (chosen.cumulative_counts or found[Role.LENGTHS]):
        _refuse_running_total(table, chosen.counts, decimal)
    if chosen.counted:
        return
    flagged = chosen.failed or chosen.censored
    dated = any(map(holds_dates, table.columns))
    for column in found[Role.FAILURE]:
        name = squash(column.name)
        if name == "fault" and flagged and keys["counts"] is not False:
            chosen.counts = column  # pysrat's layout: time, fault, indicator
        elif dated and name == "status":
            continue
        elif np.isfinite(flags := flag_values(column, FAILED_WORDS)).all() and flags.any():
            exact = found[Role.GAPS] or found[Role.TIMES] or flags.all()
            if name == "fault" and keys["counts"] is not False and not exact:
                chosen.counts = column
            elif not flagged and keys["failed"] is not False:
                chosen.failed = column
        elif name not in ("status", "event") and holds_numbers(column):
            if dated and not name.startswith(("n", "total")):
                continue  # A tracker's bug numbers.
            if (np.diff(read_numbers(table, [column], decimal)[0]) == 1).all():
                found[Role.NUMBER].append(column)
            elif keys["counts"] is not False:
                raise table.error(
                    f"column {column.key} may count failures or only name them. Pass counts="
                    f"{column.key}, cumulative_counts={column.key}, or counts=False if each row "
                    "is one failure."
                )


def _refuse_running_total(table: Table, counts: Column, decimal: str | None) -> None:
    steps = np.diff(read_numbers(table, [counts], decimal)[0])
    rising = len(steps) > 3 and steps.min() >= 0 < steps.max()
    if squash(counts.name) != "fc" and (rising or (len(steps) > 1 and (steps == 1).all())):
        raise table.error(
            f"column {counts.key} never falls, so it may be a running total. Pass "
            f"cumulative_counts={counts.key} if it is, counts={counts.key} if it is not, or "
            "counts=False if each row is one failure."
        )


def _find_times(
    table: Table,
    chosen: Selection,
    found: dict[Role | None, list[Column]],
    counts_given: bool,
    decimal: str | None,
) -> None:
    if any(map(holds_dates, table.columns)):
        found[Role.TIMES] = [c for c in found[Role.TIMES] if not _holds_clocks(c)]
    gaps = found[Role.GAPS] + found[Role.LENGTHS] * chosen.counted
    chosen.gaps = _only(table, gaps, "gaps")
    if chosen.gaps and found[Role.TIMES]:
        chosen.times, *others = found[Role.TIMES]
        chosen.other_times = tuple(others)
    else:
        chosen.times = _only(table, found[Role.TIMES], "times")
    if not chosen.counted and found[Role.NUMBER]:
        chosen.number = found[Role.NUMBER][0]
    vague = found[Role.SOME_TIME] + found[Role.PERIOD] * chosen.counted
    vague = [column for column in vague if holds_numbers(column)]
    if chosen.counted and not chosen.times:
        # In SFRAT's layout, T is the end of each interval.
        names = {squash(c.name) for c in (chosen.counts, chosen.cumulative_counts) if c}
        if names & {"fc", "cfc"}:
            chosen.times = next((c for c in vague if squash(c.name) == "t"), None)
    if chosen.gaps or chosen.times:
        return
    if dates := _dates(table, found):
        chosen.times = dates
        return
    if len(vague) == 1:
        _deduce(table, chosen, vague[0], decimal)
        if chosen.gaps or chosen.times:
            return
    taken = (chosen.counts, chosen.cumulative_counts, chosen.failed, chosen.censored, chosen.number)
    numeric = vague or [c for c in table.columns if c not in taken and holds_numbers(c)]
    if counts_given and not numeric:
        return
    raise _question(table, chosen, numeric)


def _deduce(table: Table, chosen: Selection, column: Column, decimal: str | None) -> None:
    """Settle a name such as "time" by what the rest of the file proves."""
    values = read_numbers(table, [column], decimal)[0]
    steps = np.diff(values)
    if chosen.counted:
        if chosen.failed and squash(column.name) == "time":
            chosen.gaps = column  # pysrat's layout
        elif len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-9, atol=0) and steps[0] >= 0:
            chosen.gaps, chosen.times = (None, column) if steps[0] else (column, None)
    elif _GAPS_IN_TITLE.search(squash(table.title)) and "cumul" not in squash(table.title):
        if (steps < 0).any():
            chosen.gaps = column
    elif chosen.number and (steps < 0).sum() >= max(3, len(steps) / 4):
        # Failures in order cannot have times that keep falling. One or two falls may be typos.
        chosen.gaps = column


def _dates(table: Table, found: dict[Role | None, list[Column]]) -> Column | None:
    dated = [c for c in table.columns if holds_dates(c)]
    named = found[Role.OPENED] + found[Role.DATE]
    dated += [c for c in named if c not in dated and (not dated or holds_numbers(c))]
    opened = [c for c in dated if c in found[Role.OPENED]]
    if len(opened) == 1:
        return opened[0]
    if len(dated) > 1 or (dated and dated[0] in found[Role.CLOSED]):
        options = _options("times", dated)
        raise table.error(f"it is not clear which dates are those of the failures. Pass {options}.")
    return dated[0] if dated else None


def clock_beside(table: Table, dates: Column) -> Column | None:
    """The times of day that go with a column of dates."""
    for column in table.columns:
        name = squash(column.name)
        beside = not name and column.position == dates.position + 1
        twin = squash(dates.name).replace("date", "time")
        named = name in ("time", "timeofday", "heure", "uhrzeit", "zeit", "hora", twin)
        named |= role_of(column.name) is Role.TIMES
        if (beside or (name and named)) and _holds_clocks(column):
            return column
    return None


def _question(table: Table, chosen: Selection, numeric: list[Column]) -> ValueError:
    key = numeric[0].key if len(numeric) == 1 else "<column>"
    if not chosen.counted and len(numeric) == 1 and role_of(numeric[0].name) is Role.LENGTHS:
        return table.error(f"column {key} has intervals, but their counts= are missing.")
    if not chosen.counted:
        subject = f"column {key} holds" if len(numeric) == 1 else "a column holds"
        return table.error(
            f"nothing says whether {subject} times between failures or times since the start. "
            f"Pass gaps={key} for the first or times={key} for the second, and for failures per "
            f"interval also counts=<column>. Each row is one record. {table.listing()}"
        )
    counts = chosen.counts or chosen.cumulative_counts
    if counts and not numeric:
        argument = "counts" if chosen.counts else "cumulative_counts"
        return table.error(
            f"there is no column of times. Pass {argument}={counts.key} for intervals of length 1, "
            f"or gaps= or times= to name the times. {table.listing()}"
        )
    return table.error(
        f"nothing says how long the intervals are. Pass gaps={key} for their lengths, or "
        f"times={key} for their ends. {table.listing()}"
    )


def _only(table: Table, columns: list[Column], argument: str) -> Column | None:
    if len(columns) > 1:
        raise table.error(f"several columns could be meant. Pass {_options(argument, columns)}.")
    return columns[0] if columns else None


def _options(argument: str, columns: list[Column]) -> str:
    repeated = len({c.name for c in columns}) < len(columns)
    return " or ".join(f"{argument}={c.position if repeated else c.key}" for c in columns)


def _holds_clocks(column: Column) -> bool:
    return column.cells.dtype == object and _mostly(lambda c: clock(c) is not None, column)


def _is_prose(column: Column) -> bool:
    return _mostly(lambda cell: isinstance(cell, str) and cell[0].isalpha(), column)


def _is_empty(column: Column) -> bool:
    if column.cells.dtype == object:
        return all(cell == "" for cell in column.cells)
    return column.cells.dtype.kind in "fmM" and bool(np.isnan(column.cells).all())


def _mostly(test: Callable[[Any], bool], column: Column) -> bool:
    sample = [cell for cell in column.cells[:30].tolist() if cell != ""]
    return 2 * sum(map(test, sample)) > len(sample)
