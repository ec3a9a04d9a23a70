"""The results of studies: tornado charts, allocation frontiers and heat maps of sweeps."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel import studies
from jaxrel._checks import is_traced, require, require_known
from jaxrel.plot import _axes
from jaxrel.plot._axes import Named, Style, axes, finish, named, picture, require_type, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize

_MOST_BARS = 100
_MOST_POINTS = 25_000_000


@picture
def tornado(
    sensitivity: studies.Sensitivity,
    *,
    measure: str | None = None,
    top: int = 12,
    ax: Axes | None = None,
) -> Axes:
    """Draw a tornado chart: a bar for the elasticity (x/f) ∂f/∂x of each parameter.

    Args:
        sensitivity: What `jaxrel.sensitivity` returns.
        measure: Which one, if the function returns several.
        top: The most bars to draw, up to 100.

    Returns:
        The Axes, with the longest bar at the top.

    Examples:
        The elasticities of a power law are its exponents.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import plot, sensitivity
        >>> ax = plot.tornado(sensitivity(lambda p: p["a"] / p["b"] ** 2, {"a": 3.0, "b": 5.0}))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['b', 'a']
        >>> print(ax.containers[0].datavalues.round(3))
        [-2.  1.]
    """
    require_type(sensitivity, studies.Sensitivity, "tornado", "the result of jaxrel.sensitivity")
    if not 1 <= operator.index(top) <= _MOST_BARS:
        raise ValueError(f"top is {top}: it must be between 1 and {_MOST_BARS}.")
    measure, names, values = _elasticities(sensitivity, measure)
    if not np.isfinite(values).any():
        raise ValueError(
            "No elasticity is finite, as the measure is 0, infinite or NaN. "
            "Print the sensitivity to see its derivatives."
        )
    labels, values = [_axes.plain(wrapped(name)) for name in names[:top]], values[:top]
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, height=1.2 + len(labels) * (0.16 + 0.17 * lines))
    rows = np.arange(len(labels))
    bars = ax.barh(rows, np.where(np.isfinite(values), values, 0), 0.65)
    ax.bar_label(bars, [f"{value + 0.0:.3g}".replace("-", "−") for value in values], padding=3)
    ax.axvline(0, color=_axes.text_color(), linewidth=0.8)
    ax.set_yticks(rows, labels, usetex=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.use_sticky_edges = False
    ax.margins(x=0.22)
    subject = "" if measure == "value" else f" of {wrapped(measure)}"
    shown = f" ({top} of {len(names)})" * (len(names) > top)
    return finish(ax, f"elasticity{subject}\n(% change for a rise of 1 %)", f"parameter{shown}")


@picture
def frontier(frontiers: Named[studies.Frontier], *, ax: Axes | None = None) -> Axes:
    """Draw the best objective against the target of a requirement.

    A target out of reach is a cross on the axis, and an unconverged solution a hollow marker.

    Args:
        frontiers: What `studies.frontier` returns, or a dict of them by name.

    Returns:
        The Axes, with a line for each frontier.

    Examples:
        If dividing a failure rate by x costs log x, so does a mean time to failure of x.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import plot, studies
        >>> cost = studies.logarithmic_cost({"rate": 1.0})
        >>> mttf = studies.at_least(lambda p: 1 / p["rate"], [2, 4])
        >>> result = studies.frontier(cost, {"rate": 1.0}, mttf, bounds=(0.1, 1), starts=1)
        >>> print(plot.frontier(result).lines[0].get_ydata().round(3))
        [0.693 1.386]
    """
    entries = named(frontiers, "frontier")
    for _, one in entries:
        require_type(one, studies.Frontier, "frontier", "the result of studies.frontier")
    ax = axes(ax)
    for name, one in entries:
        order = np.argsort(one.targets)
        line = _axes.curve(ax, one.targets[order], one.objective[order], name, marker="o")
        marks: Style = {"color": line.get_color(), "linestyle": "none"}
        of = f"{line.get_label()}: " * bool(name)
        if (doubtful := one.feasible & ~one.converged).any():
            x, y = one.targets[doubtful], one.objective[doubtful]
            ax.plot(x, y, marker="o", markerfacecolor="white", label=f"{of}not converged", **marks)
        if len(x := one.targets[~one.feasible]):
            marks |= {"transform": ax.get_xaxis_transform(), "label": f"{of}out of reach"}
            ax.plot(x, np.zeros(len(x)), marker="X", markersize=8, clip_on=False, **marks)
    return finish(ax, "target", "best objective")


@picture
def heat_map(
    sweep: studies.Sweep,
    *,
    measure: str | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    where: Mapping[str, float] | None = None,
    log: bool | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a measure in colour, over the first (across) and second (up) axes of a grid.

    Args:
        sweep: What `jaxrel.sweep` returns for a grid. Up to 25 million points are drawn.
        measure: Which one, if there are several, named as in `to_pandas`; it may be a derivative.
        at_least: A requirement. Its contour is drawn, and the side that misses it hatched.
        at_most: The same, for an upper limit.
        where: A value of the grid for each further axis.
        log: Whether colours follow the logarithm; by default, if values span a factor of 100.
        label: The words for the measure, in place of its name.

    Returns:
        The Axes of the map. Its figure gains a colour bar.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import plot, sweep
        >>> grid = {"rate": [0.001, 0.01, 0.1], "repair": [1.0, 2.0]}
        >>> ax = plot.heat_map(sweep(lambda p: p["rate"] * p["repair"], grid), at_most=0.05)
        >>> ax.get_xlabel(), ax.get_xscale(), ax.get_legend_handles_labels()[1]
        ('rate', 'log', ['0.05', 'above 0.05'])
    """
    require_type(sweep, studies.Sweep, "heat_map", "the result of jaxrel.sweep")
    name, values = _grid_values(sweep, measure)
    x, y, values = _plane(sweep.coords, values, where or {})
    limits = {
        sign: _limit(limit, argument)
        for sign, argument, limit in (("≥", "at_least", at_least), ("≤", "at_most", at_most))
        if limit is not None
    }
    norm, low, high = _colour_scale(values, log)
    label = _axes.plain(wrapped(name if label is None else label, 48))

    ax = axes(ax)
    # Infinite values are valid, and take the colour of the end of the scale.
    clipped = np.clip(values, low, high)
    mesh = ax.pcolormesh(x.edges, y.edges, clipped, norm=norm, cmap="viridis", rasterized=True)
    beyond = np.isneginf(values).any() + 2 * np.isposinf(values).any()
    bar = ax.figure.colorbar(mesh, ax=ax, extend=("neither", "min", "max", "both")[beyond])
    bar.set_label(label, usetex=False)
    _axes.without_offset(bar.ax.yaxis)
    ax.set(xscale="log" if x.is_log else "linear", yscale="log" if y.is_log else "linear")
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    for sign, limit in limits.items():
        _draw_requirement(ax, x, y, values, sign, limit)
        if low < limit < high:
            bar.ax.axhline(limit, **_contour_style())
    if np.isnan(values).any():
        blank: Style = {"facecolor": "white", "edgecolor": "0.4", "hatch": "...", "linewidth": 0}
        ax.fill_between(x.values[[0, -1]], *y.values[[0, -1]], zorder=0, label="NaN", **blank)
    ax.set(xlim=x.values[[0, -1]], ylim=y.values[[0, -1]])
    corner = _quiet_corner(values, list(limits.values()))
    return finish(ax, wrapped(x.name, 48), wrapped(y.name, 48), {"loc": corner, "framealpha": 1})


def _elasticities(
    result: studies.Sensitivity, measure: str | None
) -> tuple[str, list[str], np.ndarray]:
    """The name of the measure, and its parameters and elasticities, the largest first."""
    if is_traced(result) or np.ndim(result._values) != 1:
        raise ValueError("This sensitivity is traced or a batch: draw one, outside jit and vmap.")
    measures = result._measure_names()
    measure = _chosen_measure(measure, measures)
    rows = result._rows(measures.index(measure))
    return measure, [str(row[0]) for row in rows], np.array([row[-1] for row in rows], float)


def _chosen_measure(measure: str | None, known: list[str]) -> str:
    """The measure that the user names, or else the only one."""
    if measure is None and len(known) > 1:
        raise ValueError(f"There are several measures: name one, as in measure={known[0]!r}.")
    name = known[0] if measure is None else measure
    require_known(name, known, "measure", "measure")
    return str(name)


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


def _grid_values(result: studies.Sweep, measure: str | None) -> tuple[str, np.ndarray]:
    """The name and the values of one measure or derivative, named as in `to_pandas`."""
    if not result._crossed:
        raise ValueError("A heat map needs a sweep over a grid, and this one is over points.")
    names, arrays = result._names(), [array for _, array in result._arrays]
    count = len(result._measures) if measure is None else len(names)
    columns = result._columns(names[:count], arrays[:count])
    measure = _chosen_measure(measure, list(columns))
    return measure, columns[measure].reshape(result.shape).astype(float)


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


def _position(values: np.ndarray, wanted: float, place: str) -> int:
    wanted = _limit(wanted, place)
    nearest = int(np.abs(values - wanted).argmin())
    remedy = f"the grid has no such value. Its nearest is {values[nearest]:.12g}."
    require(np.isclose(values[nearest], wanted, rtol=1e-5, atol=0), wanted, place, remedy)
    return nearest


def _limit(value: float, place: str) -> float:
    number = _axes.one_number(value, place, "one number")
    require(np.isfinite(number), number, place, "it must be finite.")
    return number


def _colour_scale(values: np.ndarray, log: bool | None) -> tuple[Normalize, float, float]:
    """The map from values to colours, and its two ends."""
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
    return (colors.LogNorm if log else colors.Normalize)(low, high), low, high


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


def _contour_style() -> Style:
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
    hatch, edge, face = ("//", "0.8", "0.35") if sign == "≥" else ("\\\\", "0.1", "0.8")
    # The lowest level counts as inside, and a value on the limit meets it.
    levels = [np.finfo(float).tiny, 2 * worst]
    region = ax.contourf(x.values, y.values, shortfall, levels, colors="none", hatches=[hatch])
    region.set(edgecolor=edge, linewidth=0)
    label = f"{'below' if sign == '≥' else 'above'} {limit:.12g}" + " everywhere" * (not meets)
    ax.fill([], [], facecolor=face, edgecolor=edge, hatch=hatch, linewidth=0, label=label)
