import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from jaxrel.studies import logarithmic_cost, mettas_cost, power_cost

CURRENT = {"a": 0.8, "b": {"c": np.array([0.5, 0.6])}}


def test_formulas():
    halved = {"a": 0.4, "b": {"c": np.array([0.25, 0.6])}, "free": 1.0}
    weight = {"a": 2, "b": {"c": [3, 5]}}
    assert logarithmic_cost(CURRENT, weight=weight)(halved) == approx(5 * np.log(2))
    assert power_cost(CURRENT, exponent=3, weight=2)(halved) == approx(28)
    raised = {"a": 0.9, "b": {"c": np.array([0.5, 0.9])}}
    cost = mettas_cost(CURRENT, maximum=1, feasibility=0.25)
    assert cost(raised) == approx(np.exp(0.75) + 1 + np.exp(2.25))


def test_mettas_is_infinite_from_its_maximum_on():
    cost = mettas_cost(0.8, maximum=0.9)
    assert cost(0.9) == cost(0.95) == np.inf


def test_settings_can_be_differentiated():
    slope = jax.grad(lambda w: logarithmic_cost({"a": 1.0}, weight=w)({"a": 0.5}))(3.0)
    assert slope == approx(np.log(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: logarithmic_cost({"a": 0}), "current rate of 'a'"),
        (lambda: logarithmic_cost(CURRENT, weight={"a": 1}), "weight lacks 'b.c'"),
        (lambda: logarithmic_cost({"a": 1}, weight=-1), "weight of 'a'"),
        (lambda: logarithmic_cost({"a": 1})({"A": 1}), "Did you mean 'A'"),
        (lambda: power_cost({"a": 1}, exponent=0), "exponent of 'a'"),
        (lambda: mettas_cost(CURRENT, maximum=0.7), "maximum of 'a'"),
        (lambda: mettas_cost(CURRENT, maximum=1, feasibility=1), "feasibility of 'a'"),
    ],
)
def test_bad_input_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_series_of_weights_is_read_by_name():
    today, weight = {"a": 1.0, "b": 2.0}, pd.Series({"b": 10.0, "a": 1.0})
    expected = np.log(2) + 10 * np.log(4)
    cost = logarithmic_cost(today, weight=weight)
    assert np.isclose(cost({"a": 0.5, "b": 0.5}), expected)
    cost = logarithmic_cost(pd.Series(today), weight=weight)
    assert np.isclose(cost(np.array([0.5, 0.5])), expected)
