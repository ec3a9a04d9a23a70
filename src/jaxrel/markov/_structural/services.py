"""Services delivered and failures, counted together (Ledoux's remark 2)."""

from collections.abc import Mapping
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import nan_unless
from jaxrel._numerics import arrays_for
from jaxrel._pytree import Pytree
from jaxrel._tracing import jit
from jaxrel._types import AnyArray, Numbers, PyTree
from jaxrel.markov import _base
from jaxrel.markov._base import Counts, Key, Name
from jaxrel.markov._chain import Chain
from jaxrel.markov._counting import FailureProcess
from jaxrel.markov._structural.components import ComponentModel
from jaxrel.markov._structural.operational import Matrices


class Services(Pytree):
    """The services that a structural model delivers, counted together with its failures.

    `StructuralModel.services` builds it. S(t) is the number of services delivered in (0, t], and
    N(t) that of counted failures. In the measures, the times `t` (in the unit of the rates) and
    the whole numbers `s` and `k` broadcast; `s` and `k` are static under `jax.jit`.

    Examples:
        A round through A and B takes 1.5 hours on average.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.markov import StructuralModel
        >>> model = StructuralModel({("A", "B"): 2.0, ("B", "A"): 1.0}, "A", {"A": 0.03})
        >>> print(f"{model.services('B').expected_services(150.0):.2f}")
        99.78

    References:
        J. Ledoux (1995). INRIA report 2714, remark 2. https://inria.hal.science/inria-00073977
    """

    model: ComponentModel
    completion: Array
    """For each component, the probability that a run of it completes a service."""

    @classmethod
    def _of(cls, model: ComponentModel, completion: Name | Mapping[Key, ArrayLike]) -> Self:
        _base.require_single(model)
        shares: PyTree = {completion: 1.0} if _base.is_name(completion) else completion
        given = _base.as_mapping(shares, "completion", '{"A": 0.5}')
        chances = cast(Array, np.zeros(len(model.components)))
        for name, chance in given.items():
            chance = _base.as_probability(chance, f"completion[{name!r}]")
            copies = model._meant_by(name, given, "completion")
            chances = arrays_for(chances, chance).where(copies, chance, chances)
        return cls(model, chances)

    def joint_pmf(self, t: Numbers, s: Numbers, k: Numbers) -> Array:
        """The probability of exactly `s` services and `k` failures, P(S(t) = s and N(t) = k).

        Returns:
            Probabilities, of the broadcast shape of the arguments.
        """
        return self._joint(t, s, k, "==", "==")

    def joint_cdf(self, t: Numbers, s: Numbers, k: Numbers) -> Array:
        """The probability of at most `s` services and `k` failures, P(S(t) ≤ s and N(t) ≤ k).

        Returns:
            Probabilities, of the broadcast shape of the arguments.
        """
        return self._joint(t, s, k, "<=", "<=")

    def delivery_probability(self, t: Numbers, s: Numbers, k: Numbers) -> Array:
        """The probability of enough services with few enough failures, P(S(t) ≥ s and N(t) ≤ k).

        Returns:
            Probabilities, of the broadcast shape of the arguments.
        """
        return self._joint(t, s, k, ">=", "<=")

    def expected_services(self, t: Numbers) -> Array:
        """The mean number of services delivered by time `t`, E[S(t)].

        Returns:
            Numbers of services, of the shape of `t`.
        """
        return self._process().expected_failures(t)

    def long_run_throughput(self) -> Array:
        """The rate of service in the long run, lim E[S(t)] / t.

        Returns:
            A scalar, in services per unit of time.
        """
        return self._process().long_run_intensity()

    def _rates(self, matrices: Matrices, completion: AnyArray) -> Array:
        """The rates by (service delivered, failure counted), shape (2, 2, n, n)."""
        xp, origins = arrays_for(matrices, completion), self.model._origins
        numbers = np.array([origins.index(name) for name in origins])
        # A move between the phases of one run completes nothing.
        chance = completion[:, None] * (numbers[:, None] != numbers[None])
        transfers, fails = _base.off_diagonal(matrices.transfers), matrices.primary_on_transfer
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
        return FailureProcess(
            _base.off_diagonal(rates[0].sum(0)), rates[1].sum(0), start, up=up
        )._with(_engine=self.model._engine)

    def _joint(self, t: Numbers, s: Numbers, k: Numbers, *relations: str) -> Array:
        times = _base.as_times(t)
        services = Counts.of(s, "s", times, "t")
        shape = np.broadcast_shapes(times.shape, services.shape)
        failures = Counts.of(k, "k", np.broadcast_to(0, shape), "t and s")
        size, levels = len(self.model.states), (services.terms + 1, failures.terms)
        if size * levels[0] * levels[1] > _base.MAX_SPARSE_COUNT_STATES:
            raise ValueError(
                f"{size:,} states with s = {services.terms - 1:,} and k = {failures.terms - 1:,} "
                f"are past the limit of states × (s + 2) × (k + 1) ≤ "
                f"{_base.MAX_SPARSE_COUNT_STATES:,}. So many services hardly vary: use "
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


@jit()
def _reduced(services: Services) -> tuple[Array, Array, Array]:
    matrices = services.model._matrices()
    ok = matrices.is_valid() & _checks.is_probability(services.completion).all()
    process = services.model._arrivals()
    return nan_unless(services._rates(matrices, services.completion), ok), process.start, process.up


@jit(1, 2, 3)
def _read(
    distribution: Array,
    levels: tuple[int, int],
    counts: tuple[Counts, ...],
    relations: tuple[str, ...],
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
