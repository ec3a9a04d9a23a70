"""Columns that a reader has not used, and that could change what the rows mean."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np

from jaxrel.io import _tabular as tabular
from jaxrel.io._meaning.status import holds_flags
from jaxrel.io._meaning.vocabulary import Hint, Word, hint_of, word_of, words
from jaxrel.io._tabular import UNIT, Column, Dates, Key, Table, holds_numbers, squash

Keys: TypeAlias = Key | Sequence[str | int]
"""One column or several."""

Ignore: TypeAlias = Keys
"""Columns to leave unread, or True for all that the reader does not need."""

_UNIT = {"unit", "units", "unite", "einheit", "unidad", "uom", ""}
_LARGE = 1000
"""Numbers from here up are readings or identifiers, unless their header says that they count."""


def columns_named(table: Table, keys: object, argument: str) -> list[Column]:
    """The columns of an argument. None, True and False name none."""
    if keys is None or isinstance(keys, bool):
        return []
    return [table.column(cast("str | int", key), argument) for key in _listed(keys)]


def other_columns(table: Table, keys: Mapping[str, object]) -> list[Column]:
    """The columns that no argument names."""
    named = [c for argument, key in keys.items() for c in columns_named(table, key, argument)]
    return [column for column in table.columns if column not in named]


def expecting(keys: Iterable[object], role_of: Callable[[str], object]) -> Callable[[str], bool]:
    """Whether a text is a header that the user has given, or that has a role."""
    names = {squash(name) for key in keys for name in _listed(key) if isinstance(name, str)}
    return lambda name: squash(name) in names or role_of(name) is not None


def _listed(keys: object) -> list[object]:
    return list(keys) if isinstance(keys, list | tuple | set) else [keys]


def whole_numbers(column: Column) -> np.ndarray | None:
    """The values of the cells that are filled, if they could be counts."""
    if not holds_numbers(column):
        return None
    values = tabular.loose_numbers(column)
    values = values[np.isfinite(values)]
    return values if len(values) and ((values >= 0) & (values % 1 == 0)).all() else None


def may_count(column: Column, *, only_if_named: bool) -> bool:
    """Whether a column could say how many failures, or units, each row stands for."""
    hint, name = hint_of(column), words(column.name)
    # With numbers above 1, these are no flags.
    named = hint is Hint.COUNT or bool(re.fullmatch(r"(\w+ )?failed|critical|major|minor", name))
    if not named and (hint is not None or only_if_named):
        return False
    values = whole_numbers(column)
    if values is None or (values == 1).all() or values.max() <= (hint is not Hint.COUNT):
        return False
    steps = np.diff(values)
    serial = len(values) > 1 and ((steps == 1).all() or (len(values) > 4 and (steps == -1).all()))
    if named:
        return not (serial and name in ("n", "nb"))
    if serial or (name == "number" and (steps > 0).all()):
        return False
    # Two numbers without a header show nothing.
    return bool(name or len(values) > 2) and bool(steps.any() and values.min() < _LARGE)


def refuse_unread_flags(table: Table, columns: Iterable[Column], *, only_if_named: bool) -> None:
    """Ask about flags and codes that could say which rows are failures."""
    for column in columns:
        hint = hint_of(column)
        denies = word_of(column.name) is Word.CENSORED and holds_flags(column)
        named = hint is Hint.STATUS or denies
        if not named and (hint not in (None, Hint.KIND) or only_if_named):
            continue
        if column.cells.dtype.kind in "mM" or len(labels := column.coded.labels) > 4:
            continue
        key, ignore = column.key, f"If it changes nothing, pass ignore={column.key}."
        if holds_flags(column) and (len(labels) > 1 or (named and not only_if_named)):
            counts = f" Pass counts={key} if it counts." * (hint is None and holds_numbers(column))
            raise table.error(
                f"column {key} holds flags, and its name does not say which marks a failure. Pass "
                f"failed={key} if 1 or yes is a failure, or censored={key} if 0 or no is.{counts} "
                + ignore
            )
        if not (named and holds_numbers(column) and 1 < len(labels) < len(column.cells)):
            continue
        if np.isin(tabular.loose_numbers(column), range(-9, 100)).all():
            events = dict.fromkeys(labels, "censored") | {labels[0]: "failure"}
            raise table.error(
                f"column {key} holds codes that may say which rows are failures. Say what each "
                f"means, as in failed={key} with events={events!r}. {ignore}"
            )


def holds_units(column: Column) -> bool:
    """Whether a column such as "Unit" gives units of time, and does not name units of a fleet."""
    if _UNIT.isdisjoint(words(column.name).split(" ")) or not tabular.holds_text(column):
        return False
    return all(re.fullmatch(UNIT, words(str(label))) for label in column.coded.labels)


def refuse_mixed_units(table: Table, columns: Iterable[Column]) -> None:
    for column in filter(holds_units, columns):
        units = [words(str(label)) for label in column.coded.labels]
        # h, hr and hours are one unit, but ms, min and months are three.
        if len({unit[: 1 + unit.startswith("m")] for unit in units}) > 1:
            raise table.error(
                f"column {column.key} gives several units: {', '.join(units[:4])}. Convert the "
                f"times to one, or pass ignore={column.key} if these are not their units."
            )


def zone_column(
    table: Table, columns: Iterable[Column], dates: Dates, clock: Column
) -> Column | None:
    """The column that gives the time zone of local times, whose time of day is in `clock`."""
    if dates.offsets is not None or dates.zone or tabular.are_whole_days(dates.moments):
        return None
    if {"utc", "gmt"} & set(words(clock.name).split()):
        return None
    for column in columns:
        named = hint_of(column) is Hint.ZONE and words(column.name) not in ("zone", "offset")
        if not (named or tabular.holds_text(column)) or len(column.coded.labels) > 1000:
            continue
        labels = list(map(str, column.coded.labels))
        # WEST is a zone, and far more often a direction.
        known = [x for x in labels if len(x) > 2 and x.upper() != "WEST" and tabular.zone_of(x)]
        beside = not column.name and column.position > clock.position
        # Under the one header "Timestamp", all that follows the time of day is part of it.
        cut_off = beside and tabular.role_of(table.title.rpartition("\n")[2]) is tabular.Role.DATE
        cut_off = cut_off and len(labels) > 1 and not any(map(word_of, labels))
        if named or cut_off or (known and (hint_of(column) is Hint.ZONE or beside)):
            return column
    return None
