"""Dates, times of day and durations: one cell in any spelling, then whole columns."""

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone
from typing import cast

import numpy as np

from jaxrel._checks import require_known
from jaxrel.io._tabular.spans import Cells, Spans
from jaxrel.io._tabular.table import Column, Table
from jaxrel.io._tabular.zones import UnknownZone, in_zone, split_zone, zone_of
from jaxrel.markov import coded

_ORDERS = ("dmy", "mdy", "ymd")
_Readings = tuple[datetime | None, ...]

_MONTH_NAMES = (
    "january janvier januar enero",
    "february fevrier februar febrero",
    "march mars marz mrz marzo",
    "april avril abril",
    "may mai mayo",
    "june juin juni junio",
    "july juillet juli julio",
    "august aout agosto",
    "september septembre septiembre",
    "october octobre oktober octubre",
    "november novembre noviembre",
    "december decembre dezember diciembre",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\b\.?)?")
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,7}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|er|t|at|a|de|of|[年月日]")

DAY = np.timedelta64(1, "D")
_UNITS = {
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
_TO_ZEROS = bytes.maketrans(b"123456789,", b"000000000.")
_ISO = re.compile(rb"(0000-00-00(?:[T ]00:00(?::00(?:\.0{1,9})?)?)?)(?:Z|[+-]00:?00|)")


def is_date(cell: object) -> bool:
    return any(_readings(cell))


def time_of_day(cell: object) -> timedelta | None:
    """The time since midnight, if the cell is a time of day."""
    text = cell.isoformat() if isinstance(cell, time) else str(cell)
    match = _CLOCK.fullmatch(plain(text))
    return _since_midnight(match) if match else None


def duration(cell: object) -> timedelta | None:
    """The length of time, if the cell is one such as 36:20:00."""
    if isinstance(cell, timedelta):
        return cell
    if match := _DURATION.fullmatch(str(cell)):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return None


@dataclass(frozen=True, eq=False)
class Dates:
    moments: np.ndarray
    """datetime64[us]: in UTC if there are offsets, and else as written."""
    offsets: np.ndarray | None = None
    orders: tuple[str, ...] = _ORDERS
    """The orders of day, month and year that the column allows."""
    zone: str = ""
    """The name of the zone of all the rows, if its offset is unknown."""

    def written(self, row: int) -> datetime:
        """A row's date, as a user could give it."""
        moment = self.moments[row].item()
        if self.offsets is None:
            return moment
        return moment.replace(tzinfo=UTC).astimezone(timezone(self.offsets[row].item()))

    def take(self, rows: np.ndarray) -> "Dates":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, moments=self.moments[rows], offsets=offsets)

    def moment(self, value: object, argument: str, near: int) -> np.datetime64:
        """A user's date on this column's clock. Without a zone, it takes that of row `near`."""
        if isinstance(value, np.datetime64):
            value = value.astype("datetime64[us]").item()
        options = {m for o, m in zip(_ORDERS, _readings(value), strict=True) if o in self.orders}
        found = [option for option in options if option]
        if len(found) != 1:
            raise ValueError(
                f"The column holds dates, so {argument}= needs an unambiguous date such as "
                f"'2024-01-31' or '2024-01-31 08:00', not {value!r}."
            )
        if isinstance(zone := found[0].tzinfo, UnknownZone):
            if zone.name != self.zone:
                raise ValueError(
                    f"{argument}= is in the time zone {zone.name}, whose offset is unknown or "
                    "ambiguous. Leave the zone out, to take that of the nearest row."
                )
            found = [found[0].replace(tzinfo=None)]
        moment = np.datetime64(_microseconds(found[0]), "us")
        if found[0].tzinfo is None:
            return moment if self.offsets is None else moment - self.offsets[near]
        if self.offsets is None:
            other = f"is in {self.zone}, whose offset is unknown" if self.zone else "has none"
            raise ValueError(f"{argument}= has a time zone and the column {other}. Leave it out.")
        return moment


def read_dates(table: Table, column: Column, day_first: bool | None) -> Dates:
    """One date that can be read in only one way settles the order of day and month for all."""
    orders: tuple[str, ...] = _ORDERS if day_first is None else ("dmy",) if day_first else ("mdy",)
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind == "M":
        table.require(~np.isnat(column.cells), column, "is not a date. Correct or remove the row.")
        return Dates(column.cells.astype("datetime64[us]"), orders=orders)
    if dates := _iso_dates(column.cells, orders):
        return dates
    cells = column.cells.tolist()
    known = {cell: _readings(cell) for cell in set(cells)}
    readings = {order: [known[cell][_ORDERS.index(order)] for cell in cells] for order in orders}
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
    moments = list(filter(None, readings[best]))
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
    return _on_one_clock(table, column, moments, orders)


def add_zones(table: Table, dates: Dates, column: Column) -> Dates:
    """Put local times in the zones that another column gives."""
    codes, labels = column.coded
    zones = [
        zone_of(label) or (UnknownZone(str(label)) if label != "" else None) for label in labels
    ]
    local = zip(dates.moments.tolist(), codes.tolist(), strict=True)
    moments = [in_zone(moment, zones[code]) for moment, code in local]
    advice = f" If the column does not hold the zones of the times, pass ignore={column.key}."
    return _on_one_clock(table, column, moments, dates.orders, advice)


def _on_one_clock(
    table: Table, column: Column, moments: list[datetime], orders: tuple[str, ...], advice: str = ""
) -> Dates:
    zones = {moment.tzinfo for moment in moments if isinstance(moment.tzinfo, UnknownZone)}
    if zones:
        names = {moment.tzname() for moment in moments}
        if len(names) == 1:  # Whatever its offset, the times between are the same.
            local = np.array([moment.replace(tzinfo=None) for moment in moments], "datetime64[us]")
            return Dates(local, orders=orders, zone=zones.pop().name)
        for row, moment in enumerate(moments):
            if isinstance(moment.tzinfo, UnknownZone):
                moments[row] = moment.replace(tzinfo=moment.tzinfo.among(names))
                if moments[row].utcoffset() is None:
                    message = (
                        f"is in the time zone {moment.tzname()}, whose offset is unknown or "
                        f"ambiguous. Write the offset in its place, like +01:00.{advice}"
                    )
                    raise table.cell_error(column, row, message)
    zoned = np.array([moment.tzinfo is not None for moment in moments])
    table.require(
        zoned == zoned[0],
        column,
        f"breaks the pattern: give a time zone in every row, or in none.{advice}",
    )
    shifts = [shift // _MICROSECOND for m in moments if (shift := m.utcoffset()) is not None]
    offsets = np.array(shifts, "timedelta64[us]") if shifts else None
    return Dates(np.array(list(map(_microseconds, moments)), "datetime64[us]"), offsets, orders)


def add_time_of_day(table: Table, dates: Dates, column: Column | None) -> Dates:
    """Join dates to the times of day in another column, unless they have their own."""
    if column is None or not are_whole_days(dates.moments):
        return dates
    clocks = [time_of_day(cell) for cell in column.cells]
    table.require(np.array([c is not None for c in clocks]), column, "is not a time of day.")
    return Dates(dates.moments + np.array(clocks, "timedelta64[us]"), dates.offsets, dates.orders)


def numeric_dates(values: np.ndarray) -> Dates | None:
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


def read_durations(table: Table, column: Column, unit: str | None) -> np.ndarray | None:
    """Time spans, such as 36:20:00 or pandas' timedeltas, in the user's unit."""
    cells = column.cells
    if cells.dtype == object and duration(cells[0]) is not None:
        cells = np.array([duration(cell) for cell in cells], "timedelta64[us]")
    if isinstance(cells, Spans) or cells.dtype.kind != "m":
        return None
    table.require(~np.isnat(cells), column, "is not a duration such as 36:20:00.")
    return cells / unit_length(unit)


def are_whole_days(moments: np.ndarray) -> bool:
    return bool((moments == moments.astype("datetime64[D]")).all())


def unit_length(unit: str | None) -> np.timedelta64:
    """The length of the user's unit of time, which is a day by default."""
    plural = f"{str(unit or 'days').lower().removesuffix('s')}s"
    require_known(plural, _UNITS, "unit", "unit=")
    return _UNITS[plural]


def _readings(cell: object) -> _Readings:
    """The moment for each of _ORDERS, or None. A spelling that leaves no doubt fits all three."""
    moment = None
    if isinstance(cell, datetime):
        moment = cell if cell == cell else None  # pandas' NaT is a datetime
    elif isinstance(cell, date):
        moment = datetime.combine(cell, time())
    elif isinstance(cell, str) and 6 <= len(cell) <= 60:
        if cell[4] == "-" and cell[7:8] == "-":
            try:
                return (datetime.fromisoformat(cell),) * 3
            except ValueError:
                pass
        return _spelled(cell)
    return (moment,) * 3


def plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return letters if letters.isascii() else re.sub("[\u0300-\u036f]", "", letters)


def _since_midnight(match: re.Match[str]) -> timedelta | None:
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if hour > (12 if match[5] else 23) or minute > 59 or second > 60:
        return None
    if match[5]:
        hour = hour % 12 + 12 * (match[5] == "p")
    return timedelta(seconds=3600 * hour + 60 * minute + second + float(f"0.{match[4] or 0}"))


def _spelled(cell: str) -> _Readings:
    text, nothing = plain(cell), (None,) * 3
    elapsed: timedelta | None = timedelta()
    zone = None
    if match := _CLOCK.search(text):
        elapsed, rest = _since_midnight(match), text[match.end() :]
        zone, rest = split_zone(rest, cell)
        text = f"{text[: match.start()]} {rest}"
    words = [word for word in re.findall(r"[^\W\d]+", text) if not _FILLER.fullmatch(word)]
    digits = re.findall(r"\d+", text)
    if elapsed is None or len(words) + len(digits) != 3 or len(words) > 1:
        return nothing

    def moment(year: str, month: str | int, day: str) -> datetime | None:
        if len(year) not in (2, 4) or len(day) > 2:
            return None
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        try:
            return in_zone(datetime(century + int(year), int(month), int(day)) + elapsed, zone)
        except (ValueError, OverflowError):
            return None

    if words:
        if len(digits[0]) == 4 and not text.startswith(digits[0]):
            return nothing  # "Jan 2024, 4" is a month and a number.
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return (moment(year, MONTHS.get(words[0], 0), day),) * 3
    if not re.search(r"\d ?([-/.]) ?\d\d? ?\1 ?\d|年", text):
        return nothing
    first, second, third = digits
    if len(first) == 4:
        return (moment(first, second, third),) * 3
    return moment(third, second, first), moment(third, first, second), moment(first, second, third)


def _refuse_half_converted(table: Table, column: Column, known: dict[object, _Readings]) -> None:
    """A spreadsheet that expects the other order swaps what it can, and leaves the rest as text."""
    days = [cell.day for cell in known if isinstance(cell, datetime)]
    if days and max(days) <= 12:
        table.require(
            np.array([all(known[cell]) for cell in column.cells]),
            column,
            "is text among dates, whose day and month the spreadsheet may have swapped. "
            "Read the original export instead, or make the whole column dates.",
        )


def _iso_dates(cells: Cells, orders: tuple[str, ...]) -> Dates | None:
    """The fast way, for ISO 8601 text. With each digit a 0, few spellings are left to check."""
    try:
        spans = cells if isinstance(cells, Spans) else Spans.split("\n".join(cells), "\n")[0]
        if (
            len(spans) != len(cells)
            or (packed := spans.packed()) is None
            or packed.dtype.kind != "S"
        ):
            return None
        zeroed = np.frombuffer(packed.tobytes().translate(_TO_ZEROS), packed.dtype)
        spelling, spellings = coded(zeroed)
        matches = [_ISO.fullmatch(cast(bytes, text)) for text in spellings]
        lengths = np.array([match.end(1) if match else 0 for match in matches])
        if not lengths.all():
            return None
        ends = spans.starts + lengths[spelling]
        zone, zones = spans.between(ends, spans.stops).coded()
        if "" in zones and len(zones) > 1:
            return None
        clocks = cast(np.ndarray, spans.between(spans.starts, ends).packed())
        characters = clocks.view(np.uint8)
        characters[characters == ord(",")] = ord(".")
        local = np.array(clocks.tolist(), "datetime64[us]")
        if "" in zones:
            return Dates(local, orders=orders)
        ahead = [-_microseconds(datetime.fromisoformat(f"1970-01-01T00:00{z}")) for z in zones]
    except (TypeError, ValueError):
        return None
    offsets = np.array(ahead).astype("timedelta64[us]")[zone]
    return Dates(local - offsets, offsets, orders)


def _microseconds(moment: datetime) -> int:
    return (moment - (_EPOCH if moment.tzinfo is None else _UTC_EPOCH)) // _MICROSECOND
