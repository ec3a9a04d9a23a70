"""Local search: sequential quadratic programming (SciPy's SLSQP) from one start.

It is restarted on scales that are renewed as it moves. Where it stops on a plateau, such as a
reliability that has rounded to 0, no gradient helps, and `plateau_exits` gives further starts.
"""

import warnings

import numpy as np
from scipy.optimize import Bounds, minimize

from jaxrel.studies._allocation.optimality import Candidate, Goal, ParameterScale, best_of

_ROUNDS = 10
_ITERATIONS = 100
_ERROR_SOUGHT = 0.05
_INVALID = 1e10
_FLAT = 1e-9
_DISTANCES = (2, 4, 7, 10, 14, 19, 25, 32, 40)
_MOST_ROWS = 3


def local_optimum(goal: Goal, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Candidate:
    """The best point that SLSQP finds from `start`, within these bounds."""
    scale = ParameterScale(goal.problem, lower, upper)
    if not (lower < upper).any():
        return Candidate(goal, scale, lower)
    best = first = current = Candidate(goal, scale, scale.to_point(scale.to_scaled(start)))
    for _ in range(_ROUNDS):
        point = _run_slsqp(goal, scale, current)
        scale.zoom(point)
        before, current = current, _restore_feasibility(goal, scale, point)
        if current.feasible:
            stalled = before.feasible and current.ties(before)
        else:
            stalled = not before.feasible and not current.shortfall < 0.9 * before.shortfall
        if current.beats(best) or (current.error < best.error and current.ties(best)):
            best = current
        if stalled or best.error <= _ERROR_SOUGHT:
            break
    # At an interior optimum of value 0, only the start says what a small gradient is.
    at_zero = abs(best.merit) <= 1e-6 * best.norms[goal.row]
    if at_zero and best.residual <= 1e-9 * first.norms[goal.row] < np.inf:
        best.error = min(best.error, 1.0)
    return best


class _RowScale:
    """y = asinh(v/s), plus asinh((v − 1)/r) for what looks like a probability.

    This rises with v, so it changes no solution. It is a logarithm far from 0 and from 1, which
    makes a product of reliabilities, or a rare failure, nearly linear in the scaled parameters.
    """

    def __init__(self, values: np.ndarray, norms: np.ndarray, aims: np.ndarray) -> None:
        """`norms` are the rows' gradient norms, and `aims` the values that they must come to."""
        self._probability = (aims > 0) & (aims < 1) & (values >= 0) & (values <= 1)
        self._widths = []
        for centre, floor in ((0, 1e-290), (1, 1e-15)):
            here, there = np.maximum(np.abs(values - centre), norms), np.abs(aims - centre)
            width = np.fmin(*(np.where(w > 0, w, np.nan) for w in (here, there)))
            self._widths.append(np.where(np.isfinite(width), np.maximum(width, floor), 1))

    def to_scaled(self, values: np.ndarray) -> np.ndarray:
        s, r = self._widths
        near_one = np.where(self._probability, np.arcsinh((values - 1) / r), 0)
        return np.clip(np.arcsinh(values / s) + near_one, -2e3, 2e3)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """dy/dv."""
        s, r = self._widths
        return 1 / np.hypot(values, s) + self._probability / np.hypot(values - 1, r)


def _run_slsqp(goal: Goal, scale: ParameterScale, start: Candidate) -> np.ndarray:
    problem, free = goal.problem, scale.lower < scale.upper
    origin = scale.to_scaled(start.point)
    aims = goal.targets.copy()
    aims[goal.row] = _aim(goal, start)
    rows = _RowScale(start.values, start.norms, aims)
    levels = rows.to_scaled(np.where(goal.required, goal.targets, start.values))
    # SLSQP first takes the curvature to be 1. On log scales, it is about the slope along each axis.
    steepness = start.norms[goal.row] * rows.slope(start.values)[goal.row] / np.sqrt(free.sum())
    factors = problem.senses.copy()
    factors[goal.row] /= -steepness if 0 < steepness < np.inf else -1
    latest: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def point_at(move: np.ndarray) -> np.ndarray:
        scaled = origin.copy()
        scaled[free] += move
        return scale.to_point(scaled)

    def at(move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := move.tobytes()) not in latest:
            point = point_at(move)
            values, jacobian = problem.evaluate(point)
            scaled_rows = factors * (rows.to_scaled(values) - levels)
            outer = factors * rows.slope(values)
            gradients = (jacobian * scale.slope(point))[:, free] * outer[:, None]
            # An invalid point looks very bad, so that the line search backs away from it.
            scaled_rows[np.isnan(scaled_rows)] = -_INVALID
            if not problem.senses[goal.row] * values[goal.row] > -np.inf:
                scaled_rows[goal.row] = _INVALID
            latest.clear()
            latest[key] = scaled_rows, np.where(np.isfinite(gradients), gradients, 0)
        return latest[key]

    constraint = {
        "type": "ineq",
        "fun": lambda move: at(move)[0][goal.required],
        "jac": lambda move: at(move)[1][goal.required],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            lambda move: at(move)[0][goal.row],
            np.zeros(free.sum()),
            jac=lambda move: at(move)[1][goal.row].copy(),
            method="SLSQP",
            bounds=Bounds(*((limit - origin)[free] for limit in scale.limits)),
            constraints=[constraint] if goal.required.any() else [],
            options={"maxiter": _ITERATIONS + 2 * int(free.sum()), "ftol": 1e-14},
        )
    return point_at(result.x) if np.isfinite(result.x).all() else start.point


def _aim(goal: Goal, start: Candidate) -> float:
    """The size that the objective is heading for, or NaN if it is not far from its present one.

    Near a pole, a cost may be 1e100 times that at the user's start, and needs a log scale.
    """
    value, usual = start.values[goal.row], goal.problem.start_values[goal.row]
    if goal.problem.senses[goal.row] > 0:
        return value
    return max(abs(usual), 1.0) if abs(value) > 1e3 * abs(usual) > 0 else np.nan


def _restore_feasibility(goal: Goal, scale: ParameterScale, point: np.ndarray) -> Candidate:
    """Newton steps of least length, which close the small gaps that SLSQP leaves."""
    candidate = Candidate(goal, scale, point)
    for _ in range(3):
        rows = (candidate.binding | candidate.missed) & (candidate.norms > 0)
        gaps = (goal.targets - candidate.values)[rows] / candidate.norms[rows]
        normals = candidate.gradients[rows] * candidate.interior / candidate.norms[rows, None]
        if not (1e-15 < np.abs(gaps).max(initial=0) < 0.1 and np.isfinite(normals).all()):
            break
        step = np.linalg.lstsq(normals, gaps, rcond=1e-10)[0]
        moved = Candidate(goal, scale, scale.to_point(scale.to_scaled(candidate.point) + step))
        if not moved.feasible and not moved.beats(candidate):
            break
        candidate = moved
    return candidate


def plateau_exits(goal: Goal, scale: ParameterScale, stuck: Candidate) -> list[np.ndarray]:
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
    probes = [Candidate(goal, scale, point) for point in points]
    probes = [probe for probe in probes if np.isfinite(probe.values).all()]
    best = best_of([stuck, *probes])
    found = [] if best is stuck else [best]
    for row in rows:
        changed = [probe for probe in probes if not _is_flat(probe)[row]]
        found += sorted(changed, key=lambda probe: -probe.norms[row])[:1]
    return [probe.point for probe in dict.fromkeys(found)]


def _is_flat(candidate: Candidate) -> np.ndarray:
    return candidate.norms <= _FLAT * np.abs(candidate.values)
