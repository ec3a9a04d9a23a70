"""From the records of one system to failure data, each column checked against the others."""

from dataclasses import replace

import numpy as np

from jaxrel.growth import FailureData
from jaxrel.io._failures import time_axis
from jaxrel.io._failures.records import Records
from jaxrel.io._failures.time_axis import Window
from jaxrel.io._meaning import Status
from jaxrel.io._tabular import Column, Table, read_numbers


def with_start(records: Records, window: Window) -> tuple[Records, Window]:
    """A row that marks the start says what `start` would."""
    column, starts = records.chosen.status, np.flatnonzero(records.status == Status.START)
    if column is None or not len(starts):
        return records, window
    table, times, row = records.table, records.chosen.times, int(starts[0])
    axis = records.dates.moments if records.dates else records[times] if times else None
    if len(starts) > 1 or (row > 0 if axis is None else axis[row] > axis.min()):
        row = int(starts[-1])
        word = column.coded.labels[column.coded.codes[row]]
        raise table.cell_error(
            column,
            row,
            "marks a start after observation began. Keep one system in a table, or tell them apart "
            f"for read_fleet. If it is a restart, pass events={{{word!r}: 'censored'}}."
            + f" If every row is a failure, pass ignore={column.key}."
            * (column is records.chosen.worded),
        )
    if window.start is None and times:
        start = records.dates.written(row) if records.dates else records[times][row]
        window = replace(window, start=start)
    if len(records.status) > 1 and not (records.chosen.gaps and records[records.chosen.gaps][row]):
        records = records.take(np.delete(np.arange(len(records.status)), row))
    return records, window


def failure_data(records: Records, window: Window, *, as_ages: bool = False) -> FailureData:
    """Time runs from the start. With `as_ages`, numbers keep their own origin."""
    table, chosen = records.table, records.chosen
    failed = records.status == Status.FAILURE
    if chosen.counted and window.end is not None:
        raise ValueError("Counts end with their last interval. Leave out end=, or add a row of 0.")
    if records.dates is None and records.periods is None:
        if window.unit is not None and not records.has_durations:
            raise ValueError("unit= is for dates and durations. Numbers keep the unit of the file.")
        if chosen.number and failed.all():
            _require_serial(table, chosen.number)
        return _from_numbers(records, failed, window, as_ages)
    assert chosen.times
    if chosen.gaps:
        raise ValueError("Pass gaps= for numbers or times= for dates, not both.")
    if records.periods is not None:
        order, lengths = time_axis.period_lengths(table, chosen.times, records.periods, window)
        lengths = np.ones(len(order)) if chosen.in_periods else lengths
    elif records.dates and chosen.counted:
        order, lengths = time_axis.interval_lengths(table, chosen.times, records.dates, window)
    else:
        assert records.dates
        times, end = time_axis.failure_times(table, chosen.times, records.dates, failed, window)
        return FailureData.from_times(times, end=end)
    return FailureData.from_counts(lengths, _interval_counts(records, order))


def _from_numbers(
    records: Records, flags: np.ndarray, window: Window, as_ages: bool
) -> FailureData:
    table, chosen = records.table, records.chosen
    start, end = window.number("start"), window.number("end")
    if start is not None and not chosen.times:
        raise ValueError("start= goes with times=. Gaps already count from the start.")
    gaps, times = _gaps_and_times(records, start)
    if chosen.counted:
        counts = _interval_counts(records, np.arange(len(gaps)))
        if column := chosen.gaps or chosen.times:
            table.require(
                (gaps > 0) | (counts == 0),
                column,
                "leaves no time for the failures in this row. Merge the row with its neighbour"
                + ", or pass start= if the first interval began before 0" * (column is chosen.times)
                + ".",
            )
        if as_ages and start:
            gaps, counts = np.r_[start, gaps], np.r_[0, counts]
        return FailureData.from_counts(gaps[gaps > 0], counts[gaps > 0])
    if as_ages and start and chosen.times:
        times, start = records[chosen.times], None
        chosen = replace(chosen, gaps=None)
    if end is not None:
        end -= start or 0
        if end < times[-1] * (1 - 1e-12):
            raise table.error(
                f"end={window.end} is before the last row, at {times[-1] + (start or 0):.12g}. "
                "It is the time when observation ended, not the time since the last failure."
            )
        end = max(end, times[-1])
    elif not flags[-1]:
        end = times[-1]
    if chosen.gaps and flags[:-1].all():
        return FailureData.from_gaps(gaps[flags], end=end)
    return FailureData.from_times(times[flags], end=end)


def _gaps_and_times(records: Records, start: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The length of each row's interval, and its end as a time since the start."""
    table, chosen = records.table, records.chosen
    if chosen.gaps:
        gaps = records[chosen.gaps]
        table.require(gaps >= 0, chosen.gaps, "is negative, which a length of time cannot be.")
        if chosen.times:
            _require_agreement(records, start or 0)
        return gaps, np.cumsum(gaps)
    if (column := chosen.times) is None:
        return np.ones(len(table.rows)), np.arange(1.0, len(table.rows) + 1)
    times = records[column] - (start or 0)
    gaps = np.diff(times, prepend=0)
    table.require(times >= 0, column, f"is before the start, {start or 0:g}. Correct it or start=.")
    table.require(
        gaps >= 0,
        column,
        f"is less than the time above it. Correct or sort the rows, or pass gaps={column.key} if "
        "the column holds lengths of time.",
    )
    if chosen.counted and start is None and len(gaps) > 2:
        # Weeks 23, 24, 25 rarely mean that the first count took 23 weeks.
        longest = gaps[1:].max()
        even = np.allclose(gaps[1:], longest, rtol=1e-9, atol=0)
        if gaps[0] > longest * (1.001 if even else 3):
            raise table.cell_error(
                column,
                0,
                f"makes the first interval longer than any other. Pass start=0 if it is, or else "
                f"its beginning, as in start={times[0] - gaps[1]:.12g}.",
            )
    return gaps, times


def _interval_counts(records: Records, order: np.ndarray) -> np.ndarray:
    """The failures in each interval, for the rows taken in `order`."""
    table, chosen = records.table, records.chosen
    if (totals := chosen.cumulative_counts) is None:
        assert chosen.counts
        return records[chosen.counts][order]
    counts = np.empty(len(order))
    counts[order] = np.diff(records[totals][order], prepend=0)
    if chosen.counts and (wrong := counts != records[chosen.counts]).any():
        row = int(order[wrong[order].argmax()])
        raise table.cell_error(
            totals,
            row,
            f"adds {counts[row]:.0f} to the total, but column {chosen.counts.key} has "
            f"{records[chosen.counts][row]:.0f}. Correct the row, or trust one column with "
            f"counts={chosen.counts.key} or cumulative_counts={totals.key}.",
        )
    table.require(
        counts >= 0,
        totals,
        f"is less than the total before it. Correct it, or pass counts={totals.key} if the column "
        "holds the failures of each interval.",
    )
    return counts[order]


def _require_serial(table: Table, column: Column) -> None:
    (numbers,) = read_numbers(table, [column])
    table.require(
        np.diff(numbers, prepend=numbers[0] - 1) == 1,
        column,
        "does not follow the number above it: a row is missing, repeated or out of order. Correct "
        "it, or name the times with gaps= or times= to read the rows as they are.",
    )


def _require_agreement(records: Records, start: float) -> None:
    """The gaps must add up to one of the columns of times, to the digits that are written."""
    table, chosen = records.table, records.chosen
    assert chosen.gaps and chosen.times
    gaps = records[chosen.gaps]
    steps, wrong = {}, {}
    for column in (chosen.times, *chosen.other_times):
        times = records[column]
        digits = _last_digit(times), _last_digit(gaps)
        # Whole numbers are taken to be exact.
        slack = 0 if digits == (1, 1) else digits[0] + digits[1] / 2
        steps[column] = np.diff(times, prepend=start)
        wrong[column] = abs(steps[column] - gaps) > slack + 1e-12 * abs(times)
    column = min(wrong, key=lambda column: wrong[column].sum())
    if wrong[column].any():
        row = int(wrong[column].argmax())
        ratio = steps[column].sum() / (gaps.sum() or 1)
        scaled = len(gaps) > 1 and np.allclose(steps[column], ratio * gaps, rtol=1e-3)
        fix = "The two seem to be in different units. Choose" if scaled else "Correct it, or trust"
        raise table.cell_error(
            column,
            row,
            f"makes a gap of {steps[column][row]:.12g}, but column {chosen.gaps.key} has "
            f"{gaps[row]:.12g}. {fix} one column with gaps={chosen.gaps.key} or "
            f"times={column.key}.",
        )


def _last_digit(values: np.ndarray) -> float:
    """The place of the last digit that any value uses."""
    return next((10.0**-d for d in range(12) if (values.round(d) == values).all()), 0.0)
