"""The measures that the host can take over, as functions that JAX can differentiate."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.kernel import Arrays
from jaxrel._numerics.sparse.pattern import Frozen, Pattern
from jaxrel._numerics.sparse.stiff.balance import Effort, Moves, by_any_means
from jaxrel._numerics.sparse.stiff.budget import MOST_SECONDS, Budget, UnsolvedError
from jaxrel._numerics.sparse.stiff.host import Vectors
from jaxrel._numerics.sparse.stiff.settling import settled
from jaxrel._numerics.sparse.stiff.stationary import Stationary
from jaxrel._numerics.sparse.stiff.stepping import Question, Solution
from jaxrel._numerics.sparse.uniformization import expected_steps, observe

_DERIVATIVE = 3  # a derivative may take this many times the work of a value


def _moving(pattern: Pattern) -> np.ndarray:
    return pattern.sources != pattern.targets


def moves_of(pattern: Pattern, rates: np.ndarray) -> Moves:
    if not np.isfinite(rates).all():
        raise UnsolvedError
    kept = _moving(pattern)
    ends = (states[kept].astype(np.intp) for states in (pattern.sources, pattern.targets))
    return Moves(next(ends), next(ends), rates[kept], pattern.size)


def _with_loops(pattern: Pattern, slopes: np.ndarray) -> np.ndarray:
    whole = np.zeros(len(pattern.sources))
    whole[_moving(pattern)] = slopes
    return whole


class Handover(NamedTuple):
    """When the host takes a time over from the other engines, and what those would cost."""

    jumps: float  # the u·t beyond which it does
    step_seconds: float
    most_jumps: float  # that uniformization may take
    dense_seconds: float  # ∞ if the dense engine cannot run

    def budget(self, jumps: float) -> Budget:
        """Half of what the other engines would take, so that a failure costs little."""
        sparse = jumps * self.step_seconds if jumps <= self.most_jumps else np.inf
        return Budget(min(sparse / 2, self.dense_seconds / 2, MOST_SECONDS))


@dataclasses.dataclass(frozen=True)
class Transient:
    """Inputs: the rates, the start, the weights and the times. A time of 0 is not asked for.

    The result is the mean of the weights or, unless `weighted`, the distribution. A time that
    gets NaN adds nothing to a derivative.
    """

    pattern: Pattern
    weighted: bool
    integrate: bool
    times: int
    handover: Handover

    @property
    def lengths(self) -> tuple[int, ...]:
        return len(self.pattern.sources), self.pattern.size, self.pattern.size, self.times

    @property
    def outputs(self) -> int:
        return self.times * (1 if self.weighted else self.pattern.size)

    def _question(self, inputs: Vectors, asked: np.ndarray) -> tuple[Question, Budget]:
        rates, start, weights, times = inputs
        moves, observed = moves_of(self.pattern, rates), weights if self.weighted else None
        if not asked.any():
            raise UnsolvedError
        budget = self.handover.budget(moves.out_of(moves.rates).max() * times[asked].max())
        return Question(moves, start, observed, times * asked, self.integrate), budget

    def value(self, inputs: Vectors) -> np.ndarray:
        asked, result = inputs[-1] > 0, np.full((self.times, self.outputs // self.times), np.nan)
        if self.weighted:
            with contextlib.suppress(UnsolvedError):
                result[asked, 0] = settled(*self._question(inputs, asked))[asked]
        asked &= np.isnan(result[:, 0])
        with contextlib.suppress(UnsolvedError):
            question, budget = self._question(inputs, asked)
            solution = by_any_means(lambda effort: Solution(question, effort, False), budget)
            result[asked] = solution.value[asked]
        return result.ravel()

    def pullback(self, inputs: Vectors, cotangent: np.ndarray) -> np.ndarray:
        asked, rows = inputs[-1] > 0, cotangent.reshape(self.times, -1)

        def solve(effort: Effort) -> np.ndarray:
            solution = Solution(question, effort, True)
            effort.budget.left = _DERIVATIVE * MOST_SECONDS
            by_rates, *others = solution.pullback(rows * asked[:, None])
            value = np.where(asked[:, None], solution.value, np.nan).ravel()
            return np.concatenate([_with_loops(self.pattern, by_rates), *others, value])

        # A single result comes with its gradient, so another engine can still take both over.
        # Otherwise the values have been used already, and only NaN can mark a failure.
        single = self.outputs == 1
        if cotangent.any():
            with contextlib.suppress(UnsolvedError):
                question, budget = self._question(inputs, asked)
                seconds = _DERIVATIVE * (budget.left if single else MOST_SECONDS)
                return by_any_means(solve, Budget(seconds))
        slopes = np.full(sum(self.lengths), 0 if single or not cotangent.any() else np.nan)
        return np.append(slopes, np.full(self.outputs, np.nan))

    def tangent(self, inputs: Vectors, changes: Vectors) -> np.ndarray:
        changes = [changes[0][_moving(self.pattern)], *changes[1:]]
        try:
            question, _ = self._question(inputs, inputs[-1] > 0)
            budget = Budget(_DERIVATIVE * MOST_SECONDS)
            return by_any_means(
                lambda e: Solution(question, e, True).tangent(changes), budget
            ).ravel()
        except UnsolvedError:
            return np.full(self.outputs, np.nan)

    def in_jax(self, inputs: Arrays) -> Array:
        rates, start, weights, times = inputs
        observed = weights[None] if self.weighted else None
        steps = int(expected_steps(self.handover.most_jumps))
        return observe(
            self.pattern,
            rates,
            start,
            times,
            weights=observed,
            integrate=self.integrate,
            max_steps=steps,
        ).ravel()


@dataclasses.dataclass(frozen=True)
class Shares:
    """Input: the rates. The result is each state's stationary share of its closed class."""

    pattern: Pattern
    classes: Frozen  # a number for each state; no transition joins two classes

    @property
    def lengths(self) -> tuple[int, ...]:
        return (len(self.pattern.sources),)

    @property
    def outputs(self) -> int:
        return self.pattern.size

    def _solve(
        self, rates: np.ndarray, length: int, read: Callable[[Stationary], np.ndarray]
    ) -> np.ndarray:
        try:
            moves, number = moves_of(self.pattern, rates), self.classes.arrays[0]
            return by_any_means(lambda e: read(Stationary(moves, number, e)), Budget(MOST_SECONDS))
        except UnsolvedError:
            return np.full(length, np.nan)

    def value(self, inputs: Vectors) -> np.ndarray:
        return self._solve(inputs[0], self.outputs, lambda found: found.value)

    def pullback(self, inputs: Vectors, cotangent: np.ndarray) -> np.ndarray:
        def read(found: Stationary) -> np.ndarray:
            return np.append(_with_loops(self.pattern, found.pullback(cotangent)), found.value)

        return self._solve(inputs[0], self.lengths[0] + self.outputs, read)

    def tangent(self, inputs: Vectors, changes: Vectors) -> np.ndarray:
        change = changes[0][_moving(self.pattern)]
        return self._solve(inputs[0], self.outputs, lambda found: found.tangent(change))

    def in_jax(self, inputs: Arrays) -> Array:
        """There is no other method, so every further derivative is NaN."""
        return jnp.full(self.outputs, jnp.exp(inputs[0].sum() * jnp.nan))
