"""The outcome of a fit in words."""

from typing import Any

import jax
import numpy as np

from jaxrel.fitting._model import brief
from jaxrel.fitting._problem import Problem
from jaxrel.fitting._search import Estimate, chart_of
from jaxrel.fitting._status import Status


def explain(problem: Problem, data: Any, estimate: Estimate) -> str:
    status = Status(int(estimate.status))
    if status == Status.CONVERGED and estimate.identified:
        return "The likelihood has its maximum here."
    if status == Status.CONVERGED:
        return (
            "The maximum is not unique: the data do not identify the parameters whose standard "
            "error is infinite. Hold some of them with fixed={...}."
        )
    if status == Status.NOT_CONVERGED:
        return "The search stopped short of a maximum. Try another start=, or fix a parameter."
    advice = problem.family._advice(data)
    if status == Status.INVALID:
        return "The log-likelihood is not finite at any start. " + (
            advice or "Check the data and the model, or give start=."
        )
    trends = _trends(problem, data, estimate)
    if status == Status.BOUNDARY:
        free = problem.free(estimate.values)
        ends = " and ".join(f"{name} = {brief(free[name])}" for name in trends)
        return (
            f"The maximum lies on the boundary{', at ' * bool(ends)}{ends}. "
            "Standard errors do not apply there; profile intervals do."
        )
    course = " and ".join(f"{name} {trend}" for name, trend in trends.items())
    return (
        f"{advice}{' ' * bool(advice)}The likelihood keeps rising{' as ' * bool(course)}{course}: "
        "the log-likelihood is its supremum, if that is finite, and the parameters are only a "
        "point on the way."
    )


def _trends(problem: Problem, data: Any, estimate: Estimate) -> dict[str, str]:
    """Which way each parameter that runs away is going."""
    if estimate.point is None:
        return {}
    before, after = jax.device_get(_last_stretch(problem, data, estimate.point, estimate.heading))
    floors, trends = problem.family._floors(data), {}
    for slot in problem.slots:
        old, new = (np.ravel(v[slot.name]) - floors.get(slot.name, 0) for v in (before, after))
        room = np.minimum(np.abs(old), np.abs(slot.domain.upper - old))
        moving = np.abs(new - old) > 0.02 * room
        if moving.any():
            trends[slot.name] = "grows" if (new > old)[moving][0] else "falls"
    return trends


@jax.jit
def _last_stretch(problem: Problem, data: Any, point: Any, heading: Any) -> Any:
    parameters = chart_of(problem, data).parameters
    return problem.free(parameters(point - heading / 2)), problem.free(parameters(point))
