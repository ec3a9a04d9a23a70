"""The time axis of a table of failures: numbers or dates, measured from the start."""

from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import TypeAlias

import numpy as np
from jax.typing import ArrayLike

from jaxrel.io import _tabular as tabular
from jaxrel.io._failures.selection import Selection
from jaxrel.io._tabular import DAY, Column, Dates, Role, Table, holds_dates, is_number

Moment: TypeAlias = ArrayLike | str | date | np.datetime64
"""A number or a date, like the column of times."""


@dataclass(frozen=True)
class Window:
    """The observation window, and the user's other arguments about time."""

    start: Moment | None
    end: Moment | None
    unit: str | None
    day_first: bool | None

    def in_unit(self, spans: np.ndarray) -> np.ndarray:
        return spans / tabular.unit_length(self.unit)

    def number(self, argument: str) -> float | None:
        value = getattr(self, argument)
        if value is None:
            return None
        array = np.asarray(value)
        if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
            raise ValueError(f"The times are numbers, so {argument}= must be one, not {value!r}.")
        return float(value)


def written_dates(table: Table, chosen: Selection, window: Window) -> Dates | None:
    """The column of times as dates, unless it holds numbers."""
    column = chosen.times
    if column is None or not (
        holds_dates(column) or (_named_as_dates(column) and not is_number(column.cells[0]))
    ):
        return None
    dates = tabular.read_dates(table, column, window.day_first)
    return tabular.add_time_of_day(table, dates, chosen.time_of_day)


def numbers_as_dates(
    table: Table, column: Column, values: np.ndarray, window: Window, *, named_by_user: bool
) -> Dates | None:
    """Serial numbers and Unix times are dates if the header or `start` says so."""
    if isinstance(window.start, Real):
        return None
    dates = tabular.numeric_dates(values)
    if dates is None:
        if _named_as_dates(column) and not named_by_user:
            raise table.error(
                f"column {column.key} is named like dates but holds numbers. Pass times="
                f"{column.key} if they are times since the start, or gaps={column.key}."
            )
        return None
    if _named_as_dates(column) or window.start is not None:
        return dates
    if np.ptp(values) > values.min() / 4 or len(values) < 2:
        return None
    day = dates.moments.min().astype("datetime64[D]")
    raise table.cell_error(
        column,
        int(values.argmin()),
        f"may be a time since the start, or the date {day} as a number. Pass start=0 for the "
        f"first, or for the second the date when observation began, as in start='{day}'.",
    )


def failure_times(
    table: Table, column: Column, dates: Dates, failed: np.ndarray, window: Window
) -> tuple[np.ndarray, float]:
    """The sorted times of the failures and the end, from rows in any order."""
    moments = dates.moments
    first, last = int(moments.argmin()), int(moments.argmax())
    if window.start is None:
        # The wait for the first failures is unknown, so they can only start the clock.
        start, failed = moments[first], failed & (moments > moments[first])
        if (moments == start).all():
            raise table.error("one date gives no time between failures. Pass start=.")
    else:
        start = dates.moment(window.start, "start", first)
        table.require(moments >= start, column, f"is before start={window.start!r}.")
    end = moments[last]
    if window.end is not None:
        end = dates.moment(window.end, "end", last)
        table.require(moments <= end, column, f"is after end={window.end!r}.")
    return window.in_unit(np.sort(moments[failed]) - start), float(window.in_unit(end - start))


def interval_lengths(
    table: Table, column: Column, dates: Dates, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows by date, and the lengths of their intervals in that order."""
    order = np.argsort(dates.moments, kind="stable")
    moments = dates.moments[order]
    local = moments if dates.offsets is None else moments + dates.offsets[order]
    repeated = np.zeros(len(order), bool)
    repeated[order[1:]] = moments[1:] == moments[:-1]
    table.require(~repeated, column, "is there twice. Add up the counts of each date.")
    start = None if window.start is None else dates.moment(window.start, "start", int(order[0]))
    if (start is None or start == moments[0]) and (periods := _calendar_periods(local)) is not None:
        return order, window.in_unit(periods)
    if start is None:
        raise table.error(
            f"the dates in column {column.key} are not evenly spaced, so the length of the first "
            "interval is unknown. Pass start=, and each row counts the failures since the row "
            "before, up to and including its own date."
        )
    ends = dates.moments + DAY * int(tabular.are_whole_days(local))
    table.require(ends > start, column, f"is not after start={window.start!r}.")
    return order, window.in_unit(np.diff(ends[order], prepend=start))


def period_lengths(
    table: Table, column: Column, periods: np.ndarray, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """The same, for months, quarters or weeks."""
    order = np.argsort(periods[:, 0], kind="stable")
    begins, ends = periods[order].T
    steps = np.zeros(len(order), "timedelta64[us]")
    steps[order[1:]] = begins[1:] - ends[:-1]
    table.require(steps >= 0 * DAY, column, "is there twice. Add up the counts of each period.")
    table.require(
        steps == 0 * DAY,
        column,
        "does not follow the period before it. Add a row of 0 for each period without failures.",
    )
    if window.start is not None:
        start = Dates(begins).moment(window.start, "start", 0)
        if not begins[0] <= start < ends[0]:
            raise table.cell_error(
                column, int(order[0]), f"does not hold start={window.start!r}. Leave out start=."
            )
        begins[0] = start
    return order, window.in_unit(ends - begins)


def _calendar_periods(moments: np.ndarray) -> np.ndarray | None:
    """The lengths of periods that follow one another: months, or a fixed step."""
    steps = np.diff(moments)
    if not len(steps):
        return None
    for shift, side in ((0 * DAY, 0), (DAY, 1)):  # First days of months, then last days.
        months = (moments + shift).astype("datetime64[M]")
        stride = months[1] - months[0]
        if (months == moments + shift).all() and (np.diff(months) == stride).all():
            begins = months - side * stride
            return (begins + stride).astype("datetime64[D]") - begins.astype("datetime64[D]")
    return np.full(len(moments), steps[0]) if (steps == steps[0]).all() else None


def _named_as_dates(column: Column) -> bool:
    return tabular.role_of(column.name) in (Role.OPENED, Role.CLOSED, Role.DATE)
