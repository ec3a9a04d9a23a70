"""Ledoux's operational model as matrices, and its reduction to an arrival process."""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, nan_unless
from jaxrel._labels import Axis, aligned
from jaxrel._numerics import arrays_for
from jaxrel.markov import _base
from jaxrel.markov._counting import Arrivals

Counted = tuple[tuple[bool, ...], tuple[bool, ...]]
"""For primary and for secondary failures, whether those of each component count."""

STRUCTURED = ("transfers", "restart", "recovery_entry", "recovery", "resume")
"""The matrices in which a model given by names has only the entries that it names."""


class Matrices(NamedTuple):
    """For m components and r phases of recovery."""

    transfers: Array  # (m, m)
    start: Array  # (m,)
    primary: Array  # (m,)
    secondary: Array  # (m,)
    primary_on_transfer: Array  # (m, m)
    secondary_on_transfer: Array  # (m, m)
    restart: Array  # (m, m) where a primary failure leads at once
    recovery_entry: Array  # (m, r) or the phase in which its recovery starts
    recovery: Array  # (r, r)
    resume: Array  # (r, m)

    def primary_rates(self) -> Array:
        # Without `abs`, XLA rewrites a user's (1 − x) + c as (1 + c) − x, which loses a small c.
        return abs(self.primary) + (
            _base.off_diagonal(self.transfers) * self.primary_on_transfer
        ).sum(1)

    def _zeros(self, *shape: int) -> Array:
        return arrays_for(self.start).zeros(shape, self.start.dtype)

    def routed(self) -> Array:
        return self.restart.sum(1) + self.recovery_entry.sum(1)

    def rates(self, counted: Counted) -> tuple[Array, Array]:
        """D₀ and D₁, given which primary and secondary failures count."""
        xp, (components, phases) = arrays_for(self), self.recovery_entry.shape
        eye, zeros = np.eye(components, dtype=self.start.dtype), self._zeros
        # When both kinds strike one transfer, only the primary failure is seen.
        surviving = _base.off_diagonal(self.transfers) * (1 - self.primary_on_transfer)
        clean = surviving * (1 - self.secondary_on_transfer)
        secondary = surviving * self.secondary_on_transfer + eye * abs(self.secondary)[:, None]
        routed = self.routed()[:, None]
        routes = xp.concatenate([self.restart + eye * (routed == 0), self.recovery_entry], 1)
        primary = self.primary_rates()[:, None] * (routes / xp.where(routed == 0, 1, routed))

        def among(primaries: np.ndarray, secondaries: np.ndarray, base: Array) -> Array:
            moves = base + secondary * secondaries[:, None] if secondaries.any() else base
            rows = xp.concatenate([moves, zeros(components, phases)], 1)
            return rows + primary * primaries[:, None] if primaries.any() else rows

        primaries, secondaries = np.array(counted)
        recovering = xp.concatenate([self.resume, self.recovery], 1)
        d0 = xp.concatenate([among(~primaries, ~secondaries, clean), recovering])
        d1 = among(primaries, secondaries, zeros(components, components))
        return _base.off_diagonal(d0), xp.concatenate([d1, zeros(phases, components + phases)])

    def is_valid(self) -> Array:
        rates = _base.off_diagonal(self.transfers), _base.off_diagonal(self.recovery), self.resume
        shares = self.restart, self.recovery_entry
        routed = self.routed()
        return _base.all_true(
            *map(_checks.is_rate, (*rates, *shares, self.primary, self.secondary)),
            _checks.is_probability(self.primary_on_transfer),
            _checks.is_probability(self.secondary_on_transfer),
            _checks.is_distribution(self.start),
            _checks.is_one(routed) | (routed == 0),
            self.primary_rates() * (routed == 0) == 0,
            _base.has_way_out(self.recovery, self.resume.sum(1)),
        )

    def arrivals(self, counted: Counted) -> Arrivals:
        xp, ok, padding = arrays_for(self), self.is_valid(), self._zeros(len(self.recovery))
        d0, d1 = self.rates(counted)
        start = xp.concatenate([self.start / self.start.sum(), padding])
        up = xp.concatenate([xp.ones_like(self.start), padding])
        return Arrivals(nan_unless(d0, ok), nan_unless(d1, ok), nan_unless(start, ok), up)


def checked_matrices(transfers: Array, axis: Axis, start: object, **optional: object) -> Matrices:
    """The arguments of `StructuralModel.from_matrices`, checked and completed."""
    size = len(transfers)
    _base.require_dense(size, 1, "a StructuralModel")
    start, optional = aligned(start, "start", axis), _in_order(optional, axis)

    def array(
        name: str, shape: tuple[int, ...], meaning: str, default: np.ndarray | None = None
    ) -> Array:
        if optional[name] is None:
            return cast(Array, np.zeros(shape) if default is None else default)
        value = as_real(optional[name], name)
        _checks.require_shape(value, shape, name, meaning)
        return value

    start = as_real(start, "start")
    _checks.require_shape(start, (size,), "start", "a probability for each component")
    _checks.require_distribution(start, "start")
    failures = {}
    for name in ("primary", "secondary"):
        failures[name] = array(name, (size,), "a rate for each component")
        _checks.require_rates(failures[name], name)
        name += "_on_transfer"
        failures[name] = array(name, (size, size), "a probability for each transfer")
        _checks.require_probabilities(failures[name], name)

    phases = _phase_count(optional, size)
    resume = array("resume", (phases, size), "a rate from each recovery phase to each component")
    _checks.require_rates(resume, "resume")
    recovery = array("recovery", (phases, phases), "a rate between each two rows of resume")
    recovery = _base.without_diagonal(recovery, "recovery", resume.sum(1))
    _base.require_way_out(
        recovery,
        resume.sum(1),
        "the recovery",
        "give it a rate in resume, or a path to a phase that has one. "
        "For an instant restart, leave out recovery and resume.",
    )
    if optional["resume"] is None:
        meaning = "without resume, the probability of restarting in each component"
        restart = array("recovery_entry", (size, size), meaning, np.eye(size))
        entry = cast(Array, np.zeros((size, 0)))
    else:
        meaning = "for each component, the probability of each first recovery phase"
        restart = cast(Array, np.zeros((size, size)))
        entry = array("recovery_entry", (size, phases), meaning, np.ones((size, phases)))
    matrices = Matrices(
        transfers=_base.without_diagonal(transfers, "transfers"),
        start=start,
        restart=restart,
        recovery_entry=entry,
        recovery=recovery,
        resume=resume,
        **failures,
    )
    _require_routes(matrices)
    return matrices


def _in_order(arguments: dict[str, object], component: Axis) -> dict[str, object]:
    phase = Axis("phase of recovery")
    axes = {
        "primary": [component],
        "secondary": [component],
        "primary_on_transfer": [component, component],
        "secondary_on_transfer": [component, component],
        "recovery": [phase, phase],
        "resume": [phase, component],
        "recovery_entry": [component, component if arguments["resume"] is None else phase],
    }
    return {name: aligned(arguments[name], name, *axes[name]) for name in axes}


def _phase_count(arguments: dict[str, object], components: int) -> int:
    if arguments["resume"] is None:
        if arguments["recovery"] is not None:
            raise ValueError(
                "The recovery never ends: give resume, the rates from its phases to components."
            )
        return 0
    resume = as_real(arguments["resume"], "resume")
    phases = resume.shape[-2] if resume.ndim > 1 else 1
    _base.require_dense(components + phases, 1, "a StructuralModel")
    if phases > 1 and arguments["recovery_entry"] is None:
        raise ValueError(
            f"With {phases} recovery phases, give recovery_entry: for each component, the "
            "probability of each first phase."
        )
    return phases


def _require_routes(matrices: Matrices) -> None:
    for routes in (matrices.restart, matrices.recovery_entry):
        _checks.require_probabilities(routes, "recovery_entry")
    if is_traced(matrices.restart, matrices.recovery_entry):
        return
    routed = matrices.routed()
    unknown = is_traced(matrices.transfers, matrices.primary, matrices.primary_on_transfer)
    never_fails = unknown or matrices.primary_rates() == 0
    _checks.require(
        _checks.is_one(routed) | ((routed == 0) & never_fails),
        routed,
        lambda i: f"The sum of row {i} of recovery_entry",
        "its probabilities must sum to 1, unless that component has no primary failure.",
    )
