"""Time zones: offsets from UTC, abbreviations, and names such as Europe/Paris."""

import functools
import re
import zoneinfo
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

_NAMES_BY_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "pdt mst",
    -6: "mdt",
    -5: "est",
    -4: "edt",
    -3: "brt",
    0: "z utc ut gmt wet",
    1: "west cet mez met wat",
    2: "cest mesz mest eet sast",
    3: "eest msk",
    5: "pkt",
    7: "wib ict",
    8: "sgt hkt awst",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# These have several meanings, until a column also holds the other half of their year.
_PAIRS = {"bst": ("gmt", 1), "cst": ("cdt", -6), "cdt": ("cst", -5)}
_PAIRS |= {"ast": ("adt", -4), "adt": ("ast", -3)}
_AMBIGUOUS = {*_PAIRS, "ist", "gst", "sst", "nst", "ndt", "idt"}
# Most other abbreviations are capitals that end in T, as these words do.
_LIKE_A_ZONE = re.compile(r"\b[A-Z]{2,4}T\b")
_WORDS = re.compile(
    "oct|sept|aout|sat|test|start|abort|fault|alert|reset|halt|exit|crit|init|boot|out|lost|east"
    "|host|last|left|right|belt|bolt|shaft|unit|port|hot|heat|rust|dust|short|event|night"
)
_ZONE = (
    r"(?:(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?(?![\d/.-])"
    r"(?: ?\([a-z /_]+\)| ?\[[a-z/_-]+\]| (?:utc|gmt|[a-z]{1,3}t)\b(?<!oct)(?<!sept)(?<!sat))?"
    r"|[(\[]?(?P<name>[a-z]+(?:/[a-z_-]+){1,2}|\b[a-z]{1,5})\b[)\]]?)"
)
_AFTER_CLOCK, _AT_END = re.compile(f" ?{_ZONE}"), re.compile(f"{_ZONE}$")


@dataclass(frozen=True)
class UnknownZone(tzinfo):
    """A zone that is written, but whose offset one cell does not settle."""

    name: str

    def utcoffset(self, moment: datetime | None) -> None:
        return None

    def dst(self, moment: datetime | None) -> None:
        return None

    def tzname(self, moment: datetime | None) -> str:
        return self.name

    def among(self, names: Collection[str | None]) -> tzinfo:
        """The zone that it must be in a column with these others, or else itself."""
        partner, hours = _PAIRS.get(self.name.lower(), ("", 0))
        return timezone(timedelta(hours=hours), self.name) if partner.upper() in names else self


def split_zone(text: str, cell: str) -> tuple[tzinfo | None, str]:
    """The zone in the lower-case text that follows a cell's time of day, and the other text."""
    for match in _AFTER_CLOCK.match(text), _AT_END.search(text):
        if match and (zone := _zone(match, cell)):
            return zone, f"{text[: match.start()]} {text[match.end() :]}"
    return None, text


def zone_of(cell: object) -> tzinfo | None:
    """The zone, if the cell is one and nothing else."""
    match = _AT_END.fullmatch(str(cell).casefold())
    return _zone(match, str(cell)) if match else None


def in_zone(moment: datetime, zone: tzinfo | None) -> datetime:
    """A local time in a zone. One that a change of the clocks repeats or skips has no offset."""
    moment = moment.replace(tzinfo=zone)
    if isinstance(zone, zoneinfo.ZoneInfo) and (
        moment.utcoffset() != moment.replace(fold=1).utcoffset()
    ):
        return moment.replace(tzinfo=UnknownZone(f"{zone.key} while its clocks change"))
    return moment


def _zone(match: re.Match[str], cell: str) -> tzinfo | None:
    if not (name := match["name"]):
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return None if offset.days else timezone(-offset if match["sign"] == "-" else offset)
    if name in _HOURS:
        return timezone(timedelta(hours=_HOURS[name]), name.upper())
    if "/" in name:
        return zoneinfo.ZoneInfo(key) if (key := _regions().get(name)) else None
    likely = name.upper() in _LIKE_A_ZONE.findall(cell) and not _WORDS.fullmatch(name)
    return UnknownZone(name.upper()) if likely or name in _AMBIGUOUS else None


@functools.cache
def _regions() -> dict[str, str]:
    return {key.casefold(): key for key in zoneinfo.available_timezones()}
