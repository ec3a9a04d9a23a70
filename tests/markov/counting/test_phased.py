"""Missions in phases."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

from jaxrel import markov
from tests.markov.models import ledoux, random_matrices
from tests.markov.oracle import Oracle

assert_close = np.testing.assert_allclose


def by_expm(phases, t, terms, restart):
    """P(count, state) at t by SciPy. A state is kept if the next phase has its name."""
    masses, names = np.eye(terms, 1), [None]
    for (transitions, failures, start, states), duration in phases:
        handover = [
            np.eye(len(states))[states.index(name)] if name in states and not restart else start
            for name in names
        ]
        silent = transitions - np.diag((transitions + failures).sum(1))
        generator = np.kron(np.eye(terms), silent) + np.kron(np.eye(terms, k=1), failures)
        moved = (masses @ handover).ravel() @ linalg.expm(generator * min(t, duration))
        masses, names, t = moved.reshape(terms, -1), states, t - duration
        if t <= 0:
            break
    return masses, failures.sum(1)


def random_phases(seed):
    random = np.random.default_rng(seed)

    def process(states):
        size = len(states)
        transitions = random.uniform(size=(size, size)) * (1 - np.eye(size))
        failures = 0.1 * random.uniform(size=(size, size))
        return transitions, failures, random.dirichlet(np.ones(size)), states

    return [(process(list(states)), d) for states, d in [("abc", 2.0), ("cb", 1.0), ("dbc", 3.0)]]


def mission_of(phases, restart=False):
    pairs = [(markov.FailureProcess(*p[:3], states=p[3]), duration) for p, duration in phases]
    return markov.PhasedMission(pairs, restart=restart)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.both_paths
def test_counts_and_states_are_carried_across(restart):
    times = np.array([0.0, 0.5, 2.0, 2.5, 6.0])
    for seed in range(3):
        phases = random_phases(seed)
        expected = [by_expm(phases, t, 3, restart)[0].sum(1).cumsum() for t in times]
        found = mission_of(phases, restart).count_cdf(times[:, None], [0, 1, 2])
        assert_close(found, expected, rtol=1e-12)


def test_intensity_and_mission_time():
    phases = random_phases(0)
    mission, times = mission_of(phases), np.array([2.0, 2.5, 6.0])
    expected = [(m @ d).sum() for m, d in (by_expm(phases, t, 25, False) for t in times)]
    assert_close(mission.intensity(times), expected, rtol=1e-12)
    crossing = optimize.brentq(lambda t: by_expm(phases, t, 2, False)[0].sum() - 0.9, 0, 6)
    assert_close(mission.mission_time(1, [0.9, 0.01]), [crossing, np.inf], rtol=1e-11)


def test_a_rounded_sum_of_durations_still_ends_its_phase():
    phases = [(process, d) for (process, _), d in zip(random_phases(0), (0.1, 0.7, 3), strict=True)]
    times = np.array([0.1, 0.8, 3.8])
    expected = [(m @ d).sum() for m, d in (by_expm(phases, t - 1e-14, 25, False) for t in times)]
    assert_close(mission_of(phases).intensity(times), expected, rtol=1e-12)


def test_mission_time_in_a_sudden_phase():
    phases = [
        ((moves, rate * np.eye(len(start)), start, states), duration)
        for ((moves, _, start, states), _), rate, duration in zip(
            random_phases(0), (0, 0, 1e3), (1e9, 2, 3), strict=True
        )
    ]
    expected = 1e9 + 2 + stats.gamma.isf([0.9, 0.01], 2) / 1e3
    assert_close(mission_of(phases).mission_time(1, [0.9, 0.01]), expected, rtol=2e-14)


def test_an_endless_mission_time_has_no_slope():
    def half_life(rate):
        return markov.PhasedMission([(markov.FailureProcess.poisson(rate), 1)]).mission_time(0, 0.5)

    assert jax.jit(jax.value_and_grad(half_life))(0.0) == (np.inf, 0)


def test_cutting_a_stiff_model_into_phases_changes_nothing():
    matrices, t = random_matrices(0, "stiff and rare")
    model = markov.StructuralModel.from_matrices(**matrices)
    mission = markov.PhasedMission([(model, t / 4), (model, 0.0), (model, np.inf)])
    assert_close(mission.count_sf(t, 2), float(Oracle(matrices).count_sf(t, 2)), rtol=1e-12)


def test_gradient_in_rates_and_durations():
    def tail(rates, durations):
        models = map(markov.FailureProcess.poisson, rates)
        mission = markov.PhasedMission(zip(models, durations, strict=True))
        return mission.count_sf(mission.duration, 1)

    rates, durations = np.array([1e-9, 3e-9, 5e-9]), np.array([0.1, 0.2, 0.0])
    gradient = jax.jit(jax.grad(tail, (0, 1)))(rates, durations)
    slope = stats.poisson.pmf(1, rates @ durations)
    assert_close(gradient, [slope * durations, slope * rates], rtol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="the mission ends at 3"):
        markov.PhasedMission([(ledoux(), 1.0), (ledoux(), 2.0)]).reliability(3.5)
    with pytest.raises(ValueError, match=r"duration of phases\[0\] is inf"):
        markov.PhasedMission([(ledoux(), np.inf), (ledoux(), 2.0)])
    with pytest.raises(TypeError, match=r"model of phases\[0\] must be"):
        markov.PhasedMission([(1.0, ledoux())])
    with pytest.raises(ValueError, match="at least one pair"):
        markov.PhasedMission([])
