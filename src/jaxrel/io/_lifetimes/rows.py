"""The ages in the chosen columns, as the bounds (lower, upper] of each row's lifetime."""

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.io import _tabular as tabular
from jaxrel.io._lifetimes.selection import Chosen, DateRole, Role, date_role_of, role_of
from jaxrel.io._meaning import Status
from jaxrel.io._tabular import Column, Table

_NOTHING = re.compile(r"|[-–*.?]|n/?a|nan|nat|none|null|\+?inf(inity|ini)?|∞", re.IGNORECASE)
_MARKED = re.compile(r"([<>]?)=? ?(.+?) ?(\+?)")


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


def split_marks(column: Column) -> tuple[Column, np.ndarray | None]:
    """Ages without their marks, and the status that these give: 500+ and >500 still work."""
    if column.cells.dtype != object or np.isfinite(tabular.loose_numbers(column)).all():
        return column, None
    codes, labels = column.coded
    parts = [m.groups() if (m := _MARKED.fullmatch(str(x))) else ("", "", "") for x in labels]
    meanings = {"": Status.FAILURE, "<": Status.LEFT_CENSORED}
    status = np.array([meanings.get(before + after, Status.CENSORED) for before, _, after in parts])
    if not status.any():
        return column, None
    return replace(column, cells=np.array([age for _, age, _ in parts], object)[codes]), status[
        codes
    ]


def from_ages(table: Table, chosen: Chosen, status: np.ndarray | None, clock: Clock) -> Bounds:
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
    columns = [chosen[name] for name in ("installed", "removed", "end") if name in chosen]
    dates, (born, out, *seen) = _dates(table, columns, clock.day_first)
    installed, removed = columns[:2]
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
    out = np.where(working, seen[0], out) if seen else out
    latest = int(dates.moments.argmax())
    if (clock.end is not None and "end" not in chosen) or (clock.end is not None and seen):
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
    if clock.start is None:
        return bounds
    start = dates.moment(clock.start, "start", int(dates.moments.argmin()))
    table.require(out >= start, removed, f"is before start={clock.start!r}.")
    return replace(bounds, entry=np.maximum((start - born) / length, 0))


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
            "leaves a failure without an upper end. For an exact age, write it at both ends.",
        )
        latest = np.fmax(lower, upper)
        lower = np.where(working, latest, np.where(left, 0, lower))
        upper = np.where(working, np.inf, np.where(left, latest, upper))
    lower, upper = np.nan_to_num(lower), np.where(np.isnan(upper), np.inf, upper)
    table.require(
        upper >= lower, chosen["upper"], f"is below the age in column {chosen['lower'].key}."
    )
    return lower, upper


def refuse_vague_ends(table: Table, chosen: Chosen, status: np.ndarray | None) -> None:
    """ "Start" and "stop" bound a failure in one tradition, and the time at risk in another."""
    lower, upper = chosen["lower"], chosen["upper"]
    if role_of(lower.name) is not Role.FROM or len(_present(upper)) < len(table.rows):
        return
    counted = {"counts", "failures"} & chosen.keys()
    if (counted and status is None) or (status is not None and Status.INTERVAL in status):
        return
    raise table.error(
        f"columns {lower.key} and {upper.key} can be read in two ways. Pass lower={lower.key} with "
        f"upper={upper.key} if a failure came at some age between them, or entry={lower.key} with "
        f"times={upper.key} if a unit was watched from one age to the other."
    )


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
