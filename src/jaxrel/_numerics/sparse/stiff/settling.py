"""Stop uniformization early, once a bracket proves what all later steps will give.

Let P be a step among the states that can be left. For any f ≥ 0, the ratio (Pᵏf)ᵢ / (Pᵏ1)ᵢ is the
mean of f after k steps from state i, given survival. After more steps it is an average of these
ratios, so from any start it stays between their least and their largest. With f the weights and
the rates of absorption, a narrow bracket fixes the result for all time, in relative terms. A slow
mode that matters keeps the bracket wide.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import exprel

from jaxrel._numerics.sparse.stiff.budget import CALL, ENTRY, Budget, UnsolvedError
from jaxrel._numerics.sparse.stiff.stepping import Question

_WIDTH = 1e-11
_BLOCK = 128
_MOST_STEPS = 40_000
_MARGIN = 4  # times with fewer steps than this many times those taken are not answered
_SERIES = np.arange(20)


def _second_exprel(x: np.ndarray) -> np.ndarray:
    """(exp(x) − 1 − x) / x²."""
    series = np.polyval([1 / math.factorial(k + 2) for k in _SERIES[::-1]], x)
    return np.where(abs(x) < 0.5, series, (exprel(x) - 1) / x)


def _bracketed(
    step: sparse.csr_array, columns: np.ndarray, start: np.ndarray, jumps: float, budget: Budget
) -> np.ndarray:
    """start · stepᵏ · columns for k = 0, 1, …, until each ratio to the first column is fixed.

    The second column is the probability of absorption in a step.
    """
    used = np.flatnonzero(columns.any(0))
    vectors, first = [columns[:, j].copy() for j in used], np.flatnonzero(start)
    cost = len(used) * (step.nnz * ENTRY * 0.7 + 2 * CALL)
    most, start = min(_MOST_STEPS, jumps / _MARGIN, budget.left / cost / 2), start[first]
    means: list[list[float]] = []
    spreads = []
    while len(means) < most:
        budget.spend(_BLOCK * cost)
        for _ in range(_BLOCK):
            vectors = [step @ vector for vector in vectors] if means else vectors
            means.append([start @ vector[first] for vector in vectors])
        ratios = np.array(vectors) / vectors[0]
        least, largest = ratios.min(1), ratios.max(1)
        hazard = largest[1] if 1 in used else 0.0
        allowed = np.full(len(used), _WIDTH)
        allowed[used == 1] *= min(1, 10 / min(1 + hazard * jumps, 700))  # it is in an exponent
        if hazard < 0.1 and (largest - least <= allowed * least).all() and vectors[0].min() > 1e-99:
            table = np.zeros((len(means), columns.shape[1]))
            table[:, used] = means
            return table
        spreads.append(largest - least)
        if len(spreads) >= 4:
            # Give up if the bracket would not close in time at its present pace.
            pace = np.log(spreads[len(spreads) // 2 - 1] / spreads[-1]) / (len(means) / 2)
            needed = np.log(spreads[-1] / (allowed * largest))
            if not ((needed <= 0) | (needed < pace * (most - len(means)))).all():
                break
    raise UnsolvedError


def settled(question: Question, budget: Budget) -> np.ndarray:
    """The result at each time; NaN at those that come before the chain has settled."""
    moves, start, weights, times, integrate = question
    assert weights is not None
    rates = moves.matrix()
    totals = rates.sum(1)
    live, u = totals > 0, 1.1 * totals.max()  # the margin damps a periodic chain
    if not start[live].any():
        return (start @ weights) * (times if integrate else np.ones_like(times))
    rates, signed = rates[live] / u, np.stack([weights.clip(0), (-weights).clip(0)], 1)
    step = (rates[:, live] + sparse.diags_array(1 - totals[live] / u)).tocsr()
    ending = rates @ (np.column_stack([np.ones(moves.size), signed]) * ~live[:, None])
    columns = np.column_stack([np.ones(len(ending)), ending, signed[live]])
    table = _bracketed(step, columns, start[live], u * times.max(), budget)

    # For each step: the weight that is absorbed in it, and the weight still in the live states.
    gained, held = table[:, 2] - table[:, 3], table[:, 4] - table[:, 5]
    absorbed = start[~live] @ weights[~live] + np.append(0, gained[:-1].cumsum())
    count, hazard, jumps = len(table) - 1, table[-1, 1] / table[-1, 0], u * times
    # Now the live mass falls by 1 − hazard a step. Its Poisson mean is exp(−hazard · later).
    bend = np.polyval(1 / (_SERIES[::-1] + 2), hazard)  # (−log(1 − h) − h) / h²
    later = jumps - count * (1 + hazard * bend)
    alive = later * exprel(-hazard * later)
    if integrate:
        dead = count * bend + later**2 * _second_exprel(-hazard * later)
        tail = held[-1] * alive + absorbed[-1] * (jumps - count) + gained[-1] * dead
        result = ((held + absorbed)[:-1].sum() + tail) / u
    else:
        result = held[-1] * np.exp(-hazard * later) + absorbed[-1] + gained[-1] * alive
    return np.where(jumps >= _MARGIN * count, question.bounded(result[:, None])[:, 0], np.nan)
