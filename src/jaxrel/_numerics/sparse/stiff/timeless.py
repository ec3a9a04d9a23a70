"""Mean times and limiting distributions from the host's stationary solver.

The first two functions stand in for those of the same names in `limiting`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import loops
from jaxrel._numerics.arrays import arrays_for, batch_max
from jaxrel._numerics.kernel import Arrays
from jaxrel._numerics.sparse.limiting import Classes
from jaxrel._numerics.sparse.pattern import Frozen, Pattern
from jaxrel._numerics.sparse.restriction import sums, taken
from jaxrel._numerics.sparse.stiff.aggregation import fast_classes
from jaxrel._numerics.sparse.stiff.functions import Shares, moves_of
from jaxrel._numerics.sparse.stiff.host import on_host


def _among(pattern: Pattern, states: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, ...]:
    """The place of each state among `states`, or else the next one; the ends of `kept` in those."""
    place = np.where(states, np.cumsum(states) - 1, states.sum())
    return place, place[pattern.sources[kept]], place[pattern.targets[kept]]


def transient_times(
    pattern: Pattern, classes: Classes, rates: Array, start: Array
) -> tuple[Array, Array]:
    """The closed classes become one state, which starts the chain again."""
    xp, transient = arrays_for(rates, start), classes.number == classes.closed
    states, kept = np.flatnonzero(transient), np.flatnonzero(transient[pattern.sources])
    (place, sources, targets), last = _among(pattern, transient, kept), len(states)
    renewed = Pattern(np.append(sources, [last] * last), np.append(targets, range(last)), last + 1)
    rates = taken(rates, kept)
    function = Shares(renewed, Frozen(np.zeros(last + 1, int)))
    shares = on_host(function, xp.concatenate([rates, taken(start, states)]))
    resolved = shares[-1] > float(np.finfo(shares.dtype).tiny) ** 0.75
    times = taken(shares, place) * transient / nan_unless(shares[-1], resolved)
    flows = rates * taken(times, pattern.sources[kept])
    return times, (start + sums(flows, pattern.targets[kept], pattern.size)) * ~transient


def limiting_distribution(pattern: Pattern, classes: Classes, rates: Array, start: Array) -> Array:
    number, recurrent = classes.number, classes.number < classes.closed
    within = recurrent[pattern.sources] & (number[pattern.sources] == number[pattern.targets])
    place, sources, targets = _among(pattern, recurrent, kept := np.flatnonzero(within))
    shares = recurrent.astype(start.dtype)
    if len(kept):
        function = Shares(
            Pattern(sources, targets, int(recurrent.sum())), Frozen(number[recurrent])
        )
        shares = shares * taken(on_host(function, taken(rates, kept)), place * recurrent)
    # Even with one closed class, a traced rate of 0 can keep the chain out of it.
    if not recurrent.all() and (classes.closed > 1 or is_traced(rates)):
        _, start = transient_times(pattern, classes, rates, start)
    elif classes.closed == 1:
        return shares * start.sum()
    return shares * taken(sums(start, number, classes.closed + 1), number)


def mixes_slowly(pattern: Pattern, classes: Classes, rates: np.ndarray) -> bool:
    """Whether the chain is a line, or has groups of states that it very rarely moves between."""
    if not np.isfinite(rates).all():
        return False
    if len(rates) <= 2 * pattern.size:
        return True
    groups = fast_classes(moves_of(pattern, rates).matrix(), 1e-3)[1].max() + 1
    return bool(groups > classes.number.max() + 1)


def either(first: Callable[..., Array], second: Callable[..., Array], *inputs: Array) -> Array:
    """first(*inputs) or, if that holds a NaN, second(*inputs). The NaN spoils no derivative."""

    def masked(keep: Array, arrays: Arrays, fill: float) -> Arrays:
        return tuple(jnp.where(keep, array, fill) for array in arrays)

    @jax.custom_jvp
    def solve(*inputs: Array) -> Array:
        value = first(*inputs)
        failed = jnp.isnan(value).any()
        other = loops.cond(
            batch_max(failed), lambda: second(*masked(failed, inputs, jnp.nan)), lambda: value
        )
        return jnp.where(failed, other, value)

    @solve.defjvp
    def along(inputs: Arrays, changes: Arrays) -> tuple[Array, Array]:
        value, linear = jax.linearize(first, *inputs)
        failed = jnp.isnan(value).any()
        other, slope = loops.cond(
            batch_max(failed),
            lambda: jax.jvp(second, masked(failed, inputs, jnp.nan), masked(failed, changes, 0)),
            lambda: (jnp.zeros_like(value), jnp.zeros_like(value)),
        )
        own = linear(*masked(~failed, changes, 0))
        return jnp.where(failed, other, value), jnp.where(failed, slope, own)

    return solve(*inputs)
