"""Maximum likelihood in closed form, for parameters that are each estimated from one count.

The likelihood is that of independent Poisson cells. A rate is the weight w of one cell, and a mean
is 1/w. A probability is its cell's share of the weights of its group: with their total left free,
Poisson counts have the multinomial likelihood (the multinomial–Poisson transformation).
"""

import enum
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import rel_entr, xlog1py, xlogy

from jaxrel import _checks
from jaxrel._labels import as_dict
from jaxrel.fitting._domains import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain
from jaxrel.fitting._interval import normal_limit


class Law(enum.Enum):
    """The sampling distribution of a count."""

    RATE = "count events in the time exposure"
    MEAN = "count exponential waits ended in the time exposure"
    CHANCE = "count successes in exposure trials"
    SHARE = "count of the outcomes of a group, whose probabilities sum to 1"


class Counted(NamedTuple):
    """A number of a model, and what the data say of it. `name` is "<family>.<member>"."""

    name: str
    law: Law
    seen: float
    exposure: float = 0.0
    group: str = ""
    assumed: float | None = None
    """The value to hold, if it is not to be estimated."""

    @property
    def domain(self) -> Domain:
        if self.law is Law.MEAN:
            return POSITIVE
        return NON_NEGATIVE if self.law is Law.RATE else PROBABILITY

    def best(self) -> float:
        if self.law is Law.MEAN:
            return self.exposure / self.seen
        return self.seen / self.exposure if self.exposure else 0.0

    def log_likelihood(self, value: float) -> float:
        if self.law is Law.MEAN:
            if value == 0:
                return -np.inf if self.exposure else 0.0
            return -self.seen * np.log(value) - self.exposure / value
        rest = -value * self.exposure if self.law is Law.RATE else 0.0
        if self.law is Law.CHANCE:
            rest = xlog1py(self.exposure - self.seen, -value)
        return xlogy(self.seen, value) + rest


class Solution(NamedTuple):
    numbers: Sequence[Counted]
    values: np.ndarray
    free: np.ndarray
    """The positions of the numbers that were estimated."""
    log_likelihood: float
    given: frozenset[str]


def solve(numbers: Sequence[Counted], fixed: Mapping[str, object] | None) -> Solution:
    """The maximum. A key of `fixed` is a name, or a family for all of its members."""
    given = _given(numbers, fixed)
    held = {n.name: n.assumed for n in numbers if n.assumed is not None} | given
    groups = defaultdict(list)
    for number in numbers:
        if number.law is Law.SHARE:
            groups[number.group].append(number)
    shares: dict[str, float] = {}
    for group, members in groups.items():
        left = 1 - sum(held.get(member.name, 0) for member in members)
        loose = [member for member in members if member.name not in held]
        if not (left > 0 if loose else _checks.is_one(1 - left)):
            raise ValueError(
                f"The fixed probabilities of {group} sum to {1 - left:g}. With "
                f"{len(loose)} left to fit, they must sum to {'less than ' * bool(loose)}1."
            )
        total = sum(member.seen for member in loose)
        found = {member.name: left * member.seen / total for member in loose}
        (shares if len(loose) > 1 else held).update(found)
    known = held | shares
    values = np.array([known[n.name] if n.name in known else n.best() for n in numbers])
    terms = [number.log_likelihood(value) for number, value in zip(numbers, values, strict=True)]
    for number, value, term in zip(numbers, values, terms, strict=True):
        if term == -np.inf:
            raise ValueError(
                f"The data are impossible with {number.name} fixed at {value:g}. "
                "Leave it out of fixed, or give it another value."
            )
    free = np.array([i for i, number in enumerate(numbers) if number.name not in held], int)
    if not len(free):
        raise ValueError("No parameter is left to fit. For the value, call model.log_likelihood.")
    return Solution(numbers, values, free, float(np.sum(terms)), frozenset(given))


def _given(numbers: Sequence[Counted], fixed: Mapping[str, object] | None) -> dict[str, float]:
    if fixed is None:
        return {}
    fixed = as_dict(fixed, "fixed")
    if not isinstance(fixed, Mapping):
        raise TypeError(f'fixed must be a dict by parameter name, such as "{numbers[-1].name}".')
    if _checks.is_traced(dict(fixed)):
        raise TypeError("A closed-form fit takes no traced fixed value. Use model_at instead.")
    members = defaultdict(list)
    for number in numbers:
        members[number.name.partition(".")[0]].append(number)
        members[number.name].append(number)
    given: dict[str, float] = {}
    for key in sorted(fixed, key=lambda key: "." in str(key)):  # A name overrides its family.
        _checks.require_known(key, members, "parameter", "fixed")
        value = _checks.as_real(fixed[key], f"The fixed {key}")
        _checks.require_shape(value, (), f"The fixed {key}", "one number")
        is_time = members[key][0].law in (Law.RATE, Law.MEAN)
        (NON_NEGATIVE if is_time else PROBABILITY).checked(value, f"The fixed {key}")
        given |= {number.name: float(value) for number in members[key]}
    return given


class Cells:
    """One cell for each free parameter, and then one for the complement of each chance."""

    def __init__(self, solution: Solution) -> None:
        numbers = [solution.numbers[i] for i in solution.free]
        self.estimate, self.size = solution.values[solution.free], len(numbers)
        self.is_mean = np.array([number.law is Law.MEAN for number in numbers])
        self.is_share = np.array([number.law is Law.SHARE for number in numbers])
        self.is_part = self.is_share | [number.law is Law.CHANCE for number in numbers]
        self.chances = np.flatnonzero(self.is_part & ~self.is_share)
        groups = np.unique([n.group or n.name for n in numbers], return_inverse=True)[1]
        seen, exposures = np.array([(n.seen, n.exposure) for n in numbers], float).T
        exposures = np.where(self.is_share, np.bincount(groups, seen)[groups], exposures)
        self.whole = np.where(self.is_share, np.bincount(groups, self.estimate)[groups], 1)
        self.unknown = exposures == 0
        self.groups = np.r_[groups, groups[self.chances]]
        self.counts = np.r_[seen, (exposures - seen)[self.chances]]
        self.exposures = np.r_[exposures, exposures[self.chances]]
        # Without data there is nothing to divide; `unknown` overrides whatever follows.
        self.counts[self.size :] += self.unknown[self.chances]
        self.exposures[self.exposures == 0] = 1
        self.weights = self.counts / self.exposures
        self.deviations = np.sqrt(np.maximum(self.counts, 1)) / self.exposures

    @property
    def n_parameters(self) -> int:
        return self.size - len(np.unique(self.groups[: self.size][self.is_share]))

    @property
    def at_an_end(self) -> np.ndarray:
        empty = np.bincount(self.groups, self.counts == 0)[self.groups[: self.size]] > 0
        return empty & ~self.unknown

    def parameters(self, weights: np.ndarray) -> np.ndarray:
        """From weights along the last axis."""
        own = weights[..., : self.size]
        totals = np.zeros((self.groups.max() + 1, *weights.shape[:-1]))
        np.add.at(totals, self.groups, weights.T)
        shared = np.where(self.is_part, totals.T[..., self.groups[: self.size]], 1)
        return np.where(self.is_mean, 1 / np.where(self.is_mean, own, 1), self.whole * own / shared)

    def pull_back(self, weights: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """From a gradient in the parameters to one in the weights."""
        values, groups = self.parameters(weights), self.groups[: self.size]
        totals = np.where(self.is_part, np.bincount(self.groups, weights)[groups], 1)
        direct = gradient * np.where(self.is_mean, -(values**2), self.whole / totals)
        common = np.bincount(groups, self.is_part * gradient * values / totals)
        return np.pad(direct, (0, len(self.chances))) - common[self.groups]

    def variances(self) -> np.ndarray:
        seen, exposures = self.counts[: self.size], self.exposures[: self.size]
        spread = np.where(self.is_part, seen * (1 - seen / exposures), seen)
        spread = np.where(self.at_an_end, 1, spread) * (self.whole / exposures) ** 2
        spread = np.where(self.is_mean, self.estimate**2 / np.maximum(seen, 1), spread)
        return np.where(self.unknown, np.inf, spread)

    def covariance(self) -> np.ndarray:
        groups, scaled = self.groups[: self.size], self.estimate / self.exposures[: self.size]
        matrix = np.where(groups[:, None] == groups, -np.outer(scaled, self.estimate), 0)
        np.fill_diagonal(matrix, self.variances())
        return matrix

    def profile_limits(self, level: float) -> np.ndarray:
        """Shape (2, parameters). A count of 0 has the exact bound, which the profile undercuts."""
        seen, exposures = self.counts[: self.size], self.exposures[: self.size]
        drop, side = float(normal_limit(level)) ** 2 / 2, np.array([[-1.0], [1.0]])
        hits = np.where(self.at_an_end | self.unknown, 0.5, seen)
        misses = np.where(self.is_part, exposures - hits, 1)

        def means(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The expected hits and misses, with the rate or the odds times exp(shift)."""
            raised = hits * np.exp(side * shift)
            scale = np.where(self.is_part, exposures / (raised + misses), 1)
            return raised * scale, misses * scale

        low, high = np.zeros((2, self.size)), np.full((2, self.size), 64.0)
        for _ in range(62):
            middle = (low + high) / 2
            up, down = means(middle)
            lost = rel_entr(hits, up) + rel_entr(misses, down) + (up - hits) * ~self.is_part
            low, high = np.where(lost < drop, middle, low), np.where(lost < drop, high, middle)
        limits = self.whole * means(low)[0] / exposures
        return self._with_ends(np.where(self.is_mean, 1 / limits[::-1], limits), level)

    def wald_limits(self, level: float) -> np.ndarray:
        """Symmetric in the logarithm of a rate or a mean, or of the odds of a probability."""
        regular = ~(self.at_an_end | self.unknown)
        value = np.where(regular, self.estimate, 0.5)
        rest = np.where(self.is_part, 1 - value, 1)
        width = float(normal_limit(level)) * np.sqrt(np.where(regular, self.variances(), 0))
        raised = value * np.exp(np.array([[-1.0], [1.0]]) * width / (value * rest))
        return self._with_ends(raised / np.where(self.is_part, raised + rest, 1), level)

    def _with_ends(self, limits: np.ndarray, level: float) -> np.ndarray:
        """For a count of 0, the exact Poisson (Garwood) or binomial (Clopper–Pearson) limit."""
        bound, zero = _exact_bound(level) / self.exposures[: self.size], np.zeros(self.size)
        never = np.stack([zero, np.where(self.is_part, -np.expm1(-bound), bound)])
        always = np.stack([np.exp(-bound), zero + 1])
        ends = np.where(self.counts[: self.size] == 0, never, always)
        anything = np.stack([zero, np.where(self.is_part, 1, np.inf)])
        return np.where(self.unknown, anything, np.where(self.at_an_end, ends, limits))

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Shape (count, parameters). A rate is Gamma(n + u) / exposure, with u 0 or 1: mid-P.

        u = 0 gives the exact lower limit and u = 1 the upper. One u serves all cells of a draw:
        Jeffreys' ½ in each would add up, over many small counts, to events that never happened.
        """
        u = random.integers(2, size=(count, 1))
        own = np.where(self.is_mean, 0, np.where(self.is_share, 0.5, u))
        shapes = self.counts + np.hstack([own, np.repeat(1 - u, len(self.chances), 1)])
        weights = random.standard_gamma(shapes) / self.exposures
        return np.where(self.unknown, np.nan, self.parameters(weights))


class LikelihoodRegion:
    """The weights at which the log-likelihood is within χ²₁/2 of its maximum.

    An empty cell has a smaller penalty than the likelihood gives it, so that alone it reaches its
    exact bound.
    """

    def __init__(self, cells: Cells, level: float) -> None:
        self.cells, self.drop = cells, float(normal_limit(level)) ** 2 / 2
        is_part = np.r_[cells.is_part, np.ones(len(cells.chances), bool)]
        trials, bound = np.where(is_part, cells.exposures, 1), _exact_bound(level)
        by_odds = np.expm1(self.drop / trials) / np.expm1(bound / trials)
        self.penalties = np.where(is_part, by_odds, self.drop / bound)
        self.empty = cells.counts == 0

    def inside(self) -> np.ndarray:
        """Weights near the estimate, none of them 0."""
        spent = self.empty * self.drop / (100 * max(self.empty.sum(), 1))
        return self.cells.weights + spent / (self.penalties * self.cells.exposures)

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """The w that maximises direction · w: count / (exposure − s · direction), for some s."""
        counts, exposures = self.cells.counts, self.cells.exposures
        gains = direction / exposures
        gains = gains / (np.abs(gains).max() or 1)
        seen_gains, empty_gains = gains * ~self.empty, gains * self.empty / self.penalties

        def excess(log_s: float) -> float:
            x = np.exp(log_s) * seen_gains
            return counts @ (x / (1 - x) + np.log1p(-x)) - self.drop

        log_s = -np.log(max(seen_gains.max() * (1 + 1e-9), empty_gains.max(), 1e-100))
        spare = -excess(log_s)
        if spare < 0:
            log_s = optimize.brentq(excess, -60, log_s, xtol=1e-13)
        means = counts / (1 - np.exp(log_s) * seen_gains)
        if spare > 0 and empty_gains.max() > 0:
            means[empty_gains.argmax()] = spare / self.penalties[empty_gains.argmax()]
        return means / exposures


def _exact_bound(level: float) -> float:
    """The Poisson mean at which a count of 0 has the probability (1 − level) / 2."""
    return -np.log((1 - level) / 2)
