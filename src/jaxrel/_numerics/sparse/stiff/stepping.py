"""Implicit steps through time, whose number grows with log(u·t), where u is the fastest exit rate.

With the resolvent R = σ · (σ − Q)⁻¹, which is a stochastic matrix, and Laguerre's polynomials,

    exp(hQ) = R · Σ_k L_k(σh) · (I − R)^k.

A step sums this series until a term is negligible in every state, so a rare state keeps its
relative accuracy, and one step serves all the times within it. As the fast modes die, σ falls and
the steps lengthen. A mode that oscillates keeps the terms large, and so holds σ up while it lives.
The first σ needs no check: by Gershgorin's theorem, a mode of frequency ω decays at ω²/2u or more.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import eval_laguerre

from jaxrel._numerics.sparse.stiff.balance import Balance, Effort, Moves
from jaxrel._numerics.sparse.stiff.budget import UnsolvedError

_LENGTH = 6.0  # σh
# With these numbers of terms a step of that length is A-stable: no mode can grow.
_STABLE_TERMS = (8, 12, 13, 16, 17, 18, 21, 22, 23, 24)
_MOST_TERMS = _STABLE_TERMS[-1]
_TOLERANCE = 2e-11  # of the last term of a step
_RESIDUAL = 1e-12
_ADJOINT_RESIDUAL = 1e-11
_SLOWDOWN = 6.0  # of σ, from one factorization to the next
_RESOLUTION = 15.0  # the least σ × the time elapsed
_LEAST = 1e-250
_KEPT = 2**25  # numbers held for a derivative; the other steps are repeated
# A distribution has relative accuracy in the entries above this.
_LEAST_SHARE = 1e-20

_Test = Callable[[list[np.ndarray]], bool]


class Question(NamedTuple):
    """The mean of `weights` at each time, or without them the distribution; or their integrals."""

    moves: Moves
    start: np.ndarray
    weights: np.ndarray | None
    times: np.ndarray
    integrate: bool

    def observe(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.weights is None else vectors @ self.weights[:, None]

    def bounded(self, values: np.ndarray) -> np.ndarray:
        """Results, kept from straying out of their range by an error in the last digits."""
        weights = np.arange(2) if self.weights is None else self.weights
        span = self.times[:, None] if self.integrate else 1
        return values.clip(weights.min() * span, weights.max() * span)


class _Step(NamedTuple):
    shift: float  # σ
    begin: float
    terms: int
    vector: np.ndarray  # the distribution at `begin`

    @property
    def end(self) -> float:
        return self.begin + _LENGTH / self.shift

    def series(self, time: np.ndarray | float, order: int = 0) -> np.ndarray:
        """The coefficient of each term at these times; for order ±1, its slope or its integral."""
        elapsed = np.clip(self.shift * (np.asarray(time) - self.begin), 0, _LENGTH)
        elapsed = np.where(np.asarray(time) >= self.end, _LENGTH, elapsed)
        values = eval_laguerre(np.arange(self.terms), elapsed[..., None])
        if order == -1:
            return -np.diff(values, append=0) / self.shift
        return self.shift * (values - values.cumsum(-1)) if order else values

    def shares(self, question: Question, slope: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The times whose results this step adds to, and each term's coefficient in them."""
        times, summed = question.times, question.integrate and not slope
        rows = np.flatnonzero((times > self.begin) & (summed | (times <= self.end)))
        return rows, self.series(times[rows], slope - question.integrate)


class _Resolvent:
    def __init__(self, moves: Moves, shift: float, effort: Effort, vector: np.ndarray) -> None:
        self.shift = shift
        self.balance = Balance(moves, np.full(moves.size, shift), effort, shift * vector)

    def times(
        self, vector: np.ndarray, size: np.ndarray, flows: np.ndarray | None = None
    ) -> np.ndarray:
        """vector · R, with a small error next to `size` · R."""
        share = _RESIDUAL * self.shift
        return self.balance.left(self.shift * vector, share * size, size, vector, flows, share)

    def terms(
        self, vector: np.ndarray, floor: float, least: int, enough: _Test = lambda _: True
    ) -> np.ndarray:
        """vector · R · (I − R)^k for k = 0, 1, …: at `least` so many, and `enough`."""
        terms = [self.times(vector, abs(vector) + floor)]
        size = abs(terms[0]) + floor
        while len(terms) < _MOST_TERMS:
            if len(terms) >= least and len(terms) in _STABLE_TERMS and enough(terms):
                break
            terms.append(terms[-1] - self.times(terms[-1], size))
        return np.array(terms)


class Solution:
    """The steps that answer a question, with its `value` of shape (times, observations).

    A derivative also feels the modes that the start leaves at rest. So if `differentiable`, the
    steps must suit a random start too.
    """

    def __init__(self, question: Question, effort: Effort, differentiable: bool) -> None:
        self.question, self._effort, self._differentiable = question, effort, differentiable
        weights, times = question.weights, question.times
        self._scale = _LEAST_SHARE if weights is None else 1e-4
        while True:
            self._run()
            if weights is None or not weights.any():
                return
            # Errors in states far rarer than the result were let pass. Were they rare enough?
            sizes = self._sizes / (np.where(times > 0, times, 1) if question.integrate else 1)
            least = max(sizes[times > 0].min(initial=np.inf) / abs(weights).max(), _LEAST)
            if least >= self._scale:
                return
            self._scale = max(least / 100, _LEAST)

    @property
    def _floor(self) -> float:
        return self._scale / (1 if self.question.weights is None else self.question.moves.size)

    def _run(self) -> None:
        question = self.question
        self._steps: list[_Step] = []
        self._kept: dict[float, np.ndarray] = {}
        self.value = np.zeros((len(question.times), question.observe(question.start).size))
        self.slope, self._sizes = np.zeros_like(self.value), np.zeros(len(self.value))
        for step, terms in self._march():
            self._steps.append(step)
            if self._differentiable and len(self._steps) * terms.size < _KEPT:
                self._kept[step.begin] = terms
            seen = question.observe(terms)
            rows, shares = step.shares(question, slope=True)
            self.slope[rows] = shares @ seen
            rows, shares = step.shares(question)
            self.value[rows] += shares @ seen
            if question.weights is not None:
                self._sizes[rows] += shares @ (terms @ abs(question.weights))
        if not np.isfinite(self.value).all():
            raise UnsolvedError
        self.value = question.bounded(self.value)

    def _march(self) -> Iterator[tuple[_Step, np.ndarray]]:
        (moves, vector, _, times, _), floor = self.question, self._floor
        earliest, now, resolution = times[times > 0].min(), 0.0, _RESOLUTION
        fastest = moves.out_of(moves.rates).max()
        top = max(12 * np.sqrt(fastest / earliest), 100 / earliest)
        probe = np.random.default_rng(0).random(moves.size) ** 8 if self._differentiable else None
        # The first step shows the price of all: stop there if it is too high.
        levels = np.log(top * times.max() / _RESOLUTION) / np.log(_SLOWDOWN)
        with self._effort.budget.share(min(1 / (2 * levels), 1)):
            resolvent = _Resolvent(moves, top, self._effort, vector)
            first = resolvent.terms(vector, floor, _MOST_TERMS)

        def converged(terms: list[np.ndarray] | np.ndarray) -> bool:
            return bool((abs(terms[-1]) <= _TOLERANCE * (terms[0] + floor)).all())

        def probed(terms: list[np.ndarray] | np.ndarray) -> bool:
            return abs(terms[-1]).sum() <= 10 * _TOLERANCE * terms[0].sum()

        while now < times.max():
            if resolvent.shift * now >= _SLOWDOWN * resolution:
                resolvent = _Resolvent(moves, resolution / now, self._effort, abs(vector))
            least, fine = 0, True
            if probe is not None:
                probes = resolvent.terms(probe, 1e3 * probe.mean(), least, probed)
                least, fine = len(probes), probed(probes)
            terms = resolvent.terms(vector, floor, least, converged) if now else first
            if not (fine and converged(terms)) and (resolvent.shift < top or now > earliest / 2):
                if resolvent.shift == top:
                    raise UnsolvedError
                shift = min(2 * resolvent.shift, top)
                resolution = shift * now
                resolvent = _Resolvent(moves, shift, self._effort, abs(vector))
                continue
            if len(terms) <= _MOST_TERMS / 2:
                resolution = max(resolution / 2, _RESOLUTION)
            step = _Step(resolvent.shift, now, len(terms), vector)
            yield step, terms
            now, series = step.end, step.series(step.end)
            vector = series @ terms
            if probe is not None:
                probe = series[:least] @ probes

    def _again(self, steps: list[_Step]) -> Iterator[tuple[_Step, _Resolvent, np.ndarray]]:
        resolvent = None
        for step in steps:
            if resolvent is None or resolvent.shift != step.shift:
                moves = self.question.moves
                resolvent = _Resolvent(moves, step.shift, self._effort, abs(step.vector))
            if (terms := self._kept.get(step.begin)) is None:
                terms = resolvent.terms(step.vector, self._floor, step.terms)
            yield step, resolvent, terms

    def pullback(self, cotangent: np.ndarray) -> list[np.ndarray]:
        """The gradients of Σ cotangent · value for the rates, start, weights and times."""
        question = self.question
        sources, weights = question.moves.sources, question.weights
        by_rates, (by_vector, by_weights) = (
            np.zeros(len(sources)),
            np.zeros((2, len(question.start))),
        )
        for step, resolvent, terms in self._again(self._steps[::-1]):
            rows, shares = step.shares(question)
            seen = shares.T @ cotangent[rows]
            by_terms = np.outer(step.series(step.end), by_vector)
            by_terms += seen if weights is None else seen * weights
            if weights is not None:
                by_weights += seen[:, 0] @ terms
            size = abs(by_terms).max(0)
            allowed = _ADJOINT_RESIDUAL * (size + size @ abs(terms[0]) + _LEAST)
            for k in range(step.terms - 1, 0, -1):
                values, rises = resolvent.balance.right(
                    by_terms[k], allowed + _ADJOINT_RESIDUAL * abs(by_terms[k])
                )
                by_terms[k - 1] += by_terms[k] - step.shift * values
                by_rates -= (terms[k - 1] - terms[k])[sources] * rises
            values, rises = resolvent.balance.right(by_terms[0], allowed)
            by_rates += terms[0][sources] * rises
            by_vector = step.shift * values
        return [by_rates, by_vector, by_weights, (cotangent * self.slope).sum(1)]

    def tangent(self, changes: list[np.ndarray]) -> np.ndarray:
        """The derivative of `value` along changes of the rates, start, weights and times."""
        question, (of_rates, of_vector, of_weights, of_times) = self.question, changes
        moves, result = question.moves, self.slope * of_times[:, None]
        # The size of the change, as a share of the rates.
        totals = moves.out_of(moves.rates) + 1 / question.times.max()
        share = (moves.out_of(abs(of_rates)) / totals).max()
        for step, resolvent, terms in self._again(self._steps):
            size = share * (abs(terms[0]) + self._floor) + abs(of_vector) + _LEAST
            of_terms = [resolvent.times(of_vector, size, of_rates * terms[0][moves.sources])]
            for moved in -np.diff(terms, axis=0):
                flows = of_rates * moved[moves.sources]
                of_terms.append(
                    of_terms[-1] - resolvent.times(of_terms[-1], size + abs(of_terms[0]), flows)
                )
            rows, shares = step.shares(question)
            seen = question.observe(np.array(of_terms))
            result[rows] += shares @ (
                seen if question.weights is None else seen + terms @ of_weights[:, None]
            )
            of_vector = step.series(step.end) @ np.array(of_terms)
        return result
