"""Measures over time. They ask only for a method of the measure's name, so any model serves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel._checks import as_real, is_rate, require, require_positive
from jaxrel.plot._axes import axes, curve, finish, named, picture, without_offset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 401


@picture
def reliability(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of no failure by each time.

    Args:
        models: one model or lifetime, or a dict of them by name.
        t: the last time, for a curve from 0; or an array of the times to draw.
    """
    return _over_time("reliability", models, t, ax)


@picture
def unreliability(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of a failure by each time. The arguments are those of `reliability`."""
    return _over_time("unreliability", models, t, ax)


@picture
def hazard(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The rate of the first failure, given none so far. The arguments are `reliability`'s."""
    return _over_time("hazard", models, t, ax, " (per unit of time)")


@picture
def intensity(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The expected failures per unit of time. The arguments are those of `reliability`."""
    return _over_time("intensity", models, t, ax, " (failures per unit of time)")


@picture
def expected_failures(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The expected number of failures by each time. The arguments are those of `reliability`."""
    return _over_time("expected_failures", models, t, ax)


@picture
def availability(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of being up at each time. The arguments are those of `reliability`."""
    return _over_time("availability", models, t, ax)


@picture
def unavailability(models: Any, t: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of being down at each time. The arguments are those of `reliability`."""
    return _over_time("unavailability", models, t, ax)


def time_grid(t: Any) -> np.ndarray:
    times = as_real(t, "t")
    if times.ndim == 0:
        require_positive(times, "t")
        return np.linspace(0, times, _POINTS)
    if times.ndim > 1 or len(times) < 2:
        raise ValueError(
            f"t has shape {times.shape}: give the last time, or a list of at least two times."
        )
    require(is_rate(times), times, "t", "a time must be finite and at least 0.")
    return np.sort(times)


def measured(model: Any, measure: str, *arguments: Any) -> np.ndarray:
    """A model's measure, with a gap in the curve where it is infinite."""
    if isinstance(model, type):
        raise TypeError(f"{model.__name__} is a class: give it parameters, or fit it, first.")
    if not callable(getattr(model, measure, None)):
        remedies = {
            "model": "Draw fit.model.",
            "after": "If it depends on the test so far, draw model.after(data).",
        }
        remedy = next((text for name, text in remedies.items() if hasattr(model, name)), "")
        raise TypeError(f"A {type(model).__name__} has no {measure} to draw. {remedy}".strip())
    if callable(getattr(model, "repairable", None)):
        raise TypeError("A structure holds no times: draw its .lifetime(...) or .repairable(...).")
    values = np.asarray(getattr(model, measure)(*arguments), float)
    return np.where(np.isfinite(values), values, np.nan)


def _over_time(measure: str, models: Any, t: Any, ax: Axes | None, unit: str = "") -> Axes:
    times = time_grid(t)
    curves = [(name, measured(model, measure, times)) for name, model in named(models, "model")]
    ax = axes(ax)
    for name, values in curves:
        curve(ax, times, values, name)
    ax.margins(x=0)
    without_offset(ax.yaxis)
    return finish(ax, "time", measure.replace("_", " ") + unit)
