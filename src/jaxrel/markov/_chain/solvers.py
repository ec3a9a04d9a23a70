"""The compiled measures of a chain, on plain arrays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import arrays_for, batch_max, gth, host_or_jit, sparse
from jaxrel._numerics.expm import share
from jaxrel._numerics.sparse import Classes, Pattern, Restriction
from jaxrel._precision import real_dtype
from jaxrel.markov._base import Generator, Route, all_true, off_diagonal, valid_times


class Part(NamedTuple):
    """The states and transitions that a measure is solved on."""

    whole: Pattern
    restriction: Restriction | None

    @property
    def pattern(self) -> Pattern:
        return self.restriction.pattern if self.restriction else self.whole

    def to_whole(self, masses: Array) -> Array:
        return self.restriction.to_whole(masses) if self.restriction else masses


class Arrays(NamedTuple):
    """The numbers of a question."""

    rates: Array
    start: Array
    weights: Array | None = None  # of each state in the result
    stopped: Array | None = None  # 1 at the states that are never left


def _prepared(part: Part, arrays: Arrays) -> tuple[Array, Array, Array]:
    """The checked rates, start and weights of the part."""
    rates, start, weights, stopped = jax.tree.map(
        lambda array: array.astype(real_dtype(), copy=False), arrays
    )
    weights = arrays_for(start).zeros_like(start) if weights is None else weights
    ok = all_true(_checks.is_rate(rates), _checks.is_distribution(start), abs(weights) < np.inf)
    if kept := part.restriction:
        rates, start = kept.of_transitions(rates), kept.of_masses(start)
        weights = kept.of_states(weights)
    elif stopped is not None:
        sources = part.whole.on_device()[0] if is_traced(stopped) else part.whole.sources
        rates = rates * (1 - stopped[sources])
    return nan_unless(rates, ok), nan_unless(start / start.sum(), ok), nan_unless(weights, ok)


def _matrix(pattern: Pattern, rates: Array) -> Array:
    matrix = arrays_for(rates).zeros((pattern.size, pattern.size), rates.dtype)
    if is_traced(rates):
        return off_diagonal(matrix.at[pattern.sources, pattern.targets].add(rates))
    np.add.at(matrix, (pattern.sources, pattern.targets), rates)
    return off_diagonal(matrix)


@host_or_jit(0, 1, 2, 3)
def over_time(
    measure: str, part: Part, route: Route, constant_times: bool, arrays: Arrays, times: Array
) -> Array:
    """`measure` is "distribution", "probability", "mean" or "integral"."""
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    chain = Generator(
        lambda: _matrix(pattern, rates),
        lambda: (pattern, rates),
        lambda: pattern.row_sums(rates).max(),
        start,
        route,
        constant_times,
    )
    if measure == "distribution":
        return part.to_whole(chain.distribution(valid_times(times)))
    solve = {"mean": chain.mean, "integral": chain.integral}.get(measure, chain.probability)
    return solve(weights, valid_times(times))


@jax.jit(static_argnums=(0, 1, 2))
def long_run(measure: str, part: Part, classes: Classes | None, arrays: Arrays) -> Array:
    """`measure` is "distribution", "probability" or "mean". No `classes` means the dense engine."""
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    if classes is None:
        shares = gth.limiting_distribution(gth.eliminate(_matrix(pattern, rates)), start)
    else:
        shares = sparse.limiting_distribution(pattern, classes, rates, start)
    if measure == "distribution":
        return part.to_whole(shares)
    mean = (shares * weights).sum()
    return share(mean, (shares * (1 - weights)).sum()) if measure == "probability" else mean


@jax.jit(static_argnums=(0, 1))
def reward_until(part: Part, classes: Classes | None, arrays: Arrays) -> Array:
    """The reward earned at the rates `weights` until the chain is stopped; ∞ if it may never be."""
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    assert arrays.stopped is not None
    goal = (part.restriction.of_states(arrays.stopped) if part.restriction else arrays.stopped) > 0
    if classes is None:
        times, ends = gth.occupancy(gth.eliminate(_matrix(pattern, rates)), start)
        missed = (ends * ~goal).sum() > 0
    else:
        times, _ = sparse.transient_times(pattern, classes, rates, start)
        # An exit rate too small for the solver to resolve still makes the mean infinite.
        missed = sparse.may_miss(pattern, rates, start, goal) & ~jnp.isnan(start[0])
    return jnp.where(missed, jnp.inf, (times * weights).sum())


@jax.jit(static_argnums=(0, 1))
def with_limit(
    part: Part, classes: Classes | None, arrays: Arrays, times: Array, finite: Array
) -> Array:
    """The probabilities `finite`, and the long-run one where a traced time is ∞."""
    endless = times == jnp.inf
    limit = lax.cond(
        batch_max(endless.any()),
        lambda: long_run("probability", part, classes, arrays),
        lambda: jnp.zeros((), finite.dtype),
    )
    return jnp.where(endless, limit, finite)
