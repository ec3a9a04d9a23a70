"""`read_failures`: from the selected columns to failure data, each checked against the others."""

from __future__ import annotations

import numpy as np

from jaxrel.growth import FailureData
from jaxrel.io import _tabular as tabular
from jaxrel.io._failures import time_axis
from jaxrel.io._failures.selection import FAILED_WORDS, Selection, select
from jaxrel.io._failures.time_axis import Moment, Window
from jaxrel.io._tabular import Column, Dates, Key, Table, TableSource, holds_numbers, read_numbers
from jaxrel.io._text import one_source

Values = dict[Column, np.ndarray]


def read_failures(
    path: TableSource | None = None,
    *,
    source: TableSource | None = None,
    gaps: Key = None,
    times: Key = None,
    counts: Key = None,
    cumulative_counts: Key = None,
    failed: Key = None,
    start: Moment | None = None,
    end: Moment | None = None,
    unit: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> FailureData:
    """Read failure times or counts from CSV, TSV, text, xlsx or a pandas DataFrame.

    Most files need no argument. Where a file can be read in two ways, the `ValueError` names
    the argument that settles it. Columns are given by name, or by position from 0.

    Args:
        path: A path, an open file, a DataFrame or a Series. A file may be gzipped.
        source: Another name for `path`, which every reader takes.
        gaps: The column of times between failures or, with counts, of interval lengths.
        times: The column of times since the start, or of dates. With counts, the interval ends.
        counts: The column of failures per interval. False if each row is one failure.
        cumulative_counts: The column of failures so far.
        failed: The column that is 1 where a row ends in a failure, and 0 where it is
            failure-free time. False to ignore such a column.
        start: When observation began, as a number or a date like the column of times. For
            numbers the default is 0. For dates, the earliest failure starts the clock and is
            not counted, since the wait for it is unknown.
        end: When observation ended, on the same clock. By default, at the last row.
        unit: What dates and durations become: "seconds", "minutes", "hours", "days" (the
            default), "weeks" or "years" of 365.25 days. Numbers keep the unit they have.
        day_first: Whether 01/02/2024 is 1 February.
        sheet: A workbook's sheet, by name or position.
        separator: The character between cells, or " " for any run of spaces.
        decimal: "." or ",".
        encoding: Needed only to name a column in a legacy code page other than Windows-1252.

    Returns:
        Counts per interval if the table has counts, and otherwise failure times. Time runs from
        the start of observation.

    Raises:
        ValueError: If the table is ambiguous, a cell is bad, or two columns contradict each other.
        TypeError: Unless exactly one of `path` and `source` is given.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_failures
        >>> text = "Failure no;Time between failures (h)\\n1;0,5\\n2;12\\n3;40,5\\n"
        >>> read_failures(StringIO(text), end=80).times.tolist()
        [0.5, 12.5, 53.0]

        Dates become days since `start`, and may come in any order.

        >>> bugs = StringIO("Key,Created\\nB-2,2024-01-08 12:00\\nB-1,2024-01-03 00:00\\n")
        >>> read_failures(source=bugs, start="2024-01-01").times.tolist()
        [2.0, 7.5]
    """
    keys = {"gaps": gaps, "times": times, "counts": counts}
    keys |= {"cumulative_counts": cumulative_counts, "failed": failed}
    names = {tabular.squash(key) for key in keys.values() if isinstance(key, str)}
    table = tabular.read_table(
        one_source("read_failures", source, path, "path"),
        lambda name: tabular.squash(name) in names or tabular.role_of(name) is not None,
        sheet=sheet,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
    )
    chosen = select(table, keys)
    if chosen.gaps and tabular.holds_dates(chosen.gaps):
        raise table.error(f"column {chosen.gaps.key} holds dates. Pass times={chosen.gaps.key}.")
    window = Window(start, end, unit, day_first)
    dates = time_axis.written_dates(table, chosen, window)
    timed = [c for c in (chosen.gaps, chosen.times, *chosen.other_times) if c and not dates]
    spans = {c: s for c in timed if (s := tabular.read_durations(table, c, unit)) is not None}
    numeric = [c for c in (*timed, chosen.counts, chosen.cumulative_counts) if c and c not in spans]
    values = dict(zip(numeric, read_numbers(table, numeric), strict=True)) | spans
    if chosen.times and not (dates or spans or chosen.gaps):
        dates = time_axis.numbers_as_dates(
            table, chosen.times, values[chosen.times], window, named_by_user=times is not None
        )
    flags = _failure_flags(table, chosen)
    _settle_counts_with_flags(table, chosen, values, flags)
    if chosen.counted and end is not None:
        raise ValueError("Counts end with their last interval. Leave out end=, or add a row of 0.")
    if not chosen.counted and counts is not False:
        _refuse_bare_intervals(table, chosen, values, dates)
    if dates:
        return _from_dates(table, chosen, values, flags, dates, window)
    if unit is not None and not spans:
        raise ValueError("unit= is for dates and durations. Numbers keep the unit of the file.")
    if chosen.number and flags.all():
        _require_serial(table, chosen.number)
    return _from_numbers(table, chosen, values, flags, window)


def _settle_counts_with_flags(
    table: Table, chosen: Selection, values: Values, flags: np.ndarray
) -> None:
    """pysrat's layout has both counts and flags for exact times. One of them must be all 0."""
    flagged = chosen.failed or chosen.censored
    counts = chosen.counts or chosen.cumulative_counts
    if flagged and counts and flags.any():
        table.require(
            values[counts] == 0,
            counts,
            f"counts failures in an interval, while column {flagged.key} marks exact times. Data "
            f"can be of one kind only: add the two up, or choose counts={counts.key} or "
            f"failed={flagged.key}.",
        )
        chosen.counts = chosen.cumulative_counts = None


def _from_dates(
    table: Table, chosen: Selection, values: Values, flags: np.ndarray, dates: Dates, window: Window
) -> FailureData:
    assert chosen.times
    if chosen.gaps:
        raise ValueError("Pass gaps= for numbers or times= for dates, not both.")
    if chosen.counted:
        order, lengths = time_axis.interval_lengths(table, chosen.times, dates, window)
        return FailureData.from_counts(lengths, _interval_counts(table, chosen, values, order))
    times, end = time_axis.failure_times(table, chosen.times, dates, flags, window)
    return FailureData.from_times(times, end=end)


def _from_numbers(
    table: Table, chosen: Selection, values: Values, flags: np.ndarray, window: Window
) -> FailureData:
    start, end = window.number("start"), window.number("end")
    if start is not None and not chosen.times:
        raise ValueError("start= goes with times=. Gaps already count from the start.")
    gaps, times = _gaps_and_times(table, chosen, values, start)
    if chosen.counted:
        counts = _interval_counts(table, chosen, values, np.arange(len(gaps)))
        if column := chosen.gaps or chosen.times:
            table.require(
                (gaps > 0) | (counts == 0),
                column,
                "leaves no time for the failures in this row. Merge the row with its neighbour"
                + ", or pass start= if the first interval began before 0" * (column is chosen.times)
                + ".",
            )
        return FailureData.from_counts(gaps[gaps > 0], counts[gaps > 0])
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


def _gaps_and_times(
    table: Table, chosen: Selection, values: Values, start: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The length of each row's interval, and its end as a time since the start."""
    if chosen.gaps:
        gaps = values[chosen.gaps]
        table.require(gaps >= 0, chosen.gaps, "is negative, which a length of time cannot be.")
        if chosen.times:
            _require_agreement(table, chosen, values, start or 0)
        return gaps, np.cumsum(gaps)
    if (column := chosen.times) is None:
        return np.ones(len(table.rows)), np.arange(1.0, len(table.rows) + 1)
    times = values[column] - (start or 0)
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


def _failure_flags(table: Table, chosen: Selection) -> np.ndarray:
    """Whether each row ends in a failure."""
    column = chosen.failed or chosen.censored
    if column is None:
        return np.ones(len(table.rows), bool)
    # F is "failed" beside S for "suspended", and "false" beside T.
    letters = {str(cell).upper() for cell in set(column.cells.tolist())}
    words = FAILED_WORDS if chosen.failed and "T" not in letters else {"f": 0.0}
    flags = tabular.flag_values(column, words)
    table.require(
        np.isfinite(flags),
        column,
        f"is not a flag: 1 or 0, true or false. Correct it, pass counts={column.key} if the column "
        "counts failures, or pass failed=False to ignore it.",
    )
    return flags == (1 if chosen.failed else 0)


def _interval_counts(
    table: Table, chosen: Selection, values: Values, order: np.ndarray
) -> np.ndarray:
    """The failures in each interval, for the rows taken in `order`."""
    for column in filter(None, (chosen.counts, chosen.cumulative_counts)):
        whole = (values[column] >= 0) & (values[column] % 1 == 0)
        table.require(whole, column, "is not a count, which is a whole number from 0 up.")
    if (totals := chosen.cumulative_counts) is None:
        assert chosen.counts
        return values[chosen.counts][order]
    counts = np.empty(len(order))
    counts[order] = np.diff(values[totals][order], prepend=0)
    if chosen.counts and (wrong := counts != values[chosen.counts]).any():
        row = int(order[wrong[order].argmax()])
        raise table.cell_error(
            totals,
            row,
            f"adds {counts[row]:.0f} to the total, but column {chosen.counts.key} has "
            f"{values[chosen.counts][row]:.0f}. Correct the row, or trust one column with "
            f"counts={chosen.counts.key} or cumulative_counts={totals.key}.",
        )
    table.require(
        counts >= 0,
        totals,
        f"is less than the total before it. Correct it, or pass counts={totals.key} if the column "
        "holds the failures of each interval.",
    )
    return counts[order]


def _refuse_bare_intervals(
    table: Table, chosen: Selection, values: Values, dates: Dates | None
) -> None:
    """Evenly spaced rows beside unused numbers are intervals whose counts were not recognised."""
    column = chosen.gaps or chosen.times
    assert column
    axis = dates.moments.astype(np.int64) if dates else values[column]
    steps = axis if chosen.gaps else np.diff(axis)
    if len(axis) < 3 or np.ptp(steps) > 1e-9 * abs(steps[0]):
        return
    used = (*values, column, chosen.failed, chosen.censored)
    serial = [str(n) for n in range(1, len(axis) + 1)]
    for other in table.columns:
        if other not in used and holds_numbers(other) and list(map(str, other.cells)) != serial:
            raise table.error(
                f"column {column.key} is evenly spaced, like intervals and unlike failures. Name "
                "the failures in each interval with counts= or cumulative_counts=, or pass "
                f"counts=False if each row is one failure. {table.listing()}"
            )


def _require_serial(table: Table, column: Column) -> None:
    (numbers,) = read_numbers(table, [column])
    table.require(
        np.diff(numbers, prepend=numbers[0] - 1) == 1,
        column,
        "does not follow the number above it: a row is missing, repeated or out of order. Correct "
        "it, or name the times with gaps= or times= to read the rows as they are.",
    )


def _require_agreement(table: Table, chosen: Selection, values: Values, start: float) -> None:
    """The gaps must add up to one of the columns of times, to the digits that are written."""
    assert chosen.gaps and chosen.times
    gaps = values[chosen.gaps]
    steps, wrong = {}, {}
    for column in (chosen.times, *chosen.other_times):
        times = values[column]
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
