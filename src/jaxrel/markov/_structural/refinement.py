"""Structural models in which one component is replaced by several copies of itself."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jaxrel._numerics import arrays_for
from jaxrel.markov._base import assemble, off_diagonal
from jaxrel.markov._structural.operational import Matrices


class Split(NamedTuple):
    """The c copies of a component."""

    entry: Any  # (c,) where a transfer into the component, or the start, leads
    resume: Any  # (c,) where execution resumes in it after a primary failure
    moves: Any  # (c, c) rates between the copies, on which nothing fails
    exits: Any | None  # (c,) rates of leaving; by default that of the component
    primary: Any | None  # (c,) by default that of the component


def sources_after_split(size: int, component: int, copies: int) -> np.ndarray:
    """For each new component, the old one. The copies stand where the component stood."""
    return np.repeat(np.arange(size), np.where(np.arange(size) == component, copies, 1))


def split(model: Matrices, component: int, copies: Split) -> Matrices:
    xp, size, count = arrays_for(model, copies), len(model.start), len(copies.entry)
    old = sources_after_split(size, component, count)
    own, pairs = slice(component, component + count), np.ix_(old, old)

    def factors(of_copies: Any) -> Any:
        return xp.concatenate([np.ones(component), of_copies, np.ones(size - component - 1)])

    transfers = off_diagonal(model.transfers)
    entry, resume = factors(copies.entry), factors(copies.resume)[None]
    speeds = np.ones(count) if copies.exits is None else copies.exits / transfers[component].sum()
    moves = assemble((len(old), len(old)), [((own, own), copies.moves)])
    primary = model.primary[old]
    if copies.primary is not None:
        primary = primary * (old != component) + assemble(old.shape, [(own, copies.primary)])
    return Matrices(
        transfers=factors(speeds)[:, None] * transfers[pairs] * entry[None] + moves,
        start=model.start[old] * entry,
        primary=primary,
        secondary=model.secondary[old],
        primary_on_transfer=off_diagonal(model.primary_on_transfer)[pairs],
        secondary_on_transfer=off_diagonal(model.secondary_on_transfer)[pairs],
        restart=model.restart[pairs] * resume,
        recovery_entry=model.recovery_entry[old],
        recovery=model.recovery,
        resume=model.resume[:, old] * resume,
    )


def phases_that_return(support: Matrices, component: int) -> np.ndarray:
    """The phases of the component's recovery, if that can resume in the component itself."""
    first = np.flatnonzero(support.recovery_entry[component])
    if not first.size:
        return first
    distances = csgraph.dijkstra(support.recovery, indices=first, unweighted=True, min_only=True)
    phases = np.flatnonzero(np.isfinite(distances))
    return phases if support.resume[phases, component].any() else phases[:0]


def with_copy_for(
    model: Matrices, component: int, caller: int, phases: np.ndarray, own: Mapping[str, Any]
) -> Matrices:
    """One more component, last, which takes over the calls from `caller`.

    `phases` are copied too, last, so that a recovery remembers the caller. `own` holds the
    "transfers" of the copy by target, and may hold its "primary" and "secondary" rates.
    """
    xp, (size, delays) = arrays_for(model, own), model.recovery_entry.shape
    old, old_phases = np.append(np.arange(size), component), np.append(np.arange(delays), phases)
    is_copy, is_new_phase = np.arange(size + 1) == size, np.arange(len(old_phases)) >= delays

    def leading_to_copy(rows: np.ndarray) -> np.ndarray:
        """A mask of the columns: these rows reach the copy, and the others the original."""
        return (old != component)[None] | (rows[:, None] == is_copy[None])

    def rate(kind: str) -> Any:
        rates = getattr(model, kind)
        return xp.append(rates, own.get(kind, rates[component]))

    pairs = np.ix_(old, old)
    calls = off_diagonal(model.transfers)[pairs] * leading_to_copy(np.arange(size + 1) == caller)
    returns = assemble(calls.shape, [((size, j), value) for j, value in own["transfers"].items()])
    own_recovery = is_copy & bool(phases.size)
    return Matrices(
        transfers=calls * ~is_copy[:, None] + returns,
        start=model.start[old] * ~is_copy,
        primary=rate("primary"),
        secondary=rate("secondary"),
        primary_on_transfer=model.primary_on_transfer[pairs],
        secondary_on_transfer=model.secondary_on_transfer[pairs],
        restart=model.restart[pairs] * leading_to_copy(is_copy),
        recovery_entry=model.recovery_entry[np.ix_(old, old_phases)]
        * (own_recovery[:, None] == is_new_phase[None]),
        recovery=model.recovery[np.ix_(old_phases, old_phases)]
        * (is_new_phase[:, None] == is_new_phase[None]),
        resume=model.resume[np.ix_(old_phases, old)] * leading_to_copy(is_new_phase),
    )
