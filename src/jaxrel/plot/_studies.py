"""The tornado chart of a sensitivity, and the frontier of an allocation."""

from __future__ import annotations

import operator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel import studies
from jaxrel.plot import _internals
from jaxrel.plot._axes import axes, curve, finish, ink, named, picture, plain, require_type, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 100


@picture
def tornado(
    sensitivity: studies.Sensitivity,
    *,
    measure: str | None = None,
    top: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """A bar for the elasticity (x/f) ∂f/∂x of each parameter, the largest at the top.

    Args:
        sensitivity: what `jaxrel.sensitivity` returns.
        measure: which one, if the function returns several.
        top: the most bars to draw, up to 100.
    """
    require_type(sensitivity, studies.Sensitivity, "tornado", "the result of jaxrel.sensitivity")
    if not 1 <= operator.index(top) <= _MOST_BARS:
        raise ValueError(f"top is {top}: it must be between 1 and {_MOST_BARS}.")
    measure, names, values = _internals.elasticities(sensitivity, measure)
    if not np.isfinite(values).any():
        raise ValueError(
            "No elasticity is finite, as the measure is 0, infinite or NaN. "
            "Print the sensitivity to see its derivatives."
        )
    labels, values = [plain(wrapped(name)) for name in names[:top]], values[:top]
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, height=1.2 + len(labels) * (0.16 + 0.17 * lines))
    rows = np.arange(len(labels))
    bars = ax.barh(rows, np.where(np.isfinite(values), values, 0), 0.65)
    ax.bar_label(bars, [f"{value + 0.0:.3g}".replace("-", "−") for value in values], padding=3)
    ax.axvline(0, color=ink(), linewidth=0.8)
    ax.set_yticks(rows, labels, usetex=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.22)
    subject = "" if measure == "value" else f" of {wrapped(measure)}"
    shown = f" ({top} of {len(names)})" * (len(names) > top)
    return finish(ax, f"elasticity{subject}\n(% change for a rise of 1 %)", f"parameter{shown}")


@picture
def frontier(frontiers: Any, *, ax: Axes | None = None) -> Axes:
    """The best objective against the target.

    A target out of reach is a cross on the axis, and an unconverged solution a hollow marker.

    Args:
        frontiers: what `studies.frontier` returns, or a dict of them by name.
    """
    entries = named(frontiers, "frontier")
    for _, one in entries:
        require_type(one, studies.Frontier, "frontier", "the result of studies.frontier")
    ax = axes(ax)
    for name, one in entries:
        order = np.argsort(one.targets)
        line = curve(ax, one.targets[order], one.objective[order], name, marker="o")
        marks = {"color": line.get_color(), "linestyle": "none"}
        of = f"{line.get_label()}: " * bool(name)
        if (doubtful := one.feasible & ~one.converged).any():
            x, y = one.targets[doubtful], one.objective[doubtful]
            ax.plot(x, y, marker="o", markerfacecolor="white", label=f"{of}not converged", **marks)
        if len(x := one.targets[~one.feasible]):
            marks |= {"transform": ax.get_xaxis_transform(), "label": f"{of}out of reach"}
            ax.plot(x, np.zeros(len(x)), marker="X", markersize=8, clip_on=False, **marks)
    return finish(ax, "target", "best objective")
