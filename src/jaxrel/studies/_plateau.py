"""Ways off a plateau, such as a reliability that has rounded to 0, where no gradient helps."""

import numpy as np

from jaxrel.studies._optimality import Candidate, Goal
from jaxrel.studies._scales import ParameterScale

_FLAT = 1e-9
_DISTANCES = (2, 4, 7, 10, 14, 19, 25, 32, 40)
_MOST_ROWS = 3


def ways_off(goal: Goal, scale: ParameterScale, stuck: Candidate) -> list[np.ndarray]:
    """Starts where the rows that are flat at `stuck` are not; none if no row that matters is flat.

    They are sought along a few rays: all parameters together, and each as another row slopes.
    """
    flat = _is_flat(stuck)
    matters = stuck.missed if stuck.missed.any() else np.arange(len(flat)) == goal.row
    rows = np.flatnonzero(flat & matters)[:_MOST_ROWS]
    if not len(rows):
        return []
    origin = scale.to_scaled(stuck.point)
    signs = np.sign(np.nan_to_num(stuck.gradients[~flat][:_MOST_ROWS]))
    rays = np.vstack([np.ones_like(origin), signs])
    moves = [distance * ray for ray in (*rays, *-rays) for distance in _DISTANCES]
    points = np.unique([scale.to_point(origin + move) for move in moves], axis=0)
    scouts = [Candidate(goal, scale, point) for point in points]
    scouts = [scout for scout in scouts if np.isfinite(scout.values).all()]
    best = stuck
    for scout in scouts:
        best = scout if scout.beats(best) else best
    found = [] if best is stuck else [best]
    for row in rows:
        changed = [s for s in scouts if not _is_flat(s)[row]]
        found += sorted(changed, key=lambda scout: -scout.slopes[row])[:1]
    return [scout.point for scout in dict.fromkeys(found)]


def _is_flat(candidate: Candidate) -> np.ndarray:
    return candidate.slopes <= _FLAT * np.abs(candidate.values)
