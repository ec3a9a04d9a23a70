"""The rows of an execution log as whole numbers: their rules, and their sufficient statistics."""

import enum
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel._numerics import capacity_for, padded
from jaxrel.markov._base import MAX_DENSE_STATES, Name


class Event(enum.IntEnum):
    ENTER = 0
    PRIMARY = 1
    SECONDARY = 2
    PRIMARY_ON_TRANSFER = 3
    SECONDARY_ON_TRANSFER = 4
    RESUME = 5
    END = 6


EVENT_NAMES = tuple(event.name.lower() for event in Event)
KINDS = {
    "primary": (Event.PRIMARY, Event.PRIMARY_ON_TRANSFER),
    "secondary": (Event.SECONDARY, Event.SECONDARY_ON_TRANSFER),
}

_MIXER = np.uint64(0x9E3779B97F4A7C15)

Refuse = Callable[[int, str], Exception]
"""From the position of a row as it was given, and what is wrong with it, to the error."""


class Coded(NamedTuple):
    """A column, as positions in a list of its distinct values."""

    codes: np.ndarray
    labels: Sequence[Hashable]


class Rows(NamedTuple):
    """Run after run, each in the order of time."""

    run: np.ndarray
    time: np.ndarray
    component: np.ndarray
    event: np.ndarray
    runs: np.ndarray
    components: tuple[Name, ...]

    def firsts(self) -> np.ndarray:
        """Whether each row begins a run."""
        return np.diff(self.run, prepend=-1) != 0

    def elapsed(self) -> np.ndarray:
        """Each row's time since the start of its run."""
        return self.time - self.time[self.firsts()][self.run]

    def holders(self) -> np.ndarray:
        """The component that runs, or is recovering, after each row."""
        arriving = among(self.event, Event.ENTER, Event.RESUME, Event.SECONDARY_ON_TRANSFER)
        return self.component[np.maximum.accumulate(np.arange(len(arriving)) * arriving)]

    def actors(self) -> np.ndarray:
        """The component that ran, or was recovering, up to each row but the first of a run."""
        return np.roll(self.holders(), 1)


def among(events: np.ndarray, *chosen: Event) -> np.ndarray:
    return np.array([event in chosen for event in Event])[events]


def coded(cells: np.ndarray) -> Coded:
    """Labels come in the order in which they first appear."""
    if cells.dtype.kind in "iuf":
        codes, firsts = _first_appearances(cells)
        return Coded(codes, cells[firsts].tolist())
    if cells.dtype.kind in "SU":
        # Numbers sort far faster than text. Should two texts share one, the slow way follows.
        size = -(-cells.itemsize // 8)
        words = np.ascontiguousarray(cells).view(f"S{cells.itemsize}").astype(f"S{8 * size}")
        words = words.view(np.uint64).reshape(len(cells), size)
        codes, firsts = _first_appearances(words @ _MIXER ** np.arange(size, dtype=np.uint64))
        if size == 1 or np.array_equal(words[firsts].take(codes, 0), words):
            return Coded(codes, cells[firsts].tolist())
    items = cells.tolist()
    index = {label: i for i, label in enumerate(dict.fromkeys(items))}
    return Coded(np.fromiter(map(index.__getitem__, items), np.intp, len(items)), list(index))


def _first_appearances(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The code of each key, and the row in which each code first appears."""
    distinct, _ = np.unique(keys, return_counts=True)  # with counts it sorts, which is faster
    places, firsts = np.searchsorted(distinct, keys), np.full(len(distinct), len(keys))
    np.minimum.at(firsts, places, np.arange(len(keys)))
    order = np.argsort(firsts)
    return np.argsort(order)[places], firsts[order]


def is_blank(label: object) -> bool:
    if isinstance(label, str):
        return not label
    # pandas' NA has no truth value, so NaN is not found by comparing it with itself.
    return label is None or str(label) in ("nan", "<NA>", "NaT")


def checked_rows(
    run: Coded, time: np.ndarray, component: Coded, event: np.ndarray, refuse: Refuse
) -> Rows:
    """Gather interleaved runs, and refuse a row that cannot follow those before it."""

    def require(ok: np.ndarray, message: str) -> None:
        if not ok.all():
            raise refuse(int(ok.argmin()), message)

    require(np.isfinite(time), "has no finite time. Correct it.")
    require(~_blanks(run), "names no run. Fill it in.")
    named = event != Event.END
    require(~(_blanks(component) & named), 'names no component. Only an "end" may leave it out.')
    present = np.flatnonzero(np.bincount(component.codes[named], minlength=1))
    if len(present) > MAX_DENSE_STATES:
        raise ValueError(
            f"The log names {len(present):,} components, past the limit of {MAX_DENSE_STATES:,}. "
            "Check that this is the column of components, or merge some."
        )
    renumbered = np.zeros(len(component.labels), np.int32)
    renumbered[present] = np.arange(len(present))
    order = _order(run.codes, time)
    rows = Rows(
        run.codes[order],
        time[order],
        renumbered[component.codes[order]],
        event[order].astype(np.int8),
        _label_array(run.labels),
        tuple(_as_name(component.labels[i]) for i in present.tolist()),
    )
    return _in_sequence(rows, lambda row, message: refuse(int(order[row]), message))


def _blanks(column: Coded) -> np.ndarray:
    blank = [type(label) is not int and is_blank(label) for label in column.labels]
    return np.array(blank)[column.codes]


def _as_name(label: object) -> Name:
    """pandas turns whole numbers into floats beside a blank."""
    if isinstance(label, int | float | np.number) and float(label).is_integer():
        return int(label)
    return str(label)


def _label_array(labels: Sequence[Hashable]) -> np.ndarray:
    kinds = set(map(type, labels))
    return np.array(labels) if kinds == {int} else np.fromiter(labels, object, len(labels))


def _order(run: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each run's rows as they were given, or backwards if the whole log has the newest first."""
    # NumPy sorts small integers by radix, in linear time.
    order = np.argsort(run.astype(np.min_scalar_type(run.max())), kind="stable")
    steps = np.diff(time[order])[np.diff(run[order]) == 0]
    if (steps < 0).any() and not (steps > 0).any():
        return len(run) - 1 - np.argsort(run[::-1], kind="stable")
    return order


def _in_sequence(rows: Rows, refuse: Refuse) -> Rows:
    event, first, actor = rows.event, rows.firsts(), rows.actors()
    before = np.roll(event, 1)
    down = among(before, *KINDS["primary"]) & ~first
    inside = among(event, Event.PRIMARY, Event.SECONDARY)
    on_transfer = among(event, Event.PRIMARY_ON_TRANSFER, Event.SECONDARY_ON_TRANSFER)
    resumes = event == Event.RESUME
    back = resumes if resumes.any() else event == Event.ENTER
    faults = {
        'begins a run, which only "enter" can do. Add the row that starts it.': (
            first & (event != Event.ENTER)
        ),
        'comes after the "end" of its run. Give each run a name of its own.': (
            ~first & (before == Event.END)
        ),
        "is earlier than the row before it in its run. Correct the time, or sort the rows.": (
            ~first & (rows.time < np.roll(rows.time, 1))
        ),
        'comes while {} is down after a primary failure. Add a "resume" row, at the time of the '
        "failure if the restart was instant.": down & ~back & (event != Event.END),
        'follows no primary failure. Add the failure, or write "enter".': resumes & ~down,
        'is a failure of another component than {}, which is running. Add the missing "enter", '
        "or give work that goes on at the same time a run of its own.": (
            inside & (rows.component != actor)
        ),
        "must name the target of the transfer, but {} is already running. Such a row stands in "
        'place of the "enter".': on_transfer & (rows.component == actor),
    }
    found = [(int(bad.argmax()), message) for message, bad in faults.items() if bad.any()]
    if found:
        row, message = min(found, key=lambda fault: fault[0])
        running = repr(rows.components[actor[row]]) if rows.components else ""
        raise refuse(row, message.format(running))
    return rows._replace(
        component=np.where(event == Event.END, actor, rows.component),
        event=np.where(down & back, np.int8(Event.RESUME), event),
    )


class Recoveries(NamedTuple):
    """One entry for each primary failure, then padding."""

    component: np.ndarray
    target: np.ndarray
    """Where execution resumed, or −1 if the run ended first."""
    duration: np.ndarray
    present: np.ndarray


class Statistics(NamedTuple):
    """Counts and times for m components, named as the fields of the model that they bear on."""

    running: np.ndarray  # (m,) the time for which each ran
    start: np.ndarray  # (m,)
    transfers: np.ndarray  # (m, m) those that failed included
    primary: np.ndarray  # (m,)
    secondary: np.ndarray  # (m,)
    primary_on_transfer: np.ndarray  # (m, m)
    secondary_on_transfer: np.ndarray  # (m, m)
    recoveries: Recoveries
    events: np.ndarray  # ()


def sufficient_statistics(rows: Rows) -> Statistics:
    size, first, actor = len(rows.components), rows.firsts(), rows.actors()
    last, stops = np.roll(first, -1), among(rows.event, *KINDS["primary"])
    until_next = np.where(last, 0, np.roll(rows.time, -1) - rows.time)

    def by_component(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(rows.component[chosen], minlength=size)

    def by_transfer(chosen: np.ndarray) -> np.ndarray:
        pairs = actor[chosen] * size + rows.component[chosen]
        return np.bincount(pairs, minlength=size**2).reshape(size, size)

    clean = by_transfer((rows.event == Event.ENTER) & ~first & (rows.component != actor))
    broken = by_transfer(rows.event == Event.PRIMARY_ON_TRANSFER)
    flawed = by_transfer(rows.event == Event.SECONDARY_ON_TRANSFER)
    failures = np.flatnonzero(stops)
    after = (failures + 1) % len(stops)
    target = np.where(rows.event[after] == Event.RESUME, rows.component[after], -1)
    recoveries = actor[failures], target, until_next[failures], np.ones(len(failures), bool)
    return Statistics(
        running=np.bincount(np.roll(actor, -1), until_next * ~stops, size),
        start=by_component(first),
        transfers=clean + broken + flawed,
        primary=by_component(rows.event == Event.PRIMARY),
        secondary=by_component(rows.event == Event.SECONDARY),
        primary_on_transfer=broken,
        secondary_on_transfer=flawed,
        recoveries=Recoveries(*(padded(a, capacity_for(len(failures)), 0) for a in recoveries)),
        events=np.array(len(stops)),
    )
