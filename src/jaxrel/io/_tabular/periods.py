"""Cells that name a stretch of the calendar: a month, a quarter or a numbered week."""

import re
from datetime import date, timedelta

import numpy as np

from jaxrel.io._tabular.dates import MONTHS, plain
from jaxrel.io._tabular.table import Column, Table, squash

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_PART = (
    r"(?:(?P<month>\d\d?|[a-z]{3,10})|[qt](?P<quarter>[1-4])|(?:[ws]|[ck]w|week) ?(?P<week>\d\d?))"
)
_SPELLINGS = (
    re.compile(rf"{_YEAR}(?:[-/ m年]|(?=[qtw])){_PART}月?"),
    re.compile(rf"{_PART}(?:[-/ ]|(?<=[a-z])(?:[.,] | de )){_YEAR}"),
)
# Elsewhere these could be numbers, or days of one month.
_UNDER_MONTH = (
    re.compile(rf"{_YEAR}\.?(?P<month>\d\d)"),
    re.compile(rf"(?P<month>\d\d)\.{_YEAR}"),
    re.compile(r"(?P<month>[a-z]{3,10})\.?[-' ]'?(?P<year>\d\d)"),
)
_MONTH = re.compile("(?:year|calendar)?month(?:year)?|mois|monat|mese?|maand|periode?")


def holds_periods(column: Column) -> bool:
    sample = column.cells[:30].tolist()
    return 2 * sum(_period(cell, column) is not None for cell in sample) > len(sample)


def read_periods(table: Table, column: Column) -> np.ndarray:
    """The first day of each period and the day after its last, shape (rows, 2)."""
    periods = [_period(cell, column) for cell in column.cells.tolist()]
    table.require(
        np.array([period is not None for period in periods]),
        column,
        "is not a month, quarter or week. Write it like 2024-01, 2024-Q1 or 2024-W05.",
    )
    return np.array(periods, "datetime64[D]").astype("datetime64[us]")


def _period(cell: object, column: Column) -> tuple[date, date] | None:
    text, name = plain(str(cell)), squash(column.name)
    spellings = _SPELLINGS + _UNDER_MONTH * bool(_MONTH.fullmatch(name))
    match = next(filter(None, (spelling.fullmatch(text) for spelling in spellings)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year = int(parts["year"])
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    week, quarter, month = parts.get("week"), parts.get("quarter"), parts["month"]
    if month and month.isdigit() and re.search("week|semaine|woche|^kw$", name):
        week = month
    elif month and month.isdigit() and re.search("quarter|trimestre|quartal", name):
        quarter = month
    try:
        if week:
            first = date.fromisocalendar(year, int(week), 1)
            return first, first + timedelta(7)
        if quarter:
            first = date(year, 3 * int(quarter) - 2, 1)
        else:
            first = date(year, int(month) if month.isdigit() else MONTHS.get(month, 0), 1)
    except ValueError:
        return None
    return first, (first + timedelta(93 if quarter else 31)).replace(day=1)
