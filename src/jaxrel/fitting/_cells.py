"""The likelihood of counted parameters, as independent Poisson cells.

A rate is the weight w of one cell, and a mean is 1/w. A probability is its cell's share of the
weights of its group: with their total left free, Poisson counts have the multinomial likelihood.
"""

import numpy as np
from scipy import optimize
from scipy.special import rel_entr

from jaxrel.fitting._counted import Law, Solution
from jaxrel.fitting._interval import normal_limit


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
        drop, side = normal_limit(level) ** 2 / 2, np.array([[-1.0], [1.0]])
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
        width = normal_limit(level) * np.sqrt(np.where(regular, self.variances(), 0))
        raised = value * np.exp(np.array([[-1.0], [1.0]]) * width / (value * rest))
        return self._with_ends(raised / np.where(self.is_part, raised + rest, 1), level)

    def _with_ends(self, limits: np.ndarray, level: float) -> np.ndarray:
        """The value at which to see nothing has the probability (1 − level) / 2."""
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


class Region:
    """The weights at which the log-likelihood is within χ²₁/2 of its maximum.

    An empty cell is charged less than the likelihood would, so that alone it reaches its exact
    bound.
    """

    def __init__(self, cells: Cells, level: float) -> None:
        self.cells, self.drop = cells, normal_limit(level) ** 2 / 2
        is_part = np.r_[cells.is_part, np.ones(len(cells.chances), bool)]
        trials, bound = np.where(is_part, cells.exposures, 1), _exact_bound(level)
        by_odds = np.expm1(self.drop / trials) / np.expm1(bound / trials)
        self.prices = np.where(is_part, by_odds, self.drop / bound)
        self.empty = cells.counts == 0

    def inside(self) -> np.ndarray:
        """Weights near the estimate, none of them 0."""
        spent = self.empty * self.drop / (100 * max(self.empty.sum(), 1))
        return self.cells.weights + spent / (self.prices * self.cells.exposures)

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """The w that maximises direction · w: count / (exposure − s · direction), for some s."""
        counts, exposures = self.cells.counts, self.cells.exposures
        gains = direction / exposures
        gains = gains / (np.abs(gains).max() or 1)
        pulls, bargains = gains * ~self.empty, gains * self.empty / self.prices

        def excess(log_s: float) -> float:
            x = np.exp(log_s) * pulls
            return counts @ (x / (1 - x) + np.log1p(-x)) - self.drop

        log_s = -np.log(max(pulls.max() * (1 + 1e-9), bargains.max(), 1e-100))
        spare = -excess(log_s)
        if spare < 0:
            log_s = optimize.brentq(excess, -60, log_s, xtol=1e-13)
        means = counts / (1 - np.exp(log_s) * pulls)
        if spare > 0 and bargains.max() > 0:
            means[bargains.argmax()] = spare / self.prices[bargains.argmax()]
        return means / exposures


def _exact_bound(level: float) -> float:
    return -np.log((1 - level) / 2)
