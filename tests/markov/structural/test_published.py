"""The figures of Ledoux's five-component example, and the reference models."""

import json

import jax
import numpy as np
import pytest

from jaxrel import markov
from tests.markov.models import RATES, ledoux


@pytest.mark.parametrize(
    ("rates", "resume", "expected"),
    [
        (RATES, None, 88.86705369157),
        (RATES, "C1", 95.18841665585),
        ({"C4": 0.03, "C5": 0.001}, None, 90.09334703266),
        ({"C4": 0.01, "C5": 0.01}, None, 257.85083408174),
    ],
)
def test_mission_time(rates, resume, expected):
    assert ledoux(rates, resume).mission_time(2, 0.95) == pytest.approx(expected, rel=1e-11)


@pytest.mark.both_paths
def test_mission_time_gradient():
    gradient = jax.grad(lambda rates: ledoux(rates).mission_time(2, 0.95))(RATES)
    assert gradient["C4"] == pytest.approx(-2913.9051, abs=1e-4)
    assert gradient["C5"] == pytest.approx(-136.12524, abs=1e-5)


def test_long_run_figures():
    """Each to the last digit given."""
    first, second = ledoux(), ledoux(resume="C1")
    assert first.mttf() == pytest.approx(111.823549488, abs=5e-10)
    assert first.expected_failures_asymptote().offset == pytest.approx(-0.014345002859, abs=5e-13)
    assert first.asymptotic_hazard() == pytest.approx(0.009067997904, abs=5e-13)
    assert first.long_run_availability() == pytest.approx(0.998177929177, abs=5e-13)
    assert second.long_run_availability() == pytest.approx(0.998230323604, abs=5e-13)
    assert first.long_run_intensity() == pytest.approx(0.009189574586, abs=5e-13)
    assert second.long_run_intensity() == pytest.approx(0.008926834537, abs=5e-13)


TIMES = np.linspace(1, 1000, 1000)


def test_largest_gaps_between_the_two_recovery_policies():
    first, second = (ledoux(resume=r).count_cdf(TIMES[:, None], [1, 2, 3]) for r in (None, "C1"))
    np.testing.assert_allclose(abs(first - second).max(0), [0.0107, 0.0157, 0.0195], atol=5e-5)


def test_signs_of_the_poisson_error():
    first, second = (ledoux(resume=r).poisson_error(TIMES[:, None], [0, 2]) for r in (None, "C1"))
    assert (first[:, 0] < 0).all()
    assert (first[20:90, 1] > 0).all() and (first[120:, 1] < 0).all()
    assert (second[:90, 0] < 0).all() and (second[110:, 0] > 0).all()


def _padded(matrices, components=6, phases=3):
    """The same model with states that are never entered, so that all cases compile once."""
    sizes = {
        "recovery_entry": (components, phases),
        "recovery": (phases, phases),
        "resume": (phases, components),
    }
    result = {}
    for name, value in matrices.items():
        value = np.array(value)
        shape = sizes.get(name, (components,) * value.ndim)
        result[name] = np.pad(value, [(0, n - m) for n, m in zip(shape, value.shape, strict=True)])
    result["resume"][len(matrices["resume"]) :, 0] = 1
    return result


@pytest.mark.both_paths
def test_reference_models(shared):
    elasticities = jax.jit(jax.grad(lambda model, t: jax.numpy.log(model.count_sf(t, 2))))
    for case in json.loads((shared / "reference/structural.json").read_text())["cases"]:
        model, t = markov.StructuralModel.from_matrices(**_padded(case["model"])), case["t"]
        expected = dict(case["expected"])
        gradient = elasticities(model, t)
        for name, value in expected.pop("elasticity").items():
            found = np.vdot(getattr(gradient, name), getattr(model, name))
            assert found == pytest.approx(value, abs=1e-12), name
        found = {
            "count_cdf": model.count_cdf(t, range(4)),
            "count_sf": model.count_sf(t, range(4)),
            "unavailability": model.unavailability(t),
            "expected_failures": model.expected_failures(t),
            "intensity": model.intensity(t),
            "hazard": model.hazard(t),
            "mttf": model.mttf(),
            "steady_unavailability": model.long_run_unavailability(),
            "long_run_intensity": model.long_run_intensity(),
            "mission_time": model.mission_time(2, 0.95),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, rtol=1e-11, err_msg=name)
