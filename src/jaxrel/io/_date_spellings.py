"""One written date, and every moment that it could mean."""

import re
import unicodedata
from datetime import date, datetime, time, timedelta, timezone
from typing import Any

ORDERS = ("dmy", "mdy", "ymd")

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
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONE_HOURS |= {"eest": 3, "jst": 9, "edt": -4, "est": -5, "mdt": -6, "mst": -7}
_ZONE_HOURS |= {"pdt": -7, "pst": -8}
_CLOCK = re.compile(r"(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.?m\b\.?)?")
_ZONE = re.compile(
    rf"(?:(?:utc|gmt)?([+-])(\d\d?):?([0-5]\d)?(?: utc)?|\b({'|'.join(_ZONE_HOURS)}))$"
)
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,7}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|er|t|at|a|de|of|[年月日]")


def is_date(cell: Any) -> bool:
    return any(meanings(cell))


def clock(cell: Any) -> timedelta | None:
    """The time since midnight, if the cell is a time of day."""
    text = cell.isoformat() if isinstance(cell, time) else str(cell)
    match = _CLOCK.fullmatch(_plain(text))
    return _since_midnight(match) if match else None


def duration(cell: Any) -> timedelta | None:
    """The length of time, if the cell is one such as 36:20:00."""
    if isinstance(cell, timedelta):
        return cell
    if match := _DURATION.fullmatch(str(cell)):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        return timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return None


def meanings(cell: Any) -> tuple[datetime | None, ...]:
    """The moment for each of ORDERS, or None. A spelling that leaves no doubt fits all three."""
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
        return _spelled(_plain(cell))
    return (moment,) * 3


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return letters if letters.isascii() else re.sub("[\u0300-\u036f]", "", letters)


def _since_midnight(match: re.Match[str]) -> timedelta | None:
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if hour > (12 if match[5] else 23) or minute > 59 or second > 60:
        return None
    if match[5]:
        hour = hour % 12 + 12 * (match[5] == "p")
    return timedelta(seconds=3600 * hour + 60 * minute + second + float(f"0.{match[4] or 0}"))


def _spelled(text: str) -> tuple[datetime | None, ...]:
    nothing = (None,) * 3
    elapsed: timedelta | None = timedelta()
    zone = None
    if match := _CLOCK.search(text):
        elapsed, rest = _since_midnight(match), text[match.end() :]
        if found := _ZONE.search(rest):
            sign, hours, minutes, name = found.groups()
            offset = 60 * _ZONE_HOURS[name] if name else 60 * int(hours) + int(minutes or 0)
            if offset >= 24 * 60:
                return nothing
            zone = timezone(timedelta(minutes=-offset if sign == "-" else offset))
            rest = rest[: found.start()]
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
            return datetime(century + int(year), int(month), int(day), tzinfo=zone) + elapsed
        except (ValueError, OverflowError):
            return None

    if words:
        if len(digits[0]) == 4 and not text.startswith(digits[0]):
            return nothing  # "Jan 2024, 4" is a month and a number.
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return (moment(year, _MONTHS.get(words[0], 0), day),) * 3
    if not re.search(r"\d ?([-/.]) ?\d\d? ?\1 ?\d|年", text):
        return nothing
    first, second, third = digits
    if len(first) == 4:
        return (moment(first, second, third),) * 3
    return moment(third, second, first), moment(third, first, second), moment(first, second, third)
