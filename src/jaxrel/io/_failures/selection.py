"""Which columns hold the times and the failures. Where the table does not say, ask."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._tabular import Column, Role, Table, holds_dates, holds_numbers, squash

_FAILED_WORDS = dict.fromkeys(["f", "failed", "failure"], 1.0) | dict.fromkeys(
    ["s", "c", "suspended", "suspension", "censored", "end"], 0.0
)
ARGUMENTS = ("gaps", "times", "counts", "cumulative_counts", "failed", "censored")
_OF_A_FAILURE = re.compile("^ft$|(?<!cumulative)failure|panne|defaillance|ausfall")
_LEVEL = re.compile(
    r"((sev|severity|severite|gravite|prio|priority|priorite|schwere(grad)?|[sp]) (\d|[a-e]|i+|iv)"
    r"|blocker|critical|major|minor|trivial|cosmetic|high|medium|low|bloquante?s?|critiques?"
    r"|majeure?s?|mineure?s?|kritisch|hoch|mittel|niedrig)( (failures|faults|defects|bugs|count))?"
)
_TOTAL = "(cumul(ee?s?|ative|ated)?|accumulated|kumulierte?|acumulad[oa]s?)"
_SPAN = (
    r"(heures|jours|minutes|temps|duree|cycles|km|kilometres|miles|horas|tiempo|\w*stunden|\w*zeit)"
    "( de? (fonctionnement|marche|service|vol|essai|test|utilisation))?"
)
# These give the times only where no other column does: beside dates they may be a meter's readings.
_RUNNING_TIME = re.compile(f"{_SPAN} {_TOTAL}|{_TOTAL}( d| de| des| du)? {_SPAN}")
_ByRole = dict[Role | None, list[Column]]
_ESSENTIAL = (Role.COUNTS, Role.FAILED)
_LENGTH = re.compile("(time)?interval|hour")
_GAPS_IN_TITLE = re.compile("timesbetweenfailures|timebetweenfailure|interfailuretime")


@dataclass
class Selection:
    """The columns in use, by what they hold."""

    gaps: Column | None = None
    times: Column | None = None
    counts: Column | None = None
    more_counts: tuple[Column, ...] = ()
    """Columns to add to `counts`."""
    cumulative_counts: Column | None = None
    failed: Column | None = None
    censored: Column | None = None
    worded: Column | None = None
    """A status whose words say what they mean, though its header does not."""
    number: Column | None = None
    """The failures' serial numbers, which show a missing or misplaced row."""
    other_times: tuple[Column, ...] = ()
    """Further columns named as failure times, as when a sheet has them in two units."""
    time_of_day: Column | None = None
    unused: tuple[Column, ...] = ()
    """The rest, unless they are blank or the user has dismissed them."""
    adds_severities: bool = False
    by_period: bool = False
    """Whether `times` names months, quarters or weeks."""
    in_periods: bool = False
    """Whether those are the unit of time too."""

    @property
    def counted(self) -> bool:
        return bool(self.counts or self.cumulative_counts)

    @property
    def status(self) -> Column | None:
        return self.failed or self.censored or self.worded

    @property
    def columns(self) -> list[Column]:
        return [column for column in (*self.uses(dated=False), self.status) if column]

    @property
    def lists_reports(self) -> bool:
        """Whether the rows are the reports of a tracker, which has many fields of its own."""
        return self.times is not None and tabular.role_of(self.times.name) is Role.OPENED

    @property
    def lists_failures(self) -> bool:
        """Whether the headers in use say that each row is one failure."""
        names = [column.name for column in (self.gaps, self.times) if column]
        named = any(
            tabular.role_of(n) is Role.GAPS or _OF_A_FAILURE.search(squash(n)) for n in names
        )
        return named or self.lists_reports or self.number is not None

    def within(self, table: Table) -> Self:
        """The same columns, in a table of other rows."""

        def moved(value: object) -> object:
            if isinstance(value, tuple):
                return tuple(map(moved, value))
            return table.columns[value.position] if isinstance(value, Column) else value

        other = copy.copy(self)
        vars(other).update({name: moved(value) for name, value in vars(self).items()})
        return other

    def uses(self, *, dated: bool) -> dict[Column | None, str]:
        if self.by_period:
            times = "the periods counted" + ", each of length 1" * self.in_periods
        elif self.counted:
            times = "dates of the intervals" if dated else "ends of the intervals"
        else:
            times = "dates" if dated else "times since the start"
        counts = "failures in each interval" + ", added up" * bool(self.more_counts)
        return {
            **dict.fromkeys((self.times, *self.other_times), times),
            self.gaps: "lengths of the intervals" if self.counted else "times between failures",
            **dict.fromkeys((self.counts, *self.more_counts), counts),
            self.cumulative_counts: "failures so far",
            self.number: "serial numbers, checked for missing rows",
            self.time_of_day: "times of day",
        }


def select(
    table: Table,
    keys: Mapping[str, object],
    free: list[Column],
    *,
    numeric_start: bool,
    ignore_rest: bool,
) -> Selection:
    """Columns that the user names come first. Headers of the `free` ones fill in the rest."""
    chosen = Selection()
    for argument, key in keys.items():
        if key is True or (argument != "counts" and isinstance(key, list | tuple)):
            raise TypeError(f"{argument}= takes a column's name or position, not {key!r}.")
        if columns := meaning.columns_named(table, key, argument):
            setattr(chosen, argument, columns[0])
            chosen.more_counts += tuple(columns[1:])
    if chosen.failed and chosen.censored:
        raise ValueError("Pass failed= or censored=, not both.")
    found: _ByRole = defaultdict(list)
    for column in free:
        role = tabular.role_of(column.name)
        # Without its counts or flags a table means something else, so those may not be blank.
        if role in _ESSENTIAL or column.filled.any():
            found[role].append(column)
    filled = [column for column in free if column.filled.any()]
    given_gaps, counts_given = chosen.gaps, chosen.counted
    # The user's choice of one column dismisses its rivals.
    rivals = [*found[Role.FAILED], *found[Role.CENSORED]]
    if chosen.counted:
        rivals = [column for column in rivals if squash(column.name) == "indicator"]
    elif not chosen.status and keys["failed"] is not False:
        rivals = []
    rivals += [c for c in found[Role.FAILURE] if chosen.status and squash(c.name) == "fault"]
    if not (chosen.counted or chosen.status):
        _find_failures(table, chosen, found, keys)
    if not (chosen.counted or keys["counts"] is False or chosen.lists_failures or ignore_rest):
        _find_severities(table, chosen, filled)
    if not (chosen.gaps or chosen.times):
        _find_times(table, chosen, found, filled, counts_given, numeric_start)
    if chosen.times and holds_dates(chosen.times):
        chosen.gaps, chosen.number, chosen.other_times = given_gaps, None, ()
        clock = tabular.time_of_day_column(table, chosen.times)
        chosen.time_of_day = clock if clock in free else None
    elif chosen.times and chosen.counted:
        chosen.by_period = _names_periods(chosen.times, numeric_start)
        chosen.in_periods = chosen.by_period and counts_given and keys["times"] is None
    if not ignore_rest:
        chosen.unused = tuple(c for c in filled if c not in chosen.columns and c not in rivals)
    return chosen


def _find_severities(table: Table, chosen: Selection, columns: list[Column]) -> None:
    """Counts that stand in one column for each severity."""
    roles = {tabular.role_of(column.name) for column in columns}
    named = (c for c in columns if _LEVEL.fullmatch(meaning.words(c.name)))
    levels = {c: values for c in named if (values := meaning.whole_numbers(c)) is not None}
    if len(levels) < 2 or roles & {Role.GAPS, Role.NUMBER, Role.OPENED}:
        return
    # High and low may be temperatures, major and minor a version, and any of them flags.
    bare = len(levels) == 2 and not any(" " in meaning.words(column.name) for column in levels)
    if bare or all(values.max() <= 1 for values in levels.values()):
        labels = [column.label for column in levels]
        raise table.error(
            f"columns {', '.join(map(repr, labels))} may count the failures of each severity. "
            f"Pass counts={labels} if they do, or else ignore={labels}."
        )
    chosen.counts, *more = levels
    chosen.more_counts, chosen.adds_severities = tuple(more), True


def _names_periods(column: Column, numeric_start: bool) -> bool:
    return tabular.holds_periods(column) and not (numeric_start and holds_numbers(column))


def _find_failures(
    table: Table, chosen: Selection, found: _ByRole, keys: Mapping[str, object]
) -> None:
    if keys["failed"] is not False:
        chosen.failed = _only(table, found[Role.FAILED], "failed")
        chosen.censored = _only(table, found[Role.CENSORED], "censored")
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
        elif np.isfinite(flags := tabular.flag_values(column, _FAILED_WORDS)).all() and flags.any():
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


def _find_times(
    table: Table,
    chosen: Selection,
    found: _ByRole,
    free: list[Column],
    counts_given: bool,
    numeric_start: bool,
) -> None:
    if any(map(holds_dates, free)):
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
    if chosen.counted and not any(map(holds_dates, free)):
        chosen.times = next((c for c in free if _names_periods(c, numeric_start)), None)
    chosen.times = chosen.times or _dates(table, found, free)
    if not chosen.times and len(vague) == 1:
        _deduce(table, chosen, vague[0])
    if not (chosen.gaps or chosen.times):
        totals = [c for c in found[None] if _RUNNING_TIME.fullmatch(_bare_words(c))]
        chosen.times = _only(table, totals, "times")
    if chosen.gaps or chosen.times:
        return
    numeric = vague or [c for c in free if c not in chosen.columns and holds_numbers(c)]
    if not chosen.counted and any(map(tabular.holds_periods, free)):
        counts = [c for c in free if meaning.whole_numbers(c) is not None]
        options = _options("counts", [c for c in counts if not tabular.holds_periods(c)])
        raise table.error(f"the rows are periods. Pass {options or 'counts='} for their failures.")
    if numeric or not counts_given:
        raise _question(table, chosen, numeric)


def _bare_words(column: Column) -> str:
    return meaning.words(tabular.BRACKETS.sub("", column.name))


def _deduce(table: Table, chosen: Selection, column: Column) -> None:
    """Settle a name such as "time" by what the rest of the file proves."""
    values = tabular.read_numbers(table, [column])[0]
    steps = np.diff(values)
    if chosen.counted:
        if tabular.role_of(column.name) is Role.PERIOD and steps.any():
            # Periods may be listed newest first, or again for each severity or system.
            numbered = np.diff(np.unique(values))
            regular = (steps <= 0).all() or (len(numbered) < len(steps) and values.min() <= 1)
            if regular and (numbered == 1).all() and not _LENGTH.fullmatch(squash(column.name)):
                chosen.times = column
                return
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


def _dates(table: Table, found: _ByRole, free: list[Column]) -> Column | None:
    dated = [c for c in free if holds_dates(c)]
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
        total = f", or counts={[c.label for c in columns]} for their sum" * (argument == "counts")
        options = _options(argument, columns) + total
        raise table.error(f"several columns could be meant. Pass {options}.")
    return columns[0] if columns else None


def _options(argument: str, columns: list[Column]) -> str:
    return " or ".join(f"{argument}={column.key}" for column in columns)
