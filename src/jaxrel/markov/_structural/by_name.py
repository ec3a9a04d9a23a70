"""From a structural model given by names to its matrices.

What follows a primary failure.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._pytree import Pytree, static
from jaxrel.markov._base import (
    Name,
    as_mapping,
    as_number,
    as_pair,
    assemble,
    listed,
    named_distribution,
    named_vector,
    require_dense,
)
from jaxrel.markov._phase_type import PhaseType
from jaxrel.markov._structural.operational import Matrices


class Recovery(Pytree):
    """The delay after a primary failure, and where execution resumes.

    Args:
        mean: the mean of an exponential delay, in units of time.
        delay: a phase-type delay, in place of `mean`. With neither, the restart is instant.
        resume: a component, or a dict of the probability of each. By default execution resumes
            in the component that failed.
    """

    delay: PhaseType | None
    resume_probabilities: tuple[Any, ...]
    resume_components: tuple[Name, ...] = static()

    def __init__(
        self,
        *,
        mean: ArrayLike | None = None,
        delay: PhaseType | None = None,
        resume: Name | Mapping[Any, Any] | None = None,
    ) -> None:
        if mean is not None and delay is not None:
            raise ValueError("Recovery takes mean or delay, not both: a delay has its own mean.")
        if not isinstance(delay, PhaseType | None):
            raise TypeError(f"delay must be a PhaseType, not {delay!r}. For a number, use mean=.")
        if mean is not None:
            delay = _exponential(as_number(mean, "The mean of a Recovery"))
        shares = {} if resume is None else named_distribution(resume, "resume")
        self._set(
            delay=delay,
            resume_probabilities=tuple(shares.values()),
            resume_components=tuple(shares),
        )

    def __repr__(self) -> str:
        words = []
        if self.delay is not None:
            single = np.shape(self.delay.exits) == (1,) and not is_traced(self.delay)
            words.append(f"mean={1 / self.delay.exits[0]:.6g}" if single else f"delay={self.delay}")
        if self.resume_components:
            words.append(f"resume={listed(self.resume_components)}")
        return f"Recovery({', '.join(words)})"


def _exponential(mean: Any) -> PhaseType | None:
    if not is_traced(mean):
        _checks.require(
            _checks.is_rate(mean),
            mean,
            "The mean of a Recovery",
            "it must be at least 0, and finite, since a recovery that never ends is not allowed.",
        )
        if mean == 0:
            return None
    exits = 1 / mean.reshape(1)
    return PhaseType._unchecked(start=np.ones(1), transitions=np.zeros((1, 1)), exits=exits)


_Entries = list[tuple[Any, Any]]


class Named(NamedTuple):
    matrices: Matrices
    components: tuple[Name, ...]
    phases: tuple[str, ...]
    # For each of STRUCTURED, the flat positions of the entries that the user's model has.
    structure: tuple[np.ndarray, ...]


STRUCTURED = ("transfers", "restart", "recovery_entry", "recovery", "resume")


def from_names(transfers: Any, start: Any, recovery: Any, **failures: Any) -> Named:
    transfers = as_mapping(transfers, "transfers", '{("A", "B"): 1.0}')
    start = named_distribution(start, "start")
    ends = [name for key in transfers for name in as_pair(key, "transfers")]
    index = {name: i for i, name in enumerate(dict.fromkeys(ends or start))}
    size = len(index)
    require_dense(size, 1, "a StructuralModel")

    entries = {"transfers": _on_pairs(transfers, index, "transfers", _checks.require_rates)}
    arrays = {"start": named_vector(start, index, "start", "component")}
    for kind in ("primary", "secondary"):
        rates = as_mapping(failures[kind], kind, '{"A": 0.01}')
        arrays[kind] = named_vector(rates, index, kind, "component")
        _checks.require_rates(arrays[kind], lambda i, kind=kind: f"{kind}[{list(index)[i]!r}]")
        name = f"{kind}_on_transfer"
        chances = as_mapping(failures[name], name, '{("A", "B"): 1e-4}')
        on_pairs = _on_pairs(chances, index, name, _checks.require_probabilities)
        for key in chances:
            _checks.require_known(key, transfers, "transfer", name)
        arrays[name] = assemble((size, size), on_pairs)

    phases, recovering = _recoveries(recovery, index)
    entries |= recovering
    require_dense(size + len(phases), 1, "a StructuralModel")
    shapes = {
        "transfers": (size, size),
        "restart": (size, size),
        "recovery_entry": (size, len(phases)),
        "recovery": (len(phases), len(phases)),
        "resume": (len(phases), size),
    }
    arrays |= {name: assemble(shapes[name], entries[name]) for name in STRUCTURED}
    structure = tuple(_positions(shapes[name], entries[name]) for name in STRUCTURED)
    return Named(Matrices(**arrays), tuple(index), phases, structure)


def _positions(shape: tuple[int, int], entries: _Entries) -> np.ndarray:
    present = np.zeros(shape, bool)
    for where, _ in entries:
        present[where] = True
    return np.flatnonzero(present)


def _on_pairs(
    values: Mapping[Any, Any], index: Mapping[Any, int], argument: str, require: Any
) -> _Entries:
    entries = []
    for key, value in values.items():
        place, (source, target) = f"{argument}[{key!r}]", as_pair(key, argument)
        for name in key:
            _checks.require_known(name, index, "component", argument)
        if source == target:
            raise ValueError(
                f"{place} goes from a component to itself, which changes nothing. Leave it out, "
                "and add any failures on it to that component's own failure rates."
            )
        number = as_number(value, place)
        require(number, place)
        entries.append(((index[source], index[target]), number))
    return entries


def _groups(recovery: Any, index: Mapping[Any, int]) -> list[tuple[list[Any], Recovery]]:
    """The components that share the phases of each recovery."""
    if isinstance(recovery, Recovery):
        if recovery.resume_components:
            return [(list(index), recovery)]
        return [([name], recovery) for name in index]
    recovery = as_mapping(recovery, "recovery", '{"A": Recovery(mean=0.5)}, or one Recovery')
    for name, plan in recovery.items():
        _checks.require_known(name, index, "component", "recovery")
        if not isinstance(plan, Recovery):
            raise TypeError(
                f"recovery[{name!r}] is {plan!r}, not a Recovery. "
                "Write Recovery(mean=...) or Recovery(delay=...)."
            )
    return [([name], recovery[name]) for name in index if name in recovery]


def _recoveries(
    recovery: Any, index: Mapping[Any, int]
) -> tuple[tuple[str, ...], dict[str, _Entries]]:
    entries: dict[str, _Entries] = {name: [] for name in STRUCTURED[1:]}
    phases: list[str] = []
    groups = _groups(recovery, index)
    planned = {name for names, _ in groups for name in names}
    entries["restart"] += [((i, i), 1.0) for name, i in index.items() if name not in planned]
    for names, plan in groups:
        for target in plan.resume_components:
            _checks.require_known(target, index, "component", f"The resume after {names[0]!r}")
        shares = dict(zip(plan.resume_components, plan.resume_probabilities, strict=True))
        targets = {index[name]: share for name, share in (shares or {names[0]: 1.0}).items()}
        if plan.delay is None:
            for name in names:
                entries["restart"] += [((index[name], j), p) for j, p in targets.items()]
            continue
        own = slice(len(phases), len(phases) + plan.delay.phases)
        entries["recovery_entry"] += [((index[name], own), plan.delay.start) for name in names]
        entries["recovery"].append(((own, own), plan.delay.transitions))
        entries["resume"] += [
            ((own, j), plan.delay.exits * p if shares else plan.delay.exits)
            for j, p in targets.items()
        ]
        label = f"recovery of {names[0]}" if len(names) == 1 else "recovery"
        count = plan.delay.phases
        phases += [label] if count == 1 else [f"{label}, phase {i + 1}" for i in range(count)]
    return tuple(phases), entries
