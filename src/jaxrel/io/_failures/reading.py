"""The steps that one system and a fleet share: from a source to records that leave no doubt."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import TypedDict, TypeVar

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._failures import casre, doubts
from jaxrel.io._failures.records import Records, read_values
from jaxrel.io._failures.selection import ARGUMENTS, Selection, select
from jaxrel.io._failures.time_axis import Window
from jaxrel.io._meaning import Ignore, Keys, Status
from jaxrel.io._tabular import Column, Key, TableSource, squash

_Data = TypeVar("_Data")


class Options(TypedDict, total=False):
    """The arguments of `read_failures` that `read_fleet` passes on."""

    gaps: Key
    times: Key
    counts: Keys
    cumulative_counts: Key
    failed: Key
    censored: Key
    events: Mapping[Hashable, str | None] | None
    ignore: Ignore
    unit: str | None
    day_first: bool | None
    sheet: str | int | None
    separator: str | None
    decimal: str | None
    encoding: str | None


class Reading:
    """A table, and what has been made of its columns so far."""

    def __init__(
        self, source: TableSource, options: Options, others: Iterable[object] = ()
    ) -> None:
        self.options = options
        self._keys = {argument: options.get(argument) for argument in ARGUMENTS}
        table = tabular.read_table(
            source,
            meaning.expecting([*self._keys.values(), *others], tabular.role_of),
            sheet=options.get("sheet"),
            separator=options.get("separator"),
            decimal=options.get("decimal"),
            encoding=options.get("encoding"),
        )
        self.table = casre.with_names(table, self._keys)
        self.free = meaning.other_columns(
            self.table, self._keys | {"ignore": options.get("ignore")}
        )
        self.uses: dict[Column | None, str] = {}

    def set_aside(self, column: Column, use: str) -> None:
        self.uses[column] = use
        self.free = [other for other in self.free if other is not column]

    def recorded(self, data: _Data) -> _Data:
        return meaning.record_columns(data, self.table, self.uses)

    def records(self, window: Window, may_be_blank: np.ndarray | bool = False) -> Records:
        """A row that `may_be_blank` and has no time only names a system, and is left out."""
        table, options = self.table, self.options
        events = meaning.as_events(options.get("events"), units=False)
        chosen = select(
            table,
            self._keys,
            self.free,
            numeric_start=isinstance(window.start, Real),
            ignore_rest=options.get("ignore") is True,
        )
        chosen.in_periods &= window.start is None and window.unit is None
        status = self._status(chosen, events)
        meaning.refuse_mixed_units(table, chosen.unused)
        records = Records(table, chosen, status, {})
        axis = chosen.gaps or chosen.times
        # A row that is left out still passes its gap on.
        kept = (status != Status.SKIPPED) | bool(chosen.gaps and not chosen.counted)
        if axis:
            empty = may_be_blank & ((status != Status.FAILURE) | (chosen.status is None))
            kept &= axis.filled | ~(empty | ((status == Status.START) & bool(chosen.gaps)))
        if not kept.any():
            raise table.error("no row is left to read.")
        records = records if kept.all() else records.take(np.flatnonzero(kept))
        records = read_values(records, window, times_given=options.get("times") is not None)
        records = self._in_zones(_settle_counts_with_status(records))
        if options.get("counts") is not False:
            doubts.refuse_unread_counts(records)
        self.uses |= records.chosen.uses(dated=records.dates is not None)
        return records

    def _status(self, chosen: Selection, events: meaning.Events) -> np.ndarray:
        table = self.table
        details = [
            c
            for c in chosen.unused
            if meaning.only_describes(c, all_failed=chosen.lists_failures, units=False)
        ]
        others = [c for c in chosen.unused if c not in details]
        if not chosen.counted:  # Beside counts, kinds of failure may split an interval.
            chosen.unused = tuple(others)
        if chosen.status is None and self.options.get("failed") is not False:
            candidates = [c for c in self.free if c not in chosen.columns] if events else others
            chosen.worded = meaning.find_status(table, candidates, events, units=False)
            chosen.unused = tuple(c for c in chosen.unused if c is not chosen.worded)
            if not chosen.worded:
                named = chosen.counted or chosen.lists_reports
                meaning.refuse_unread_flags(table, chosen.unused, only_if_named=named)
        if chosen.status is None:
            return np.full(len(table.rows), Status.FAILURE)
        one = Status.FAILURE if chosen.failed else Status.CENSORED if chosen.censored else None
        status = meaning.read_status(table, chosen.status, events, one, units=False)
        self.uses[chosen.status] = meaning.describe_status(chosen.status, status)
        return status

    def _in_zones(self, records: Records) -> Records:
        chosen, dates = records.chosen, records.dates
        clock = chosen.time_of_day or chosen.times
        if not (
            dates
            and clock
            and (column := meaning.zone_column(records.table, chosen.unused, dates, clock))
        ):
            return records
        self.uses[column] = "time zones"
        return replace(records, dates=tabular.add_zones(records.table, dates, column))


def _settle_counts_with_status(records: Records) -> Records:
    """Rows are failures or intervals. A table with both a status and counts needs only one."""
    chosen, failed = records.chosen, records.status == Status.FAILURE
    column, status = chosen.counts or chosen.cumulative_counts, chosen.status
    if not (column and status):
        return records
    counts, pysrat = records[column], squash(status.name) == "indicator"
    one_each = chosen.counts and not pysrat and (counts == 1).all() and not failed.all()
    if one_each or (failed.any() and not counts.any()):
        chosen.counts = chosen.cumulative_counts = None
    elif not (pysrat and not failed.any()):
        consistent = (counts == 0) | (failed & (not pysrat))
        records.table.require(
            consistent,
            column,
            f"counts failures in an interval, while column {status.key} says which rows are "
            "failures. Data can be of one kind only. Use read_lifetimes if each row is a group of "
            f"units. Otherwise pass ignore={status.key} to keep the counts, or counts=False to "
            "keep the other.",
        )
    return records
