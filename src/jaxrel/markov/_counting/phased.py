"""A mission in phases, each with a model of its own."""

from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel import _checks, _spelling
from jaxrel._checks import is_traced, nan_unless
from jaxrel._display import model_html
from jaxrel._numerics import arrays_for, loops, matmul
from jaxrel._numerics.expm import BlockToeplitz, advance
from jaxrel._precision import real_dtype
from jaxrel._pytree import static
from jaxrel._types import AnyArray
from jaxrel.markov._base import as_number, require_dense, require_single
from jaxrel.markov._counting.arrival_process import ArrivalProcess
from jaxrel.markov._counting.arrivals import Arrivals
from jaxrel.markov._counting.inhomogeneous import InhomogeneousProcess, Snapshot
from jaxrel.markov._counting.process import Quantity


class PhasedMission(InhomogeneousProcess):
    """Models that take turns, with the count of failures carried from each to the next.

    With p the distribution of count and state, each phase gives p ← p · H · exp(duration · G),
    where H hands the states over. An instant at which a phase ends belongs to that phase.

    Args:
        phases: Pairs (model, duration), in order. A model is a `StructuralModel` or a
            `FailureProcess`. The last duration may be ∞.
        restart: Whether each phase begins at its own start. By default execution stays in the
            state of the same name, and goes to the start only if the next model has none.

    Examples:
        Ten hours at 0.01 failures an hour, then five at 0.08, make half a failure on average.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.markov import FailureProcess, PhasedMission
        >>> cruise, landing = FailureProcess.poisson(0.01), FailureProcess.poisson(0.08)
        >>> mission = PhasedMission([(cruise, 10.0), (landing, 5.0)])
        >>> print(f"{mission.reliability(mission.duration):.4f}")
        0.6065
    """

    models: tuple[ArrivalProcess, ...]
    durations: Array
    restart: bool = static()

    def __init__(
        self, phases: Iterable[tuple[ArrivalProcess, ArrayLike]], *, restart: bool = False
    ) -> None:
        pairs = list(phases)
        if not pairs:
            raise ValueError("A PhasedMission needs at least one pair (model, duration).")
        for index, pair in enumerate(pairs):
            _require_phase(pair, f"phases[{index}]")
        lengths = [as_number(d, f"The duration of phases[{i}]") for i, (_, d) in enumerate(pairs)]
        durations = arrays_for(lengths).stack(lengths)
        _checks.require(
            _are_durations(durations),
            durations,
            lambda index: f"The duration of phases[{index}]",
            "it must be at least 0, and finite in every phase but the last.",
        )
        models = tuple(model for model, _ in pairs)
        for index in range(1, 1 if restart else len(models)):
            _check_handover(models[index - 1].states, models[index].states, index)
        self._set(models=models, durations=durations, restart=bool(restart))

    @property
    def duration(self) -> Array:
        """The sum of the durations, a scalar in their unit. No measure is defined past it."""
        return self.durations.sum(-1)

    def _processes(self) -> tuple[Arrivals, Array]:
        """The phases along a first axis, padded to one size, and the handover into each."""
        size = max(len(model.states) for model in self.models)
        padded = (
            Arrivals(*(jnp.pad(a, [(0, size - len(a))] * a.ndim) for a in model._arrivals()))
            for model in self.models
        )
        phases = Arrivals(*map(jnp.stack, zip(*padded, strict=True)))
        stays = np.zeros((len(self.models), size, size))
        for index in range(1, 1 if self.restart else len(self.models)):
            places = {name: j for j, name in enumerate(self.models[index].states)}
            for i, name in enumerate(self.models[index - 1].states):
                if name in places:
                    stays[index, i, places[name]] = 1
        return phases, stays + (1 - stays.sum(2, keepdims=True)) * phases.start[:, None]

    def _observe(self, times: Array, quantity: Quantity, negligible: Array) -> Array:
        phases, handovers = self._processes()
        exponential = BlockToeplitz(
            phases.start.shape[1], quantity.counts.terms, quantity.needs_counts
        )
        durations = nan_unless(self.durations, _are_durations(self.durations).all())

        def moved(row: Array, index: Array, time: Array) -> Array:
            phase = Arrivals(*(array[index] for array in phases))
            row = row.at[:, :-1].set(matmul(row[:, :-1], handovers[index]))
            if quantity.needs_counts:
                return advance(exponential, phase.counting(exponential.terms)[1][:2], row, time)
            return advance(exponential, (phase.rates, phase.reward(quantity.reward)), row, time)

        def through(row: Array, index: Array) -> tuple[Array, Array]:
            row = moved(row, index, durations[index])
            return row, row

        first = jnp.zeros((exponential.terms, exponential.states + 1), times.dtype).at[0, 0].set(1)
        last = len(self.models) - 1
        entries = jnp.concatenate([first[None], loops.scan(through, first, jnp.arange(last))[1]])
        starts = jnp.concatenate([0 * durations[:1].clip(max=1), jnp.cumsum(durations[:-1])])
        # A sum of durations is rounded: 0.1 + 0.7 falls short of 0.8, which still ends that phase.
        ends = starts + durations
        slack = np.arange(last + 1) * np.finfo(times.dtype).eps * jnp.where(ends < np.inf, ends, 0)
        index = (times[:, None] > (ends + slack)[None, :-1]).sum(1)
        index = jnp.where(times >= durations.sum(), last, index)
        elapsed = times - starts[index]
        exact = jnp.where(times >= (ends - slack)[index], durations[index], elapsed.clip(0))
        elapsed = nan_unless(
            lax.stop_gradient(exact) + (elapsed - lax.stop_gradient(elapsed)), self._covers(times)
        )
        rows = jax.vmap(moved)(entries[index], index, elapsed)
        rates = phases.d1.sum(2)[index]
        return Snapshot(rows, phases.up[index], lambda p: (p * rates).sum(1)).read(quantity)

    def _covers(self, times: AnyArray) -> Array:
        """The total may be summed in another order, and differ in its last digits."""
        return times <= self.duration * (1 + 4 * len(self.models) * np.finfo(real_dtype()).eps)

    def _time_scale(self) -> tuple[Array, Array]:
        busiest = self._processes()[0].d1.sum(2).max()
        return 1 / jnp.where(busiest == 0, 1, busiest), self.duration

    def _check(self, times: AnyArray, terms: int) -> None:
        require_single(self.models[0])
        size = max(len(model.states) for model in self.models)
        require_dense(size, terms, "a PhasedMission")
        if not is_traced(times, self.durations):
            remedy = f"the mission ends at {self.duration:.12g}. Make its last duration longer."
            _checks.require(self._covers(times), times, "t", remedy)

    def __repr__(self) -> str:
        return f"PhasedMission(phases={len(self.models)}, durations={self.durations})"

    def _repr_html_(self) -> str | None:
        return model_html(self, "phase", list(map(repr, self.models)), duration=self.durations)


def _are_durations(durations: Array) -> Array:
    is_last = np.arange(len(durations)) == len(durations) - 1
    return (durations >= 0) & ((durations < np.inf) | is_last)


def _check_handover(before: Sequence[Hashable], after: Sequence[Hashable], index: int) -> None:
    """Warn of a state that is dropped where one of almost the same name appears."""
    if before != after:
        old, new = set(before), set(after)
        fault = f"is missing from phases[{index}], which then begins at its start"
        dropped = {name: fault for name in before if name not in new}
        _spelling.warn_of_twins("state", dropped, new - old, "rename one")


def _require_phase(pair: object, place: str) -> None:
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(f"{place} must be a pair (model, duration), not {pair!r}.")
    if not isinstance(pair[0], ArrivalProcess):
        raise TypeError(
            f"The model of {place} must be a StructuralModel or a FailureProcess, "
            f"not a {type(pair[0]).__name__}."
        )
    require_single(pair[0])
