"""A sweep over two parameters, with the contour of a requirement."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel._checks import as_real, require, require_known, require_shape
from jaxrel.plot import _internals
from jaxrel.plot._axes import axes, finish, picture, plain, require_type, without_offset, wrapped
from jaxrel.studies import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 25_000_000


class _Axis(NamedTuple):
    name: str
    values: np.ndarray

    @property
    def is_log(self) -> bool:
        """Whether the values are more evenly spaced on a log scale, and span a decade."""
        if len(self.values) < 3 or not 0 < 9.99 * self.values[0] <= self.values[-1]:
            return False
        steps, ratios = np.diff(self.values), np.diff(np.log(self.values))
        return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())

    @property
    def edges(self) -> np.ndarray:
        """Between the cells. The outer cells stop at the ends of the sweep."""
        low, high = self.values[:-1], self.values[1:]
        middles = np.sqrt(low) * np.sqrt(high) if self.is_log else (low + high) / 2
        return np.concatenate([low[:1], middles, high[-1:]])


@picture
def heat_map(
    sweep: Sweep,
    *,
    measure: str | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    where: Mapping[str, float] | None = None,
    log: bool | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure over the first (across) and second (up) axes of a grid.

    Args:
        sweep: what `jaxrel.sweep` returns.
        measure: which one, if there are several, named as in `to_pandas`; it may be a derivative.
        at_least: a requirement. Its contour is drawn, and the side that misses it hatched.
        at_most: the same, for an upper limit.
        where: a value of the grid for each further axis.
        log: whether colours follow the logarithm; by default, if values span a factor of 100.
        label: the words for the measure, in place of its name.
    """
    require_type(sweep, Sweep, "heat_map", "the result of jaxrel.sweep")
    name, values = _internals.grid_values(sweep, measure)
    x, y, values = _plane(sweep.coords, values, where or {})
    limits = {
        sign: _limit(limit, argument)
        for sign, argument, limit in (("≥", "at_least", at_least), ("≤", "at_most", at_most))
        if limit is not None
    }
    norm = _colour_scale(values, log)
    label = plain(wrapped(name if label is None else label, 48))

    ax = axes(ax)
    # Infinite values are valid, and take the colour of the end of the scale.
    clipped = np.clip(values, norm.vmin, norm.vmax)
    mesh = ax.pcolormesh(x.edges, y.edges, clipped, norm=norm, cmap="viridis", rasterized=True)
    beyond = np.isneginf(values).any() + 2 * np.isposinf(values).any()
    bar = ax.figure.colorbar(mesh, ax=ax, extend=("neither", "min", "max", "both")[beyond])
    bar.set_label(label, usetex=False)
    without_offset(bar.ax.yaxis)
    ax.set(xscale="log" if x.is_log else "linear", yscale="log" if y.is_log else "linear")
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    for sign, limit in limits.items():
        _draw_requirement(ax, x, y, values, sign, limit)
        if norm.vmin < limit < norm.vmax:
            bar.ax.axhline(limit, **_contour_style())
    if np.isnan(values).any():
        blank: dict[str, Any] = {
            "facecolor": "white",
            "edgecolor": "0.4",
            "hatch": "...",
            "linewidth": 0,
        }
        ax.fill_between(x.values[[0, -1]], *y.values[[0, -1]], zorder=0, label="NaN", **blank)
    ax.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
    corner = _quiet_corner(values, list(limits.values()))
    return finish(ax, wrapped(x.name, 48), wrapped(y.name, 48), loc=corner, framealpha=1)


def _quiet_corner(values: np.ndarray, limits: list[float]) -> str:
    """The corner in which a legend hides the fewest borders between zones."""
    zones = np.where(np.isnan(values), -1, np.digitize(values, sorted(limits)))
    rows, columns = (max(2, round(size * 0.4)) for size in zones.shape)
    corners = {
        "upper right": zones[-rows:, -columns:],
        "upper left": zones[-rows:, :columns],
        "lower right": zones[:rows, -columns:],
        "lower left": zones[:rows, :columns],
    }
    return min(corners, key=lambda name: np.mean(corners[name] != np.median(corners[name])))


def _plane(
    coords: Mapping[str, np.ndarray], values: np.ndarray, where: Mapping[str, float]
) -> tuple[_Axis, _Axis, np.ndarray]:
    """The two free axes in rising order, and the values with a row for each y."""
    for name in where:
        require_known(name, coords, "axis", "where")
    free, rows = [], []
    for name, column in coords.items():
        distinct, first = np.unique(np.asarray(column, float), return_index=True)
        if name in where:
            first = first[[_position(distinct, where[name], f"where[{name!r}]")]]
        elif len(distinct) > 1:
            require(np.isfinite(distinct), distinct, name, "an axis must be finite to be drawn.")
            free.append(_Axis(name, distinct))
        rows.append(first)
    if len(free) != 2:
        remedy = "Sweep two parameters."
        if len(free) > 2:
            remedy = f"Fix the others, as in where={{{free[-1].name!r}: {free[-1].values[0]:g}}}."
        raise ValueError(f"A heat map needs two axes that vary, and has {len(free)}. {remedy}")
    x, y = free
    if (points := len(x.values) * len(y.values)) > _MOST_POINTS:
        raise ValueError(
            f"A heat map takes {_MOST_POINTS:,} points, not {points:,}. Sweep a coarser grid."
        )
    return x, y, values[np.ix_(*rows)].reshape(len(x.values), len(y.values)).T


def _position(values: np.ndarray, wanted: Any, place: str) -> int:
    wanted = _limit(wanted, place)
    nearest = int(np.abs(values - wanted).argmin())
    remedy = f"the grid has no such value. Its nearest is {values[nearest]:.12g}."
    require(np.isclose(values[nearest], wanted, rtol=1e-5, atol=0), wanted, place, remedy)
    return nearest


def _limit(value: Any, place: str) -> float:
    number = as_real(value, place)
    require_shape(number, (), place, "one number")
    require(np.isfinite(number), number, place, "it must be finite.")
    return float(number)


def _colour_scale(values: np.ndarray, log: bool | None) -> Any:
    from matplotlib import colors

    finite = values[np.isfinite(values)]
    if not finite.size:
        raise ValueError("The measure is NaN or infinite at every point: there is nothing to draw.")
    low, high = finite.min(), finite.max()
    if log and low <= 0:
        raise ValueError(f"The measure falls to {low:g}, which has no logarithm: use log=False.")
    if low == high:
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    log = 0 < 100 * low <= high if log is None else log
    return (colors.LogNorm if log else colors.Normalize)(low, high)


def _contour_style() -> dict[str, Any]:
    """White with a black rim shows on every colour."""
    from matplotlib import patheffects

    rim = patheffects.withStroke(linewidth=3.5, foreground="black")
    return {"color": "white", "linewidth": 1.5, "path_effects": [rim]}


def _draw_requirement(
    ax: Axes, x: _Axis, y: _Axis, values: np.ndarray, sign: str, limit: float
) -> None:
    shortfall = limit - values if sign == "≥" else values - limit
    worst = 2 * np.abs(shortfall[np.isfinite(shortfall)]).max() or 1.0
    shortfall = np.clip(shortfall, -worst, worst)
    misses, meets = (shortfall > 0).any(), (shortfall <= 0).any()
    requirement, style = f"{sign} {limit:.12g}", _contour_style()
    if misses and meets:
        contour = ax.contour(x.values, y.values, shortfall, [0], colors="white", linewidths=1.5)
        contour.set(path_effects=style["path_effects"], zorder=2.1)
        ax.plot([], [], label=f"{limit:.12g}", **style)
    if not misses:
        ax.plot([], [], linestyle="none", label=f"{requirement} everywhere")
        return
    # Low values are dark, and high ones light.
    hatch, ink, paper = ("//", "0.8", "0.35") if sign == "≥" else ("\\\\", "0.1", "0.8")
    # The lowest level counts as inside, and a value on the limit meets it.
    levels = [np.finfo(float).tiny, 2 * worst]
    region = ax.contourf(x.values, y.values, shortfall, levels, colors="none", hatches=[hatch])
    region.set(edgecolor=ink, linewidth=0)
    label = f"{'below' if sign == '≥' else 'above'} {limit:.12g}" + " everywhere" * (not meets)
    ax.fill([], [], facecolor=paper, edgecolor=ink, hatch=hatch, linewidth=0, label=label)
