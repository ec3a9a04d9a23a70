"""Time-inhomogeneous counting processes: those whose rates change with time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._checks import is_traced, nan_unless
from jaxrel._numerics import find_root, with_implicit_derivative
from jaxrel._numerics.expm import CountProbabilities, share
from jaxrel._precision import with_real_leaves
from jaxrel._tracing import jit
from jaxrel.markov._base import Counts, valid_times
from jaxrel.markov._counting.process import CountingProcess, Quantity, Reward

# How far, in log t, the search for a mission time goes from its guess.
_REACH = 140.0


class Snapshot(NamedTuple):
    """The solution of the forward equations at some times."""

    rows: Array  # (times, terms, n + 1), laid out as those of a BlockToeplitz
    up: Array  # (times, n) or (1, n)
    intensity: Callable[[Array], Array]  # from masses (times, n) to their rate of failures

    def read(self, quantity: Quantity) -> Array:
        """The parts of a quantity, of shape (times, parts).

        A probability comes with its complement, so that the error of both is controlled.
        """
        masses, column = self.rows[..., :-1], self.rows[..., -1]
        if quantity.kind == "count":
            relations = quantity.relation, "<=" if quantity.relation == ">" else ">"
            readout = CountProbabilities(relations, quantity.counts.distinct)
            return readout.from_masses(masses.sum(2).T, column.T, axis=1)
        if quantity.kind == "integral":
            return column
        if quantity.reward is Reward.FAILURES:
            return jnp.stack([self.intensity(masses[:, 0]), masses[:, 0].sum(1)], 1)
        return jnp.stack([(masses[:, 0] * side).sum(1) for side in (self.up, 1 - self.up)], 1)


class InhomogeneousProcess(CountingProcess):
    """A model supplies `_observe` and `_time_scale`. The mission time is then found as a root."""

    def _observe(self, times: Array, quantity: Quantity, negligible: Array) -> Array:
        """`Snapshot.read` at a vector of times. Errors below `negligible` do not matter."""
        raise NotImplementedError

    def _time_scale(self) -> tuple[Array, Array]:
        """Roughly the time between failures, and the last time that has a meaning."""
        raise NotImplementedError

    def _check(self, times: Array | np.ndarray, terms: int) -> None:
        """Refuse times out of range, and work past the limits."""

    def _explain_nan(self) -> None:
        """Raise, if a valid model can give NaN."""

    def _explained(self, result: Array) -> Array:
        if not is_traced(result) and np.isnan(result).any():
            self._explain_nan()
        return result

    def _transient(self, times: Array, quantity: Quantity) -> Array:
        self._check(times, quantity.counts.terms)
        result = self._explained(_transient(self, times, quantity))
        if quantity.kind != "hazard":
            return result
        if not is_traced(result) and (np.asarray(result) < 0).any():
            raise ValueError(
                "The reliability is below 1e-250 at this time, and the hazard is beyond floating "
                "point. Ask for an earlier time, or for the intensity."
            )
        return nan_unless(result, result >= 0)

    def _mission_time(self, levels: Array, counts: Counts) -> Array:
        remedy = "with rates that change, it must lie strictly between 0 and 1."
        _checks.require((levels > 0) & (levels < 1), levels, "probability", remedy)
        self._check(np.zeros(()), counts.terms)
        return self._explained(_mission_times(self, levels, counts))


@jit(2)
def _transient(model: InhomogeneousProcess, times: Array, quantity: Quantity) -> Array:
    """A hazard is negative where too few runs survive."""
    parts = with_real_leaves(model)._observe(valid_times(times).ravel(), quantity, jnp.zeros(()))
    parts = parts.reshape(*times.shape, parts.shape[1])
    if quantity.kind == "count":
        return quantity.counts.pick(parts[..., : len(quantity.counts.distinct)])
    if quantity.kind == "hazard":
        failing, surviving = parts[..., 0], parts[..., 1]
        few = surviving < (1e-250 if parts.dtype == np.float64 else 1e-30)
        return jnp.where(few, -1 - failing, failing) / jnp.where(few, 1, surviving)
    if quantity.kind == "integral" or quantity.reward is Reward.FAILURES:
        return parts[..., 0]
    side = int(quantity.reward is Reward.DOWN)
    return share(parts[..., side], parts[..., 1 - side])


@jit(2)
def _mission_times(model: InhomogeneousProcess, levels: Array, counts: Counts) -> Array:
    model, valid = with_real_leaves(model), nan_unless(levels, (levels > 0) & (levels < 1)).ravel()
    table = [
        lax.map(functools.partial(_mission_time, count, model), valid) for count in counts.distinct
    ]
    return counts.pick(jnp.stack(table, -1).reshape(*levels.shape, len(table)))


def _mission_time(count: int, model: InhomogeneousProcess, level: Array) -> Array:
    def log_odds(inputs: tuple[InhomogeneousProcess, Array], time: Array) -> Array:
        """Of more than `count` failures, less those that the level allows: linear in log t."""
        (model, level), quantity = inputs, Quantity("count", counts=Counts((count,)))
        both = model._observe(time[None], quantity, 1e-12 * jnp.minimum(level, 1 - level))[0]
        within, beyond = jnp.maximum(both, np.finfo(both.dtype).tiny)
        return jnp.log(beyond / (1 - level)) - jnp.log(within / level)

    constants = lax.stop_gradient((model, level))
    gap, horizon = constants[0]._time_scale()
    guess, limits = jnp.minimum((count + 1) * gap, horizon), np.finfo(level.dtype)

    def time_at(x: Array) -> Array:
        return jnp.minimum(guess * jnp.exp(x), horizon)

    def height(x: Array) -> Array:
        odds = log_odds(constants, time_at(x))
        return jnp.where(abs(odds) < 64 * limits.eps, 0, odds)

    reach = jnp.asarray(min(_REACH, np.log(limits.max) / 2), level.dtype)
    high = jnp.minimum(jnp.log(horizon / guess), reach)
    found = find_root(height, 0 * reach, -reach, high, rising=True)
    never = (found.beyond & (found.nearest < 0)) | (horizon == 0)
    time = jnp.where(never, jnp.minimum(gap, horizon), time_at(found.root))
    time = with_implicit_derivative(log_odds, (model, level), time, never, True)
    return jnp.where(never, jnp.inf, time)
