"""Plateaus, names within names, and whole numbers."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from pytest import approx

from jaxrel import allocate, sensitivity, sweep
from jaxrel.studies import at_least, at_most, solve_for
from tests.studies.allocation.test_allocate import BOUNDS, CURRENT, EFFORT, cheapest


def reliability(rates):
    """It underflows at today's rates, and so does its gradient."""
    return jnp.exp(-1e7 * (rates["pump"] + rates["valve"]))


def test_a_requirement_that_is_flat_at_the_start_can_be_met():
    result = allocate(EFFORT, CURRENT, subject_to=at_least(reliability, 0.9), starts=1)
    assert result.converged
    assert result.parameters["pump"] == approx(-0.75e-7 * np.log(0.9), rel=1e-6, abs=0)


def test_an_objective_that_is_flat_at_the_start_is_not_at_its_optimum():
    result = allocate(reliability, CURRENT, subject_to=at_most(EFFORT, 55), maximize=True, starts=1)
    assert result.objective == approx(np.exp(-0.04e7 * np.exp(-55 / 4)), rel=1e-9)


def test_certainty_is_out_of_reach():
    certain = at_least(lambda rates: jnp.exp(-1e-6 * rates["pump"]), 1)
    assert not allocate(EFFORT, CURRENT, subject_to=certain, bounds=BOUNDS, starts=1).feasible


def test_a_name_does_not_select_a_longer_one():
    start, bounds = {"1": 0.5, "1.1": 0.5}, {"1.1": (0, 5), "1": (0, 1)}
    result = allocate(lambda p: p["1"] + p["1.1"], start, bounds=bounds, maximize=True, starts=1)
    assert result.parameters == {"1": 1, "1.1": 5}


def test_whole_numbers_in_a_sweep_do_not_overflow():
    def f(p):
        return 10 ** -p["nines"] * p["t"] ** 4 * jnp.array([1.0, 2.0])[p["row"]]

    result = sweep(f, {"nines": [1, 3], "t": [100_000], "row": [1]})
    assert_allclose(result.values.ravel(), [2e19, 2e17], rtol=1e-14)


def test_an_infinite_measure_has_no_elasticity():
    assert np.isnan(sensitivity(lambda x: x + jnp.inf, 1.0).elasticities)


def test_none_is_no_bound_for_one_parameter():
    assert solve_for(lambda p: p["x"], {"x": 1.0}, "x", -3, bounds=(None, 2)) == approx(-3)


def test_an_allocation_as_a_data_frame():
    table = cheapest(250).to_pandas()
    assert table.loc[("parameter", "pump"), "value"] == approx(0.003)
    assert table.loc[("requirement", "requirement"), "shadow_price"] == approx(4 / 250)


def test_a_sweep_shows_its_first_points():
    shown = sweep(lambda p: p["<a>"] * p["b"], {"<a>": [2, 3], "b": [5, 6, 7]})._repr_html_()
    assert "<th>&lt;a&gt;</th>" in shown
    assert "<tr><td>3</td><td>5</td><td>15</td></tr>" in shown


def test_a_fixed_number_is_not_taken_for_an_axis():
    assert sweep(lambda p: 2.0 * p["x"], {"x": [1.0, 3.0]}).value.tolist() == [2, 6]
    found = sweep(lambda p: p["a"] * p["x"], points={"a": [4.0, 5.0], "x": [1.0, 3.0]})
    assert found.value.tolist() == [4, 15]
