"""Which columns hold the times and the failures. Where the table does not say, ask."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from jaxrel.io import _tabular as tabular
from jaxrel.io._tabular import Column, Key, Role, Table, holds_dates, holds_numbers, squash

FAILED_WORDS = dict.fromkeys(["f", "failed", "failure"], 1.0) | dict.fromkeys(
    ["s", "c", "suspended", "suspension", "censored", "end"], 0.0
)
_ByRole = dict[Role | None, list[Column]]
_ESSENTIAL = (Role.COUNTS, Role.FAILED)
_GAPS_IN_TITLE = re.compile("timesbetweenfailures|timebetweenfailure|interfailuretime")


@dataclass
class Selection:
    """The columns in use, by what they hold."""

    gaps: Column | None = None
    times: Column | None = None
    counts: Column | None = None
    cumulative_counts: Column | None = None
    failed: Column | None = None
    censored: Column | None = None
    number: Column | None = None
    """The failures' serial numbers, which show a missing or misplaced row."""
    other_times: tuple[Column, ...] = ()
    """Further columns named as failure times, as when a sheet has them in two units."""
    time_of_day: Column | None = None

    @property
    def counted(self) -> bool:
        return bool(self.counts or self.cumulative_counts)


def select(table: Table, keys: dict[str, Key]) -> Selection:
    """Columns that the user names come first. Headers fill in the times or the failures."""
    given = {
        argument: table.column(key, argument)
        for argument, key in keys.items()
        if key is not None and key is not False
    }
    chosen = Selection()
    for argument, column in given.items():
        setattr(chosen, argument, column)
    found: _ByRole = defaultdict(list)
    for column in table.columns:
        role = tabular.role_of(column.name)
        # Without its counts or flags a table means something else, so those may not be blank.
        if column not in given.values() and (role in _ESSENTIAL or not _is_empty(column)):
            found[role].append(column)
    if not (chosen.counted or chosen.failed):
        _find_failures(table, chosen, found, keys)
    if not (chosen.gaps or chosen.times):
        _find_times(table, chosen, found, "counts" in given or "cumulative_counts" in given)
    if chosen.times and holds_dates(chosen.times):
        chosen.gaps, chosen.number, chosen.other_times = given.get("gaps"), None, ()
        chosen.time_of_day = tabular.time_of_day_column(table, chosen.times)
    return chosen


def _find_failures(table: Table, chosen: Selection, found: _ByRole, keys: dict[str, Key]) -> None:
    if keys["failed"] is not False:
        chosen.failed = _only(table, found[Role.FAILED], "failed")
        chosen.censored = _only(table, found[Role.CENSORED], "failed")
    if keys["counts"] is not False:
        counts = [c for c in found[Role.COUNTS] if not tabular.holds_prose(c)]
        chosen.counts = _only(table, counts, "counts")
        if keys["cumulative_counts"] is not False:
            totals = found[Role.CUMULATIVE_COUNTS]
            chosen.cumulative_counts = _only(table, totals, "cumulative_counts")
    if chosen.counts and not (chosen.cumulative_counts or found[Role.LENGTHS]):
        _refuse_running_total(table, chosen.counts)
    if chosen.counted:
        return
    flagged = chosen.failed or chosen.censored
    dated = any(map(holds_dates, table.columns))
    for column in found[Role.FAILURE]:
        name = squash(column.name)
        if name == "fault" and flagged and keys["counts"] is not False:
            chosen.counts = column  # pysrat's layout: time, fault, indicator
        elif dated and name == "status":
            continue
        elif np.isfinite(flags := tabular.flag_values(column, FAILED_WORDS)).all() and flags.any():
            exact = found[Role.GAPS] or found[Role.TIMES] or flags.all()
            if name == "fault" and keys["counts"] is not False and not exact:
                chosen.counts = column
            elif not flagged and keys["failed"] is not False:
                chosen.failed = column
        elif name not in ("status", "event") and holds_numbers(column):
            if dated and not name.startswith(("n", "total")):
                continue  # A tracker's bug numbers.
            if (np.diff(tabular.read_numbers(table, [column])[0]) == 1).all():
                found[Role.NUMBER].append(column)
            elif keys["counts"] is not False:
                raise table.error(
                    f"column {column.key} may count failures or only name them. Pass counts="
                    f"{column.key}, cumulative_counts={column.key}, or counts=False if each row "
                    "is one failure."
                )


def _refuse_running_total(table: Table, counts: Column) -> None:
    steps = np.diff(tabular.read_numbers(table, [counts])[0])
    rising = len(steps) > 3 and steps.min() >= 0 < steps.max()
    if squash(counts.name) != "fc" and (rising or (len(steps) > 1 and (steps == 1).all())):
        raise table.error(
            f"column {counts.key} never falls, so it may be a running total. Pass "
            f"cumulative_counts={counts.key} if it is, counts={counts.key} if it is not, or "
            "counts=False if each row is one failure."
        )


def _find_times(table: Table, chosen: Selection, found: _ByRole, counts_given: bool) -> None:
    if any(map(holds_dates, table.columns)):
        found[Role.TIMES] = [c for c in found[Role.TIMES] if not tabular.holds_times_of_day(c)]
    gaps = found[Role.GAPS] + found[Role.LENGTHS] * chosen.counted
    chosen.gaps = _only(table, gaps, "gaps")
    if chosen.gaps and found[Role.TIMES]:
        chosen.times, *others = found[Role.TIMES]
        chosen.other_times = tuple(others)
    else:
        chosen.times = _only(table, found[Role.TIMES], "times")
    if not chosen.counted and found[Role.NUMBER]:
        chosen.number = found[Role.NUMBER][0]
    vague = found[Role.SOME_TIME] + found[Role.PERIOD] * chosen.counted
    vague = [column for column in vague if holds_numbers(column)]
    if chosen.counted and not chosen.times:
        # In SFRAT's layout, T is the end of each interval.
        names = {squash(c.name) for c in (chosen.counts, chosen.cumulative_counts) if c}
        if names & {"fc", "cfc"}:
            chosen.times = next((c for c in vague if squash(c.name) == "t"), None)
    if chosen.gaps or chosen.times:
        return
    chosen.times = _dates(table, found)
    if not chosen.times and len(vague) == 1:
        _deduce(table, chosen, vague[0])
    if chosen.gaps or chosen.times:
        return
    taken = (chosen.counts, chosen.cumulative_counts, chosen.failed, chosen.censored, chosen.number)
    numeric = vague or [c for c in table.columns if c not in taken and holds_numbers(c)]
    if numeric or not counts_given:
        raise _question(table, chosen, numeric)


def _deduce(table: Table, chosen: Selection, column: Column) -> None:
    """Settle a name such as "time" by what the rest of the file proves."""
    values = tabular.read_numbers(table, [column])[0]
    steps = np.diff(values)
    if chosen.counted:
        if chosen.failed and squash(column.name) == "time":
            chosen.gaps = column  # pysrat's layout
        elif len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-9, atol=0) and steps[0] >= 0:
            chosen.gaps, chosen.times = (None, column) if steps[0] else (column, None)
    elif _GAPS_IN_TITLE.search(squash(table.title)) and "cumul" not in squash(table.title):
        if (steps < 0).any():
            chosen.gaps = column
    elif chosen.number and (steps < 0).sum() >= max(3, len(steps) / 4):
        # Failures in order cannot have times that keep falling. One or two falls may be typos.
        chosen.gaps = column


def _dates(table: Table, found: _ByRole) -> Column | None:
    dated = [c for c in table.columns if holds_dates(c)]
    named = found[Role.OPENED] + found[Role.DATE]
    dated += [c for c in named if c not in dated and (not dated or holds_numbers(c))]
    opened = [c for c in dated if c in found[Role.OPENED]]
    if len(opened) == 1:
        return opened[0]
    if len(dated) > 1 or (dated and dated[0] in found[Role.CLOSED]):
        options = _options("times", dated)
        raise table.error(f"it is not clear which dates are those of the failures. Pass {options}.")
    return dated[0] if dated else None


def _question(table: Table, chosen: Selection, numeric: list[Column]) -> ValueError:
    key = numeric[0].key if len(numeric) == 1 else "<column>"
    if (
        not chosen.counted
        and len(numeric) == 1
        and tabular.role_of(numeric[0].name) is Role.LENGTHS
    ):
        return table.error(f"column {key} has intervals, but their counts= are missing.")
    if not chosen.counted:
        subject = f"column {key} holds" if len(numeric) == 1 else "a column holds"
        return table.error(
            f"nothing says whether {subject} times between failures or times since the start. "
            f"Pass gaps={key} for the first or times={key} for the second, and for failures per "
            f"interval also counts=<column>. Each row is one record. {table.listing()}"
        )
    counts = chosen.counts or chosen.cumulative_counts
    if counts and not numeric:
        argument = "counts" if chosen.counts else "cumulative_counts"
        return table.error(
            f"there is no column of times. Pass {argument}={counts.key} for intervals of length 1, "
            f"or gaps= or times= to name the times. {table.listing()}"
        )
    return table.error(
        f"nothing says how long the intervals are. Pass gaps={key} for their lengths, or "
        f"times={key} for their ends. {table.listing()}"
    )


def _only(table: Table, columns: list[Column], argument: str) -> Column | None:
    if len(columns) > 1:
        raise table.error(f"several columns could be meant. Pass {_options(argument, columns)}.")
    return columns[0] if columns else None


def _options(argument: str, columns: list[Column]) -> str:
    repeated = len({c.name for c in columns}) < len(columns)
    return " or ".join(f"{argument}={c.position if repeated else c.key}" for c in columns)


def _is_empty(column: Column) -> bool:
    if not isinstance(column.cells, np.ndarray) or column.cells.dtype == object:
        return all(cell == "" for cell in column.cells)
    return column.cells.dtype.kind in "fmM" and bool(np.isnan(column.cells).all())
