"""The law of the number of failures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel._checks import as_real, require_counts
from jaxrel.plot._axes import MOST_CURVES, axes, curve, finish, legend_label, named, picture
from jaxrel.plot._curves import measured, time_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each number of counts compiles anew, so the search for the bulk of the law takes long strides.
_SEARCHED = (16, 64, 256, 1024)
_TAIL = 5e-4
_HATCHES = ("", "////", "....", "xxxx")
_MOST_BARS = 64


@picture
def count_pmf(models: Any, t: float, k: Any = None, *, ax: Axes | None = None) -> Axes:
    """P(N(t) = k) against k, as bars; as lines if the bars would be too many.

    Args:
        models: one model, or a dict of them by name.
        t: one time.
        k: the counts to draw. By default, those that hold 99.9 % of each model's probability.
    """
    time = as_real(t, "t")
    if time.ndim:
        raise ValueError("t must be one time. For curves over time, use plot.count_cdf.")
    entries = named(models, "model")
    if k is None:
        counts, laws = _bulk([model for _, model in entries], time)
    else:
        counts = _as_counts(k)
        laws = np.array([measured(model, "count_pmf", time, counts) for _, model in entries])
    ax = axes(ax)
    width = 0.8 / len(entries)
    for index, ((name, _), law) in enumerate(zip(entries, laws, strict=True)):
        if laws.size > _MOST_BARS or len(entries) > len(_HATCHES):
            curve(ax, counts, law, name, drawstyle="steps-mid")
            continue
        hatch = _HATCHES[len(ax.containers) % len(_HATCHES)]
        centres = counts - 0.4 + (index + 0.5) * width
        label = legend_label(name) or None
        ax.bar(centres, law, width, label=label, hatch=hatch, edgecolor="black", linewidth=0.6)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return finish(ax, f"number of failures by time {time:g}", "probability")


@picture
def count_cdf(models: Any, t: Any, k: Any, *, ax: Axes | None = None) -> Axes:
    """P(N(t) ≤ k) against time, with a curve for each model and each k.

    Args:
        models: one model, or a dict of them by name.
        t: the last time, for a curve from 0; or an array of the times to draw.
        k: a count, or a list of them.
    """
    times, counts, entries = time_grid(t), _as_counts(k), named(models, "model")
    if len(counts) * len(entries) > MOST_CURVES:
        raise ValueError(
            f"That makes {len(counts) * len(entries)} curves, and a picture takes {MOST_CURVES}. "
            "Ask for fewer k, or use plot.count_pmf for the whole law at one time."
        )
    tables = [measured(model, "count_cdf", times[:, None], counts[None, :]) for _, model in entries]
    ax = axes(ax)
    for (name, _), table in zip(entries, tables, strict=True):
        for count, values in zip(counts, table.T, strict=True):
            curve(ax, times, values, name, f"k = {count}")
    ax.margins(x=0)
    return finish(ax, "time", "probability of at most k failures")


def _as_counts(k: Any) -> np.ndarray:
    counts = as_real(k, "k")
    require_counts(counts, "k")
    if not counts.size:
        raise ValueError("k is empty: give at least one count.")
    return np.unique(counts).astype(int)


def _bulk(models: list[Any], time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts between the tails of the models' laws, and each law on them."""
    for size in _SEARCHED:
        counts = np.arange(size)
        laws = np.array([measured(model, "count_pmf", time, counts) for model in models])
        totals = laws.cumsum(1)
        if np.isnan(totals).any():
            raise ValueError("count_pmf is NaN: check the parameters of the model.")
        if totals[:, -1].min() >= 1 - _TAIL:
            first = (totals > _TAIL).any(0).argmax()
            last = (totals >= 1 - _TAIL).all(0).argmax()
            shown = slice(first, max(last + 1, first + 3))
            return counts[shown], laws[:, shown]
    raise ValueError(
        f"More than {size - 1} failures may come by time {time:g}. "
        "Say which counts to draw, as in k=range(2000, 3000)."
    )
