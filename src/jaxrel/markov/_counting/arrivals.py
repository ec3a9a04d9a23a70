"""A Markovian arrival process (MAP) as plain arrays, and its measures."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxrel._checks import is_probability, is_traced, nan_unless
from jaxrel._numerics import arrays_for, expm, gth, points_of, solve
from jaxrel._numerics.expm import AtOneTime, BlockToeplitz, first_passage_quantiles, share
from jaxrel._numerics.sparse import Frozen, Pattern, observe
from jaxrel._types import Tree
from jaxrel.markov._base import DENSE, Counts, Generator, Route, off_diagonal, possible_entries
from jaxrel.markov._counting.process import Quantity, Reward


class Arrivals(NamedTuple):
    d0: Array  # (n, n) rates of transitions that count no failure; the diagonal is 0
    d1: Array  # (n, n) rates of transitions that count one
    start: Array  # (n,)
    up: Array  # (n,) 1 where the system gives service

    @property
    def rates(self) -> Array:
        """Of the chain of states, whatever is counted."""
        return off_diagonal(self.d0 + self.d1)

    @property
    def failure_rates(self) -> Array:
        return self.d1.sum(1)

    def reward(self, reward: Reward) -> Array:
        if reward is Reward.FAILURES:
            return self.failure_rates
        return self.up if reward is Reward.UP else 1 - self.up

    def uniformization_rate(self) -> Array:
        return (self.d0 + self.d1).sum(1).max()

    def _support(self) -> tuple[np.ndarray, np.ndarray]:
        return possible_entries(self.d0), possible_entries(self.d1)

    def counting(self, terms: int) -> tuple[BlockToeplitz, tuple[Array, ...]]:
        """The exponential that counts up to terms − 1, and its inputs."""
        counted = self.d1 if terms > 1 else self.failure_rates
        return BlockToeplitz(len(self.start), terms, counts=True), (self.d0, counted, self.start)


@dataclasses.dataclass(frozen=True)
class Method:
    """How to solve: the route, and for the sparse engine where the two matrices have entries."""

    constant_times: bool
    route: Route = DENSE
    support: Frozen | None = None


def _counting_chain(process: Arrivals, support: Frozen, terms: int) -> tuple[Pattern, Array]:
    """The chain of (count, state), with one last state for all higher counts."""
    size = len(process.start)
    d0, d1 = (np.divmod(entries, size) for entries in support.arrays)
    sources = np.concatenate([d0[0], d1[0]])
    targets = np.concatenate([d0[1], d1[1] + size])
    offsets = size * np.arange(terms)[:, None]
    targets = np.minimum(targets[None] + offsets, size * terms)
    pattern = Pattern((sources[None] + offsets).ravel(), targets.ravel(), size * terms + 1)
    xp = arrays_for(process)
    rates = xp.concatenate([process.d0[d0], process.d1[d1]])
    return pattern, xp.tile(rates, terms)


def count_probabilities(
    process: Arrivals, times: Array, method: Method, relations: tuple[str, ...], counts: Counts
) -> tuple[Array, ...]:
    """P(count `relation` k), for each relation."""
    xp = arrays_for(process, times)
    readout, terms = expm.CountProbabilities(relations, counts.distinct), counts.terms

    def dense() -> Array:
        exponential, inputs = process.counting(terms)
        return expm.transient(exponential, readout, inputs, times, method.constant_times)

    def sparse(max_steps: int) -> Array:
        assert method.support is not None
        size = len(process.start)
        pattern, rates = _counting_chain(process, method.support, terms)
        start = xp.pad(process.start, (0, pattern.size - size))
        masses = observe(pattern, rates, start, times, group=size, max_steps=max_steps)
        masses = xp.moveaxis(masses, -1, 0)
        return readout.from_masses(masses[:-1], xp.cumsum(masses[:0:-1], 0)[::-1], -1)

    table = method.route.run(times, process.uniformization_rate, dense, sparse)
    return tuple(map(counts.pick, xp.split(table, len(relations), -1)))


def _chain(process: Arrivals, method: Method) -> Generator:
    def entries() -> tuple[Pattern, Array]:
        assert method.support is not None
        size = len(process.start)
        sources, targets = np.divmod(np.union1d(*method.support.arrays), size)
        return Pattern(sources, targets, size), process.rates[sources, targets]

    return Generator(
        lambda: process.rates,
        entries,
        process.uniformization_rate,
        process.start,
        method.route,
        method.constant_times,
    )


def transient(process: Arrivals, times: Array, method: Method, quantity: Quantity) -> Array:
    """Any quantity but the hazard, on either engine."""
    if quantity.kind == "count":
        return count_probabilities(process, times, method, (quantity.relation,), quantity.counts)[0]
    chain = _chain(process, method)
    mean = chain.mean if quantity.reward is Reward.FAILURES else chain.probability
    measure = chain.integral if quantity.kind == "integral" else mean
    return measure(process.reward(quantity.reward), times)


def state_chain(process: Arrivals) -> tuple[Array, Array]:
    return process.rates, process.start


def time_in_states(process: Arrivals, times: Array, method: Method) -> tuple[Array, ...]:
    table = _chain(process, method).times_in_states(times)
    return tuple(arrays_for(table).moveaxis(table, -1, 0))


def count_variance(process: Arrivals, times: Array) -> Array:
    xp, size, flat = arrays_for(process, times), len(process.start), times.reshape(-1, 1)
    means = transient(_constant(process), _constant(flat), Method(True), Quantity("integral"))
    # Expand E[exp(x · (count − mean))] in x: about the mean, nothing large cancels.
    drift = means / _constant(xp.where(flat > 0, flat, 1))
    first = process.d1.reshape(1, -1) - drift * np.eye(size, dtype=times.dtype).reshape(1, -1)
    rest = points_of([process.d1 / 2, xp.zeros_like(process.start), process.start], flat)
    points = points_of([process.rates], xp.concatenate([first, rest], 1))
    kernel = AtOneTime(BlockToeplitz(size, 3, counts=False, degree=2), expm.VARIANCE)
    return solve(kernel, points).reshape(times.shape)


def _constant(values: Tree) -> Tree:
    return lax.stop_gradient(values) if is_traced(values) else values


def hazard(process: Arrivals, times: Array) -> Array:
    return expm.hazard(process.d0, process.failure_rates, process.start, times)


def mission_time(process: Arrivals, levels: Array, counts: Counts) -> Array:
    levels = nan_unless(levels, is_probability(levels))
    times = [
        first_passage_quantiles(*process.counting(k + 1), levels.ravel()) for k in counts.distinct
    ]
    table = arrays_for(times).stack(times, -1)
    return counts.pick(table.reshape(*levels.shape, len(counts.distinct)))


class Asymptote(NamedTuple):
    """The line slope · t + offset, which the expected number of failures approaches.

    Attributes:
        slope: Failures per unit of time, a scalar.
        offset: A number of failures, a scalar: the excess over that rate while the start fades.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.markov import Recovery, StructuralModel
        >>> model = StructuralModel({}, "A", {"A": 0.25}, recovery=Recovery(mean=1.0))
        >>> line = model.expected_failures_asymptote()
        >>> print(f"{line.slope:.3f} t + {line.offset:.3f}")
        0.200 t + 0.040
    """

    slope: Array
    offset: Array


@jax.jit
def long_run_distribution(process: Arrivals) -> Array:
    return gth.limiting_distribution(gth.eliminate(process.rates), process.start)


@jax.jit(static_argnums=1)
def long_run_availability(process: Arrivals, reward: Reward) -> Array:
    shares, states = long_run_distribution(process), process.reward(reward)
    return share((shares * states).sum(), (shares * (1 - states)).sum())


@jax.jit
def long_run_intensity(process: Arrivals) -> Array:
    return (long_run_distribution(process) * process.failure_rates).sum()


@jax.jit
def asymptote(process: Arrivals) -> Asymptote:
    steps, rates = gth.eliminate(process.rates), process.failure_rates
    return Asymptote(
        (gth.limiting_distribution(steps, process.start) * rates).sum(),
        (gth.deviation(steps, process.start) * rates).sum(),
    )


@jax.jit
def mttf(process: Arrivals) -> Array:
    return gth.mean_time_to_absorption(process.d0, process.failure_rates, process.start)


@jax.jit
def asymptotic_hazard(process: Arrivals) -> Array:
    return expm.decay_rate(process.d0, process.failure_rates, process.start)


@jax.jit
def quasi_stationary_distribution(process: Arrivals) -> Array:
    return expm.quasi_stationary_distribution(process.d0, process.failure_rates, process.start)
