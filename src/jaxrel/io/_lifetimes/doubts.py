"""Columns of a table of units that could be read in another way, or that were not read."""

import re

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._lifetimes.rows import Bounds
from jaxrel.io._lifetimes.selection import Chosen, DateRole, Role, date_role_of, role_of
from jaxrel.io._meaning import Hint, Status, hint_of, words
from jaxrel.io._tabular import Column, Table

_REMOVAL = re.compile(r"remov|replac|withdr|retire|depose|retrait|remplac|ausbau|tausch")
_AT_RISK = re.compile(
    r"\b(at risk|risk set|a risque|exposed|exposes|tested|testee?s|(on|under|in) test|en essai"
    r"|(sample|population|fleet) size|population|echantillon|parc|stichprobe\w*|bestand)\b"
    r"|^(\w+ )?(remaining|left|restante?s?|entering|samples|fleet)( units)?$"
)


def refuse_unread_survivors(table: Table, chosen: Chosen, unused: list[Column]) -> None:
    """A life table may give its survivors only as part of the units at risk."""
    counts = chosen.get("counts") or chosen.get("failures")
    for column in unused * ("survivors" not in chosen):
        named = _AT_RISK.search(words(column.name))
        if not (named or ("failures" in chosen and hint_of(column) is None)):
            continue
        if (values := meaning.whole_numbers(column)) is None:
            continue
        units = np.nansum(tabular.loose_numbers(counts)) if counts else len(table.rows)
        if values.max() > units and (named or (np.diff(values) <= 0).all()):
            raise table.error(
                f"column {column.key} may count units that the other columns leave out. Beside the "
                "failures, add a column named 'censored' for the units that left the test working "
                "at each age, with all that remain in the last row. If it changes nothing, pass "
                f"ignore={column.key}."
            )


def refuse_unread_counts(table: Table, chosen: Chosen, unused: list[Column]) -> None:
    counted = bool({"counts", "failures"} & chosen.keys())
    for column in unused * ("survivors" not in chosen):
        key, name = column.key, words(column.name)
        ignore = f"If it changes nothing, pass ignore={key}."
        if name == "no" and column.position and not counted:  # A number, or a number of units.
            steps = np.diff(tabular.loose_numbers(column))
            if not (steps <= 0).any() and not (steps > 1).any():
                continue
        elif not meaning.may_count(column, only_if_named=counted):
            continue
        if re.search("[ck]um", name):
            raise table.error(
                f"column {key} may be a running total. Give the units of each row. {ignore}"
            )
        if counted:
            raise table.error(
                f"column {key} may count units that the other columns leave out. Give the "
                f"survivors rows with a status, or a column named 'censored'. {ignore}"
            )
        raise table.error(f"column {key} may count like units. If so, pass counts={key}. {ignore}")


def refuse_unread_entry(table: Table, chosen: Chosen, unused: list[Column]) -> None:
    for column in filter(tabular.holds_numbers, unused):
        role, key = role_of(column.name), column.key
        if role in (Role.FROM, Role.LOWER) and "times" in chosen and "entry" not in chosen:
            raise table.error(
                f"column {key} may hold the ages from which units were watched. If so, pass "
                f"entry={key}. If it changes nothing, pass ignore={key}."
            )
        if role is Role.ENTRY and "installed" in chosen and tabular.loose_numbers(column).any():
            raise table.error(
                f"column {key} holds ages at entry, but the dates take each unit to be new. Give "
                f"ages in place of the dates, or pass ignore={key}."
            )


def refuse_unread_status(table: Table, chosen: Chosen, unused: list[Column]) -> None:
    """Without a status every row is a failure, which a column in unknown words may deny."""
    removed = chosen.get("removed")
    if {"survivors", "lower"} & chosen.keys():
        return
    if removed and date_role_of(removed.name) is DateRole.FAILED:
        return
    for column in unused:
        ends = date_role_of(column.name) in (DateRole.FAILED, DateRole.REMOVED)
        if (
            ends
            and meaning.holds_event_dates(column)
            and any(map(meaning.says_nothing, column.coded.labels))
        ):
            raise table.error(
                f"column {column.key} has no date for some units, which may not have failed. Pass "
                f"failed={column.key} if only those with a date failed, or ignore={column.key} if "
                "all did."
            )
        if hint_of(column) is Hint.STATUS and not column.filled.any():
            raise table.error(
                f"column {column.key} is empty. Fill it in, or pass ignore={column.key} if every "
                "unit failed."
            )
    for column in filter(tabular.holds_text, unused):
        hint, texts = hint_of(column), [words(str(label)) for label in column.coded.labels]
        sorts = hint in (None, Hint.KIND) and 1 < len(texts) <= min(3, len(table.rows) - 1)
        taken_out = removed or _REMOVAL.search(words(column.name))
        causes = meaning.names_cause(column) and (
            taken_out or any(map(meaning.says_nothing, texts))
        )
        if sorts or causes or any(meaning.says_survival(t) or meaning.is_planned(t) for t in texts):
            raise meaning.status_question(table, column)


def refuse_vague_ends(
    table: Table, chosen: Chosen, status: np.ndarray | None, bounds: Bounds
) -> None:
    """A start and a stop bound a failure in one tradition, and the time at risk in another."""
    lower, upper = chosen["lower"], chosen["upper"]
    if role_of(lower.name) is not Role.FROM:
        return
    at_risk = tabular.loose_numbers(upper) > tabular.loose_numbers(lower)
    working = bounds.upper == np.inf
    if working.any() and not (working & at_risk & np.isfinite(tabular.loose_numbers(upper))).any():
        return
    if status is not None and Status.INTERVAL in status:
        return
    spoken = {"from", "de", "von"} & set(words(lower.name).split())
    if not working.any() and (spoken or {"counts", "failures"} & chosen.keys()):
        return
    raise table.error(
        f"columns {lower.key} and {upper.key} can be read in two ways. Pass lower={lower.key} with "
        f"upper={upper.key} if a failure came at some age between them, or entry={lower.key} with "
        f"times={upper.key} if a unit was watched from one age to the other."
    )


def refuse_repeated_units(table: Table, unused: list[Column], bounds: Bounds) -> None:
    """A log of inspections has a row for each visit, in which one unit would count many times."""
    for column in unused:
        names = hint_of(column) in (Hint.SYSTEM, Hint.PLACE) and column.filled.all()
        if not names or bounds.entry is not None or len(column.coded.labels) == 1:
            continue
        order = np.lexsort((bounds.lower, column.coded.codes))
        again = np.diff(column.coded.codes[order]) == 0
        older = np.diff(bounds.lower[order]) > 0
        if again.any() and ((bounds.upper[order][:-1] == np.inf) & older)[again].all():
            raise table.error(
                f"column {column.key} names a unit in several rows, as a log of inspections does. "
                f"Keep one row for each unit, or pass ignore={column.key} if these are other units."
            )
