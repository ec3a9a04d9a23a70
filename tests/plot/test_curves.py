import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import blocks, growth, lifetimes, markov, plot
from tests.plot.reading import labelled, legend, rendered

NAMES = ["_hidden", "from $5 to $6", r"$\frac$", "<b>&amp;", r"a\$b"]


class Poisson:
    """A model of the user's own: the pictures need only the names of the measures."""

    def __init__(self, rate):
        self.rate = rate

    def count_pmf(self, t, k):
        return stats.poisson.pmf(k, self.rate * t)

    def intensity(self, t):
        return self.rate + 0 * t


UNIT = blocks.series("a").repairable(
    {"a": lifetimes.Repairable(lifetimes.Exponential(1.0), lifetimes.Exponential(3.0))}
)


@pytest.mark.parametrize(
    ("name", "model", "formula"),
    [
        ("reliability", lifetimes.Weibull(2.0, 3.0), lambda t: np.exp(-((t / 2) ** 3))),
        ("unreliability", lifetimes.Weibull(2.0, 3.0), lambda t: -np.expm1(-((t / 2) ** 3))),
        ("hazard", lifetimes.Weibull(2.0, 3.0), lambda t: 1.5 * (t / 2) ** 2),
        ("intensity", growth.Duane(2.0, 1.5), lambda t: 3 * t**0.5),
        ("expected_failures", growth.Duane(2.0, 1.5), lambda t: 2 * t**1.5),
        ("availability", UNIT, lambda t: 0.75 + 0.25 * np.exp(-4 * t)),
        ("unavailability", UNIT, lambda t: -0.25 * np.expm1(-4 * t)),
    ],
)
def test_curves_follow_closed_forms(name, model, formula):
    _, ax = plt.subplots()
    assert getattr(plot, name)(model, 5, ax=ax) is ax
    t, values = ax.lines[0].get_data()
    assert (t[0], t[-1]) == (0, 5)
    assert_allclose(values, formula(t), rtol=1e-12)
    assert ax.get_xlabel() == "time" and ax.get_ylabel().startswith(name.replace("_", " "))
    assert ax.get_legend() is None and len(plt.get_fignums()) == 1


def test_an_infinite_value_is_a_gap_and_times_are_sorted():
    t, values = plot.hazard(lifetimes.Weibull(1.0, 0.5), [4, 0, 1]).lines[0].get_data()
    assert_allclose([t, values], [[0, 1, 4], [np.nan, 0.5, 0.25]])


def test_count_cdf_has_a_curve_for_each_model_and_count():
    models = {name: markov.FailureProcess.poisson(rate) for name, rate in (("a", 1), ("b", 2))}
    lines = labelled(plot.count_cdf(models, 3, [2, 0]))
    assert len(lines) == 4
    for name, rate in ("a", 1), ("b", 2):
        for k in 0, 2:
            t, values = lines[f"{name}, k = {k}"].get_data()
            assert_allclose(values, stats.poisson.cdf(k, rate * t), rtol=1e-12)


def test_bars_hold_the_bulk_of_each_distribution():
    ax = plot.count_pmf({"low": growth.HomogeneousPoisson(0.5), "high": Poisson(2)}, 2)
    for bars, mean in zip(ax.containers, (1, 4), strict=True):
        counts = np.round([bar.get_center()[0] for bar in bars])
        assert_allclose(bars.datavalues, stats.poisson.pmf(counts, mean), rtol=1e-12)
        assert sum(bars.datavalues) >= 0.999
    assert counts[-1] == stats.poisson.isf(5e-4, 4)
    assert len({bars[0].get_hatch() for bars in ax.containers}) == 2


def test_wide_distributions_are_lines():
    counts, values = plot.count_pmf(Poisson(500), 1).lines[0].get_data()
    assert [counts[0], counts[-1]] == stats.poisson.ppf([5e-4, 1 - 5e-4], 500).tolist()
    assert_allclose(values, stats.poisson.pmf(counts, 500))
    assert len(plot.count_pmf(Poisson(3000), 1, range(2800, 3200)).lines[0].get_xdata()) == 400


def test_curves_differ_without_colour_even_over_several_calls():
    ax = plot.intensity({i: Poisson(i) for i in range(3)}, 1)
    plot.intensity({i: Poisson(i) for i in range(3, 24)}, 1, ax=ax)
    assert len({(str(line._unscaled_dash_pattern), line.get_marker()) for line in ax.lines}) == 24
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().x0 >= ax.bbox.x1


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_stay_plain_text(parse_math):
    with plt.rc_context({"text.parse_math": parse_math}):
        ax = plot.intensity({name: Poisson(1) for name in NAMES}, 1)
        assert set(NAMES) <= set(rendered(ax))
        ax.legend(loc="lower left")
        assert set(NAMES) <= {text.strip() for text in rendered(ax)}
        assert "_a" in rendered(plot.count_pmf({"_a": Poisson(1)}, 1))


def test_long_names_keep_their_ends():
    ax = plot.intensity({f"start\t{'x' * 500} {end}": Poisson(1) for end in "AB"}, 1)
    first, second = legend(ax)
    assert first.startswith("start x") and first.endswith(" A") and second.endswith(" B")
    assert len(first) < 100
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plot.hazard(Poisson(1), 1), TypeError, "Poisson has no hazard"),
        (lambda: plot.hazard(growth.Duane(1.0, 1.0), 1), TypeError, r"model.after\(data\)"),
        (lambda: plot.hazard(lifetimes.Weibull, 1), TypeError, "is a class"),
        (lambda: plot.reliability(blocks.series("a"), 1), TypeError, "lifetime"),
        (lambda: plot.intensity([Poisson(1)], 1), TypeError, "dict"),
        (lambda: plot.intensity({}, 1), ValueError, "1 to 24"),
        (lambda: plot.intensity(Poisson(1), 0), ValueError, "t is 0"),
        (lambda: plot.intensity(Poisson(1), [1, np.inf]), ValueError, "finite"),
        (lambda: plot.intensity(Poisson(1), [[1, 2]]), ValueError, "shape"),
        (lambda: plot.intensity(Poisson(1), 1, ax=[1, 2]), TypeError, "one matplotlib Axes"),
        (lambda: plot.count_pmf(Poisson(1), [1, 2]), ValueError, "one time"),
        (lambda: plot.count_pmf(Poisson(1), 1, 1.5), ValueError, "whole"),
        (lambda: plot.count_pmf(Poisson(5000), 1), ValueError, "k=range"),
        (lambda: plot.count_cdf(Poisson(1), 1, range(99)), ValueError, "99 curves"),
    ],
)
def test_bad_input_leaves_no_figure(call, error, words):
    with pytest.raises(error, match=words):
        call()
    assert not plt.get_fignums()


def test_without_matplotlib_every_call_names_the_extra():
    program = """
import sys
sys.modules["matplotlib"] = None
from jaxrel import plot
for name in plot.__all__:
    try:
        getattr(plot, name)(None)
    except ImportError as error:
        assert f"plot.{name}" in str(error) and 'extra "plot"' in str(error)
    else:
        raise AssertionError(name)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
