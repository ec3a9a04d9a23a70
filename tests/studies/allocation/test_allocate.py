import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from jaxrel import allocate
from jaxrel.studies import at_least, at_most, frontier, logarithmic_cost, power_cost
from tests.studies.allocation import classics

CURRENT, WEIGHT = {"pump": 0.03, "valve": 0.01}, {"pump": 3.0, "valve": 1.0}
EFFORT = logarithmic_cost(CURRENT, weight=WEIGHT)
BOUNDS = {name: (1e-6, rate) for name, rate in CURRENT.items()}


def mttf(rates):
    return 1 / (rates["pump"] + rates["valve"])


def cheapest(target):
    """In closed form: rates in proportion to the weights, at a cost of 4 ln(target / 25)."""
    return allocate(EFFORT, CURRENT, subject_to=at_least(mttf, target), bounds=BOUNDS, starts=2)


def test_least_cost_with_its_shadow_price():
    result = cheapest(250)
    assert result.converged and result.feasible and result.binding
    assert result.parameters == approx({"pump": 0.003, "valve": 0.001}, rel=1e-6)
    assert result.objective == approx(4 * np.log(10), rel=1e-12)
    assert result.achieved == approx(250, rel=1e-12)
    assert result.shadow_prices == approx(4 / 250, rel=1e-6)
    assert result.best_attainable is None
    assert repr(result).splitlines()[-1].split() == [
        "requirement",
        "≥",
        "250",
        "250",
        "yes",
        "0.016",
    ]


def test_most_for_a_budget_is_the_same_point():
    budget = at_most(EFFORT, 4 * np.log(10))
    result = allocate(mttf, CURRENT, subject_to=budget, bounds=BOUNDS, maximize=True)
    assert result.converged
    assert result.objective == approx(250, rel=1e-11)
    assert result.shadow_prices == approx(250 / 4, rel=1e-6)


def test_names_may_mix_components_and_transfers():
    today = {"C4": 0.03, ("C1", "C2"): 0.01}
    total = at_most(lambda p: p["C4"] + p["C1", "C2"], 0.004)
    bounds = {name: (0, rate) for name, rate in today.items()}
    result = allocate(logarithmic_cost(today), today, subject_to=total, bounds=bounds, starts=1)
    assert result.parameters == approx(dict.fromkeys(today, 0.002), rel=1e-6)


def test_a_target_already_met_costs_nothing():
    result = cheapest(20)
    assert result.converged and not result.binding
    assert (result.parameters, result.objective, result.shadow_prices) == (CURRENT, 0, 0)


def test_several_requirements_say_which_bind():
    requirements = {
        "<mttf>": at_least(mttf, 250),
        "each": at_most(lambda p: jnp.array([p["pump"], p["valve"]]), [0.02, 0.0005]),
    }
    result = allocate(EFFORT, CURRENT, subject_to=requirements, bounds=BOUNDS)
    assert result.parameters == approx({"pump": 0.0035, "valve": 0.0005}, rel=1e-10)
    assert result.binding["<mttf>"] and result.binding["each"].tolist() == [False, True]
    assert_allclose(result.shadow_prices["each"], [0, 3 / 0.0035 - 1 / 0.0005], rtol=1e-9)
    assert "&lt;mttf&gt;" in result._repr_html_()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("lower", [0, 1e-16])
def test_rates_of_any_size_in_one_problem_match_the_closed_form(seed, lower):
    rng = np.random.default_rng(seed)
    current = np.array([1e-11, 1e-2, *10 ** rng.uniform(-11, -2, 4)])
    shares, weight = rng.uniform(0.5, 2, (2, 6))
    unit, power = 10 ** rng.uniform(-9, 9), rng.uniform(0.3, 2)
    result = allocate(
        power_cost(current, exponent=power, weight=unit * weight),
        current,
        subject_to=at_most(lambda rates: 1e-9 * shares @ (rates / current), 1e-11),
        bounds=(lower, current),
        starts=1,
    )
    ratios = (weight / shares) ** (1 / (1 + power))
    ratios *= 0.01 / (shares @ ratios)
    assert result.converged
    assert_allclose(result.parameters, ratios * current, rtol=1e-5)
    assert result.objective == approx(unit * weight @ (ratios**-power - 1), rel=1e-10)
    assert result.achieved == approx(1e-11, rel=1e-10, abs=0)


def test_nine_nines_are_met_in_their_last_digits():
    result = allocate(
        lambda r: jnp.sum(np.array([1.0, 4.0]) / (1 - r)),
        np.array([0.9, 0.9]),
        subject_to=at_least(jnp.prod, 1 - 3e-9),
        bounds=(0, 1),
    )
    assert result.converged
    assert result.objective == approx(3e9, rel=1e-6)


def test_bounds_of_0_and_1_are_reached_exactly_and_equal_bounds_fix():
    result = allocate(
        lambda p: p["idle"] + 0.1 * p["r"] + (p["shift"] + 3) ** 2 + p["fixed"],
        {"idle": 5.0, "r": 0.5, "shift": 1.0, "fixed": 2.0},
        subject_to=at_least(lambda p: p["r"] - p["shift"], 5),
        bounds={"r": (0, 1), "shift": (None, None), "fixed": (2, 2)},
    )
    assert result.converged
    assert result.parameters == {"idle": 0, "r": 1, "shift": approx(-4, rel=1e-10), "fixed": 2}


@pytest.mark.parametrize("floor", [0, 7])
def test_an_interior_optimum_with_no_requirement(floor):
    result = allocate(lambda x: floor + jnp.sum(jnp.log(x / np.array([3e-7, 5])) ** 2), np.ones(2))
    assert result.converged
    assert_allclose(result.parameters, [3e-7, 5], rtol=1e-6)


def test_invalid_regions_are_avoided():
    def cost(x):
        return jnp.where(x < 0.009, jnp.nan, -jnp.log(x))

    result = allocate(cost, 1.0, subject_to=at_most(lambda x: jnp.sqrt(x - 0.009), 0.1))
    assert result.converged
    assert result.parameters == approx(0.019, rel=1e-9)


def test_an_unbounded_problem_does_not_converge():
    result = allocate(EFFORT, CURRENT, subject_to=at_most(lambda p: p["pump"], 0.01), starts=2)
    assert result.feasible and not result.converged
    assert "finite bounds" in result.message


def test_an_unreachable_target_is_infeasible_with_the_best_attainable():
    result = cheapest(5e5 * (1 + 1e-8))
    assert not result.feasible and not result.converged
    assert result.best_attainable == approx(5e5, rel=1e-12)
    assert np.isnan([*result.parameters.values(), result.objective, result.shadow_prices]).all()
    assert repr(result).startswith("Infeasible")
    assert cheapest(5e5).parameters == approx({"pump": 1e-6, "valve": 1e-6}, rel=1e-9)


def test_conflicting_requirements_each_get_their_limit():
    both = [at_least(mttf, 250), at_most(EFFORT, 4 * np.log(2))]
    result = allocate(EFFORT, CURRENT, subject_to=both, bounds=BOUNDS, starts=2)
    assert result.best_attainable == approx([50, 4 * np.log(10)], rel=1e-9)


def test_several_starts_escape_the_false_optimum_of_life_support():
    problem = classics.life_support()
    trapped = allocate(**problem | {"start": np.array([0.5, 0.5, 0.9, 0.5])}, starts=1)
    assert trapped.objective == approx(647.7821, rel=1e-6)
    r2 = (1 - np.sqrt(2 * (0.1 - 0.5**5))) / 0.75
    best = allocate(**problem | {"start": np.array([0.5, 0.5, 0.9, 0.5])})
    assert best.objective == approx(700 * 0.5**0.6 + 200 * r2**0.6, rel=1e-12)


@pytest.mark.parametrize("number", range(8))
def test_reference_problems(shared, number):
    problem = json.loads((shared / "reference/allocation.json").read_text())["problems"][number]
    keywords, optimum = classics.stated(problem), problem["optimum"]
    result = allocate(**keywords)
    assert result.converged
    assert result.objective == approx(optimum["optimum"], rel=1e-9)
    for requirement in jax.tree.leaves(keywords["subject_to"]):
        margin = requirement.measure(result.parameters) / requirement.target - 1
        assert (margin if requirement.is_minimum else -margin) >= -1e-12
    if "n" in optimum:
        assert 1 - result.objective == approx(1 - optimum["optimum"], rel=1e-6)
        assert sorted(result.parameters["n"]) == sorted(optimum["n"])


def test_derivatives_by_the_target_match_the_closed_form_and_the_shadow_price():
    def outputs(target):
        result = cheapest(target)
        return result.objective, result.parameters["pump"], result.shadow_prices, result.achieved

    expected = [4 / 250, -0.75 / 250**2, -4 / 250**2, 1]
    assert_allclose(jax.jacfwd(outputs)(250.0), expected, rtol=1e-6)
    slope, result = jax.grad(lambda t: (lambda r: (r.objective, r))(cheapest(t)), has_aux=True)(
        250.0
    )
    assert result.converged
    assert slope == approx(float(result.shadow_prices), rel=1e-6)
    assert jax.grad(lambda t: cheapest(t).objective)(20.0) == 0
    assert np.isnan(jax.grad(lambda t: cheapest(t).objective)(1e9))


def test_derivatives_with_a_bound_and_two_targets_match_differences():
    problem = classics.mettas([0.1, 0.9, 0.5, 0.0], [0.7, 0.8, 0.9, 0.99], [0.999] * 4)

    def best(targets):
        requirements = [at_least(jnp.prod, targets[0]), at_most(lambda r: r[1], targets[1])]
        return allocate(**problem | {"subject_to": requirements}, starts=1).parameters

    targets, step = np.array([0.8, 0.95]), 1e-3
    assert best(targets)[3] == 0.99
    differences = [(best(targets + d) - best(targets - d)) / (2 * step) for d in step * np.eye(2)]
    assert_allclose(jax.jacrev(best)(targets).T, differences, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("transform", [jax.jit, jax.hessian])
def test_transforms_that_cannot_work_are_explained(transform):
    with pytest.raises(TypeError, match="first derivatives by its targets alone"):
        transform(lambda t: cheapest(t).objective)(250.0)


def test_frontier():
    targets = np.array([20, 50, 1e9, 250])
    curve = frontier(EFFORT, CURRENT, at_least(mttf, targets), bounds=BOUNDS, starts=2)
    assert_allclose(curve.objective, 4 * np.log([1, 2, np.nan, 10]), rtol=1e-11)
    assert_allclose(curve.shadow_prices, [0, 4 / 50, np.nan, 4 / 250], rtol=1e-6)
    assert_allclose(curve.parameters["valve"], [0.01, 0.005, np.nan, 0.001], rtol=1e-6)
    assert curve.converged.tolist() == [True, True, False, True]
    assert "infeasible" in repr(curve)
    pytest.importorskip("pandas")
    assert curve.to_pandas().loc[50, "pump"] == approx(0.015)


def test_frontier_keeps_the_other_requirements():
    cap = at_most(lambda p: p["valve"], 0.0005)
    curve = frontier(EFFORT, CURRENT, at_least(mttf, [250]), subject_to=cap, bounds=BOUNDS)
    assert curve.parameters["pump"] == approx([0.0035])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"bounds": {"pmup": (0, 1)}}, ValueError, "Did you mean 'pump'"),
        ({"bounds": {"pump": (1, 0)}}, ValueError, "lower bound of 'pump'"),
        ({"bounds": {"pump": (0, 0.01)}}, ValueError, "start of 'pump'"),
        ({"bounds": {"pump": 0.01}}, TypeError, "a pair"),
        ({"bounds": {"pump": (0, [1, 2])}}, ValueError, "has shape"),
        ({"integers": "pump"}, ValueError, "needs both bounds"),
        ({"subject_to": mttf}, TypeError, "at_least"),
        ({"subject_to": at_least(mttf, [1, 2])}, ValueError, "use frontier"),
        ({"objective": lambda p: p}, ValueError, "one number"),
        ({"objective": lambda p: jnp.log(-p["pump"])}, ValueError, "At the start, 'objective'"),
        ({"starts": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_input_is_explained(change, error, message):
    with pytest.raises(error, match=message):
        allocate(**{"objective": EFFORT, "start": CURRENT} | change)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="needs float64"):
        allocate(EFFORT, CURRENT)
