"""The column that says which rows are failures: in words, letters or flags."""

import re
from collections.abc import Hashable, Iterable, Mapping
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from jaxrel._checks import require_known
from jaxrel.io import _tabular as tabular
from jaxrel.io._meaning.subject import names_sequel, states_status
from jaxrel.io._meaning.vocabulary import (
    Hint,
    Word,
    hint_of,
    is_planned,
    says_nothing,
    says_survival,
    word_of,
    words,
)
from jaxrel.io._tabular import Column, Table, is_number


class Status(IntEnum):
    FAILURE = 0
    CENSORED = 1
    """Time without a failure."""
    START = 2
    LEFT_CENSORED = 3
    INTERVAL = 4
    SKIPPED = 5


Events: TypeAlias = Mapping[str, Status]
"""The user's own words, in the spelling that `_spelled` gives."""

_NAMES = {"failure": Status.FAILURE, "censored": Status.CENSORED, "end": Status.CENSORED}
_OF_HISTORY = {"start": Status.START}
_OF_UNITS = {"left_censored": Status.LEFT_CENSORED}
_MEANINGS = {
    Word.FAILURE: Status.FAILURE,
    **dict.fromkeys((Word.CENSORED, Word.WORKING, Word.END), Status.CENSORED),
}
# A repair is no failure of a system. Of a unit it may be, so there the user must say.
_IN_HISTORY = _MEANINGS | {Word.START: Status.START, Word.NO_FAILURE: Status.CENSORED}
_IN_UNITS = _MEANINGS | {Word.LEFT_CENSORED: Status.LEFT_CENSORED, Word.INTERVAL: Status.INTERVAL}
_LETTERS = {"f": Word.FAILURE, "s": Word.CENSORED, "c": Word.CENSORED, "e": Word.END}
_LETTERS |= {"rc": Word.CENSORED, "lc": Word.LEFT_CENSORED, "ic": Word.INTERVAL}
_LEGEND = re.compile(r"\b(\w+) ?[=:] ?([^,;/)\]=:]+?)(?= *(?:[,;/)\]]|\w+ ?[=:]|$))")
_PLAIN_FAILURE = re.compile("f|fail(ed|ure)|breakdown|panne|defaillance|ausfall|fall[oa]|guasto")
_DAY = re.compile(r"\d{4}|\d[-/. ]\w+[-/. ]\d")
_REASON = re.compile(r"\b(reason|motif|raison)\b|grund\b")
_MOST_WORDS = 12
_MOST_TEXTS = 1000
_DESCRIPTIVE = (Hint.NOTE, Hint.DETAIL, Hint.SEVERITY, Hint.SYSTEM, Hint.PLACE, Hint.ZONE)


def as_events(events: Mapping[Hashable, str | None] | None, *, units: bool) -> Events:
    """Check `events=`. `units` says whether rows are units, and not events in a history."""
    if events is not None and not isinstance(events, Mapping):
        raise TypeError(f'events= is a dict such as {{"Worn": "failure"}}, not {events!r}.')
    names = _NAMES | (_OF_UNITS if units else _OF_HISTORY)
    for meaning in (events or {}).values():
        if meaning is not None:
            require_known(meaning, names, "meaning", "events=")
    return {
        _spelled(word): Status.SKIPPED if meaning is None else names[meaning]
        for word, meaning in (events or {}).items()
    }


def find_status(
    table: Table, columns: Iterable[Column], events: Events, *, units: bool
) -> Column | None:
    """The column whose words tell failures from other rows. One that may do so is asked about."""
    columns = list(columns)
    if events:
        shared = {c: len(events.keys() & map(_spelled, c.coded.labels)) for c in columns}
        found = [c for c in columns if shared[c] == max(shared.values()) > 0]
        found = [c for c in found if hint_of(c) is Hint.STATUS] or found
        if not found:
            raise table.error(f"no column holds the words of events=. {table.listing()}")
    else:
        found = [column for column in columns if _tells_rows_apart(column, units)]
        found.sort(key=lambda column: not states_status(column))
    trusted = [c for c in found if events or states_status(c)]
    understood = [c for c in trusted if None not in _meanings(c, events, None, units)]
    # A second column, such as the mode of failure, may repeat what the first says.
    verdicts = {read_status(table, c, events, None, units=units).tobytes() for c in understood}
    if len(verdicts) > 1 or (events and len(found) > 1 and not understood):
        options = " or ".join(f"failed={column.key}" for column in understood or found)
        raise table.error(f"several columns say which rows are failures. Pass {options}.")
    if understood:
        column = understood[0]
        # A reading that leaves no failure is the user's to confirm, but for a status of units.
        status = units and hint_of(column) not in _DESCRIPTIVE
        if events or status or Status.FAILURE in _meanings(column, events, None, units):
            return column
    if found:
        raise _question(table, found[0], _meanings(found[0], events, None, units), events)
    return None


def read_status(
    table: Table, column: Column, events: Events, one: Status | None, *, units: bool
) -> np.ndarray:
    """The `Status` of each row. `one` is what 1, true and yes mean, if that is known."""
    meanings = _meanings(column, events, one, units)
    if None not in meanings:
        return np.array(meanings)[column.coded.codes]
    first = meanings.index(None)
    label = column.coded.labels[first]
    if one is not None and (label == "" or is_number(label)):
        raise table.cell_error(
            column,
            int(np.argmax(column.coded.codes == first)),
            "is not a flag: 1 or 0, true or false. Correct it, or say what it means, as in "
            f"events={{{label!r}: 'censored'}}. Pass "
            + f"counts={column.key} if the column counts failures, or " * (label != "")
            + "failed=False to ignore it.",
        )
    raise _question(table, column, meanings, events)


def require_agreement(
    table: Table, column: Column, status: np.ndarray, others: Iterable[Column], *, units: bool
) -> None:
    """Another status, if all its words are known, must mark the same rows as survivors."""
    for other in others:
        if other is column or hint_of(other) is not Hint.STATUS or not tabular.holds_text(other):
            continue
        if not names_sequel(other) and None not in (meanings := _meanings(other, {}, None, units)):
            survives = (np.array(meanings) == Status.CENSORED)[other.coded.codes]
            table.require(
                (survives == (status == Status.CENSORED)) | (status == Status.SKIPPED),
                other,
                f"goes against column {column.key}. Correct it, or pass ignore={other.key}.",
            )


def _meanings(
    column: Column, events: Events, one: Status | None, units: bool
) -> list[Status | None]:
    """Of each distinct cell."""
    known = _IN_UNITS if units else _IN_HISTORY
    spellings = list(map(_spelled, column.coded.labels))
    legend = {_spelled(cell): word_of(word) for cell, word in _LEGEND.findall(column.name)}
    own = {cell: known[word] for cell, word in legend.items() if word in known}
    binary = (Status.FAILURE, Status.CENSORED)
    for cell, meaning in (own | dict(events)).items():
        if cell in ("0", "1") and meaning in binary and (one is None or cell in own):
            one = meaning if cell == "1" else Status(1 - meaning)
    # F is "failed" beside S for "suspended", and "false" beside T.
    flags = (
        {"f": 0.0} if "t" in spellings or (one is Status.CENSORED and "s" not in spellings) else {}
    )
    flags |= {"x": 1.0, "": 0.0} if set(spellings) == {"x", ""} else {}
    flags |= tabular.initials(column)
    dated = one is not None and holds_event_dates(column)
    meanings: list[Status | None] = []
    for label, spelling, word in zip(column.coded.labels, spellings, _words(column), strict=True):
        flag = np.nan if one is None else tabular.flag_value(label, flags)
        if dated:  # A date says that the event took place.
            flag = 0.0 if says_nothing(label) else 1.0 if _DAY.search(str(label)) else np.nan
        if spelling in events or spelling in own:
            meanings.append(events.get(spelling, own.get(spelling)))
        elif one is not None and np.isfinite(flag):
            meanings.append(one if flag else Status(1 - one))
        elif column.name == "pull_request":
            meanings.append(Status.SKIPPED if spelling else Status.FAILURE)
        else:
            meanings.append(known.get(word) if word else None)
    return meanings


def _words(column: Column) -> list[Word | None]:
    spellings = list(map(_spelled, column.coded.labels))
    letters = _LETTERS | ({"s": Word.START} if "e" in spellings else {})
    if hint_of(column) in _DESCRIPTIVE or not all(len(s) <= 2 or word_of(s) for s in spellings):
        letters = {}
    return [letters.get(spelling) or word_of(spelling) for spelling in spellings]


def holds_flags(column: Column) -> bool:
    """Whether the cells that are filled are all 1 and 0, yes and no, or crosses."""
    labels = [label for label in column.coded.labels if label != ""]
    if not 0 < len(labels) <= _MOST_WORDS or list(map(_spelled, labels)) == ["f"]:
        return False
    letters = {"f": 0.0, "x": 1.0} | tabular.initials(column)
    return all(tabular.flag_value(label, letters) in (0, 1) for label in labels)


def holds_event_dates(column: Column) -> bool:
    """Whether it holds dates, or is named for them and may be mostly blank."""
    named = re.search(r"\bdate\b|datum\b", words(column.name))
    return tabular.holds_dates(column) or (bool(named) and not holds_flags(column))


def _tells_rows_apart(column: Column, units: bool) -> bool:
    """Whether a column's words show, or may show, that some rows are no failures."""
    hint, sample = hint_of(column), column.cells[: 2 * _MOST_TEXTS].tolist()
    if hint is Hint.NOTE and not units:
        first, last = (str(column.cells[row]) for row in (0, -1))
        if _ends_the_test(last) or word_of(first) is Word.START:
            return True
    if len(set(map(str, sample))) > _MOST_TEXTS:
        return False
    if not tabular.holds_text(column) or holds_flags(column):
        return bool(_LEGEND.search(column.name)) and None not in _meanings(column, {}, None, units)
    labels = column.coded.labels
    if column.name == "pull_request":
        return True
    found = _words(column)
    if not units and found.count(Word.WORKFLOW) > (Word.FAILURE in found):
        return False
    others = set(found) - {None, Word.FAILURE, Word.WORKFLOW}
    # "Crash" or "error" may be one kind of failure among others, but "failure" itself is not.
    named = any(_PLAIN_FAILURE.fullmatch(_spelled(label)) for label in labels)
    if hint in _DESCRIPTIVE:
        labelled = words(column.name) in ("labels", "tags") and Word.NO_DEFECT in found
        contrasted = Word.FAILURE in found and (units or named) and bool(others)
        free_text = hint is Hint.NOTE and None in found
        planned = bool(_REASON.search(words(column.name))) and any(map(is_planned, labels))
        return Word.CENSORED in found or labelled or planned or (contrasted and not free_text)
    if Word.FAILURE in found:
        if others or set(found) == {Word.FAILURE}:
            return bool(others) or units
        return _is_category(column) if hint is Hint.STATUS else named and len(labels) <= 4
    spelled_out = others & {word_of(label) for label in labels}
    if hint is Hint.STATUS:
        if len(labels) == 1:  # A constant "OK" may be the state after each repair.
            return bool(others if units else others & {Word.CENSORED})
        return bool(others) or _is_category(column)
    if hint is Hint.KIND and len(labels) > 1:
        return bool(spelled_out - {Word.WORKING})
    return bool(spelled_out & {Word.CENSORED, Word.END, Word.NO_DEFECT})


def _is_category(column: Column) -> bool:
    """Whether a few short texts recur, unlike descriptions."""
    labels = column.coded.labels
    few = len(labels) <= _MOST_WORDS and len(labels) < max(len(column.cells), 3)
    return few and all(len(str(label).split()) <= 3 for label in labels)


def _ends_the_test(note: str) -> bool:
    clauses = {word_of(clause) for clause in re.split(r"[,;.:()]| - ", note)}
    return Word.CENSORED in clauses or word_of(note) is Word.END


def status_question(table: Table, column: Column, more: str = "") -> ValueError:
    return ValueError(f"{_question(table, column, [None] * len(column.coded.labels), {})}{more}")


def _question(
    table: Table, column: Column, meanings: list[Status | None], events: Events
) -> ValueError:
    labels = column.coded.labels
    unknown = [x for x, meaning in zip(labels, meanings, strict=True) if meaning is None] or labels
    guesses = {label: _guess(column, label) for label in unknown[: 2 * _MOST_WORDS]}
    more = " and the other words" * (len(unknown) > len(guesses))
    return table.error(
        f"column {column.key} may say which rows are failures, and it is not clear what "
        f"{', '.join(map(repr, list(guesses)[:4]))} stands for. "
        + (
            f"Add to events=, as in {guesses!r}{more}"
            if events
            else f"Pass failed={column.key} with events={guesses!r}{more}"
        )
        + ", where each word is a 'failure', is 'censored' if it marks time without one, or is "
        "None to leave its rows out. These meanings are guesses: check each."
        + f" If the column changes nothing, pass ignore={column.key}."
        * (not events)
    )


def _guess(column: Column, label: object) -> str | None:
    """The meaning to suggest for a cell."""
    word, name = word_of(label), words(column.name)
    if word is Word.NO_DEFECT:
        return None
    flag = tabular.flag_value(label, tabular.initials(column))
    if label == "":
        survives = hint_of(column) is Hint.DETAIL or bool(
            _PLAIN_FAILURE.fullmatch(name.split(" ")[0])
        )
    elif flag in (0, 1) or says_nothing(label):
        survives = (flag == 1) == (word_of(name) in (Word.CENSORED, Word.WORKING))
    else:
        survives = word in (Word.NO_FAILURE, Word.WORKING) or _ends_the_test(str(label))
        survives |= says_survival(label) or is_planned(label)
        survives |= word is Word.START and not _spelled(label).startswith("install")
    return "censored" if survives else "failure"


def _spelled(cell: object) -> str:
    """Case and punctuation make no difference, and 1, 1.0 and "1" are the same."""
    text = str(cell)
    if re.fullmatch(r"-?\d+([.,]0*)?", text):
        return re.split("[.,]", text)[0]
    return words(text) or text


def describe_status(column: Column, status: np.ndarray) -> str:
    """Each meaning, with the cells that were given it."""
    codes, labels = column.coded
    parts = []
    for meaning in map(Status, np.unique(status)):
        cells = [repr(labels[code]) for code in np.unique(codes[status == meaning])]
        shown = ", ".join(cells[:5]) + ", ..." * (len(cells) > 5)
        parts.append(f"{meaning.name.lower().replace('_', ' ')} for {shown}")
    return f"status: {'; '.join(parts)}"
