"""Unused columns that could make a table something other than one system's failures."""

import re

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._failures.records import Records
from jaxrel.io._failures.selection import Selection
from jaxrel.io._meaning import Hint, Status, hint_of, words
from jaxrel.io._tabular import Column, holds_dates, holds_numbers, role_of

_END = re.compile(
    r"(end( of( the)?)?|fin( de| d| du)?( l)?)"
    r"( (test|observation|study|essai|suivi|time|age|date|hours))*"
    r"|(test|observation|study) end( \w+)?|observed (until|to)|censor(ed|ing)? (time|age|date|at)"
    r"|(current|final|last) (age|hours|mileage|reading)|total (test |operating )?(time|hours)"
    r"|age at end|last (seen|observed)|(beobachtungs|test)?ende|age actuel"
)
_START = re.compile(
    r"(start( of( the)?)?|entry|debut( de| d| du)?( l)?)"
    r"( (test|observation|study|essai|suivi|time|age|date|hours))*"
    r"|(test|observation|study) start( \w+)?|observed (from|since)|in service( date| since)?"
    r"|(date de )?mise en service|commission(ed|ing)( date| on)?|install(ed|ation)( date| on)?"
    r"|(beobachtungs|test)?beginn|inbetriebnahme"
)


def names_limit(column: Column, argument: str) -> bool:
    """Whether a header names the "start" or the "end" of observation."""
    name = words(tabular.BRACKETS.sub("", column.name))
    return bool((_START if argument == "start" else _END).fullmatch(name))


def refuse_unread_counts(records: Records) -> None:
    """Rows that were taken for one failure each, or counts that may be only a part."""
    table, chosen = records.table, records.chosen
    if chosen.counted and not chosen.adds_severities:
        return
    suspects = [
        c for c in chosen.unused if meaning.may_count(c, only_if_named=chosen.lists_failures)
    ]
    reason = ""
    if not chosen.counted and _is_evenly_spaced(records):
        reason = "the times are evenly spaced, like intervals and unlike failures, and "
        serial = np.arange(1, len(table.rows) + 1)
        numeric = filter(holds_numbers, chosen.unused)
        suspects += [c for c in numeric if (tabular.loose_numbers(c) != serial).any()]
    for column in suspects:
        key = column.key
        if chosen.counts:
            parts = [part.label for part in (chosen.counts, *chosen.more_counts)]
            if "total" not in words(column.name):
                raise table.error(
                    f"column {key} may count failures too. Pass counts={[*parts, column.label]} "
                    f"if it does, or counts={parts} if not."
                )
        elif not _restates_times(column, chosen):
            values = meaning.whole_numbers(column)
            rising = values is not None and (np.diff(values) >= 0).all()
            options = f"counts={key} if it does, " * (values is not None)
            options += f"cumulative_counts={key} if it is their running total, " * bool(rising)
            raise table.error(
                f"{reason}column {key} may count the failures of each row. Pass {options}"
                f"{'or ' * bool(options)}ignore={key} if it does not, or counts=False if no column "
                "does."
            )


def refuse_several_systems(records: Records) -> None:
    table, chosen = records.table, records.chosen
    times = records.dates.moments if records.dates else records.periods
    if times is None and chosen.times:
        times = records[chosen.times]
    steps = None if times is None else np.diff(times.reshape(len(times), -1)[:, 0].astype(float))
    for column in sorted(chosen.unused, key=lambda column: hint_of(column) is not Hint.SYSTEM):
        if _splits_systems(column, records, steps):
            raise table.error(
                f"column {column.key} seems to tell several systems apart, whose times do not "
                f"follow one another. Use read_fleet with system={column.key}, or pass "
                f"ignore={column.key} if the rows are one history."
            )


def refuse_marked_ends(records: Records) -> None:
    """In any language, a word that only the last row has may mark the end of observation."""
    chosen = records.chosen
    if chosen.status or chosen.counted or chosen.lists_reports or len(records.status) < 4:
        return
    for column in chosen.unused:
        if hint_of(column) is None and tabular.holds_text(column):
            codes = column.coded.codes
            if (codes[1:-1] == codes[1]).all() and codes[-1] not in codes[:-1]:
                more = f" If it names systems, use read_fleet with system={column.key}."
                raise meaning.status_question(records.table, column, more)


def refuse_unread_end(records: Records) -> None:
    table, chosen = records.table, records.chosen
    if chosen.counted or len(records.status) < 2:
        return
    for column in chosen.unused:
        if not names_limit(column, "end"):
            continue
        filled = [label for label in column.coded.labels if label != ""]
        if len(filled) != 1:
            continue
        if records.dates and holds_dates(column):
            end: object = str(
                column.cells[np.argmax(column.coded.codes == column.coded.labels.index(filled[0]))]
            )
        elif not records.dates and holds_numbers(column) and (axis := chosen.times or chosen.gaps):
            end = float(np.nanmax(tabular.loose_numbers(column)))
            if end <= (records[axis].max() if chosen.times else records[axis].sum()):
                continue
        else:
            continue
        raise table.error(
            f"column {column.key} may say when observation ended. Pass end={end!r} if it does, or "
            f"else ignore={column.key}."
        )


def _is_evenly_spaced(records: Records) -> bool:
    column = records.chosen.gaps or records.chosen.times
    if column is None:
        return False
    axis = records.dates.moments.astype(np.int64) if records.dates else records[column]
    steps = axis if records.chosen.gaps else np.diff(axis)
    return len(axis) > 2 and bool(np.ptp(steps) <= 1e-9 * abs(steps[0]))


def _restates_times(column: Column, chosen: Selection) -> bool:
    """Whether it is the sums of the gaps, or the differences of the times."""
    if (axis := chosen.gaps or chosen.times) is None:
        return False
    own, other = tabular.loose_numbers(axis), tabular.loose_numbers(column)
    return np.allclose(other, np.cumsum(own) if chosen.gaps else np.diff(own, prepend=0))


def _splits_systems(column: Column, records: Records, steps: np.ndarray | None) -> bool:
    """`steps` go from each row's time to the next, if the rows have times and not only gaps."""
    hint = hint_of(column)
    if column.cells.dtype.kind in "mM" or holds_dates(column) or hint in (Hint.ZONE, Hint.STATUS):
        return False
    if hint is Hint.NOTE or (hint is Hint.DETAIL and steps is None):
        return False
    if role_of(column.name) is not None or (holds_numbers(column) and hint is Hint.COUNT):
        return False
    if holds_numbers(column) and meaning.whole_numbers(column) is None:
        return False
    codes, labels = column.coded
    if "" in labels:  # A spreadsheet may name a system in its first row only.
        named = np.where(codes != labels.index(""), np.arange(len(codes)), 0)
        codes = codes[np.maximum.accumulate(named)]
    changes, size = np.diff(codes) != 0, len(np.unique(codes))
    if size < 2 or meaning.holds_units(column):
        return False
    in_blocks = changes.sum() == size - 1 and size < len(codes)
    counted, dated = records.chosen.counted, records.dates is not None
    if steps is not None:
        # On the calendar, several systems add up to one history, unless each lists its own.
        inside = steps[~changes]
        sign = 1 if (inside >= 0).all() else -1 if dated and (inside <= 0).all() else 0
        restarts = in_blocks and bool((sign * steps[changes] < 0).any())
        if dated and not counted:
            starts = (records.status == Status.START).sum() > 1
            return hint is Hint.SYSTEM and (restarts or starts)
        if restarts and hint not in (Hint.SEVERITY, Hint.KIND):
            return True
        if dated or records.periods is not None:
            repeated = len(np.unique(np.cumsum(np.r_[0, steps]))) < len(codes)
            return repeated and hint in (Hint.SYSTEM, Hint.PLACE)
        return hint is Hint.SYSTEM and size < len(codes)
    if hint is Hint.SYSTEM:
        numbered = holds_numbers(column) or re.search(r"seri|s ?n\b", words(column.name))
        return size < len(codes) or not numbered
    if records.chosen.number:  # One run of numbers is one history.
        return False
    like_systems = all(
        hint_of(Column(re.sub(r"[\W_]*(\d+|\b[A-Z])$", "", str(x)), 0, codes)) is Hint.SYSTEM
        and re.search(r"(\d|\b[A-Z])$", str(x))
        for x in labels[:20]
        if x != ""
    )
    if like_systems:
        return size < len(codes)
    if hint is None and "" in labels:
        return False
    return in_blocks and hint in (None, Hint.PLACE) and 2 * size <= len(codes)
