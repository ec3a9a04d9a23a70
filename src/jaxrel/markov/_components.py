"""The arrays of a structural model, and what it tells about each component."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._numerics.padding import arrays_for
from jaxrel._numerics.sparse import Frozen
from jaxrel._pytree import static
from jaxrel.markov import _arrivals, _names
from jaxrel.markov._arguments import require_single
from jaxrel.markov._arrivals import Arrivals
from jaxrel.markov._by_name import STRUCTURED
from jaxrel.markov._matrices import possible_entries
from jaxrel.markov._measures import FailureMeasures
from jaxrel.markov._names import Name
from jaxrel.markov._operational import Matrices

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
            given = _names.as_mapping(rates, kind, '{"A": 0.01}')
            for name, rate in given.items():
                rate = _names.rate(rate, f"{kind}[{name!r}]")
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
        for name in [names] if _names.is_name(names) else names:
            chosen |= self._copies_of(name, "counting")
        counted = (tuple((chosen & (kind in (None, each))).tolist()) for each in _KINDS)
        return self._with(_counted=tuple(counted))

    def time_in_components(self, t: ArrayLike) -> dict[Name, Array]:
        """The expected time that each component runs in (0, t], each of the shape of `t`.

        What the sum lacks to reach t is the expected time in recovery.
        """
        times = self._at_times(_arrivals.time_in_states, t)
        totals: dict[Name, Array] = {}
        for name, time in zip(self._origins, times, strict=False):
            totals[name] = totals[name] + time if name in totals else time
        return totals

    def _copies_of(self, name: Name, argument: str) -> np.ndarray:
        """Marks a component and all its copies, or one copy."""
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
