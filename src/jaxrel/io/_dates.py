"""Columns of dates and timestamps."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from jaxrel.io._date_spellings import ORDERS, clock, meanings
from jaxrel.io._table import Column, Table

DAY = np.timedelta64(1, "D")
UNITS = {
    "seconds": np.timedelta64(1, "s"),
    "minutes": np.timedelta64(1, "m"),
    "hours": np.timedelta64(1, "h"),
    "days": DAY,
    "weeks": np.timedelta64(7, "D"),
    "years": np.timedelta64(8766, "h"),
}
_MICROSECOND = timedelta(microseconds=1)
_EPOCH, _UTC_EPOCH = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL_OF_EPOCH = 25569
_ISO = re.compile(
    r"^(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?)(Z|[+-]\d\d:?\d\d|)$",
    re.ASCII | re.MULTILINE,
)


@dataclass(frozen=True, eq=False)
class Dates:
    moments: np.ndarray
    """datetime64[us]: in UTC if there are offsets, and else as written."""
    offsets: np.ndarray | None = None
    orders: tuple[str, ...] = ORDERS
    """The orders of day, month and year that the column allows."""

    def moment(self, value: Any, argument: str, near: int) -> np.datetime64:
        """A user's date on this column's clock. Without a zone, it takes that of row `near`."""
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        options = {m for o, m in zip(ORDERS, meanings(value), strict=True) if o in self.orders}
        found = [option for option in options if option]
        if len(found) != 1:
            raise ValueError(
                f"The column holds dates, so {argument}= needs an unambiguous date such as "
                f"'2024-01-31' or '2024-01-31 08:00', not {value!r}."
            )
        moment = np.datetime64(_microseconds(found[0]), "us")
        if found[0].tzinfo is None:
            return moment if self.offsets is None else moment - self.offsets[near]
        if self.offsets is None:
            raise ValueError(f"{argument}= has a time zone and the column has none. Leave it out.")
        return moment


def read_dates(table: Table, column: Column, day_first: bool | None) -> Dates:
    """One date that can be read in only one way settles the order of day and month for all."""
    orders: tuple[str, ...] = ORDERS if day_first is None else ("dmy",) if day_first else ("mdy",)
    if column.cells.dtype.kind == "M":
        table.require(~np.isnat(column.cells), column, "is not a date. Correct or remove the row.")
        return Dates(column.cells.astype("datetime64[us]"), orders=orders)
    if dates := _iso_dates(column.cells, orders):
        return dates
    cells = column.cells.tolist()
    known = {cell: meanings(cell) for cell in set(cells)}
    readings = {order: [known[cell][ORDERS.index(order)] for cell in cells] for order in orders}
    fits = {order: np.fromiter(map(bool, readings[order]), bool) for order in orders}
    best = max(orders, key=lambda order: fits[order].sum())
    if not fits[best].all():
        row = int(fits[best].argmin())
        message = "is not a date. Write it like 2024-01-31 or 2024-01-31 14:30:00+01:00."
        if any(known[cells[row]]):
            why = "the other dates" if day_first is None else f"day_first={day_first}"
            message = f"has day and month in an order that does not go with {why}."
        raise table.cell_error(column, row, message)
    orders = tuple(order for order in orders if fits[order].all())
    moments: list[Any] = readings[best]
    _refuse_half_converted(table, column, known)
    for other in orders:
        for row, (one, another) in enumerate(zip(moments, readings[other], strict=True)):
            if one != another:
                raise table.cell_error(
                    column,
                    row,
                    f"could be {one:%d %B %Y} or {another:%d %B %Y}, and no other date settles "
                    "it. Pass day_first=True or day_first=False"
                    + ", or write the year in four digits if it comes first" * (other == "ymd")
                    + ".",
                )
    zoned = np.array([moment.tzinfo is not None for moment in moments])
    table.require(
        zoned == zoned[0], column, "breaks the pattern: give a time zone in every row, or in none."
    )
    offsets = None
    if zoned[0]:
        offsets = np.array([m.utcoffset() // _MICROSECOND for m in moments], "timedelta64[us]")
    return Dates(np.array(list(map(_microseconds, moments)), "datetime64[us]"), offsets, orders)


def add_clock(table: Table, dates: Dates, column: Column) -> Dates:
    """Join whole dates to the times of day in another column."""
    clocks = [clock(cell) for cell in column.cells]
    table.require(np.array([c is not None for c in clocks]), column, "is not a time of day.")
    return Dates(dates.moments + np.array(clocks, "timedelta64[us]"), dates.offsets, dates.orders)


def coded_dates(values: np.ndarray) -> Dates | None:
    """Numbers as dates, if all are spreadsheet serials, Unix times or YYYYMMDD of 1980-2069."""
    low, high = values.min(), values.max()
    if low >= 29221 and high < 62094:
        # A serial's last digits are rounding noise: 1e-6 days is a tenth of a second.
        seconds = np.round((values - _SERIAL_OF_EPOCH) * 86400)
        return Dates(seconds.astype(np.int64).astype("datetime64[s]").astype("datetime64[us]"))
    if low >= 19800101 and high <= 20691231 and (values % 1 == 0).all():
        try:
            return Dates(np.array([datetime.fromisoformat(f"{v:.0f}") for v in values], "M8[us]"))
        except ValueError:
            return None
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 3.15e8 * per_second and high < 3.15e9 * per_second:
            moments = np.round(values * (1e6 / per_second)).astype(np.int64).astype("M8[us]")
            return Dates(moments, np.zeros(len(values), "timedelta64[us]"))
    return None


def _refuse_half_converted(table: Table, column: Column, known: dict[Any, Any]) -> None:
    """A spreadsheet that expects the other order swaps what it can, and leaves the rest as text."""
    days = [cell.day for cell in known if isinstance(cell, datetime)]
    if days and max(days) <= 12:
        table.require(
            np.array([all(known[cell]) for cell in column.cells]),
            column,
            "is text among dates, whose day and month the spreadsheet may have swapped. "
            "Read the original export instead, or make the whole column dates.",
        )


def _iso_dates(cells: np.ndarray, orders: tuple[str, ...]) -> Dates | None:
    """The fast way, for ISO 8601 text."""
    try:
        parts = _ISO.findall("\n".join(cells).replace(",", "."))
        zones = {zone for _, zone in parts}
        if len(parts) != len(cells) or ("" in zones and len(zones) > 1):
            return None
        local = np.array([text for text, _ in parts], "datetime64[us]")
        if "" in zones:
            return Dates(local, orders=orders)
        ahead = {z: -_microseconds(datetime.fromisoformat(f"1970-01-01T00:00{z}")) for z in zones}
    except (TypeError, ValueError):
        return None
    offsets = np.array([ahead[zone] for _, zone in parts]).astype("timedelta64[us]")
    return Dates(local - offsets, offsets, orders)


def _microseconds(moment: datetime) -> int:
    return (moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)) // _MICROSECOND
