"""Ledoux's structural model of software."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax.typing import ArrayLike

from jaxrel._display import model_html
from jaxrel._numerics.sparse import Frozen
from jaxrel.markov import _names
from jaxrel.markov._by_name import from_names
from jaxrel.markov._engine import Engine
from jaxrel.markov._growing import GrowingModel
from jaxrel.markov._names import Name
from jaxrel.markov._observable import Observable
from jaxrel.markov._operational import Matrices, checked_matrices
from jaxrel.markov._recovery import Recovery
from jaxrel.markov._refinement import Refinable
from jaxrel.markov._services import Services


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
        names = _names.state_names(components, len(matrices.start), "components")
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
            f"StructuralModel(components={_names.listed(self.components)}, "
            f"recovery phases={phases}{subset})"
        )

    def _repr_html_(self) -> str | None:
        columns = {"start": self.start, "transfer_rate": self.transfers.sum(-1)}
        columns |= {"primary": self.primary, "secondary": self.secondary}
        return model_html(self, "component", self.components, **columns)
