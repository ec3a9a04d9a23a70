"""The compiled measures of a chain, on plain arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import _checks
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import arrays_for, gth, host_or_jit, sparse
from jaxrel._numerics.expm import share
from jaxrel._numerics.sparse import Classes, Pattern
from jaxrel._precision import real_dtype
from jaxrel.markov._base import Generator, Route, all_true, off_diagonal, valid_times


def _prepared(
    pattern: Pattern, rates: Array, start: Array, weights: Array, absorbing: bool
) -> tuple[Array, Array, Array]:
    """Checked arrays. With `absorbing`, the states of weight 1 are never left."""
    rates, start, weights = (
        array.astype(real_dtype(), copy=False) for array in (rates, start, weights)
    )
    ok = all_true(_checks.is_rate(rates), _checks.is_distribution(start), abs(weights) < np.inf)
    if absorbing:
        sources = pattern.on_device()[0] if is_traced(weights) else pattern.sources
        rates = rates * (1 - weights[sources])
    return nan_unless(rates, ok), nan_unless(start / start.sum(), ok), nan_unless(weights, ok)


def _matrix(pattern: Pattern, rates: Array) -> Array:
    matrix = arrays_for(rates).zeros((pattern.size, pattern.size), rates.dtype)
    if is_traced(rates):
        return off_diagonal(matrix.at[pattern.sources, pattern.targets].add(rates))
    np.add.at(matrix, (pattern.sources, pattern.targets), rates)
    return off_diagonal(matrix)


@host_or_jit(0, 1, 2, 3)
def over_time(
    measure: str,
    pattern: Pattern,
    route: Route,
    constant_times: bool,
    rates: Array,
    start: Array,
    weights: Array,
    times: Array,
) -> Array:
    """`measure` is "distribution", "probability", "reach", "mean" or "integral"."""
    rates, start, weights = _prepared(pattern, rates, start, weights, measure == "reach")
    chain = Generator(
        lambda: _matrix(pattern, rates),
        lambda: (pattern, rates),
        lambda: pattern.row_sums(rates).max(),
        start,
        route,
        constant_times,
    )
    if measure == "distribution":
        return chain.distribution(valid_times(times))
    solve = {"mean": chain.mean, "integral": chain.integral}.get(measure, chain.probability)
    return solve(weights, valid_times(times))


@jax.jit(static_argnums=(0, 1, 2))
def long_run(
    measure: str,
    pattern: Pattern,
    classes: Classes | None,
    rates: Array,
    start: Array,
    weights: Array,
) -> Array:
    """`measure` is "distribution", "probability" or "mean". No `classes` means the dense engine."""
    rates, start, weights = _prepared(pattern, rates, start, weights, absorbing=False)
    if classes is None:
        shares = gth.limiting_distribution(gth.eliminate(_matrix(pattern, rates)), start)
    else:
        shares = sparse.limiting_distribution(pattern, classes, rates, start)
    if measure == "distribution":
        return shares
    mean = (shares * weights).sum()
    return share(mean, (shares * (1 - weights)).sum()) if measure == "probability" else mean


@jax.jit(static_argnums=(0, 1))
def mean_time_to(
    pattern: Pattern, classes: Classes | None, rates: Array, start: Array, goal: Array
) -> Array:
    rates, start, goal = _prepared(pattern, rates, start, goal, absorbing=True)
    if classes is None:
        times, ends = gth.occupancy(gth.eliminate(_matrix(pattern, rates)), start)
        missed = (ends * (1 - goal)).sum() > 0
    else:
        times, _ = sparse.transient_times(pattern, classes, rates, start)
        # An exit rate too small for the solver to resolve still makes the mean infinite.
        missed = sparse.may_miss(pattern, rates, start, goal > 0) & ~jnp.isnan(start[0])
    return jnp.where(missed, jnp.inf, times.sum())
