"""`read_fleet`: a table in which the histories of several systems are stacked."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias, Unpack

import numpy as np

from jaxrel._checks import require_known
from jaxrel.growth import FailureData, Fleet
from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._failures import doubts, history
from jaxrel.io._failures.reading import Options, Reading
from jaxrel.io._failures.records import Records, in_order
from jaxrel.io._failures.time_axis import Moment, Window
from jaxrel.io._meaning import Hint, Status, hint_of
from jaxrel.io._tabular import Column, Key, Table, TableSource

_Limit: TypeAlias = Moment | Mapping[Hashable, Moment] | None


def read_fleet(
    source: TableSource,
    *,
    system: Key = None,
    start: _Limit = None,
    end: _Limit = None,
    **options: Unpack[Options],
) -> Fleet:
    """Read the failures of several like systems, from a table with a column that names them.

    The rows of each system are read as `read_failures` reads a table, and its numbers are ages.

    Args:
        source: A path, an open file or a DataFrame.
        system: The column that names the system. By default, one with a name such as "system",
            "unit", "machine" or "serial number".
        start: When observation began: one age or date for all, a dict by system, or the name of a
            column. By default, a column or a row that says so. An age above 0 is a late entry,
            and a date is that system's age 0.
        end: Likewise, when it ended. By default, a column that says so, or else **each system's
            last row**. A dict may add systems that never failed.
        **options: The other arguments of `read_failures`.

    Returns:
        The systems by name, in the order in which they first appear.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_fleet
        >>> text = "System,TBF\\nA,120\\nA,340\\nB,95\\n"
        >>> read_fleet(StringIO(text), end={"A": 500, "B": 400, "C": 100})
        Fleet(3 systems, 3 failures, total time 1000)
    """
    if unknown := sorted(options.keys() - Options.__annotations__):
        raise TypeError(f"read_fleet got an unexpected keyword argument {unknown[0]!r}.")
    reading = Reading(source, options, [system, start, end])
    table = reading.table
    owner = _system_column(table, system, reading.free)
    codes, names = owner.coded
    if "" in names:
        table.require(codes != names.index(""), owner, "names no system. Fill in every row.")
    reading.set_aside(owner, "the system")
    starts = _limits(reading, owner, start, "start")
    ends = _limits(reading, owner, end, "end")
    window = Window(
        next(iter(starts.values()), None), None, options.get("unit"), options.get("day_first")
    )
    records = reading.records(window, (np.bincount(codes)[codes] == 1) & bool(ends))
    if records.chosen.counted and end is None:
        ends = {}
    codes, present = records.table.columns[owner.position].coded
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    own_rows = dict(zip(present, rows, strict=True))
    systems, entries = {}, {}
    for name in dict.fromkeys([*names, *ends]):
        own = replace(window, start=starts.get(name), end=ends.get(name))
        if name not in starts and not isinstance(start, Mapping | str):
            own = replace(own, start=start)
        try:
            if name in own_rows:
                systems[name], entries[name] = _history(records.take(own_rows[name]), own, reading)
            else:
                systems[name], entries[name] = _without_failures(records, own)
        except ValueError as error:
            raise ValueError(f"System {name!r}: {error}") from None
    return reading.recorded(Fleet(systems, entry=entries))


def _system_column(table: Table, key: Key, free: list[Column]) -> Column:
    if key is not None:
        return table.column(key, "system")
    for hint in Hint.SYSTEM, Hint.PLACE:
        found = [c for c in free if hint_of(c) is hint and not meaning.holds_units(c)]
        if len(found) == 1:
            return found[0]
        if found:
            options = " or ".join(f"system={column.key}" for column in found)
            raise table.error(f"several columns may name the system. Pass {options}.")
    raise table.error(f"no column is named as the system. Pass system=. {table.listing()}")


def _limits(
    reading: Reading, owner: Column, given: _Limit, argument: str
) -> dict[Hashable, Moment]:
    """The start or the end of each system for which one is given."""
    table, names = reading.table, owner.coded.labels
    if given is not None and hasattr(given, "items"):
        spelled = {str(name): name for name in names}
        limits = {spelled.get(str(name), name): value for name, value in given.items()}
        for name in limits.keys() - names:
            # A name that nearly matches is a slip, not a system without failures.
            if argument == "end" and tabular.squash(str(name)) in map(tabular.squash, spelled):
                require_known(name, names, "system", "end=")
        if argument == "end" and (missing := [name for name in names if name not in limits]):
            raise ValueError(f"end= has no end for system {missing[0]!r}. Give one for each.")
        return limits
    if isinstance(given, str) and not tabular.is_value(given):
        column = table.column(given, argument)
    elif given is not None:
        return dict.fromkeys(names, given)
    else:
        named = (c for c in reading.free if doubts.names_limit(c, argument))
        found = [c for c in named if _one_each(c, owner).all() and c.coded.labels != [""]]
        if len(found) > 1:
            options = " or ".join(f"{argument}={column.key}" for column in found)
            raise table.error(f"several columns may give the {argument}. Pass {options}.")
        if not found:
            return {}
        column = found[0]
    table.require(
        _one_each(column, owner), column, f"is not the {argument} in its system's other rows."
    )
    reading.set_aside(column, f"the {argument} of observation")
    filled = np.flatnonzero(column.filled)
    part = table.take(filled)
    cells = part.columns[column.position]
    values: list[Moment]
    if tabular.holds_dates(column):
        dates = tabular.read_dates(part, cells, reading.options.get("day_first"))
        values = [dates.written(row) for row in range(len(filled))]
    else:
        spans = tabular.read_durations(part, cells, reading.options.get("unit"))
        values = list(tabular.read_numbers(part, [cells])[0] if spans is None else spans)
    return {
        names[code]: value for code, value in zip(owner.coded.codes[filled], values, strict=True)
    }


def _one_each(column: Column, owner: Column) -> np.ndarray:
    """Whether each cell is blank, or agrees with the others of its system."""
    codes, systems, filled = column.coded.codes, owner.coded.codes, column.filled
    own = np.zeros(len(owner.coded.labels), int)
    own[systems[filled]] = codes[filled]
    return ~filled | (codes == own[systems])


def _history(records: Records, window: Window, reading: Reading) -> tuple[FailureData, float]:
    """The history of one system, and its age at entry."""
    chosen = records.chosen
    if chosen.times and not (chosen.gaps or chosen.counted or records.dates):
        # Its start and its end may be listed before its failures.
        ages = records[chosen.times]
        if (np.diff(ages[records.status == Status.FAILURE]) >= 0).all():
            records = records.take(np.argsort(ages, kind="stable"))
    records, window = history.with_start(in_order(records, reading.uses), window)
    on_calendar = records.dates is not None or records.periods is not None
    entry = 0.0 if on_calendar else window.number("start") or 0.0
    if not (entry or chosen.times):
        window = replace(window, start=None)
    return history.failure_data(records, window, as_ages=True), entry


def _without_failures(records: Records, window: Window) -> tuple[FailureData, float]:
    if window.end is None or (records.dates and window.start is None):
        raise ValueError("it has no failures, so it needs its end, and with dates its start.")
    if records.dates:
        start, end = (records.dates.moment(getattr(window, x), x, 0) for x in ("start", "end"))
        return FailureData.from_times([], end=window.in_unit(np.asarray(end - start))), 0.0
    age, entry = window.number("end") or 0.0, window.number("start") or 0.0
    if records.chosen.counted:
        return FailureData.from_counts(age, [0]), entry
    return FailureData.from_times([], end=age), entry
