"""The measures of models whose rates change with time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, nan_unless
from jaxrel._numerics import find_root
from jaxrel._numerics.expm import CountProbabilities, share
from jaxrel._precision import with_real_leaves
from jaxrel._pytree import Pytree
from jaxrel.markov._base import Counts, as_times, valid_times

# How far, in log t, the search for a mission time goes from its guess.
_REACH = 140.0


class Snapshot(NamedTuple):
    """A model at some times."""

    rows: Array  # (times, terms, n + 1), laid out as those of a BlockToeplitz
    up: Array  # (times, n) or (1, n)
    failure_flow: Callable[[Array], Array]  # from masses (times, n) to their rate of failures


@dataclasses.dataclass(frozen=True)
class Question:
    """What to read from a snapshot: results of shape (times, outputs).

    A probability comes with its complement, so that the error of both is controlled.
    """

    name: str
    marks: CountProbabilities | None = None

    @property
    def counts(self) -> bool:
        """Whether the states are told apart by their count of failures."""
        return self.marks is not None or self.name == "hazard"

    @property
    def terms(self) -> int:
        return self.marks.counts[-1] + 1 if self.marks else 1

    def __call__(self, snapshot: Snapshot) -> Array:
        masses, column = snapshot.rows[..., :-1], snapshot.rows[..., -1]
        if self.marks:
            return self.marks.from_masses(masses.sum(2).T, column.T, axis=1)
        if self.name == "expected_failures":
            return column
        if self.name == "availability":
            sides = snapshot.up, 1 - snapshot.up
            return jnp.stack([(masses[:, 0] * side).sum(1) for side in sides], 1)
        return jnp.stack([snapshot.failure_flow(masses[:, 0]), masses[:, 0].sum(1)], 1)


class ChangingModel(Pytree):
    """N(t) is the number of counted failures in (0, t].

    `t` has any shape and broadcasts with `k`, which cannot be traced.
    """

    def _observe(self, times: Array, question: Question, negligible: Array) -> Array:
        """The answers at a vector of times. Errors below `negligible` do not matter."""
        raise NotImplementedError

    def _time_scale(self) -> tuple[Array, Array]:
        """Roughly the time between failures, and the last time that has a meaning."""
        raise NotImplementedError

    def _check(self, times: Any, terms: int) -> None:
        """Refuse times out of range, and work past the limits."""

    def _explain_nan(self) -> None:
        """Raise, if a valid model can give NaN."""

    def _ask(
        self, t: Any, question: Question, finish: Callable[..., Array], *options: Any
    ) -> Array:
        times = as_times(t)
        self._check(times, question.terms)
        return self._explained(_answer(self, times, question, finish, options))

    def _explained(self, result: Array) -> Array:
        if not is_traced(result) and np.isnan(result).any():
            self._explain_nan()
        return result

    def _count(self, t: ArrayLike, k: ArrayLike, *relations: str) -> Array:
        counts = Counts.of(k, "k", as_times(t), "t")
        return self._ask(
            t, Question("count", CountProbabilities(relations, counts.distinct)), _picked, counts
        )

    def count_cdf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) ≤ k), of the broadcast shape of `t` and `k`."""
        return self._count(t, k, "<=", ">")

    def count_sf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) > k), with relative accuracy however small it is."""
        return self._count(t, k, ">", "<=")

    def count_pmf(self, t: ArrayLike, k: ArrayLike) -> Array:
        """P(N(t) = k)."""
        return self._count(t, k, "==", ">")

    def reliability(self, t: ArrayLike) -> Array:
        """P(N(t) = 0), of the shape of `t`."""
        return self.count_cdf(t, 0)

    def unreliability(self, t: ArrayLike) -> Array:
        """P(N(t) > 0), with relative accuracy."""
        return self.count_sf(t, 0)

    def hazard(self, t: ArrayLike) -> Array:
        """The rate of the first failure at t, given none so far, while the reliability is at
        least 1e-250."""
        result = self._ask(t, Question("hazard"), _ratio)
        if not is_traced(result) and (np.asarray(result) < 0).any():
            raise ValueError(
                "The reliability is below 1e-250 at this time, and the hazard is beyond floating "
                "point. Ask for an earlier time, or for the intensity."
            )
        return nan_unless(result, result >= 0)

    def availability(self, t: ArrayLike) -> Array:
        """The probability of being up, and not in recovery, at t."""
        return self._ask(t, Question("availability"), _side, 0)

    def unavailability(self, t: ArrayLike) -> Array:
        """The probability of being down at t, with relative accuracy."""
        return self._ask(t, Question("availability"), _side, 1)

    def expected_failures(self, t: ArrayLike) -> Array:
        """E[N(t)], the integral of the intensity."""
        return self._ask(t, Question("expected_failures"), _first)

    def intensity(self, t: ArrayLike) -> Array:
        """Failures per unit of time at t."""
        return self._ask(t, Question("intensity"), _first)

    def mission_time(self, max_failures: ArrayLike, probability: ArrayLike) -> Array:
        """The longest t with P(N(t) ≤ max_failures) ≥ probability.

        If the probability never falls below that level the result is ∞, with a gradient of 0.
        The arguments broadcast; `max_failures` cannot be traced.
        """
        levels = as_real(probability, "probability")
        remedy = "with rates that change, it must lie strictly between 0 and 1."
        _checks.require((levels > 0) & (levels < 1), levels, "probability", remedy)
        counts = Counts.of(max_failures, "max_failures", levels, "probability")
        self._check(np.zeros(()), counts.terms)
        return self._explained(_mission_times(self, levels, counts))


def _picked(answers: Array, counts: Counts) -> Array:
    return counts.pick(answers[..., : len(counts.distinct)])


def _first(answers: Array) -> Array:
    return answers[..., 0]


def _side(answers: Array, side: int) -> Array:
    return share(answers[..., side], answers[..., 1 - side])


def _ratio(answers: Array) -> Array:
    """Negative where too few runs survive."""
    few = answers[..., 1] < (1e-250 if answers.dtype == np.float64 else 1e-30)
    return jnp.where(few, -1 - answers[..., 0], answers[..., 0]) / jnp.where(
        few, 1, answers[..., 1]
    )


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _answer(
    model: ChangingModel, times: Array, question: Question, finish: Any, options: Any
) -> Array:
    answers = with_real_leaves(model)._observe(valid_times(times).ravel(), question, jnp.zeros(()))
    return finish(answers.reshape(*times.shape, answers.shape[1]), *options)


@functools.partial(jax.jit, static_argnums=2)
def _mission_times(model: ChangingModel, levels: Array, counts: Counts) -> Array:
    model, valid = with_real_leaves(model), nan_unless(levels, (levels > 0) & (levels < 1)).ravel()
    table = [
        lax.map(functools.partial(_mission_time, count, model), valid) for count in counts.distinct
    ]
    return counts.pick(jnp.stack(table, -1).reshape(*levels.shape, len(table)))


def _log_odds(count: int, model: ChangingModel, level: Array, time: Array) -> Array:
    """Of more than `count` failures, less those that `level` allows. Nearly linear in log t."""
    question = Question("count", CountProbabilities(("<=", ">"), (count,)))
    both = model._observe(time[None], question, 1e-12 * jnp.minimum(level, 1 - level))[0]
    within, beyond = jnp.maximum(both, np.finfo(both.dtype).tiny)
    return jnp.log(beyond / (1 - level)) - jnp.log(within / level)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mission_time(count: int, model: ChangingModel, level: Array) -> Array:
    gap, horizon = model._time_scale()
    guess, eps = jnp.minimum((count + 1) * gap, horizon), np.finfo(level.dtype).eps

    def time_at(x: Array) -> Array:
        return jnp.minimum(guess * jnp.exp(x), horizon)

    def height(x: Array) -> Array:
        odds = _log_odds(count, model, level, time_at(x))
        return jnp.where(abs(odds) < 64 * eps, 0, odds)

    reach = jnp.asarray(min(_REACH, np.log(np.finfo(level.dtype).max) / 2), level.dtype)
    high = jnp.minimum(jnp.log(horizon / guess), reach)
    found = find_root(height, 0 * reach, -reach, high, rising=True)
    never = (found.beyond & (found.nearest < 0)) | (horizon == 0)
    return jnp.where(never, jnp.inf, time_at(found.root))


@_mission_time.defjvp
def _mission_time_jvp(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    time = _mission_time(count, *primals)
    never = time == jnp.inf
    # Any finite time will do for a result of ∞, whose derivatives are put aside.
    at = jnp.where(never, lax.stop_gradient(jnp.minimum(*primals[0]._time_scale())), time)
    *by_inputs, by_time = jax.grad(functools.partial(_log_odds, count), (0, 1, 2))(*primals, at)
    by_time = jnp.where(never, 1, by_time)
    slopes = (jnp.where(never, 0, -by_input) / by_time for by_input in jax.tree.leaves(by_inputs))
    pairs = zip(slopes, jax.tree.leaves(tangents), strict=True)
    return time, jnp.stack([(slope * change).sum() for slope, change in pairs]).sum()
