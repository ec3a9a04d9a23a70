import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import markov, plot
from tests.plot.reading import legend

CHAIN = markov.Chain({("up", "down"): 0.001, ("down", "up"): 2.0}, start="up")
MODEL = markov.StructuralModel({}, "A", {"A": 0.001}, recovery=markov.Recovery(mean=0.5))


def test_the_curves_and_the_budget():
    ax = plot.downtime_sf({"a": MODEL, "b": CHAIN}, 720, 3, budget=0.72, down="down")
    for line in ax.lines[:2]:
        x, risks = line.get_data()
        assert (x[0], x[-1]) == (0, 3)
        assert_allclose(risks[1:], stats.skellam.sf(0, 0.001 * (720 - x[1:]), 2 * x[1:]), 1e-9)
    assert ax.lines[2].get_xdata()[0] == 0.72
    assert legend(ax) == ["a, risk 18.7 %", "b, risk 18.7 %", "budget 0.72"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.downtime_sf(CHAIN, 720, 3), "in which states"),
        (lambda: plot.downtime_sf(MODEL, [1, 2], 3), "one period"),
        (lambda: plot.downtime_sf(MODEL, 720, 0), "x is 0"),
        (lambda: plot.downtime_sf(MODEL, 720, 3, budget=np.inf), "budget is inf"),
    ],
)
def test_bad_input_leaves_no_figure(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not plt.get_fignums()
