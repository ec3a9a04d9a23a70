"""Services delivered and failures, counted together (Ledoux's remark 2)."""

import functools
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import nan_unless
from jaxrel._numerics import arrays_for
from jaxrel._pytree import Pytree
from jaxrel.markov._base import (
    MAX_SPARSE_COUNT_STATES,
    Counts,
    as_mapping,
    as_times,
    is_name,
    off_diagonal,
    probability,
    require_single,
)
from jaxrel.markov._chain import Chain
from jaxrel.markov._counting import FailureProcess
from jaxrel.markov._structural.operational import Matrices

if TYPE_CHECKING:
    from jaxrel.markov._structural.model import ComponentModel


class Services(Pytree):
    """What `StructuralModel.services` returns.

    S(t) is the number of services delivered in (0, t], and N(t) that of counted failures. The
    arguments t, s and k broadcast; s and k cannot be traced.
    """

    model: "ComponentModel"
    completion: Array
    """For each component, the probability that a run of it completes a service."""

    @classmethod
    def _of(cls, model: "ComponentModel", completion: Any) -> Self:
        require_single(model)
        given = {completion: 1.0} if is_name(completion) else completion
        chances: Any = np.zeros(len(model.components))
        given = as_mapping(given, "completion", '{"A": 0.5}')
        for name, chance in given.items():
            chance = probability(chance, f"completion[{name!r}]")
            copies = model._meant_by(name, given, "completion")
            chances = arrays_for(chances, chance).where(copies, chance, chances)
        return cls(model, chances)

    def joint_pmf(self, t: ArrayLike, s: ArrayLike, k: ArrayLike) -> Array:
        """P(S(t) = s and N(t) = k)."""
        return self._joint(t, s, k, "==", "==")

    def joint_cdf(self, t: ArrayLike, s: ArrayLike, k: ArrayLike) -> Array:
        """P(S(t) ≤ s and N(t) ≤ k)."""
        return self._joint(t, s, k, "<=", "<=")

    def delivery_probability(self, t: ArrayLike, s: ArrayLike, k: ArrayLike) -> Array:
        """P(S(t) ≥ s and N(t) ≤ k): enough services, with few enough failures."""
        return self._joint(t, s, k, ">=", "<=")

    def expected_services(self, t: ArrayLike) -> Array:
        """E[S(t)], of the shape of `t`."""
        return self._process().expected_failures(t)

    def long_run_throughput(self) -> Array:
        """The limit of E[S(t)] / t, in services per unit of time."""
        return self._process().long_run_intensity()

    def _rates(self, matrices: Matrices, completion: Any) -> Any:
        """The rates by (service delivered, failure counted), shape (2, 2, n, n)."""
        xp, origins = arrays_for(matrices, completion), self.model._origins
        numbers = np.array([origins.index(name) for name in origins])
        # A move between the phases of one run completes nothing.
        chance = completion[:, None] * (numbers[:, None] != numbers[None])
        transfers, fails = off_diagonal(matrices.transfers), matrices.primary_on_transfer
        quiet = ("primary", "secondary", "primary_on_transfer", "recovery", "resume")
        delivering = matrices._replace(
            transfers=transfers * (1 - fails) * chance,
            **{name: 0 * getattr(matrices, name) for name in quiet},
        )
        others = matrices._replace(
            transfers=transfers * (1 - chance),
            primary=matrices.primary + (transfers * fails * chance).sum(1),
        )
        return xp.stack([xp.stack(m.rates(self.model._counted)) for m in (others, delivering)])

    def _process(self) -> FailureProcess:
        """The arrival process of the services."""
        rates, start, up = _reduced(self)
        return FailureProcess(off_diagonal(rates[0].sum(0)), rates[1].sum(0), start, up=up)._with(
            _engine=self.model._engine
        )

    def _joint(self, t: Any, s: Any, k: Any, *relations: str) -> Array:
        times = as_times(t)
        services = Counts.of(s, "s", times, "t")
        failures = Counts.of(k, "k", np.broadcast_to(0, _shape(times, services)), "t and s")
        size, levels = len(self.model.states), (services.terms + 1, failures.terms)
        if size * levels[0] * levels[1] > MAX_SPARSE_COUNT_STATES:
            raise ValueError(
                f"{size:,} states with s = {services.terms - 1:,} and k = {failures.terms - 1:,} "
                f"are past the limit of states × (s + 2) × (k + 1) ≤ "
                f"{MAX_SPARSE_COUNT_STATES:,}. So many services hardly vary: use "
                "expected_services, and count_cdf for the failures."
            )
        distribution = self._chain(levels).distribution(times)
        return _read(distribution, levels, (services, failures), relations)

    def _chain(self, levels: tuple[int, int]) -> Chain:
        """Over (services, failures, state). The top level of services holds all higher ones, and
        one last state holds all higher counts of failures."""
        size = len(self.model.states)
        halves = jax.tree.map(lambda array: array / 2, self.model._possible())
        entries = np.nonzero(self._rates(halves, np.full(len(self.model.components), 0.5)))
        served, failed, source, target = (index[None] for index in entries)
        services, failures = (index.reshape(-1, 1) for index in np.indices(levels))
        beyond = size * levels[0] * levels[1]
        sources = (services * levels[1] + failures) * size + source
        more_services = np.minimum(services + served, levels[0] - 1)
        targets = (more_services * levels[1] + failures + failed) * size + target
        targets = np.where(failures + failed < levels[1], targets, beyond)
        rates, start, _ = _reduced(self)
        xp = arrays_for(rates, start)
        rates = xp.tile(xp.asarray(rates)[entries], len(sources))
        start = xp.pad(start, (0, beyond + 1 - size))
        chain = Chain.from_indices(sources.ravel(), targets.ravel(), rates, start, size=beyond + 1)
        return chain._with(_engine=self.model._engine)

    def __repr__(self) -> str:
        return f"Services({self.model!r})"


@jax.jit
def _reduced(services: Services) -> tuple[Array, Array, Array]:
    matrices = services.model._matrices()
    ok = matrices.is_valid() & _checks.is_probability(services.completion).all()
    process = services.model._arrivals()
    return nan_unless(services._rates(matrices, services.completion), ok), process.start, process.up


def _shape(times: Any, counts: Counts) -> tuple[int, ...]:
    return np.broadcast_shapes(times.shape, counts.shape)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _read(
    distribution: Array, levels: tuple[int, int], counts: tuple[Counts, ...], relations: Any
) -> Array:
    size = (distribution.shape[-1] - 1) // (levels[0] * levels[1])
    table = distribution[..., :-1].reshape(-1, *levels, size)
    table = table.sum(-1)
    for axis, relation in enumerate(relations, 1):
        if relation != "==":
            table = jax.lax.cumsum(table, axis, reverse=relation == ">=")
    rows = np.arange(len(table)).reshape(distribution.shape[:-1])
    wanted = (np.array(c.distinct)[np.array(c.positions, int)].reshape(c.shape) for c in counts)
    chosen = table[tuple(np.broadcast_arrays(rows, *wanted))]
    return chosen - jax.lax.stop_gradient(jnp.maximum(chosen - 1, 0))
