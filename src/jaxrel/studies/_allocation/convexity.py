"""Evidence that a local optimum is the only one, for far less than another search would cost."""

from collections.abc import Sequence

import numpy as np

from jaxrel.studies._allocation.optimality import Candidate, Goal, ParameterScale
from jaxrel.studies._allocation.scaling import RowScale

_PROBES = 3
_ROUNDING = 1e-9


def looks_convex(
    goal: Goal, scale: ParameterScale, starts: Sequence[np.ndarray], optimum: Candidate
) -> bool:
    """Whether the Lagrangian lies above its tangents, at points between `starts` and `optimum`.

    If it does so everywhere, the optimum is global.
    """
    rows, senses = RowScale(goal, optimum), goal.problem.senses
    # A cost stays as it is, since its logarithm would seldom be convex.
    cost = (np.arange(len(senses)) == goal.row) & (senses < 0)
    weights = optimum.prices.copy()
    weights[goal.row] = -1
    weights *= senses[goal.row] / np.where(cost, 1, rows.slope(optimum.values))
    counted, free = weights != 0, scale.lower < scale.upper

    def tangent(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The place, the terms of the Lagrangian there, and its gradient."""
        values, jacobian = goal.problem.evaluate(point)
        terms = weights * np.where(cost, values, rows.to_scaled(values))
        outer = weights * np.where(cost, 1, rows.slope(values))
        gradient = outer[counted] @ jacobian[counted] * scale.slope(point)
        return scale.to_scaled(point)[free], terms[counted], gradient[free]

    tangents, end = [tangent(optimum.point)], scale.to_scaled(optimum.point)
    for start in starts:
        line = np.linspace(scale.to_scaled(start), end, _PROBES, endpoint=False)
        tangents += [tangent(scale.to_point(place)) for place in line]
        places, terms, gradients = map(np.array, zip(*tangents, strict=True))
        heights, sizes = terms.sum(1), np.abs(terms).sum(1)
        rises = np.einsum("ik,ijk->ij", gradients, places - places[:, None])
        gaps = heights - heights[:, None] - rises
        if not (gaps >= -_ROUNDING * (sizes + sizes[:, None])).all():
            return False
    return True
