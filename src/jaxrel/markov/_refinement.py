"""The methods that turn a structural model into a finer one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._numerics.padding import arrays_for
from jaxrel._numerics.sparse import Frozen
from jaxrel.markov import _copies, _limits, _names
from jaxrel.markov._arguments import require_single
from jaxrel.markov._by_name import STRUCTURED
from jaxrel.markov._components import ComponentModel
from jaxrel.markov._copies import Split
from jaxrel.markov._matrices import off_diagonal, possible_entries
from jaxrel.markov._names import Name
from jaxrel.markov._operational import Matrices
from jaxrel.markov._phase_type import PhaseType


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
        omega = _names.probability(omega, "omega")
        rates = [_names.rate(rate_sup, "rate_sup"), _names.rate(rate_inf, "rate_inf")]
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
        for name, time in _names.as_mapping(
            times, "times", '{"A": PhaseType.erlang(3, 6.0)}'
        ).items():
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
        for key, rate in _names.as_mapping(transfers, "transfers", '{("A", "A"): 2.0}').items():
            caller, target = _names.pair(key, "transfers")
            _checks.require_known(caller, callers, "caller", "transfers")
            _checks.require_known(target, targets, "target", "transfers")
            rate = _names.rate(rate, f"transfers[{key!r}]")
            own[caller]["transfers"][self.components.index(target)] = rate
        for kind, rates in (("primary", primary), ("secondary", secondary)):
            for caller, rate in _names.as_mapping(rates, kind, '{"A": 0.01}').items():
                _checks.require_known(caller, callers, "caller", kind)
                own[caller][kind] = _names.rate(rate, f"{kind}[{caller!r}]")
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
        phases = _copies.phases_that_return(self._possible(), index)
        position, old_phases = self.components.index(caller), self.states[len(self.components) :]
        return self._refined(
            lambda model, own: _copies.with_copy_for(model, index, position, phases, own),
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
                lambda matrices, copies, index=index: _copies.split(matrices, index, copies),
                (copies, shape),
                _copies.sources_after_split(len(names), index, len(labels)),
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
        _limits.require_dense(len(components) + len(phases), 1, "a StructuralModel")
        names = _names.state_names([*components, *phases], len(components) + len(phases), "states")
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
