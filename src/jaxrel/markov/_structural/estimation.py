"""Estimation from an execution log: its likelihood, and the maximum in closed form.

See Ledoux (1995), section 2.4.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.sparse import csgraph

from jaxrel._checks import is_traced, nan_unless, require_known
from jaxrel._numerics import arrays_for, matmul, with_sink
from jaxrel._numerics.sparse import Frozen
from jaxrel._tracing import jit
from jaxrel._types import AnyArray, PyTree
from jaxrel.fitting import Counted, CountedFit, Law, Solution, solve
from jaxrel.markov import _base
from jaxrel.markov._base import DENSE, Generator, Name
from jaxrel.markov._logs import ExecutionLog, Recoveries, Statistics
from jaxrel.markov._structural.components import ComponentModel
from jaxrel.markov._structural.operational import STRUCTURED, Matrices


def log_likelihood(model: ComponentModel, data: ExecutionLog) -> Array:
    # A file does not say whether 1 is a number or a name.
    index = {str(name): place for place, name in enumerate(model.components)}
    for name in data.components:
        require_known(str(name), index, "component", "The log")
    places = np.array([index[str(name)] for name in data.components])
    _base.require_single(model)
    possible = model._matrices(_base.possible_entries)
    phases = _phases_of(possible.recovery_entry, possible.recovery)
    return _log_likelihood(model._matrices(), data._statistics, places, phases)


def _phases_of(entry: AnyArray, recovery: AnyArray) -> np.ndarray:
    """For each component a row of the phases that its recovery can visit, filled up with −1."""
    if recovery.any():
        entry = entry @ np.isfinite(csgraph.shortest_path(recovery, unweighted=True))
    order = np.argsort(~entry, axis=1, kind="stable")[:, : entry.sum(1).max()]
    return np.where(np.take_along_axis(entry, order, 1), order, -1)


@jit()
def _log_likelihood(model: Matrices, seen: Statistics, places: AnyArray, phases: AnyArray) -> Array:
    """`places` holds the position in the model of each component of the log."""
    ok = model.is_valid()
    model = jax.tree.map(lambda field: nan_unless(field, ok), model)
    transfers, pairs = _base.off_diagonal(model.transfers), jnp.ix_(places, places)
    leaving = transfers.sum(1) + model.primary + model.secondary
    unbroken = seen.transfers - seen.primary_on_transfer
    return (
        _seen(seen.start, model.start[places])
        + _seen(seen.transfers, transfers[pairs])
        + _seen(seen.primary, model.primary[places])
        + _seen(seen.secondary, model.secondary[places])
        + _trials(seen.primary_on_transfer, seen.transfers, model.primary_on_transfer[pairs])
        + _trials(seen.secondary_on_transfer, unbroken, model.secondary_on_transfer[pairs])
        + _recoveries(model, seen.recoveries, places, phases)
        - matmul(seen.running, leaving[places])
    )


def _seen(counts: AnyArray, values: Array) -> Array:
    """Σ count · log value. A count of 0 adds nothing, to the gradient either."""
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, values, 1)))


def _trials(failed: np.ndarray, tried: np.ndarray, chances: Array) -> Array:
    passed = tried - failed
    return _seen(failed, chances) + jnp.sum(passed * jnp.log1p(-jnp.where(passed > 0, chances, 0)))


def _recoveries(model: Matrices, seen: Recoveries, places: AnyArray, phases: AnyArray) -> Array:
    """The density of each recovery, or the probability that it outlasts its run."""
    component, target, finished = places[seen.component], places[seen.target], seen.target >= 0
    telling = seen.present & (finished | (seen.duration > 0))
    restart = model.restart[component, target]
    instant = telling & finished & (seen.duration == 0) & (restart > 0)
    delayed, total = telling & ~instant, _seen(instant, restart)
    if not phases.shape[1]:
        return total + jnp.where(delayed.any(), -jnp.inf, 0)
    own = phases[component]
    entry = jnp.where(own >= 0, model.recovery_entry[component[:, None], own], 0)
    endings = jnp.where(finished[:, None], model.resume[own, target[:, None]], 1)
    exits = model.resume.sum(1)[own]
    if phases.shape[1] == 1:
        waiting = matmul(delayed * seen.duration, exits[:, 0])
        return total + _seen(delayed, (entry * endings)[:, 0]) - waiting
    between = _base.off_diagonal(model.recovery)[own[:, :, None], own[:, None, :]]
    between = jnp.where((own >= 0)[:, None, :], between, 0)
    densities = jax.vmap(_weighted_phases)(entry, between, exits, endings, seen.duration)
    return total + _seen(delayed, densities)


def _weighted_phases(
    entry: Array, between: Array, exits: Array, weights: Array, t: AnyArray
) -> Array:
    """entry · exp(tR) · weights, from a chain with one more state for the end."""
    rates = with_sink(between, exits)
    unused: PyTree = None  # by the dense route
    chain = Generator(lambda: rates, unused, unused, jnp.pad(entry, (0, 1)), DENSE, True)
    return chain.mean(jnp.pad(weights, (0, 1)), jnp.asarray(t))


_BY_COMPONENT = ("start", "primary", "secondary", "recovery_mean")
_BY_PAIR = ("transfers", "primary_on_transfer", "secondary_on_transfer", "resume")
_FAMILIES = _BY_COMPONENT + _BY_PAIR


class _Entry(NamedTuple):
    family: str
    place: tuple[int, ...]
    law: Law
    seen: float
    exposure: float = 0.0
    assumed: float | None = None

    def counted(self, names: tuple[Name, ...]) -> Counted:
        name = f"{self.family}.{'->'.join(str(names[i]) for i in self.place)}"
        group = f"resume.{names[self.place[0]]}" if self.family == "resume" else self.family
        seen, exposure = float(self.seen), float(self.exposure)
        return Counted(
            name, self.law, seen, exposure, group * (self.law is Law.SHARE), self.assumed
        )


def fit_log(
    model: type[ComponentModel], log: ExecutionLog, fixed: Mapping[str, ArrayLike] | None
) -> CountedFit:
    seen, names = log._statistics, log.components
    if is_traced(seen):
        raise TypeError(
            "The log decides which parameters there are, so fit it outside jit and vmap."
        )
    seen = jax.tree.map(np.asarray, seen)
    busy = seen.transfers.sum(1) + seen.primary + seen.secondary > 0
    if (instant := busy & (seen.running == 0)).any():
        raise ValueError(
            f"The component {names[instant.argmax()]!r} ran for no time at all, so its rates are "
            "infinite. Log with a finer clock, or merge it with the component before it."
        )
    entries = [*_execution(seen), *_recovery(seen)]
    solution = solve([entry.counted(names) for entry in entries], fixed)
    build = _builder(model, names, entries, solution)
    return CountedFit.of(log, solution, build, _remarks(seen, names, entries, solution, build))


def _execution(seen: Statistics) -> Iterator[_Entry]:
    """A transfer that the log lacks is impossible, and so is a kind of failure but "primary"."""
    pairs = list(map(tuple, np.argwhere(seen.transfers).tolist()))
    for kind in ("primary", "secondary") if seen.secondary.any() else ("primary",):
        for i, time in enumerate(seen.running):
            yield _Entry(kind, (i,), Law.RATE, getattr(seen, kind)[i], time)
    for pair in pairs:
        yield _Entry("transfers", pair, Law.RATE, seen.transfers[pair], seen.running[pair[0]])
    trials = seen.transfers
    for kind in ("primary_on_transfer", "secondary_on_transfer"):
        failed = getattr(seen, kind)
        for pair in pairs if failed.any() else ():
            yield _Entry(kind, pair, Law.CHANCE, failed[pair], trials[pair])
        trials = trials - failed
    for i in np.flatnonzero(seen.start).tolist():
        yield _Entry("start", (i,), Law.SHARE, seen.start[i])


def _recovery(seen: Statistics) -> Iterator[_Entry]:
    """Without a finished recovery of its own, a component takes the mean of all in the log."""
    component, target, duration, present = seen.recoveries
    finished, size = present & (target >= 0), len(seen.running)
    counts, down = np.bincount(component, finished, size), np.bincount(component, duration, size)
    pooled = down.sum() / counts.sum() if counts.any() else 0.0
    for i in range(size):
        assumed = max(pooled, down[i]) if not counts[i] else None if down[i] else 0.0
        yield _Entry("recovery_mean", (i,), Law.MEAN, counts[i], down[i], assumed)
    routes = Counter(zip(component[finished].tolist(), target[finished].tolist(), strict=True))
    for pair, count in sorted(routes.items()):
        yield _Entry("resume", pair, Law.SHARE, count)


@dataclasses.dataclass(frozen=True)
class _Build:
    """From the values of all entries to the model. Equal layouts share compiled code."""

    model: type[ComponentModel]
    components: tuple[Name, ...]
    layout: Frozen
    """For each of _FAMILIES the positions of its entries, then their places, then `delayed`."""

    @property
    def delayed(self) -> np.ndarray:
        """The components whose recovery takes time. Each has one phase."""
        return self.layout.arrays[-1]

    def __call__(self, values: AnyArray) -> ComponentModel:
        xp = arrays_for(values)
        matrices = self._matrices(xp.asarray(values, float), xp)
        ones = self._matrices(np.ones(len(values)), np)
        structure = Frozen(*(np.flatnonzero(getattr(ones, name)) for name in STRUCTURED))
        phases = tuple(f"recovery of {self.components[i]}" for i in self.delayed)
        return self.model._of(matrices, self.components, phases, structure)

    def _matrices(self, values: AnyArray, xp: ModuleType) -> Matrices:
        size, delayed, found = len(self.components), self.delayed, {}
        for i, family in enumerate(_FAMILIES):
            shape = (size, size) if family in _BY_PAIR else (size,)
            positions, places = self.layout.arrays[i], self.layout.arrays[len(_FAMILIES) + i]
            flat = xp.zeros(size ** len(shape))
            if xp is np:
                flat[places] = values[positions]
            else:
                flat = flat.at[places].set(values[positions], unique_indices=True)
            found[family] = flat.reshape(shape)
        eye, start = cast(Array, np.eye(size)), found.pop("start")
        unseen = np.ones(size)
        unseen[self.layout.arrays[-2] // size] = 0
        routes = found.pop("resume") + np.diag(unseen)
        routes = routes / routes.sum(1, keepdims=True)
        return Matrices(
            start=start / start.sum(),
            restart=routes * (1 - eye[:, delayed].sum(1, keepdims=True)),
            recovery_entry=eye[:, delayed],
            recovery=0 * eye[np.ix_(delayed, delayed)],
            resume=routes[delayed] / found.pop("recovery_mean")[delayed, None],
            **found,
        )


def _builder(
    model: type[ComponentModel], names: tuple[Name, ...], entries: list[_Entry], solution: Solution
) -> _Build:
    size, families = len(names), np.array([entry.family for entry in entries])
    sources = np.array([entry.place[0] for entry in entries])
    flat = np.array(
        [e.place[0] * size + e.place[1] if e.place[1:] else e.place[0] for e in entries]
    )
    positions = [np.flatnonzero(families == family) for family in _FAMILIES]
    possible = solution.values > 0
    possible[solution.free] = True
    can_stop = sources[possible & np.isin(families, ["primary", "primary_on_transfer"])]
    delayed = np.intersect1d(can_stop, sources[possible & (families == "recovery_mean")])
    _base.require_dense(size + len(delayed), 1, "a StructuralModel")
    return _Build(model, names, Frozen(*positions, *(flat[p] for p in positions), delayed))


def _remarks(
    seen: Statistics,
    names: tuple[Name, ...],
    entries: list[_Entry],
    solution: Solution,
    build: _Build,
) -> str:
    """What the model takes for granted, where the log is silent."""
    guessed = [
        names[entry.place[0]]
        for entry, number in zip(entries, solution.numbers, strict=True)
        if entry.assumed and entry.place[0] in build.delayed and number.name not in solution.given
    ]
    component, target, _, present = seen.recoveries
    leaves = seen.transfers.sum(1) > 0
    leaves[component[present & (target >= 0) & (target != component)]] = True
    stuck = [names[i] for i in np.flatnonzero(~leaves)] if len(names) > 1 else []
    unfinished, kept = _base.listed(guessed), _base.listed(stuck)
    remarks = {
        f"No recovery of {unfinished} was seen to finish, so its mean is assumed.": guessed,
        f"Control never left {kept}, so in the model it stays there for good.": stuck,
    }
    return " ".join(text for text, applies in remarks.items() if applies)
