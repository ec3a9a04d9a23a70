"""The measures of a count of failures, each derived once from one core method."""

import dataclasses
import enum
from typing import Literal

from jax import Array

from jaxrel._checks import as_real
from jaxrel._pytree import Pytree
from jaxrel._types import Numbers
from jaxrel.markov._base import Counts, as_times


class Reward(enum.Enum):
    """A rate of reward in each state: 1 while up, 1 while down, or that of counted failures."""

    UP, DOWN, FAILURES = range(3)


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What a counting process is asked for at a time t.

    "count" is P(N(t) `relation` k) for each k of `counts`, and "hazard" the rate of the first
    failure. "mean" is the expected `reward` at t, and "integral" that over (0, t].
    """

    kind: Literal["count", "hazard", "mean", "integral"]
    reward: Reward = Reward.FAILURES
    relation: str = "<="
    counts: Counts = dataclasses.field(default_factory=Counts)

    @property
    def needs_counts(self) -> bool:
        """Whether the states must be told apart by their number of failures."""
        return self.kind in ("count", "hazard")


class CountingProcess(Pytree):
    """A Markov chain, some of whose transitions are failures. N(t) counts those in (0, t].

    A model supplies `_transient` and `_mission_time`. The formulas are those of constant rates,
    where α is the start, D₀ and D₁ hold the rates without and with a counted failure,
    Q = D₀ + D₁ and d = D₁·1. Where rates change, p′ = p·G(t) takes the place of exp(tG).
    """

    def _transient(self, times: Array, quantity: Quantity) -> Array:
        """The quantity at checked times, in their shape broadcast with that of its counts."""
        raise NotImplementedError

    def _mission_time(self, levels: Array, counts: Counts) -> Array:
        """`mission_time`, which must still check the range of the `levels`."""
        raise NotImplementedError

    def _count(self, t: Numbers, k: Numbers, relation: str) -> Array:
        times = as_times(t)
        counts = Counts.of(k, "k", times, "t")
        return self._transient(times, Quantity("count", relation=relation, counts=counts))

    def count_cdf(self, t: Numbers, k: Numbers) -> Array:
        """The probability of at most `k` failures by time `t`.

        With start α, and rates D₀ without and D₁ with a counted failure,

            P(N(t) ≤ k) = Σ_{j ≤ k} [zʲ] α · exp(t(D₀ + z·D₁)) · 1,

        where [zʲ] takes the coefficient of zʲ. For a small upper tail, use `count_sf`.

        Args:
            t: Finite times ≥ 0, of any shape. In hours if the rates are per hour.
            k: Whole numbers ≥ 0 that broadcast with `t`. Static under `jax.jit`.

        Returns:
            Probabilities, of the broadcast shape of `t` and `k`. They are differentiable in `t`
            and in the rates.

        Raises:
            ValueError: If `t` or `k` is out of range. A bad traced `t` gives NaN.

        Examples:
            Component A runs a third of the time, so about one failure is due in 100 hours.

            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import StructuralModel
            >>> model = StructuralModel({("A", "B"): 2.0, ("B", "A"): 1.0}, "A", {"A": 0.03})
            >>> print(model.count_cdf(100.0, [0, 1, 2]).round(3))
            [0.368 0.733 0.917]

        References:
            M. F. Neuts (1979). A versatile Markovian point process. Journal of Applied
            Probability 16(4), 764–779. https://doi.org/10.2307/3213143
        """
        return self._count(t, k, "<=")

    def count_sf(self, t: Numbers, k: Numbers) -> Array:
        """The probability of more than `k` failures by time `t`, P(N(t) > k).

        It keeps its relative accuracy however small it is, which `1 - count_cdf` cannot. The
        arguments are those of `count_cdf`.

        Returns:
            Probabilities, of the broadcast shape of `t` and `k`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import FailureProcess
            >>> print(f"{FailureProcess.poisson(1e-9).count_sf(1.0, 2):.4e}")
            1.6667e-28
        """
        return self._count(t, k, ">")

    def count_pmf(self, t: Numbers, k: Numbers) -> Array:
        """The probability of exactly `k` failures by time `t`.

            P(N(t) = k) = [zᵏ] α · exp(t(D₀ + z·D₁)) · 1,

        with the symbols and the arguments of `count_cdf`.

        Returns:
            Probabilities, of the broadcast shape of `t` and `k`.
        """
        return self._count(t, k, "==")

    def reliability(self, t: Numbers) -> Array:
        """The probability of no failure by time `t`, R(t) = P(N(t) = 0) = α · exp(tD₀) · 1.

        Args:
            t: Finite times ≥ 0, of any shape. In hours if the rates are per hour.

        Returns:
            Probabilities, of the shape of `t`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import FailureProcess
            >>> print(FailureProcess.poisson(0.01).reliability([10.0, 100.0]).round(4))
            [0.9048 0.3679]
        """
        return self.count_cdf(t, 0)

    def unreliability(self, t: Numbers) -> Array:
        """The probability of a failure by time `t`, 1 − R(t), to full relative accuracy.

        Returns:
            Probabilities, of the shape of `t`.
        """
        return self.count_sf(t, 0)

    def hazard(self, t: Numbers) -> Array:
        """The rate of the first failure at time `t`, given none so far.

            h(t) = −R′(t) / R(t) = α·exp(tD₀)·d / α·exp(tD₀)·1,

        where d = D₁·1 holds the failure rate of each state.

        Returns:
            Failures per unit of time, of the shape of `t`.

        Raises:
            ValueError: If the result is beyond floating point. With rates that change, that is
                once the reliability is below 1e-250. Traced input then gives NaN.
        """
        return self._transient(as_times(t), Quantity("hazard"))

    def availability(self, t: Numbers) -> Array:
        """The probability of being up, and not in recovery, at time `t`.

            A(t) = α · exp(tQ) · u,

        where Q = D₀ + D₁, and u is 1 in the states that give service.

        Returns:
            Probabilities, of the shape of `t`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import Recovery, StructuralModel
            >>> model = StructuralModel({}, "A", {"A": 0.25}, recovery=Recovery(mean=1.0))
            >>> print(model.availability([0.0, 1.0, 100.0]).round(4))
            [1.     0.8573 0.8   ]
        """
        return self._transient(as_times(t), Quantity("mean", Reward.UP))

    def unavailability(self, t: Numbers) -> Array:
        """The probability of being down at time `t`, 1 − A(t), to full relative accuracy.

        Returns:
            Probabilities, of the shape of `t`.
        """
        return self._transient(as_times(t), Quantity("mean", Reward.DOWN))

    def expected_downtime(self, t: Numbers) -> Array:
        """The mean time spent down by time `t`, E[D(t)] = ∫₀ᵗ (1 − A(s)) ds.

        Returns:
            Times, of the shape and the unit of `t`, to full relative accuracy.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import Recovery, StructuralModel
            >>> model = StructuralModel({}, "A", {"A": 0.001}, recovery=Recovery(mean=0.5))
            >>> print(f"{model.expected_downtime(720.0):.3f}")
            0.360
        """
        return self._transient(as_times(t), Quantity("integral", Reward.DOWN))

    def intensity(self, t: Numbers) -> Array:
        """The rate of occurrence of failures at time `t`, dE[N(t)]/dt = α · exp(tQ) · d.

        Returns:
            Failures per unit of time, of the shape of `t`.
        """
        return self._transient(as_times(t), Quantity("mean", Reward.FAILURES))

    def expected_failures(self, t: Numbers) -> Array:
        """The mean number of failures by time `t`, E[N(t)] = ∫₀ᵗ α · exp(sQ) · d ds.

        Returns:
            Numbers of failures, of the shape of `t`.
        """
        return self._transient(as_times(t), Quantity("integral", Reward.FAILURES))

    def mission_time(self, max_failures: Numbers, probability: Numbers) -> Array:
        """How long the system can run with at most `max_failures`, at this `probability`.

        It is the longest t with P(N(t) ≤ max_failures) ≥ probability: Ledoux's t_inf.

        Args:
            max_failures: Whole numbers ≥ 0. Static under `jax.jit`.
            probability: From 0 to 1; with rates that change, strictly between them.

        Returns:
            Times, in the unit of the rates and the broadcast shape of the arguments, with
            implicit derivatives. Where the probability never falls below that level the result
            is ∞, with a gradient of 0.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import FailureProcess
            >>> print(FailureProcess.poisson(0.01).mission_time([0, 2], 0.95).round(2))
            [ 5.13 81.77]
        """
        levels = as_real(probability, "probability")
        counts = Counts.of(max_failures, "max_failures", levels, "probability")
        return self._mission_time(levels, counts)
