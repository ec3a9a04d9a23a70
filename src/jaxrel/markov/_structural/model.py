"""Ledoux's structural model of software.

The arrays of a structural model, and what it tells about each component.

The methods that turn a structural model into a finer one.

What joins a structural model to execution logs.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._display import model_html
from jaxrel._numerics import arrays_for
from jaxrel._numerics.sparse import Frozen
from jaxrel._precision import require_float64
from jaxrel._pytree import static
from jaxrel.markov._base import (
    Engine,
    Name,
    as_mapping,
    as_pair,
    as_rate,
    is_name,
    listed,
    off_diagonal,
    possible_entries,
    probability,
    require_dense,
    require_single,
    state_names,
)
from jaxrel.markov._counting import Arrivals, FailureMeasures, time_in_states
from jaxrel.markov._logs import ExecutionLog
from jaxrel.markov._phase_type import PhaseType
from jaxrel.markov._structural import estimation, refinement
from jaxrel.markov._structural.by_name import STRUCTURED, Recovery, from_names
from jaxrel.markov._structural.growing import GrowingModel
from jaxrel.markov._structural.operational import Matrices, checked_matrices
from jaxrel.markov._structural.refinement import Split
from jaxrel.markov._structural.services import Services
from jaxrel.markov._structural.simulation import simulated_rows

_KINDS = ("primary", "secondary")


class ComponentModel(FailureMeasures):
    """A failure model whose states are components, and then phases of recovery."""

    transfers: Array
    start: Array
    primary: Array
    secondary: Array
    primary_on_transfer: Array
    secondary_on_transfer: Array
    restart: Array
    recovery_entry: Array
    recovery: Array
    resume: Array
    components: tuple[Name, ...] = static()
    _origins: tuple[Name, ...] = static()  # the component of which each is a copy
    _counted: tuple[tuple[bool, ...], tuple[bool, ...]] = static()
    _structure: Frozen | None = static()

    def with_rates(
        self,
        *,
        primary: Mapping[Any, ArrayLike] | None = None,
        secondary: Mapping[Any, ArrayLike] | None = None,
    ) -> Self:
        """The same software, with these failure rates of components replaced."""
        require_single(self)
        changed = {"primary": self.primary, "secondary": self.secondary}
        for kind, rates in (("primary", primary), ("secondary", secondary)):
            given = as_mapping(rates, kind, '{"A": 0.01}')
            for name, rate in given.items():
                rate = as_rate(rate, f"{kind}[{name!r}]")
                chosen = self._meant_by(name, given, kind)
                changed[kind] = arrays_for(rate, changed).where(chosen, rate, changed[kind])
        model = self._with(**changed)
        model._require_routes()
        return model

    def counting(
        self, kind: str | None = None, *, components: Name | Iterable[Name] | None = None
    ) -> Self:
        """The same software, with only some of its failures counted.

        The others still interrupt execution, so availability is unchanged. Each call replaces
        the choice of the one before.

        Args:
            kind: "primary" or "secondary"; by default both.
            components: whose failures count, those on transfers out of them included; by
                default all.
        """
        if kind is not None:
            _checks.require_known(kind, _KINDS, "kind of failure", "counting")
        names: Any = () if components is None else components
        chosen = np.full(len(self.components), components is None)
        for name in [names] if is_name(names) else names:
            chosen |= self._copies_of(name, "counting")
        counted = (tuple((chosen & (kind in (None, each))).tolist()) for each in _KINDS)
        return self._with(_counted=tuple(counted))

    def time_in_components(self, t: ArrayLike) -> dict[Name, Array]:
        """The expected time that each component runs in (0, t], each of the shape of `t`.

        What the sum lacks to reach t is the expected time in recovery.
        """
        times = self._at_times(time_in_states, t)
        totals: dict[Name, Array] = {}
        for name, time in zip(self._origins, times, strict=False):
            totals[name] = totals[name] + time if name in totals else time
        return totals

    def _copies_of(self, name: Name, argument: str) -> np.ndarray:
        """CountProbabilities a component and all its copies, or one copy."""
        known = dict.fromkeys(self._origins + self.components)
        _checks.require_known(name, known, "component", argument)
        return np.array([name in pair for pair in zip(self._origins, self.components, strict=True)])

    def _meant_by(self, name: Name, names: Collection[Name], argument: str) -> np.ndarray:
        """As `_copies_of`, less the copies that have an entry of their own among `names`."""
        apart = np.array([copy != name and copy in names for copy in self.components])
        return self._copies_of(name, argument) & ~apart

    def _require_routes(self) -> None:
        """Refuse primary failures in a component that `from_matrices` left without a recovery."""
        matrices = self._matrices()
        if not _checks.is_traced(matrices):
            rates = matrices.primary_rates()
            _checks.require(
                (matrices.routed() > 0) | (rates == 0),
                rates,
                lambda index: f"The primary failure rate of {self.components[index]!r}",
                "its failures lead nowhere. Fill in the component's row of recovery_entry.",
            )

    def _masked(self, arrays: dict[str, Any]) -> Matrices:
        """A model given by names has no transfer that it does not name, on either engine."""
        if self._structure is not None:
            for name, positions in zip(STRUCTURED, self._structure.arrays, strict=True):
                present = np.zeros(arrays[name].shape, bool)
                present.flat[positions] = True
                arrays[name] = arrays[name] * present
        return Matrices(**arrays)

    def _matrices(self, convert: Callable[[Any], Any] = lambda array: array) -> Matrices:
        return self._masked({name: convert(vars(self)[name]) for name in Matrices._fields})

    def _possible(self) -> Matrices:
        """1 where the model has an entry, whatever its value."""
        if self._structure is None:
            return self._matrices(lambda array: 1.0 * possible_entries(array))
        return self._matrices(lambda array: np.ones(array.shape))

    def _arrivals(self) -> Arrivals:
        return self._matrices().arrivals(self._counted)

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        halves = self._matrices(lambda array: possible_entries(array) / 2)
        silent, counted = halves.rates(self._counted)
        return silent > 0, counted > 0


class Refinable(ComponentModel):
    """Each refinement gives a model with copies of a component among its `components`.

    `counting`, `time_in_components`, `with_growth` and `services` take the copies together, under
    the name of the component.
    """

    def with_two_copies(
        self, component: Name, *, omega: ArrayLike, rate_sup: ArrayLike, rate_inf: ArrayLike
    ) -> Self:
        """Laprie's transformation of a component into a poor copy and a good one.

        A transfer into the component, or a start in it, enters the copy whose primary failure
        rate is `rate_sup` with probability `omega`, and else the one with `rate_inf`. After a
        primary failure, execution resumes in the second. Each visit draws afresh, so nothing
        improves over time: for that, use `with_growth`.
        """
        omega = probability(omega, "omega")
        rates = [as_rate(rate_sup, "rate_sup"), as_rate(rate_inf, "rate_inf")]
        xp = arrays_for(omega, rates)
        entry, resume = xp.stack([omega, 1 - omega]), np.array([0.0, 1.0])
        copies = Split(entry, resume, np.zeros((2, 2)), None, xp.stack(rates))
        shape = copies._replace(entry=np.ones(2), primary=None)
        return self._split(component, "with_two_copies", copies, shape, ("sup", "inf"))

    def with_execution_times(self, times: Mapping[Any, PhaseType]) -> Self:
        """The model in which these components run for phase-type times, not exponential ones.

        The rates of a component's transfers then only give the probability of each target. A
        run that is resumed after a primary failure begins again.
        """
        model = self
        for name, time in as_mapping(times, "times", '{"A": PhaseType.erlang(3, 6.0)}').items():
            if not isinstance(time, PhaseType):
                raise TypeError(f"The execution time of {name!r} is {time!r}, not a PhaseType.")
            leaving = off_diagonal(model._matrices().transfers).sum(1)
            for index in np.flatnonzero(model._copies_of(name, "with_execution_times")):
                place = f"The total rate of the transfers out of {model.components[index]!r}"
                remedy = "an execution time needs a transfer to end in."
                _checks.require(leaving[index] > 0, leaving[index], place, remedy)
            start = time.start / time.start.sum()
            copies = Split(start, start, off_diagonal(time.transitions), time.exits, None)
            labels = [f"phase {phase + 1}" for phase in range(time.phases)]
            model = model._split(name, "with_execution_times", copies, _support(copies), labels)
        return model

    def with_callers(
        self,
        component: Name,
        *,
        transfers: Mapping[Any, ArrayLike] | None = None,
        primary: Mapping[Any, ArrayLike] | None = None,
        secondary: Mapping[Any, ArrayLike] | None = None,
    ) -> Self:
        """The model in which a component remembers which one passed control to it.

        Each caller gets a copy, "component from caller", which a recovery also remembers. The
        component itself stays, for the runs that start or resume in it without a caller.

        Args:
            component: the one that is shared.
            transfers: the rates out of the copies, by (caller, target). A copy that has none
                returns to its caller, at the component's total rate of transfer.
            primary: the rate of primary failures, by caller; by default the component's.
            secondary: the same for secondary failures.
        """
        require_single(self)
        _checks.require_known(component, self.components, "component", "with_callers")
        index, model = self.components.index(component), self
        callers = self._callers_of(index)
        total = off_diagonal(self._matrices().transfers)[index].sum()
        own: dict[Any, dict[str, Any]] = {name: {"transfers": {}} for name in callers}
        targets = [name for name in self.components if name != component]
        for key, rate in as_mapping(transfers, "transfers", '{("A", "A"): 2.0}').items():
            caller, target = as_pair(key, "transfers")
            _checks.require_known(caller, callers, "caller", "transfers")
            _checks.require_known(target, targets, "target", "transfers")
            rate = as_rate(rate, f"transfers[{key!r}]")
            own[caller]["transfers"][self.components.index(target)] = rate
        for kind, rates in (("primary", primary), ("secondary", secondary)):
            for caller, rate in as_mapping(rates, kind, '{"A": 0.01}').items():
                _checks.require_known(caller, callers, "caller", kind)
                own[caller][kind] = as_rate(rate, f"{kind}[{caller!r}]")
        for caller, rates in own.items():
            returns = rates["transfers"] or {self.components.index(caller): total}
            model = model._with_copy_for(index, caller, rates | {"transfers": returns})
        return model

    def _callers_of(self, index: int) -> list[Name]:
        callers = np.flatnonzero(off_diagonal(self._possible().transfers)[:, index])
        if not callers.size:
            raise ValueError(f"No transfer leads to {self.components[index]!r}: it has no caller.")
        for origin in (self._origins[caller] for caller in callers):
            if origin not in self.components:
                raise ValueError(
                    f"The caller {origin!r} has been replaced by copies, so it is not clear where "
                    "to return. Use with_callers before with_execution_times and with_two_copies."
                )
        return [self.components[caller] for caller in callers]

    def _with_copy_for(self, index: int, caller: Name, own: dict[str, Any]) -> Self:
        phases = refinement.phases_that_return(self._possible(), index)
        position, old_phases = self.components.index(caller), self.states[len(self.components) :]
        return self._refined(
            lambda model, own: refinement.with_copy_for(model, index, position, phases, own),
            (own, jax.tree.map(lambda _: np.ones(()), own)),
            np.append(np.arange(len(self.components)), index),
            (*self.components, f"{self.components[index]} from {caller}"),
            (*old_phases, *(f"{old_phases[phase]} from {caller}" for phase in phases)),
        )

    def _split(self, name: Name, task: str, copies: Split, shape: Split, labels: Any) -> Self:
        require_single(self)
        _checks.require_known(name, self.components, "component", task)
        model = self
        for index in np.flatnonzero(self._copies_of(name, task))[::-1].tolist():
            names = model.components
            new = (f"{names[index]} ({label})" for label in labels)
            model = model._refined(
                lambda matrices, copies, index=index: refinement.split(matrices, index, copies),
                (copies, shape),
                refinement.sources_after_split(len(names), index, len(labels)),
                (*names[:index], *new, *names[index + 1 :]),
                model.states[len(names) :],
            )
        return model

    def _refined(
        self,
        change: Callable[..., Matrices],
        arguments: tuple[Any, Any],
        sources: np.ndarray,
        components: Sequence[Name],
        phases: Sequence[Name],
    ) -> Self:
        """Apply `change` to the rates with one argument, and to their pattern with the other."""
        require_dense(len(components) + len(phases), 1, "a StructuralModel")
        names = state_names([*components, *phases], len(components) + len(phases), "states")
        matrices = change(self._matrices(), arguments[0])
        pattern = change(self._possible(), arguments[1])
        model = self._with(
            **matrices._asdict(),
            components=names[: len(components)],
            states=names,
            _origins=tuple(self._origins[source] for source in sources),
            _counted=tuple(tuple(kind[source] for source in sources) for kind in self._counted),
            _structure=Frozen(*(np.flatnonzero(getattr(pattern, name)) for name in STRUCTURED)),
        )
        model._require_routes()
        return model


def _support(arrays: Any) -> Any:
    return jax.tree.map(lambda array: possible_entries(array).astype(float), arrays)


class Observable:
    """The methods of `StructuralModel` that make and read execution logs."""

    def simulate(self: Any, key: Array, end: ArrayLike, *, runs: int = 1) -> ExecutionLog:
        """A simulated log of independent runs, each from time 0 to `end`.

        It holds every failure, whatever `counting` chose. Its length is random, so this cannot
        run under `jit` or `vmap`. The limit is 20 million events.
        """
        require_float64("Simulation")
        if _checks.is_traced(self, key, end):
            raise TypeError(
                "A simulated log has a random length, so simulate cannot be traced. "
                "For many runs at once, pass runs=."
            )
        if not hasattr(key, "dtype") or isinstance(key, np.generic):
            raise TypeError(
                f"simulate takes a random key first, as jax.random.key(0), not {key!r}."
            )
        length = _checks.checked(end, "end", _checks.is_positive, "it must be finite and above 0.")
        _checks.require_shape(length, (), "end", "one time")
        if operator.index(runs) < 1:
            raise ValueError(f"runs is {runs}: it must be at least 1.")
        fields = self._single()._matrices(lambda field: np.asarray(field, np.float64))
        rows = simulated_rows(fields, self.components, key, float(length), int(runs))
        return ExecutionLog._from_rows(rows)

    def log_likelihood(self: Any, data: Any) -> Array:
        """The logarithm of the density of an `ExecutionLog`, or of failure times alone.

        For a log it is Σ count · log rate − Σ running time · exit rate, plus the terms of the
        starts, the failures on transfers and the recoveries. It is −∞ if the model cannot
        produce the log. `counting` has no effect on it.
        """
        if not isinstance(data, ExecutionLog):
            return super().log_likelihood(data)  # type: ignore[misc]
        # A file does not say whether 1 is a number or a name.
        index = {str(name): place for place, name in enumerate(self.components)}
        for name in data.components:
            _checks.require_known(str(name), index, "component", "The log")
        places = np.array([index[str(name)] for name in data.components])
        possible = self._single()._matrices(possible_entries)
        phases = estimation.phases_of(possible.recovery_entry, possible.recovery)
        fields = self._matrices()
        return estimation.log_likelihood(fields, data._statistics, places, phases)

    @classmethod
    def _counted_fit(cls, data: Any, fixed: Mapping[str, Any] | None) -> Any:
        """The fit to a log, in closed form; None for other data. `jaxrel.fit` looks for this."""
        if not isinstance(data, ExecutionLog):
            if hasattr(data, "columns") or isinstance(data, str):
                raise TypeError("Read the log first, with io.read_execution_log.")
            return None
        from jaxrel.markov._structural.estimation import fit_log

        return fit_log(cls, data, fixed)


class StructuralModel(Observable, Refinable):
    """Software whose components pass control to each other, fail and recover (Ledoux, 1995).

    A *primary* failure interrupts execution, which then recovers. A *secondary* one is counted,
    and execution goes on. All rates are per unit of time.

    Args:
        transfers: the rate of each transfer of control, by (source, target). Its keys name the
            components.
        start: the first component, or a dict of the probability of each.
        primary: the rate of primary failures while each component runs.
        secondary: the same for secondary failures.
        primary_on_transfer: the probability that a transfer ends in a primary failure of its
            source, by (source, target).
        secondary_on_transfer: the probability of a secondary failure on a transfer that has no
            primary one.
        recovery: the `Recovery` of each component, or one for all. A component without one
            restarts at once.

    The fields are the arrays of `from_matrices`, in the order of `components`, except that the
    probabilities of instant restarts are in `restart`, not `recovery_entry`. `states` lists the
    components, and then the phases of recovery.
    """

    def __init__(
        self,
        transfers: Mapping[Any, ArrayLike],
        start: Name | Mapping[Any, ArrayLike],
        primary: Mapping[Any, ArrayLike] | None = None,
        secondary: Mapping[Any, ArrayLike] | None = None,
        primary_on_transfer: Mapping[Any, ArrayLike] | None = None,
        secondary_on_transfer: Mapping[Any, ArrayLike] | None = None,
        recovery: Recovery | Mapping[Any, Recovery] | None = None,
    ) -> None:
        named = from_names(
            transfers,
            start,
            recovery,
            primary=primary,
            secondary=secondary,
            primary_on_transfer=primary_on_transfer,
            secondary_on_transfer=secondary_on_transfer,
        )
        self._fill(named.matrices, named.components, named.phases, Frozen(*named.structure))

    @classmethod
    def from_matrices(
        cls,
        *,
        transfers: Any,
        start: Any,
        primary: Any = None,
        secondary: Any = None,
        primary_on_transfer: Any = None,
        secondary_on_transfer: Any = None,
        recovery_entry: Any = None,
        recovery: Any = None,
        resume: Any = None,
        components: Sequence[Name] | None = None,
    ) -> Self:
        """The model in the paper's notation, for m components and r phases of recovery.

        The diagonal of a rate matrix is 0 or minus the exit rate; it is always derived.

        Args:
            transfers: Q, shape (m, m).
            start: α, shape (m,).
            primary: λ_i, shape (m,).
            secondary: μ_i, shape (m,).
            primary_on_transfer: λ(i, j), shape (m, m).
            secondary_on_transfer: μ(i, j), shape (m, m).
            recovery_entry: α(i, j), the probability that a primary failure of i starts in phase
                j, shape (m, r). Without `resume` the restart is instant, and this is the
                probability of restarting in component j, shape (m, m); by default, in i.
            recovery: R, the rates between phases, shape (r, r).
            resume: S, the rates from phases to components, shape (r, m).
            components: a name for each component; by default 0, 1, ….
        """
        matrices = checked_matrices(
            transfers,
            start,
            primary=primary,
            secondary=secondary,
            primary_on_transfer=primary_on_transfer,
            secondary_on_transfer=secondary_on_transfer,
            recovery_entry=recovery_entry,
            recovery=recovery,
            resume=resume,
        )
        names = state_names(components, len(matrices.start), "components")
        phases = tuple(f"recovery, phase {i + 1}" for i in range(len(matrices.recovery)))
        model = cls._unchecked()
        model._fill(matrices, names, phases, None)
        return model

    def _fill(
        self,
        matrices: Matrices,
        components: tuple[Name, ...],
        phases: tuple[str, ...],
        structure: Frozen | None,
    ) -> None:
        self._set(
            **matrices._asdict(),
            components=components,
            _origins=components,
            states=components + phases,
            _counted=((True,) * len(components),) * 2,
            _structure=structure,
            _engine=Engine(),
        )

    def with_growth(
        self,
        *,
        primary: Mapping[Any, Any] | None = None,
        secondary: Mapping[Any, Any] | None = None,
        age: ArrayLike | Mapping[Any, ArrayLike] = 0.0,
        tolerance: float = 1e-9,
    ) -> GrowingModel:
        """The same software, with failure rates that follow growth models in calendar time.

        At time t, a component fails at the rate `growth.intensity(age + t)` while it runs. That
        replaces its constant rate.

        Args:
            primary: a growth model, or a forecast such as `fit.model.after(data)`, by component.
            secondary: the same for secondary failures.
            age: the time on the growth models' clocks at t = 0; one for all, or a dict.
            tolerance: the relative error allowed in each result.
        """
        return GrowingModel._of(self, age, tolerance, primary=primary, secondary=secondary)

    def services(self, completion: Name | Mapping[Any, ArrayLike]) -> Services:
        """The services that the software delivers, counted together with its failures.

        Args:
            completion: the component whose runs each complete a service, or a dict of the
                probability that a run does. The service is delivered with the transfer that
                ends the run, unless that has a primary failure.
        """
        return Services._of(self, completion)

    def __repr__(self) -> str:
        phases = len(self.states) - len(self.components)
        subset = "" if np.all(self._counted) else ", counting some failures"
        return (
            f"StructuralModel(components={listed(self.components)}, "
            f"recovery phases={phases}{subset})"
        )

    def _repr_html_(self) -> str | None:
        columns = {"start": self.start, "transfer_rate": self.transfers.sum(-1)}
        columns |= {"primary": self.primary, "secondary": self.secondary}
        return model_html(self, "component", self.components, **columns)
