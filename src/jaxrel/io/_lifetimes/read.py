"""`read_lifetimes`: the lives of units, from a table."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from datetime import date

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._lifetimes import rows
from jaxrel.io._lifetimes.rows import Bounds, Clock
from jaxrel.io._lifetimes.selection import Chosen, Role, date_role_of, role_of, select
from jaxrel.io._meaning import Hint, Ignore, Status, hint_of, words
from jaxrel.io._tabular import Column, Key, Table, TableSource
from jaxrel.lifetimes import LifetimeData

_USES = {
    "times": "ages",
    "inspections": "ages at inspection: failures came since the one before",
    "lower": "ages when last seen working",
    "upper": "ages when found failed",
    "entry": "ages at entry",
    "counts": "units in each row",
    "failures": "units that failed",
    "survivors": "units that still worked",
    "installed": "dates in service",
    "removed": "dates out of service",
    "end": "dates when units still in service were last seen",
}
_CAUSE = re.compile(r"\b(mode|cause|reason|motif|raison|ursache)\b")


def read_lifetimes(
    source: TableSource,
    *,
    times: Key = None,
    failed: Key = None,
    censored: Key = None,
    events: Mapping[Hashable, str | None] | None = None,
    counts: Key = None,
    entry: Key = None,
    lower: Key = None,
    upper: Key = None,
    installed: Key = None,
    removed: Key = None,
    start: str | date | np.datetime64 | None = None,
    end: str | date | np.datetime64 | None = None,
    ignore: Ignore = None,
    unit: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> LifetimeData:
    """Read ages, inspection intervals, or dates in and out of service, with a status and a count.

    The formats are those of `read_failures`, and most files need no argument. Where a file can be
    read in two ways, or an unused column could change what the rows mean, the `ValueError` names
    the argument that settles it. Columns are given by name, or by position from 0.

    Args:
        source: A path, an open file, a DataFrame or a Series.
        times: The column of ages, at failure or when last seen working.
        failed: The column that is 1 for a failure and 0 for a unit that still worked, or that
            says so in words. Without a status, every age is a failure. False to look for none.
        censored: The same, with 1 and 0 the other way round. Given both, the two count units.
        events: The meaning of that column's own words: "failure", "censored", "left_censored",
            or None to leave the row out.
        counts: The column of how many like units a row stands for. False if each is one.
        entry: The column of ages from which units were watched. False to look for none.
        lower: The column of ages when units were last seen working. A blank is 0.
        upper: The column of ages when they were found failed. A blank is a unit that still works.
        installed: The column of dates in service.
        removed: The column of dates out of service. A blank is a unit still in service.
        start: With dates, when the records begin. Units installed earlier enter late.
        end: With dates, when the records end, for the units still in service. Or its column.
        ignore: A column that changes nothing, or a list of them. True for all that are not needed.
        unit: What dates and durations become, as in `read_failures`: "days" by default.
        day_first: Whether 01/02/2024 is 1 February.
        sheet: A workbook's sheet, by name or position.
        separator: The character between cells, or " " for any run of spaces.
        decimal: "." or ",".
        encoding: Needed only for words in a legacy code page other than Windows-1252.

    Returns:
        The lifetimes, with counts as weights. `describe_columns` tells what was used.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_lifetimes
        >>> read_lifetimes(StringIO("Hours,Status,Count\\n260,Failed,2\\n900,Suspended,30\\n"))
        LifetimeData(2 failures, 30 censored, 0 in intervals)
    """
    keys: dict[str, object] = {"times": times, "failed": failed, "censored": censored}
    keys |= {"counts": counts, "entry": entry, "lower": lower, "upper": upper}
    keys |= {"installed": installed, "removed": removed}
    if isinstance(end, str) and not tabular.is_value(end):
        keys["end"], end = end, None
    whole = table = tabular.read_table(
        source,
        meaning.expecting(keys.values(), lambda name: role_of(name) or date_role_of(name)),
        sheet=sheet,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
    )
    named = [
        c
        for k, v in (keys | {"ignore": ignore}).items()
        for c in meaning.columns_named(table, v, k)
    ]
    free = [column for column in table.columns if column not in named]
    chosen = select(table, keys, free)
    if "installed" not in chosen and (start is not None or end is not None or "end" in keys):
        raise ValueError("start= and end= are for dates. Ages need neither, and may have entry=.")
    unused = [c for c in free if c not in chosen.values() and c.filled.any()]
    uses: dict[Column | None, str] = {c: _USES[k] for k, c in chosen.items() if k in _USES}
    own = meaning.as_events(events, units=True)
    doubted = [] if ignore is True else unused
    status = (
        None if failed is False else _status(table, chosen, unused if own else doubted, own, uses)
    )
    if "times" in chosen:
        chosen["times"], marks = rows.split_marks(chosen["times"])
        status = _with_marks(table, chosen["times"], status, marks)
    doubted = [column for column in doubted if column not in uses]
    _refuse_unread(table, chosen, doubted, keys, has_status=status is not None)
    if "lower" in chosen and lower is None:
        rows.refuse_vague_ends(table, chosen, status)
    if status is not None and (skipped := status == Status.SKIPPED).any():
        if skipped.all():
            raise table.error("events= leaves out every row.")
        table, status = table.take(np.flatnonzero(~skipped)), status[~skipped]
        chosen = {name: table.columns[column.position] for name, column in chosen.items()}
        doubted = [table.columns[column.position] for column in doubted]
        if "times" in chosen:
            chosen["times"] = rows.split_marks(chosen["times"])[0]
    clock = Clock(start, end, unit, day_first)
    if {"times", "lower", "installed"} & chosen.keys():
        read = rows.from_dates if "installed" in chosen else rows.from_ages
        bounds = read(table, chosen, status, clock)
        _refuse_repeated_units(table, doubted, bounds)
        data = _counted(table, chosen, bounds)
    else:
        data = _side_by_side(table, chosen, clock)
        uses = {column: f"ages of the {use}" for column, use in uses.items()}
    return meaning.record_columns(data, whole, uses)


def _status(
    table: Table,
    chosen: Chosen,
    unused: list[Column],
    events: meaning.Events,
    uses: dict[Column | None, str],
) -> np.ndarray | None:
    one = (
        Status.FAILURE if "failed" in chosen else Status.CENSORED if "censored" in chosen else None
    )
    column = chosen.get("failed") or chosen.get("censored")
    column = column or meaning.find_status(table, unused, events, units=True)
    if column is None:
        if "survivors" not in chosen:
            meaning.refuse_unread_flags(table, unused, only_if_named=False)
        return None
    status = meaning.read_status(table, column, events, one, units=True)
    uses[column] = meaning.describe_status(column, status)
    return status


def _with_marks(
    table: Table, ages: Column, status: np.ndarray | None, marks: np.ndarray | None
) -> np.ndarray | None:
    if status is None or marks is None:
        return marks if status is None else status
    agree = (marks == Status.FAILURE) | (marks == status) | (status == Status.SKIPPED)
    table.require(agree, ages, "has a mark, +, > or <, that goes against its status. Correct one.")
    return status


def _refuse_unread(
    table: Table,
    chosen: Chosen,
    unused: list[Column],
    keys: Mapping[str, object],
    *,
    has_status: bool,
) -> None:
    """Ask about columns that could count the units, delay their entry or hold their status."""
    meaning.refuse_mixed_units(table, unused)
    told = has_status or keys["failed"] is False or {"survivors", "lower"} & chosen.keys()
    for column in unused:
        key, hint, labels = column.key, hint_of(column), column.coded.labels
        ignore = f"If it changes nothing, pass ignore={key}."
        counted = {"counts", "failures"} & chosen.keys()
        if (
            keys["counts"] is None
            and "survivors" not in chosen
            and meaning.may_count(column, only_if_named=bool(counted))
        ):
            if counted:
                raise table.error(
                    f"column {key} may count units that the other columns leave out. Give the "
                    f"survivors rows with a status, or a column named 'censored'. {ignore}"
                )
            raise table.error(
                f"column {key} may count like units. If so, pass counts={key}. {ignore}"
            )
        starts = role_of(column.name) in (Role.FROM, Role.LOWER) and tabular.holds_numbers(column)
        if starts and "times" in chosen and "entry" not in chosen and keys["entry"] is None:
            raise table.error(
                f"column {key} may hold the ages from which units were watched. If so, pass "
                f"entry={key}. {ignore}"
            )
        sorts = hint in (None, Hint.KIND) and 1 < len(labels) <= min(3, len(table.rows) - 1)
        explains = _CAUSE.search(words(column.name)) and "" in labels and "installed" not in chosen
        removes = (
            _CAUSE.search(words(column.name))
            and "installed" in chosen
            and "remov" in words(column.name)
        )
        if not told and tabular.holds_text(column) and (sorts or explains or removes):
            raise meaning.status_question(table, column)


def _refuse_repeated_units(table: Table, unused: list[Column], bounds: Bounds) -> None:
    """A log of inspections has a row for each visit, in which one unit would count many times."""
    for column in unused:
        names = hint_of(column) in (Hint.SYSTEM, Hint.PLACE) and column.filled.all()
        if not names or bounds.entry is not None or len(column.coded.labels) == 1:
            continue
        order = np.lexsort((bounds.lower, column.coded.codes))
        again = np.diff(column.coded.codes[order]) == 0
        older = np.diff(bounds.lower[order]) > 0
        if again.any() and ((bounds.upper[order][:-1] == np.inf) & older)[again].all():
            raise table.error(
                f"column {column.key} names a unit in several rows, as a log of inspections does. "
                f"Keep one row for each unit, or pass ignore={column.key} if these are other units."
            )


def _counted(table: Table, chosen: Chosen, bounds: Bounds) -> LifetimeData:
    lower, upper, entry = bounds.lower, bounds.upper, bounds.entry
    counts = {
        k: _counts(table, chosen[k], k) for k in ("counts", "failures", "survivors") if k in chosen
    }
    weights = counts.get("counts", counts.get("failures"))
    if "inspections" in chosen:
        column = chosen["times"]
        if "failures" not in counts or (np.diff(lower) <= 0).any():
            raise table.error(
                f"column {column.key} holds inspections, so the ages at failure are not known. "
                "Name the ends of each interval with lower= and upper=, or pass "
                f"times={column.key} to take these ages as exact."
            )
        lower = np.r_[0, lower[:-1]]
    if "survivors" in counts:
        last = np.where(upper == np.inf, lower, upper)
        lower, upper = np.r_[lower, last], np.r_[upper, np.full(len(last), np.inf)]
        weights = np.r_[counts["failures"], counts["survivors"]]
        entry = None if entry is None else np.r_[entry, entry]
    return LifetimeData.from_intervals(lower, upper, weights, entry)


def _counts(table: Table, column: Column, name: str) -> np.ndarray:
    """Side by side, a blank among the counts is none."""
    if name == "counts":
        (values,) = tabular.read_numbers(table, [column])
    else:
        values = np.nan_to_num(rows.read_ages(table, [column], None)[0])
    whole = (values >= 0) & (values % 1 == 0)
    table.require(whole, column, "is not a count, which is a whole number from 0 up.")
    return values


def _side_by_side(table: Table, chosen: Chosen, clock: Clock) -> LifetimeData:
    """A list of the ages at failure, beside one of the ages of the survivors."""
    names = [name for name in ("failures", "survivors") if name in chosen]
    if others := chosen.keys() - names:
        raise table.error(
            f"column {chosen[others.pop()].key} needs one column of ages. Pass times=."
        )
    lists = rows.read_ages(table, [chosen[name] for name in names], clock.unit)
    ages = np.concatenate(lists)
    failed = np.repeat([name == "failures" for name in names], len(table.rows))
    return LifetimeData.from_flags(ages[~np.isnan(ages)], failed[~np.isnan(ages)])
