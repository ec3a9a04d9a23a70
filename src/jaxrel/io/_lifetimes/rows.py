"""The ages in the chosen columns, as the bounds (lower, upper] of each row's lifetime."""

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.io import _tabular as tabular
from jaxrel.io._lifetimes.selection import Chosen, DateRole, date_role_of
from jaxrel.io._meaning import Status
from jaxrel.io._tabular import Column, Table

_NOTHING = re.compile(r"|[-–*.?]|n/?a|nan|nat|none|null|\+?inf(inity|ini)?|∞", re.IGNORECASE)
_BOUNDED = [
    re.compile(form)
    for form in (
        r"(?P<lower>.+?) ?\+",
        r">=? ?(?P<lower>.+)",
        r"<=? ?(?P<upper>.+)",
        r"[(\[\]](?P<lower>[\d.]+) ?[,;] ?(?P<upper>[\d.]+|inf)[)\]\[]",
        r"(?P<lower>[\d.,]+) ?(-|–|to|à) ?(?P<upper>[\d.,]+)",
    )
]


@dataclass(frozen=True)
class Clock:
    """The user's arguments about time."""

    start: object
    end: object
    unit: str | None
    day_first: bool | None


@dataclass(frozen=True, eq=False)
class Bounds:
    """The ends of an exact failure are equal, and the upper end of a survivor is ∞."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray | None = None


def read_ages(table: Table, columns: list[Column], unit: str | None) -> list[np.ndarray]:
    """Ages that share one decimal mark. A cell that says "nothing" or "never" is NaN."""
    present = [_present(column) for column in columns]
    spans = []
    for column, rows in zip(columns, present, strict=True):
        part = table.take(rows) if len(rows) < len(table.rows) else table
        own = replace(column, cells=column.cells[rows])
        spans.append(tabular.read_durations(part, own, unit) if len(rows) else None)
    numeric = [
        _with_zeros(column, rows)
        for column, rows, span in zip(columns, present, spans, strict=True)
        if span is None
    ]
    if unit is not None and len(numeric) == len(columns):
        raise ValueError("unit= is for dates and durations. Numbers keep the unit of the file.")
    numbers, ages = iter(tabular.read_numbers(table, numeric)), []
    for column, rows, span in zip(columns, present, spans, strict=True):
        values = np.full(len(table.rows), np.nan)
        values[rows] = next(numbers)[rows] if span is None else span
        table.require(~(values < 0), column, "is negative, which an age cannot be.")
        ages.append(values)
    return ages


def split_bounds(column: Column) -> tuple[Column, Column] | None:
    """The lower and upper ends, if some cells are written as 500+, >500, <500 or 400-500."""
    if column.cells.dtype != object or np.isfinite(tabular.loose_numbers(column)).all():
        return None
    codes, labels = column.coded
    pairs = [_ends(label) for label in labels]
    if all(lower == upper for lower, upper in pairs):
        return None
    lower, upper = np.array(pairs, object).T
    return replace(column, cells=lower[codes]), replace(column, cells=upper[codes])


def _ends(cell: object) -> tuple[object, object]:
    if isinstance(cell, str) and tabular.is_value(cell):
        return cell, cell
    match = next(filter(None, (form.fullmatch(str(cell)) for form in _BOUNDED)), None)
    return (
        (match.groupdict().get("lower", "0"), match.groupdict().get("upper", ""))
        if match
        else (cell, cell)
    )


def from_ages(table: Table, chosen: Chosen, status: np.ndarray | None, clock: Clock) -> Bounds:
    marked = split_bounds(chosen["times"]) if "times" in chosen else None
    if marked:
        chosen = {k: c for k, c in chosen.items() if k != "times"}
        chosen["lower"], chosen["upper"] = marked
    names = [name for name in ("times", "lower", "upper", "entry") if name in chosen]
    ages = dict(zip(names, read_ages(table, [chosen[n] for n in names], clock.unit), strict=True))
    if "times" in ages:
        lower, upper = _at_ages(table, chosen, ages["times"], status)
    else:
        lower, upper = _in_intervals(table, chosen, ages["lower"], ages["upper"], status)
    if "entry" not in ages:
        return Bounds(lower, upper)
    entry = np.nan_to_num(ages["entry"])
    watched = np.where(upper == np.inf, lower >= entry, (upper > entry) | (lower == entry))
    table.require(watched, chosen["entry"], "is an age of entry after the age in its row.")
    return Bounds(lower, upper, entry)


def from_dates(table: Table, chosen: Chosen, status: np.ndarray | None, clock: Clock) -> Bounds:
    names = [name for name in ("installed", "removed", "start", "end") if name in chosen]
    dates, columns = _dates(table, [chosen[name] for name in names], clock.day_first)
    moments = dict(zip(names, columns, strict=True))
    installed, removed = chosen["installed"], chosen["removed"]
    born, out = moments["installed"], moments["removed"]
    table.require(~np.isnat(born), installed, "is not a date. Correct or remove the row.")
    working = np.isnat(out)
    if status is None:
        if date_role_of(removed.name) is DateRole.SEEN:
            raise table.error(
                f"column {removed.key} says when units were last seen, and nothing says which "
                "failed. Add a column for the status, or for the dates of failure."
            )
        status = np.where(working, Status.CENSORED, Status.FAILURE)
    table.require(
        ~working | (status == Status.CENSORED), removed, "leaves a failure without a date."
    )
    out = np.where(working, moments.get("end", out), out)
    latest = int(dates.moments.argmax())
    if clock.end is not None:
        end = dates.moment(clock.end, "end", latest)
        table.require(~(out > end), removed, f"is after end={clock.end!r}.")
        table.require(born <= end, installed, f"is after end={clock.end!r}.")
        out = np.where(np.isnat(out), end, out)
    last = dates.written(latest).isoformat(" ").removesuffix(" 00:00:00")
    table.require(
        ~np.isnat(out),
        removed,
        "leaves a unit in service, at an age that is unknown. Pass the date up to which the "
        f"records are complete, as in end={last!r}, which is the latest in the table.",
    )
    table.require(out >= born, removed, f"is before the date in column {installed.key}.")
    length = tabular.unit_length(clock.unit)
    bounds = Bounds(*_at_ages(table, chosen, (out - born) / length, status))
    if clock.start is None and "start" not in moments:
        return bounds
    start = np.fmax(born, moments["start"]) if "start" in moments else born
    if clock.start is not None:
        start = np.fmax(start, dates.moment(clock.start, "start", int(dates.moments.argmin())))
    table.require(out >= start, removed, "is before the start of the records. Correct either.")
    return replace(bounds, entry=(start - born) / length)


def _at_ages(
    table: Table, chosen: Chosen, ages: np.ndarray, status: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    column = chosen.get("times") or chosen["removed"]
    table.require(np.isfinite(ages), column, "is not an age. Correct it, or remove the row.")
    if status is None:
        return ages, ages
    table.require(
        status != Status.INTERVAL,
        column,
        "is one end of an interval. Name the columns of both ends, with lower= and upper=.",
    )
    left = status == Status.LEFT_CENSORED
    table.require(~left | (ages > 0), column, "is no age by which a unit can have failed.")
    return np.where(left, 0, ages), np.where(status == Status.CENSORED, np.inf, ages)


def _in_intervals(
    table: Table, chosen: Chosen, lower: np.ndarray, upper: np.ndarray, status: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    blank = np.isnan(lower) & np.isnan(upper)
    table.require(~blank, chosen["lower"], "leaves this row without an age. Correct or remove it.")
    if status is not None:
        working, left = status == Status.CENSORED, status == Status.LEFT_CENSORED
        table.require(
            working | left | ~np.isnan(upper),
            chosen["upper"],
            "leaves a failure without an upper end, against its status. For an exact age, write it "
            "at both ends.",
        )
        latest = np.fmax(lower, upper)
        lower = np.where(working, latest, np.where(left, 0, lower))
        upper = np.where(working, np.inf, np.where(left, latest, upper))
    lower, upper = np.nan_to_num(lower), np.where(np.isnan(upper), np.inf, upper)
    table.require(
        upper >= lower, chosen["upper"], f"is below the age in column {chosen['lower'].key}."
    )
    return lower, upper


def _present(column: Column) -> np.ndarray:
    """The rows that hold something."""
    if column.cells.dtype != object:
        return np.flatnonzero(np.isfinite(np.asarray(column.cells)))
    if np.isfinite(tabular.loose_numbers(column)).all():
        return np.arange(len(column.cells))
    codes, labels = column.coded
    return np.flatnonzero(np.array([not _NOTHING.fullmatch(str(x)) for x in labels])[codes])


def _with_zeros(column: Column, rows: np.ndarray) -> Column:
    if len(rows) == len(column.cells):
        return column
    cells = np.full(len(column.cells), "0", object)
    cells[rows] = column.cells[rows].tolist()
    return replace(column, cells=cells)


def _dates(
    table: Table, columns: list[Column], day_first: bool | None
) -> tuple[tabular.Dates, list[np.ndarray]]:
    """All the dates, read as one column so that any settles the order of day and month; and
    each column's own, with NaT for a blank."""
    present = [_present(column) for column in columns]
    cells = np.concatenate([_as_objects(c, rows) for c, rows in zip(columns, present, strict=True)])
    name = " or ".join(column.name or str(column.position) for column in columns)
    joint = Column(name, 0, cells)
    stacked = replace(table, columns=[joint], rows=table.rows[np.concatenate(present)])
    dates = None
    if tabular.holds_numbers(joint):
        dates = tabular.numeric_dates(tabular.read_numbers(stacked, [joint])[0])
    dates = dates or tabular.read_dates(stacked, joint, day_first)
    parts = np.split(dates.moments, np.cumsum(list(map(len, present))))
    moments = np.full((len(columns), len(table.rows)), np.datetime64("NaT", "us"))
    for own, rows, part in zip(moments, present, parts, strict=False):
        own[rows] = part
    return dates, list(moments)


def _as_objects(column: Column, rows: np.ndarray) -> np.ndarray:
    cells = column.cells[rows]
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        cells = np.datetime_as_string(cells.astype("datetime64[us]"))
    return np.array(cells.tolist(), object)
