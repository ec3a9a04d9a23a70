"""The measures of a chain, on plain arrays."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import (
    arrays_for,
    batch_max,
    gth,
    host_or_jit,
    loops,
    off_mesh,
    on_numpy,
    sparse,
)
from jaxrel._numerics.expm import share
from jaxrel._numerics.sparse import Classes, Pattern, Restriction, stiff
from jaxrel._precision import real_dtype
from jaxrel._tracing import jit
from jaxrel._types import PyTree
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


def dense(pattern: Pattern, rates: Array, start: Array) -> tuple[Array, Array]:
    """The matrix of rates and the start: on NumPy if concrete, and NaN if invalid."""
    if is_traced(rates, start):
        return _compiled_dense(pattern, rates, start)
    return _dense(pattern, *on_numpy((rates, start)))


def _dense(pattern: Pattern, rates: Array, start: Array) -> tuple[Array, Array]:
    rates, start, _ = _prepared(Part(pattern, None), Arrays(rates, start))
    return _matrix(pattern, rates), start


_compiled_dense = jit(0)(_dense)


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


def _over_long_times(
    measure: str,
    part: Part,
    route: Route,
    constant_times: bool,
    handover: stiff.Handover,
    arrays: Arrays,
    times: Array,
) -> Array:
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    xp, weighted = arrays_for(arrays, times), measure != "distribution"
    function = stiff.Transient(pattern, weighted, measure == "integral", times.size, handover)
    long = (pattern.row_sums(rates).max() * times > handover.jumps) & (times < np.inf)

    def solve() -> Array:
        return stiff.on_host(function, rates, start, weights, xp.where(long, times, 0).ravel())

    if xp is np:
        found = solve()
    else:
        unsolved = functools.partial(jnp.full, function.outputs, jnp.nan, rates.dtype)
        found = loops.cond(batch_max(long.any()), solve, unsolved)
    found = found.reshape(*times.shape, -1)
    done = ~xp.isnan(found[..., 0])
    rest = over_time(measure, part, route, constant_times, arrays, xp.where(done, 0, times))
    if weighted:
        return cast(Array, xp.where(done, found[..., 0], rest))
    return cast(Array, xp.where(done[..., None], part.to_whole(found), rest))


def _numpy_or_jit(function: Callable[..., Array], static: int) -> Callable[..., Array]:
    """With that many static arguments first. Concrete arrays stay on the host, on any device."""
    compiled = jit(*range(static))(function)

    def run(*arguments: PyTree) -> Array:
        if is_traced(arguments[static:]):
            return cast(Array, compiled(*arguments))
        with np.errstate(all="ignore"):
            result = function(*arguments[:static], *on_numpy(arguments[static:]))
            return cast(Array, jax.device_put(np.asarray(result, real_dtype())))

    return run


over_long_times = _numpy_or_jit(_over_long_times, 5)
"""Like `over_time`, but the host takes the times past the `handover`, where it can."""


class Method(NamedTuple):
    """How to solve a measure without a time. No `classes` means the dense engine."""

    classes: Classes | None = None
    iterative: bool = False
    on_host: bool = False  # after the iterative solver has failed, if that runs
    patient: bool = True  # whether the iterative solver goes on when it has all but stalled

    def run(
        self, iterative: Callable[..., Array], on_host: Callable[..., Array], *arrays: Array
    ) -> Array:
        if not self.iterative:
            return on_host(*arrays)

        def solve(*arrays: Array) -> Array:
            if not self.on_host:
                return iterative(*arrays, self.patient)
            patient = lax.platform_dependent(cpu=lambda: False, default=lambda: True)
            return iterative(*arrays, patient)

        first = functools.partial(off_mesh, solve, len(arrays[1]))
        return stiff.either(first, on_host, *arrays) if self.on_host else first(*arrays)


def _long_run(measure: str, part: Part, method: Method, arrays: Arrays) -> Array:
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    if method.classes is None:
        shares = gth.limiting_distribution(gth.eliminate(_matrix(pattern, rates)), start)
    else:
        shares = method.run(
            functools.partial(sparse.limiting_distribution, pattern, method.classes),
            functools.partial(stiff.limiting_distribution, pattern, method.classes),
            rates,
            start,
        )
    if measure == "distribution":
        return part.to_whole(shares)
    mean = (shares * weights).sum()
    return share(mean, (shares * (1 - weights)).sum()) if measure == "probability" else mean


def _may_miss(pattern: Pattern, classes: Classes, rates: Array, start: Array, goal: Array) -> Array:
    closed = classes.number < classes.closed
    if is_traced(rates, start):
        # The search takes a pass for each state of the longest path, so skip it where it is idle.
        sure = (goal | ~closed).all() & ((rates > 0) | closed[pattern.sources]).all()
        return sparse.may_miss(pattern, rates, start, goal | sure)
    found = sparse.reached(
        pattern.sources[rates > 0], pattern.targets[rates > 0], np.asarray(start) > 0
    )
    return (found & closed & ~goal).any()


def _until(part: Part, method: Method, arrays: Arrays) -> Array:
    pattern, (rates, start, weights) = part.pattern, _prepared(part, arrays)
    xp, classes, stopped = arrays_for(rates, start), method.classes, cast(Array, arrays.stopped)
    goal = (part.restriction.of_states(stopped) if part.restriction else stopped) > 0
    if classes is None:
        times, ends = gth.occupancy(gth.eliminate(_matrix(pattern, rates)), start)
        missed = ((ends * ~goal).sum() > 0) | ((times == np.inf) & (weights >= 1)).any()
    else:
        # An exit rate too small for the solver to resolve still makes the mean infinite.
        missed = _may_miss(pattern, classes, rates, start, goal) & ~xp.isnan(start[0])
        if xp is np and missed:
            return cast(Array, np.inf)
        times = method.run(
            lambda *arrays: sparse.transient_times(pattern, classes, *arrays)[0],
            lambda *arrays: stiff.transient_times(pattern, classes, *arrays)[0],
            rates,
            start,
        )
    return cast(Array, xp.where(missed, np.inf, (times * weights).sum()))


def _timeless(measure: str, part: Part, method: Method, arrays: Arrays) -> Array:
    return (
        _until(part, method, arrays)
        if measure == "until"
        else _long_run(measure, part, method, arrays)
    )


_compiled, _hosted = jit(0, 1, 2)(_timeless), _numpy_or_jit(_timeless, 3)


def timeless(measure: str, part: Part, method: Method, arrays: Arrays) -> Array:
    """`measure` is "distribution", "probability" or "mean" in the long run, or else "until".

    That is the reward earned at the rates `weights` until the chain stops; ∞ if it may never.
    """
    solve = _hosted if method.on_host and not method.iterative else _compiled
    return solve(measure, part, method, arrays)


@jit(0, 1)
def with_limit(part: Part, method: Method, arrays: Arrays, times: Array, finite: Array) -> Array:
    """The probabilities `finite`, and the long-run one where a traced time is ∞."""
    endless = times == jnp.inf
    if method.on_host and jax.default_backend() == "cpu":
        # Most traced times are finite, so spare them the seconds of compiling GMRES.
        method = method._replace(iterative=False)
    limit = loops.cond(
        batch_max(endless.any()),
        lambda: _long_run("probability", part, method, arrays),
        lambda: jnp.zeros((), finite.dtype),
    )
    return jnp.where(endless, limit, finite)
