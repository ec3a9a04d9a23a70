"""Failure data, the models fitted to them, and the checks of those models."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np
from jax import Array

from jaxrel import growth
from jaxrel._checks import require, require_known, require_positive
from jaxrel.fitting import Fit, Positive, Status
from jaxrel.growth import (
    Assessment,
    Comparison,
    FailureData,
    Fleet,
    MeanCumulativeFunction,
    laplace_test,
)
from jaxrel.plot import _axes
from jaxrel.plot._axes import Named, Style, axes, curve, finish, named, picture, require_type
from jaxrel.plot._curves import measured, time_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_POINTS = 40
_MOST_TESTS = 500
_PER_SYSTEM = "age", "failures so far, per system"
_SHADE: Style = {"color": "0.5", "alpha": 0.2, "linewidth": 0}


class _Counting(Protocol):
    def expected_failures(self, t: np.ndarray, /) -> Array: ...


@picture
def growth_fit(
    fits: Named[Fit] | Comparison,
    *,
    end: float | None = None,
    level: float | None = 0.95,
    method: Literal["wald", "profile"] = "wald",
    ax: Axes | None = None,
) -> Axes:
    """Draw the failures seen by each time, and each fitted mean value function E[N(t)].

    A single fit gets a pointwise confidence band for its mean value. It is not a prediction
    interval, so the failures themselves may leave it. For a fleet, the failures are drawn as their
    mean cumulative function.

    Args:
        fits: One fit of a growth model; a dict of fits to the same data; or a `growth.compare`.
        end: The last time, to look beyond the test. By default, the end of the test.
        level: The confidence of the band, or None for no band.
        method: As in `Fit.interval`. "wald" is taken on the log scale; "profile" is slower,
            and very slow for `GeometricMoranda`. A fit on a boundary always uses "profile".

    Returns:
        The Axes, whose first line is the data, followed by one for each fit.

    Examples:
        Four failures in 10 hours promise 8 by hour 20, if the rate is constant.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import fit, growth, plot
        >>> data = growth.FailureData.from_gaps([1.0, 2.0, 3.0, 4.0])
        >>> ax = plot.growth_fit(fit(growth.HomogeneousPoisson, data), end=20, level=None)
        >>> print(ax.lines[1].get_label(), ax.lines[1].get_xydata()[-1].round(3))
        HomogeneousPoisson [20.  8.]
    """
    require_known(method, ("wald", "profile"), "method", "growth_fit")
    entries = named(fits.fits if isinstance(fits, Comparison) else fits, "fit")
    data = _common_data([fit for _, fit in entries])
    tested = float(data.end)
    last = _axes.one_number(tested if end is None else end, "end", "one time")
    require_positive(np.array(last), "end")
    times = time_grid(last)
    means = [measured(fit.model, "expected_failures", times) for _, fit in entries]
    band, remark = None, ""
    if level is not None and len(entries) == 1:
        band, remark = _band(entries[0][1], last, _probability(level, "level"), method)
    ages, seen = _observed(data)

    ax = axes(ax)
    color = _axes.text_color()
    if data.grouped:
        ax.plot(ages, seen, "o", color=color, markersize=3, label="observed")
    else:
        steps = np.r_[0, ages, tested], np.r_[0, seen, seen.max(initial=0)]
        ax.plot(*steps, color=color, linewidth=0.9, drawstyle="steps-post", label="observed")
    for (name, fit), mean in zip(entries, means, strict=True):
        doubt = "" if fit.status <= Status.BOUNDARY else str(fit.status)
        curve(ax, times, mean, name or type(fit.model).__name__, doubt, remark, linewidth=2)
    if band is not None:
        ax.fill_between(*band, label=f"{100 * (level or 0):g} % band for the mean", **_SHADE)
    if last > tested:
        ax.axvline(
            tested, color="0.4", linewidth=0.8, linestyle=(0, (1, 3)), label="end of the test"
        )
    ax.margins(x=0.015)
    if last < tested:
        ax.set_xlim(right=last)
    return finish(ax, *(_PER_SYSTEM if isinstance(data, Fleet) else ("time", "failures so far")))


@picture
def mean_cumulative_function(
    fleets: Named[Fleet | FailureData | MeanCumulativeFunction],
    *,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean number of failures per system by each age, with its pointwise band.

    A curve that bends down shows growth, and one that bends up, wear.

    Args:
        fleets: A fleet or its `growth.mean_cumulative_function`, or a dict of them by name.
        level: The confidence of the band, or None for no band.

    Returns:
        The Axes, with a step line for each fleet.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import growth, plot
        >>> fleet = growth.Fleet.from_times([1, 2, 5], "ABA", end={"A": 6, "B": 3})
        >>> print(plot.mean_cumulative_function(fleet).lines[0].get_ydata())
        [0.  0.5 1.  2.  2. ]
    """
    entries: list[tuple[str, Fleet | FailureData | MeanCumulativeFunction]] = named(fleets, "fleet")
    estimates = [
        (name, x if isinstance(x, MeanCumulativeFunction) else growth.mean_cumulative_function(x))
        for name, x in entries
    ]
    level = None if level is None else _probability(level, "level")
    ax = axes(ax)
    for name, one in estimates:
        ages = np.r_[0, one.times, one.end]
        curve(ax, ages, one.expected_failures(ages), name, drawstyle="steps-post")
        if level is not None:
            shade = _SHADE.copy()
            shade["color"] = ax.lines[-1].get_color()
            label = f"{100 * level:g} % band" if len(estimates) == 1 else None
            lower, upper = one.interval(ages, level=level)
            ax.fill_between(ages, lower, upper, step="post", label=label, **shade)
    return finish(ax, *_PER_SYSTEM)


@picture
def u_plot(
    assessments: Named[Assessment], *, risk: float | None = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw the u-plot, which shows bias in predictions. Above the diagonal is optimistic.

    It is the empirical distribution function of the uᵢ, each the predicted probability that a time
    between failures would be no longer than it was. They are uniform if the model is right.

    Args:
        assessments: What `growth.assess` returns, or a dict of them by name.
        risk: A right model leaves the shaded Kolmogorov-Smirnov band with this probability.
            There is no band if it is None, or if the assessments differ in length.

    Returns:
        The Axes, with a step line for each assessment. The legend gives its KS distance.

    Examples:
        At a constant rate of 0.4, uᵢ = 1 − exp(−0.4 · gapᵢ).

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import growth, plot
        >>> data = growth.FailureData.from_gaps([1.0, 2.0, 3.0, 4.0])
        >>> model = growth.HomogeneousPoisson
        >>> assessment = growth.assess(model, data, first=1, retrospective=True)
        >>> print(plot.u_plot(assessment).lines[0].get_xdata().round(2))
        [0.   0.33 0.55 0.7  0.8  1.  ]

    References:
        A. A. Abdel-Ghaly, P. Y. Chan and B. Littlewood (1986). Evaluation of competing software
        reliability predictions. IEEE Transactions on Software Engineering SE-12(9), 950–967.
    """
    return _uniform_plot("u", assessments, risk, ax)


@picture
def y_plot(
    assessments: Named[Assessment], *, risk: float | None = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw the y-plot, which shows a trend that a model has missed.

    It is the empirical distribution function of yᵢ = Σ_{j ≤ i} xⱼ / Σ_j xⱼ, where xⱼ = −log(1 − uⱼ)
    and the last y, which is 1, is left out. The uⱼ and the arguments are those of `u_plot`.

    Returns:
        The Axes, with a step line for each assessment. The legend gives its KS distance.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import growth, plot
        >>> data = growth.FailureData.from_gaps([1.0, 2.0, 3.0, 4.0])
        >>> model = growth.HomogeneousPoisson
        >>> assessment = growth.assess(model, data, first=1, retrospective=True)
        >>> print(plot.y_plot(assessment).lines[0].get_xdata().round(2))
        [0.  0.1 0.3 0.6 1. ]

    References:
        A. A. Abdel-Ghaly, P. Y. Chan and B. Littlewood (1986). Evaluation of competing software
        reliability predictions. IEEE Transactions on Software Engineering SE-12(9), 950–967.
    """
    return _uniform_plot("y", assessments, risk, ax)


@picture
def trend(data: Named[FailureData], *, risk: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw the Laplace statistic of the data so far, at each failure or interval, and at the end.

    Below the shaded band, the one-sided `growth.laplace_test` finds growth; above it, decay. Long
    data are tested at 500 evenly spaced rows.

    Args:
        data: One `FailureData`, or a dict of them by name.
        risk: The significance level of each one-sided test, below 0.5.

    Returns:
        The Axes, with a line for each data set.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import growth, plot
        >>> data = growth.FailureData.from_gaps([1.0, 2.0, 3.0, 4.0])
        >>> times, statistics = plot.trend(data).lines[0].get_data()
        >>> print(times, statistics.round(3))
        [ 3.  6. 10.] [-0.577 -0.816 -1.   ]
    """
    from scipy import special

    entries, risk = named(data, "FailureData"), _probability(risk, "risk")
    require(risk < 0.5, risk, "risk", "it must be below 0.5, such as 0.05.")
    for _, one in entries:
        require_type(one, FailureData, "trend", "FailureData")
    curves = [(name, _running_laplace(one)) for name, one in entries]
    ax = axes(ax)
    for name, (times, statistics) in curves:
        curve(ax, times, statistics, name, marker="o" * (len(times) <= 60), markersize=3)
    limit = special.ndtri(risk)
    ax.axhspan(limit, -limit, label=f"no trend, at {100 * risk:g} % on each side", **_SHADE)
    ax.axhline(0, color="0.4", linewidth=0.6)
    return finish(ax, "time", "Laplace statistic (below 0: growth)")


def _probability(value: float, name: str) -> float:
    number = _axes.one_number(value, name, "one probability")
    require(0 < number < 1, number, name, "it must lie strictly between 0 and 1.")
    return number


def _observed(data: FailureData | Fleet) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the failures per system by each."""
    if isinstance(data, FailureData):
        return data.times, np.cumsum(data.counts)
    mean = growth.mean_cumulative_function(data, variance="poisson")
    return mean.times, mean.values


def _common_data(fits: list[Fit]) -> FailureData | Fleet:
    for fit in fits:
        require_type(fit, Fit, "growth_fit", "the result of jaxrel.fit")
        if not isinstance(fit.data, Fleet):
            require_type(fit.data, FailureData, "growth_fit", "a fit to FailureData or a Fleet")
    first, *others = (np.r_[*_observed(fit.data), fit.data.end] for fit in fits)
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError("These fits are to different data: draw each on its own Axes.")
    return fits[0].data


def _band(
    fit: Fit, last: float, level: float, method: Literal["wald", "profile"]
) -> tuple[np.ndarray | None, str]:
    """Times with lower and upper limits; or None, and words for the legend."""
    # The antitonic estimator has no fixed set of parameters, and so no intervals.
    if fit._estimate.point is None or fit.status > Status.BOUNDARY:
        return None, "no band"
    # Only the profile holds on a boundary. The times are dense where the mean value bends.
    method = "profile" if fit.status == Status.BOUNDARY else method
    times = last * np.linspace(0, 1, _BAND_POINTS + 1) ** 2

    def mean_value(model: _Counting) -> Array:
        return model.expected_failures(times[1:])

    lower, upper = fit.interval(mean_value, level=level, method=method, domain=Positive)
    remark = "" if np.isfinite([lower, upper]).all() else "no band where it is unbounded"
    return np.array([times, np.r_[0, lower], np.r_[0, upper]]), remark


def _uniform_plot(
    letter: str, assessments: Named[Assessment], risk: float | None, ax: Axes | None
) -> Axes:
    from scipy import stats

    plots = []
    for name, one in named(assessments, "assessment"):
        require_type(one, Assessment, f"{letter}_plot", "the result of growth.assess")
        plots.append((name, getattr(one, f"{letter}_plot")))
    risk = None if risk is None else _probability(risk, "risk")
    ax = axes(ax)
    for name, one in plots:
        x, y = np.r_[0, one.x, 1], np.r_[0, one.y, 1]
        curve(ax, x, y, name, f"KS = {one.ks:.3f}", drawstyle="steps-post")
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=0.6)
    sizes = {len(one.x) for _, one in plots}
    if risk is not None and len(sizes) == 1:
        distance, ends = stats.kstwo.isf(risk, sizes.pop()), np.array([0.0, 1.0])
        label = f"accepted at {100 * risk:g} %"
        ax.fill_between(ends, ends - distance, ends + distance, label=label, **_SHADE)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return finish(ax, letter, f"share of the values up to {letter}")


def _running_laplace(data: FailureData) -> tuple[np.ndarray, np.ndarray]:
    times, lengths, counts = data.times, data.lengths, data.counts
    final = {float(data.end): laplace_test(data).statistic}
    found = {}
    for rows in np.unique(np.linspace(0, len(times), _MOST_TESTS).round().astype(int))[2:]:
        # The first rows may be too few for a test, or all at time 0.
        with contextlib.suppress(ValueError):
            if data.grouped:
                head = FailureData.from_counts(lengths[:rows], counts[:rows])
            else:
                head = FailureData.from_times(times[:rows])
            found[float(head.end)] = laplace_test(head).statistic
    found |= final
    return np.array(list(found)), np.array(list(found.values()))
