"""The values in the chosen columns of a table, and their rows put in the order of time."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._failures import time_axis
from jaxrel.io._failures.selection import Selection
from jaxrel.io._failures.time_axis import Window
from jaxrel.io._meaning import Hint, hint_of
from jaxrel.io._tabular import Column, Dates, Role, Table, role_of

_SEQUENCE = re.compile(
    r"\b(sprint|iteration|quarter|week|month|period|kw|semaine|mois|trimestre)\b"
)


@dataclass(frozen=True, eq=False)
class Records:
    table: Table
    chosen: Selection
    status: np.ndarray
    numbers: dict[int, np.ndarray]
    """By the position of their column."""
    dates: Dates | None = None
    periods: np.ndarray | None = None
    """The first day of each row's month, quarter or week, and the day after its last."""
    has_durations: bool = False

    def __getitem__(self, column: Column) -> np.ndarray:
        return self.numbers[column.position]

    def take(self, rows: np.ndarray) -> Records:
        table = self.table.take(rows)
        return replace(
            self,
            table=table,
            chosen=self.chosen.within(table),
            status=self.status[rows],
            numbers={place: values[rows] for place, values in self.numbers.items()},
            dates=self.dates and self.dates.take(rows),
            periods=None if self.periods is None else self.periods[rows],
        )


def read_values(records: Records, window: Window, *, times_given: bool) -> Records:
    """With the numbers and dates of the chosen columns."""
    table, chosen = records.table, records.chosen
    if chosen.gaps and tabular.holds_dates(chosen.gaps):
        raise table.error(f"column {chosen.gaps.key} holds dates. Pass times={chosen.gaps.key}.")
    dates = periods = None
    if chosen.times and chosen.by_period:
        periods = tabular.read_periods(table, chosen.times)
    else:
        dates = time_axis.written_dates(table, chosen, window)
    numeric = dates is None and periods is None
    timed = [c for c in (chosen.gaps, chosen.times, *chosen.other_times) if c and numeric]
    spans = {
        c: s for c in timed if (s := tabular.read_durations(table, c, window.unit)) is not None
    }
    counts = [chosen.counts, *chosen.more_counts, chosen.cumulative_counts]
    columns = [c for c in (*timed, *counts) if c and c not in spans]
    values = dict(zip(columns, tabular.read_numbers(table, columns), strict=True)) | spans
    for column in filter(None, counts):
        whole = (values[column] >= 0) & (values[column] % 1 == 0)
        table.require(whole, column, "is not a count, which is a whole number from 0 up.")
    if chosen.counts:
        values[chosen.counts] = values[chosen.counts] + sum(values[c] for c in chosen.more_counts)
    if chosen.times and numeric and not (spans or chosen.gaps):
        dates = time_axis.numbers_as_dates(
            table, chosen.times, values[chosen.times], window, named_by_user=times_given
        )
    numbers = {column.position: array for column, array in values.items()}
    return replace(
        records, numbers=numbers, dates=dates, periods=periods, has_durations=bool(spans)
    )


def in_order(records: Records, uses: dict[Column | None, str]) -> Records:
    """The rows of one system, oldest first, and one for each interval."""
    chosen = records.chosen
    if records.dates is None and records.periods is None:
        if not chosen.times:
            records = _by_calendar(records, uses)
        elif role_of(chosen.times.name) is Role.PERIOD and chosen.counted:
            steps = np.diff(records[chosen.times])
            if (steps <= 0).all() and steps.any():
                records = records.take(np.arange(len(records.status))[::-1])
    return _merged(records, uses) if chosen.counts and not chosen.cumulative_counts else records


def _by_calendar(records: Records, uses: dict[Column | None, str]) -> Records:
    """Lengths of time add up in the order of the rows, which other columns may show to be wrong."""
    table, chosen = records.table, records.chosen
    sure = [c for c in chosen.unused if meaning.places_the_row(c) and c.filled.all()]
    doubtful = [c for c in chosen.unused if c not in sure and _may_date_the_row(c)]
    ranks = {c: r for c in sure + doubtful if (r := _ranks(table, c)) is not None}
    steps = {column: np.diff(rank) for column, rank in ranks.items() if np.ptp(rank)}
    if chosen.number or any((step >= 0).all() for step in steps.values()):
        return records
    for column, step in steps.items():
        if (step <= 0).all() and column in sure and not _is_identifier(column):
            uses[column] = "the order of the rows, which are newest first"
            return records.take(np.arange(len(records.status))[::-1])
    for column, step in steps.items():
        # A few falls may be slips of the pen.
        dated = tabular.holds_dates(column) or tabular.holds_periods(column)
        if (dated or _is_identifier(column)) and (step < 0).sum() > max(len(step) / 4, 1):
            raise table.error(
                f"the rows are not in the order of column {column.key}. Sort them, or pass "
                f"ignore={column.key} if they are in the order in which they happened."
            )
    return records


def _may_date_the_row(column: Column) -> bool:
    """Dates under an unknown header, or dates of failure of which a few are missing."""
    if column.filled.all():
        return (
            hint_of(column) is None
            and role_of(column.name) is None
            and " " not in meaning.words(column.name)
        )
    return role_of(column.name) is Role.OPENED and 2 * column.filled.sum() > len(column.cells)


def _ranks(table: Table, column: Column) -> np.ndarray | None:
    """Numbers that rise with time, if the column holds dates, or names or numbers periods."""
    if role_of(column.name) is Role.CLOSED:
        return None
    if tabular.holds_dates(column) or tabular.holds_periods(column):
        filled = np.flatnonzero(column.filled)
        part = table.take(filled)
        readings = []
        for day_first in (None, True, False):
            try:
                own = part.columns[column.position]
                if tabular.holds_periods(column):
                    moments = tabular.read_periods(part, own)[:, 0]
                else:
                    moments = tabular.read_dates(part, own, day_first).moments
            except ValueError:
                continue
            readings.append(moments.astype(np.int64))
            if day_first is None:
                break
        falls = [((np.diff(r) < 0).sum(), (np.diff(r) > 0).sum()) for r in readings]
        return (
            readings[min(range(len(falls)), key=lambda i: (min(falls[i]), falls[i]))]
            if falls
            else None
        )
    if _is_identifier(column):
        # Identifiers need not follow time, but a count down suggests that the newest is first.
        numbers = tabular.loose_numbers(column)
        return numbers if len(numbers) > 2 and (np.diff(numbers) == -1).all() else None
    if not _numbers_periods(column):
        return None
    codes, labels = column.coded
    texts = [meaning.words(str(label)) for label in labels]
    if all(text in tabular.MONTHS for text in texts):
        months = np.array([tabular.MONTHS[text] for text in texts])[codes]
        return np.cumsum((np.diff(months, prepend=months[0]) + 5) % 12 - 5)
    found = [re.fullmatch(r"\D*(\d{1,9})(?: 0)?", text) for text in texts]
    return np.array([int(match[1]) for match in found if match])[codes] if all(found) else None


def _is_identifier(column: Column) -> bool:
    return bool(re.fullmatch(r"(\w+ )?id|no|nr|number", meaning.words(column.name)))


def _numbers_periods(column: Column) -> bool:
    first = meaning.words(str(column.cells[0]))
    named = role_of(column.name) is Role.PERIOD or _SEQUENCE.search(meaning.words(column.name))
    return bool(named or _SEQUENCE.match(first) or first in tabular.MONTHS)


def _merged(records: Records, uses: dict[Column | None, str]) -> Records:
    """Add up the rows that an interval has for each severity or kind of failure."""
    table, chosen = records.table, records.chosen
    assert chosen.counts
    kinds = [c for c in chosen.unused if hint_of(c) in (Hint.SEVERITY, Hint.KIND)]
    periods = [chosen.times] if chosen.times else [c for c in chosen.unused if _names_intervals(c)]
    if not (kinds and periods):
        return records
    keys = np.stack([column.coded.codes for column in periods], axis=1)
    if chosen.times and records.dates:
        keys = records.dates.moments.astype(np.int64)[:, None]
    elif not chosen.times:  # Numbers of days or weeks come round again.
        keys = np.cumsum(np.diff(keys, axis=0, prepend=keys[:1]).any(axis=1))[:, None]
    _, firsts, interval = np.unique(keys[:, 0], return_index=True, return_inverse=True)
    cells = np.stack([interval, *(column.coded.codes for column in kinds)], axis=1)
    if len(firsts) == len(interval) or len(np.unique(cells, axis=0)) < len(interval):
        return records
    if chosen.gaps:
        table.require(
            records[chosen.gaps] == records[chosen.gaps][firsts][interval],
            chosen.gaps,
            f"is not the length that the same interval has in a row above. Correct it, or pass "
            f"ignore={[column.label for column in kinds]} if each row is an interval of its own.",
        )
    uses |= {column: "names the intervals" for column in periods if column is not chosen.times}
    uses |= dict.fromkeys(kinds, "parts of an interval, whose counts are added up")
    totals = np.bincount(interval, records[chosen.counts])[interval]
    numbers = records.numbers | {chosen.counts.position: totals}
    return replace(records, numbers=numbers).take(np.sort(firsts))


def _names_intervals(column: Column) -> bool:
    return tabular.holds_dates(column) or tabular.holds_periods(column) or _numbers_periods(column)
