"""On its own paper a fitted law is straight, and the points stand where the data put them."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxrel import fit, plot
from jaxrel.lifetimes import Exponential, LifetimeData, LogNormal, Regression, Weibull
from tests.marks import exhaustive

DATA = LifetimeData([10, 30, 45, 80], censored=[20])


@pytest.mark.parametrize("family", [Weibull, *exhaustive(LogNormal, Exponential)])
def test_the_fit_is_straight(family):
    ax = plot.probability(fit(family, DATA), level=None, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), [0.1, 1 / 3, 0.6, 13 / 15])
    x, y = ax.transData.transform(ax.lines[1].get_xydata()).T
    assert_allclose(np.diff(y) / np.diff(x), (y[-1] - y[0]) / (x[-1] - x[0]), rtol=1e-6)


@pytest.mark.exhaustive
def test_each_stress_has_its_points_line_and_band():
    data = LifetimeData.from_flags([40, 80, 10, 20], 1, covariates={"v": [1, 1, 2, 2]})
    found = fit(Regression.of(Exponential, {"v": "power"}), data)
    ax = plot.probability(found, ax=Figure().subplots())
    assert [list(line.get_xdata()) for line in ax.lines[::2]] == [[40, 80], [10, 20]]
    # Two failures leave the logarithm of a rate a standard error of 1 / √2.
    t, share = ax.collections[1].get_paths()[0].vertices.T
    assert_allclose(abs(np.log(-np.log1p(-share) * 15 / t)), 1.959964 / np.sqrt(2), rtol=1e-4)


def test_data_without_failures_are_refused():
    with pytest.raises(ValueError, match="No failure"):
        plot.probability(LifetimeData(censored=[5]))
