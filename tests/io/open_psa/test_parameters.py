"""Open-PSA models as functions of their parameters, and their common-cause groups."""

import math
import pickle
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel import blocks
from tests.blocks.oracles import close
from tests.io.open_psa.text import (
    TIME,
    A,
    answer,
    event,
    group,
    model,
    parameter,
    read,
    read_model,
    ref,
    use,
    with_event,
    xml,
)

PLANT = model(
    xml("or", xml("and", ref("P"), ref("Q")), ref("valve"), A),
    group("PQ", "beta-factor", xml("exponential", use("rate"), TIME), {2: 0.1}, "pumps")
    + event("valve", xml("periodic-test", use("standby"), 720, 0, TIME))
    + parameter("rate", xml("gamma-deviate", 2, 5e-5))
    + parameter("standby", xml("div", use("rate"), 10)),
)
POINT = {"mission_time": 1000, "valve.interval": 720, "valve.first_test": 0, "a": 0.1}
POINT |= {"rate": 1e-4, "pumps.beta": 0.1}


def by_hand(changes):
    p = POINT | changes
    pump, beta = 1 - np.exp(-p["rate"] * p["mission_time"]), p["pumps.beta"]
    age = p["mission_time"] - p["valve.interval"] - p["valve.first_test"]
    valve_works = np.exp(-p.get("standby", p["rate"] / 10) * age)
    return 1 - (1 - beta * pump) * (1 - ((1 - beta) * pump) ** 2) * valve_works * (1 - p["a"])


def slope(name):
    return by_hand({name: POINT.get(name, 1e-5) + 1e-30j}).imag / 1e-30


@pytest.fixture(scope="module")
def plant():
    return read_model(PLANT, mission_time=1000)


def test_plain_calls_compile_nothing(plant, compilations):
    assert plant.parameters == POINT and list(plant.distributions) == ["rate"]
    assert plant.derived == pytest.approx({"standby": 1e-5, "pumps.probability": -math.expm1(-0.1)})
    assert plant.probabilities() == read(PLANT, mission_time=1000)[1]
    close(plant.unreliability(), by_hand({}))
    changes = {"rate": np.array([[1e-5], [1e-3]]), "mission_time": np.array([800, 900, 1400])}
    close(plant.unreliability(changes), by_hand(changes))
    close(plant.importance({"standby": 3e-4}).unreliability, by_hand({"standby": 3e-4}))
    close(pickle.loads(pickle.dumps(plant)).unreliability({"a": 0}), by_hand({"a": 0}))
    assert "gamma" in repr(plant) and not compilations


def test_slopes_by_name(plant):
    result = jaxrel.sensitivity(plant.unreliability, plant.parameters)
    for found in result.derivatives, plant.derivatives():
        close([found[name] for name in POINT], [slope(name) for name in POINT], 1e-12)
    close(plant.derivatives({"standby": 1e-5})["standby"], slope("standby"))


def test_a_sweep_over_draws(plant):
    draws = {name: x.rvs(50, random_state=0) for name, x in plant.distributions.items()}
    close(jaxrel.sweep(plant.unreliability, points=draws).value, by_hand(draws))


@pytest.mark.exhaustive
def test_the_model_is_a_pytree_with_second_derivatives(plant):
    found = jax.jit(jax.grad(blocks.ParametricTree.unreliability))(plant).parameters
    close([found[name] for name in POINT], [slope(name) for name in POINT], 1e-12)
    curvature = jax.hessian(lambda beta: plant.unreliability({"pumps.beta": beta}))(0.1)
    slopes = [by_hand({"pumps.beta": beta + 1e-30j}).imag / 1e-30 for beta in (0.09, 0.11)]
    close(curvature, (slopes[1] - slopes[0]) / 0.02, 1e-9)


def test_bad_parameters(plant):
    for changes, message in [
        ({"rates": 1.0}, "Did you mean 'rate'"),
        ({"P": 0.1}, "unknown parameter 'P'"),
        (
            {"rate": [1e-4, -1]},
            "line 4: <periodic-test> has the arguments -0.1, |<exponential> has",
        ),
        ({"pumps.beta": 1.5}, "factors between 0 and 1"),
        ({"a": 2}, "probability of 'a' is 2"),
        ({"a": math.nan}, "a value is NaN"),
        ({"a": [0, 1], "rate": [0, 1, 2]}, "do not broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            plant.unreliability(changes)
    found = jax.jit(jax.vmap(plant.unreliability))({"pumps.beta": np.array([0.1, 1.5])})
    close(found, [by_hand({}), np.nan])


def test_the_traced_program_does_not_grow_with_the_events():
    def size(count):
        events = [event(f"e{i}", xml("GLM", 0, use("r"), i + 1, TIME)) for i in range(count)]
        formula = xml("or", *(ref(f"e{i}") for i in range(count)))
        tree = read_model(model(formula, "".join(events) + parameter("r", 0.1)), mission_time=1)
        return str(jax.make_jaxpr(tree.unreliability)({"r": 0.1})).count(" = ")

    assert size(600) <= size(100)


def test_names_do_not_clash():
    law = xml("exponential", xml("mul", xml("uniform-deviate", 0, 1), use("x")), TIME)
    text = with_event(law, parameter("x", use("mission_time")) + parameter("mission_time", 2))
    tree = read_model(text, mission_time=3)
    assert tree.parameters == {"system-mission-time": 3, "mission_time": 2, "x.deviate": 0.5}
    close(tree.unreliability({"x": 1}), -math.expm1(-1.5))
    close(tree.unreliability({"x.probability": 0.5}), 0.5)


def test_a_deviate_of_a_parameter_passes_slopes_on():
    deviate = xml("lognormal-deviate", use("mean"), 3, 0.95)
    tree = read_model(with_event(deviate, parameter("mean", 0.1)))
    assert tree.derivatives() == {"mean": 1}
    close(tree.distributions["x"].mean(), 0.1)


ALL = xml("and", *map(ref, "PQR"))


@pytest.mark.parametrize(
    ("kind", "factors", "shares"),
    [
        ("beta-factor", {None: 0.2}, [0.8, 0, 0.2]),
        ("MGL", {3: 0.5, 2: 0.2}, [0.8, 0.05, 0.1]),
        ("MGL", {None: 0.2}, [0.8, 0.1, 0]),
        ("alpha-factor", {1: 0.8, 2: 0.15, 3: 0.05}, [0.64, 0.12, 0.12]),
        ("phi-factor", {1: 0.7, 2: 0.2, 3: 0.1}, [0.7, 0.2, 0.1]),
    ],
)
def test_groups(kind, factors, shares):
    one, two, three = np.array(shares) * 0.1
    defined = group("PQR", kind, 0.1, factors) + event("P") + event("Q", 0.1)
    by_pairs = (1 - two) ** 3 * one**3 + 3 * two * (1 - two) ** 2 * one + 3 * two**2 - 2 * two**3
    close(answer(model(ALL, defined)), three + (1 - three) * by_pairs)
    close(answer(model(ref("P"), defined)), 1 - (1 - one) * (1 - two) ** 2 * (1 - three))


def test_a_member_takes_no_probability_of_its_own():
    tree, q = read(PLANT, mission_time=1000)
    with pytest.raises(ValueError, match="'P' belongs to a common-cause group"):
        tree.unreliability({**q, "P": 0.5})


BETA = group("PQR", "beta-factor", 0.1, {3: 0.1})


@pytest.mark.parametrize(
    ("defined", "message"),
    [
        (group("PQR", "binomial", 0.1, {2: 0.1}), "line 4: .* model='binomial'"),
        (group("PQR", "MGL", 0.1, {3: 0.1}), "levels 3, but need 2"),
        (group("PQR", "beta-factor", 0.1, {2: 0.1, 3: 0.1}), "one beta factor"),
        (group("PQR", "beta-factor", 0.1, {3: 1.1}), "line 4: in the group 'g': beta"),
        (group("PQR", "beta-factor", 1.1, {3: 0.5}), "needs a probability"),
        (group("PQR", "phi-factor", 0.1, {1: 0.5, 2: 0.1}), "it must be 1"),
        (group("P", "beta-factor", 0.1, {2: 0.1}), "two components or more"),
        (BETA + group("RS", "beta-factor", 0.1, {2: 0.1}), "'R' is already in a common-cause"),
        (BETA + event("P", 0.2), "'P' has a probability here, and another"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_faulty_groups(defined, message):
    with pytest.raises(ValueError, match=message):
        read(model(ALL, defined))


def test_the_example(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["example"])
    names = runpy.run_path(str(Path(__file__).parents[3] / "examples/fault_tree_report.py"))
    assert "pumps.beta" in capsys.readouterr().out
    tree, slopes = names["model"], names["slopes"]
    for name, x in tree.parameters.items():
        up, down = tree.unreliability({name: np.array([1 + 1e-5, 1 - 1e-5]) * x}).tolist()
        close(slopes[name], (up - down) / (2e-5 * x), 1e-5)
