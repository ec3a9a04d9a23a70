"""All that the likelihood needs of an execution log."""

from typing import NamedTuple

import numpy as np

from jaxrel._numerics.padding import capacity_for, padded
from jaxrel.markov._events import KINDS, Event, Rows, among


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


def reduced(rows: Rows) -> Statistics:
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
