"""Turnbull's nonparametric maximum-likelihood estimate, for intervals and late entry.

Probability can only lie in the *innermost* intervals. In the cumulative hazard at their ends the
log-likelihood is concave, even with late entry. Steps of EM alternate with steps of the iterative
convex minorant algorithm (ICM), until the Karush-Kuhn-Tucker conditions hold.
"""

import numpy as np

from jaxrel._precision import warn
from jaxrel.lifetimes._data import Rows

_MOST_STEPS = 5000
_TOLERANCE = 1e-10
_MOST_VARIANCES = 4000


def turnbull(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The two ends of each interval with probability, and H and its variance after each."""
    starts, ends, entered, opens, closes = _innermost(rows)
    size = len(ends)
    survivors = _covering(entered, opens, rows.counts, size)
    # Where no unit is known to have survived, the hazard is infinite, and explains any failure.
    fatal = np.r_[0, np.cumsum(survivors == 0)]
    failed = (rows.upper < np.inf) & (fatal[closes] == fatal[opens])
    kept = np.r_[0, np.cumsum(survivors > 0)]
    spans = kept[opens[failed]], kept[closes[failed]], rows.counts[failed]
    steps, variances = np.full(size, np.inf), np.zeros(size)
    if kept[-1]:
        finite = _maximum(survivors[survivors > 0], *spans)
        steps[survivors > 0] = finite
        variances = np.r_[0, _variances(finite, *spans)][kept[1:]]
    used = steps > 0
    return starts[used], ends[used], np.cumsum(steps)[used], variances[used]


def _innermost(rows: Rows) -> tuple[np.ndarray, ...]:
    """Their ends; and for each row, how many lie before its entry, its lower and its upper end."""
    ages = np.unique(np.concatenate([rows.lower, rows.upper, rows.entry]))
    # Place 2i is just before ages[i], and 2i + 1 just after it.
    lower, upper, entry = (2 * np.searchsorted(ages, x) + 1 for x in rows[:2] + rows[3:])
    lower = lower - rows.exact
    entry = np.where(rows.entry == 0, 0, np.minimum(entry, lower))
    # An entry closes an interval too: a failure just before it costs that unit nothing.
    opening, closing = np.unique(lower), np.unique(np.r_[upper, entry])
    following = closing[np.searchsorted(closing, opening, side="right")]
    innermost = following <= np.r_[opening[1:], np.inf]
    left, right = opening[innermost], following[innermost]
    failed = rows.upper < np.inf
    before = [np.searchsorted(right, x, side="right") for x in (lower[failed], upper[failed])]
    possible = _covering(before[0], before[1], np.ones(failed.sum()), len(right)) > 0
    left, right = left[possible], right[possible]
    places = (np.searchsorted(right, x, side="right") for x in (entry, lower, upper))
    return ages[left // 2], ages[right // 2], *places


def _covering(first: np.ndarray, last: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """For each j, the sum of the values with first ≤ j < last."""
    return np.cumsum(np.bincount(first, values, size + 1) - np.bincount(last, values, size + 1))[
        :-1
    ]


def _widths(steps: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    levels = np.r_[0, np.cumsum(steps)]
    return np.where(last == first + 1, steps[first], levels[last] - levels[first])


def _maximum(
    survivors: np.ndarray, first: np.ndarray, last: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The steps λ ≥ 0 of H that maximise Σ count × log(1 − exp(−Σ λ[first:last])) − survivors·λ."""
    from scipy.optimize import isotonic_regression

    size = len(survivors)
    if not len(counts):
        return np.zeros(size)

    def value(steps: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return counts @ np.log(-np.expm1(-_widths(steps, first, last))) - survivors @ steps

    steps = np.full(size, 1 / size)
    for _ in range(_MOST_STEPS):
        # EM: the failures expected in each interval, over the units expected to be at risk there.
        widths, levels = _widths(steps, first, last), np.r_[0, np.cumsum(steps)]
        pull = counts / np.expm1(widths)
        alive = _covering(first, last, pull * np.exp(levels[last] - levels[-1] / 2), size)
        alive = np.maximum(alive, 0) * np.exp(levels[-1] / 2 - levels[1:])
        outlive = np.maximum(alive - _covering(first, last, pull, size), 0)
        steps = np.log1p(alive * np.expm1(steps) / (survivors + outlive))

        pull = counts / np.expm1(_widths(steps, first, last))
        slopes = _covering(first, last, pull, size) - survivors
        # Sums along the axis leave an error that follows their largest term.
        excess = np.where(steps > 0, abs(slopes), slopes) - 1e-14 * survivors.max()
        if np.all(excess <= _TOLERANCE * survivors):
            return steps
        # ICM: a Newton step in H with the diagonal of the Hessian, made monotone.
        bends = pull * (1 + pull / counts)
        bends = (np.bincount(first, bends, size + 1) + np.bincount(last, bends, size + 1))[
            1:
        ] + 1e-9
        aim = np.cumsum(steps) + (slopes - np.r_[slopes[1:], 0]) / bends
        aim = np.diff(np.maximum(isotonic_regression(aim, weights=bends).x, 0), prepend=0)
        now = value(steps)
        for share in 0.5 ** np.arange(20):
            if value(trial := (1 - share) * steps + share * aim) >= now - 1e-14 * abs(now):
                steps = trial
                break
    warn(
        f"Turnbull's estimate has not converged in {_MOST_STEPS} steps: its slopes are still off "
        f"by {np.max(excess / survivors):.0e}."
    )
    return steps


def _variances(
    steps: np.ndarray, first: np.ndarray, last: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Of H after each step, from the information on the steps above 0: Greenwood's, generalised."""
    from scipy.linalg import lapack

    node = np.r_[0, np.cumsum(steps > 0)]
    if not 0 < (size := node[-1]) <= _MOST_VARIANCES:
        return np.where(node[1:] > 0, np.nan, 0)
    odds = 1 / np.expm1(_widths(steps, first, last))
    # Each row joins two levels of H, so the information is the Laplacian of a graph.
    links = np.zeros((size + 1, size + 1))
    np.add.at(links, (node[last], node[first]), counts * odds * (1 + odds))
    information = np.diag(links.sum(0) + links.sum(1)) - links
    factor, singular = lapack.dpotrf(information[1:, 1:], lower=True)
    variances = np.full(size, np.nan) if singular else lapack.dpotri(factor, True)[0].diagonal()
    return np.r_[0, variances][node[1:]]
