"""What the headers and the event words of an execution log mean."""

import re
from collections.abc import Mapping
from typing import Any

from jaxrel._checks import require_known
from jaxrel.io._layout import UNIT
from jaxrel.io._table import squash
from jaxrel.markov._events import EVENT_NAMES, Event

SKIPPED = -1

_ID = "(?:id|name|number|no|nr|num)?"
# For each column, patterns for its whole squashed name. An earlier one is preferred.
_COLUMNS = {
    "run": (
        f"(?:test)?run{_ID}",
        f"(?:session|trace|execution|mission|case|job|replication|trial|lauf){_ID}",
    ),
    "time": (
        "(?:event)?(?:time|timestamp|datetime)(?:utc)?|t|ts|temps|zeit|zeitstempel|horodatage",
        f"date|datum|when|instant|clock|elapsed(?:time)?|{UNIT}",
    ),
    "component": (
        f"(?:component|composant|komponente|comp){_ID}",
        f"(?:module|modul|service|subsystem|function|state){_ID}",
    ),
    "event": (
        "event(?:type|kind|name)?|evenement|ereignis",
        "action|kind|type|what|activity|status",
    ),
}
_BRACKETS = re.compile(r"[(\[].*[)\]]")
_ON_TRANSFER = "{0}(?:failure)?on(?:transfer|interface)|{0}(?:transfer|interface)(?:failure)?"
_EVENTS = {
    Event.ENTER: "enter(?:ed|s)?|entry|start(?:ed)?|begin|call(?:ed)?|transfer",
    Event.PRIMARY: "primary(?:failure)?|crash(?:ed)?",
    Event.SECONDARY: "secondary(?:failure)?",
    Event.PRIMARY_ON_TRANSFER: _ON_TRANSFER.format("primary"),
    Event.SECONDARY_ON_TRANSFER: _ON_TRANSFER.format("secondary"),
    Event.RESUME: "resumed?|restart(?:ed)?|recovered",
    Event.END: "end(?:ed)?|end(?:of)?run|runend|stop(?:ped)?",
}
COLUMNS = tuple(_COLUMNS)


def rank_of(name: str, column: str) -> int | None:
    """How well a header names one of COLUMNS: 0 is best. A unit after it makes no difference."""
    spellings = squash(name), squash(_BRACKETS.sub("", name).lstrip("#"))
    ending = f"(?:(?:in)?(?:{UNIT}))?" * (column == "time")
    for rank, pattern in enumerate(_COLUMNS[column]):
        if any(re.fullmatch(f"(?:{pattern}){ending}", text) for text in spellings):
            return rank
    return None


class Vocabulary:
    """The usual words for events, and the user's own."""

    def __init__(self, own: Mapping[Any, str | None] | None) -> None:
        if not isinstance(own, Mapping | None):
            raise TypeError(f'events= is a dict such as {{"error": "secondary"}}, not {own!r}.')
        self._own = {}
        for word, meaning in (own or {}).items():
            if meaning is not None:
                require_known(meaning, EVENT_NAMES, "event", "events=")
            self._own[_plain(word)] = SKIPPED if meaning is None else EVENT_NAMES.index(meaning)

    def code(self, word: Any) -> int | None:
        """An `Event`, SKIPPED, or None for an unknown word."""
        text = _plain(word)
        if text in self._own:
            return self._own[text]
        return next((code for code, known in _EVENTS.items() if re.fullmatch(known, text)), None)

    def knows(self, word: Any) -> bool:
        return self.code(word) is not None


def _plain(word: Any) -> str:
    """Signs are kept in a word without letters, where they may be all that there is."""
    text = str(word).strip()
    return squash(text) if any(map(str.isalpha, text)) else text
