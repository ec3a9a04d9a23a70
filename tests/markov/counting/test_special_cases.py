"""Closed forms: the classical processes, reducible models and extreme times."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxrel.markov import FailureProcess, PhaseType, Recovery, StructuralModel
from tests.markov.models import random_matrices, two_state


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_littlewood_rate():
    model = StructuralModel(
        {("A", "B"): 2.0, ("B", "A"): 3.0},
        "A",
        secondary={"A": 0.1},
        secondary_on_transfer={("B", "A"): 0.01},
    )
    assert_close(model.long_run_intensity(), 0.6 * 0.1 + 0.4 * 3.0 * 0.01)
    assert model.long_run_availability() == 1


def test_modulated_poisson_intensity():
    process = FailureProcess.modulated_poisson([[-2, 2], [3, -3]], [0.1, 0.5], [1, 0])
    rate = 0.6 * 0.1 + 0.4 * 0.5
    assert_close(process.intensity(0.3), rate + 0.4 * np.exp(-5 * 0.3) * (0.1 - 0.5))
    assert_close(process.expected_failures_asymptote(), (rate, 0.4 * (0.1 - 0.5) / 5))


def test_erlang_renewal_far_into_both_tails():
    process = FailureProcess.renewal(PhaseType.erlang(8, 1e-3))
    for t in (1.0, 8e3, 5e5):
        assert_close(process.unreliability(t), stats.gamma.cdf(t, 8, scale=1e3))
        assert_close(process.reliability(t), stats.gamma.sf(t, 8, scale=1e3))
    assert process.unreliability(1.0) == pytest.approx(2.478e-29, rel=1e-3, abs=0)


@pytest.mark.both_paths
def test_hazard_after_reliability_has_underflowed():
    process = FailureProcess.renewal(PhaseType.erlang(2, 3.0))
    times = np.array([0, 1, 1e3, 1e9])
    assert_close(process.hazard(times), 9 * times / (1 + 3 * times))
    assert_close(process.asymptotic_hazard(), 3.0)


def test_a_long_line_of_equally_slow_states():
    process = FailureProcess.renewal(PhaseType.erlang(30, 3.0))
    assert_close(process.asymptotic_hazard(), 3.0)
    with pytest.raises(ValueError, match="use asymptotic_hazard"):
        process.quasi_stationary_distribution()


def test_rounding_does_not_pick_a_winner_among_equal_classes():
    transfers = {("A", "B"): 1.0, ("B", "A"): 2.0, ("C", "A"): 0.0}
    for rate in (0.01, 0.03):
        model = StructuralModel(transfers, {"A": 0.5, "C": 0.5}, None, dict.fromkeys("ABC", rate))
        shares = jax.jit(StructuralModel.quasi_stationary_distribution)(model)
        assert np.isnan(shares).all() or np.allclose(shares, [1 / 3, 1 / 6, 1 / 2], rtol=1e-6)


@pytest.mark.both_paths
def test_a_state_that_is_never_reached_does_not_matter():
    process = FailureProcess(np.zeros((2, 2)), np.diag([2.0, 0.0]), [1, 0])
    assert_close(process.hazard(np.array([0, 1, 1e3, 1e9])), 2.0)
    assert_close(process.asymptotic_hazard(), 2.0)
    assert_close(process.mttf(), 0.5)


def test_execution_that_may_end_without_failing():
    # The only failure is a race, won with probability 1/4, against the move to a safe state.
    process = FailureProcess([[0, 3], [0, 0]], [[0, 1], [0, 0]], [1, 0])
    assert process.mttf() == np.inf
    assert process.asymptotic_hazard() == process.long_run_intensity() == 0
    assert_close(process.expected_failures_asymptote().offset, 0.25)
    assert (
        0 <= FailureProcess(np.zeros((2, 2)), [[0, 1], [0, 0]], [1, 0]).count_variance(1e6) < 1e-14
    )
    expected = [np.inf, np.inf, -np.log(0.6) / 4, 0]
    assert_close(process.mission_time(0, [0, 0.7, 0.9, 1]), expected)


@pytest.mark.both_paths
def test_a_slow_leak_after_a_plateau_is_not_taken_for_never():
    process = FailureProcess([[0, 3], [0, 0]], [[0, 1], [0, 1e-40]], [1, 0])
    assert_close(process.mission_time(0, [0.7, 0.7, 0.5, 0.5])[::2], np.log([7.5 / 7, 1.5]) * 1e40)


def test_two_closed_classes_keep_their_shares():
    process = FailureProcess(np.zeros((2, 2)), np.diag([1.0, 3.0]), [0.5, 0.5])
    assert_close(process.long_run_distribution(), [0.5, 0.5])
    assert_close(process.long_run_intensity(), 2.0)
    assert_close(process.asymptotic_hazard(), 1.0)
    assert_close(process.count_variance(1e6), 2e6 + 1e12)


def test_variance_of_a_huge_count():
    assert_close(FailureProcess.poisson(3.0).count_variance(1e12), 3e12)


@pytest.mark.both_paths
def test_a_time_too_late_to_count_its_jumps_gives_its_grid_no_wrong_number():
    found = FailureProcess.poisson(10.0).reliability([0.1, 1, 1e308])
    assert np.isnan(found).all()


@pytest.mark.both_paths
def test_a_rate_near_underflow_beside_an_ordinary_one():
    process = FailureProcess([[0, 1.0], [0, 0]], np.diag([0, 1e-300]), [1.0, 0])
    np.testing.assert_allclose(process.unreliability(1e300), -np.expm1(-1), rtol=1e-12)


@pytest.mark.parametrize("t", [1e6, 1e30, 1e300])
@pytest.mark.both_paths
def test_no_cap_on_the_time(t):
    assert_close(two_state(1e-4, 1.0).unavailability(t), 1e-4 / 1.0001)


def test_names_and_matrices_describe_the_same_model():
    named = StructuralModel(
        transfers={("A", "B"): 1.0, ("B", "C"): 2.0, ("C", "A"): 3.0},
        start={"A": 0.25, "C": 0.75},
        primary={"A": 0.1, "B": 0.2, "C": 0.3},
        primary_on_transfer={("A", "B"): 0.05},
        recovery={
            "A": Recovery(delay=PhaseType.erlang(2, 4.0), resume={"A": 0.5, "B": 0.5}),
            "B": Recovery(resume="A"),
        },
    ).failure_process()
    silent, counted = np.zeros((2, 5, 5))
    silent[[0, 1, 2, 3, 4, 4], [1, 2, 0, 4, 0, 1]] = 0.95, 2, 3, 4, 2, 2
    counted[[0, 1, 2], [3, 0, 2]] = 0.15, 0.2, 0.3
    assert_close(named.transitions, silent)
    assert_close(named.failures, counted)
    assert_close(named.start, [0.25, 0, 0.75, 0, 0])
    assert named.up.tolist() == [1, 1, 1, 0, 0]
    assert named.states[3] == "recovery of A, phase 1"


def test_one_recovery_for_all():
    given = {"transfers": {("A", "B"): 1.0, ("B", "A"): 2.0}, "start": "A"}
    given["primary"] = {"A": 0.1, "B": 0.3}
    for resume, phases in ((None, 2), ("A", 1)):
        recovery = Recovery(mean=0.5, resume=resume)
        shared = StructuralModel(**given, recovery=recovery)
        each = StructuralModel(**given, recovery=dict.fromkeys("AB", recovery))
        assert len(shared.states) == 2 + phases
        assert_close(shared.long_run_unavailability(), each.long_run_unavailability())


def test_one_recovery_for_all_serves_a_component_that_does_not_fail_yet():
    model = StructuralModel({("A", "B"): 1.0, ("B", "A"): 2.0}, "A", recovery=Recovery(mean=0.5))
    assert_close(jax.grad(StructuralModel.long_run_unavailability)(model).primary, [1 / 3, 1 / 6])


def test_instant_restart_from_matrices_is_a_renewal_process():
    matrices, _ = random_matrices(0)
    transfers, start, primary = (matrices[name] for name in ("transfers", "start", "primary"))
    model = StructuralModel.from_matrices(
        transfers=transfers, start=start, primary=primary, recovery_entry=np.tile(start, (3, 1))
    )
    mean = start @ np.linalg.solve(np.diag(transfers.sum(1) + primary) - transfers, np.ones(3))
    assert_close(model.long_run_intensity(), 1 / mean)


@pytest.mark.parametrize("cv", [0.21, 3**-0.5, 0.5, 0.8, 1.0, 1.3, 20.0])
def test_two_moments(cv):
    delay = PhaseType.from_moments(2.5, cv)
    assert delay.phases == max(2, np.ceil(round(cv**-2, 9)))
    generator = delay.transitions - np.diag(delay.transitions.sum(1) + delay.exits)
    times = np.linalg.solve(-generator.T, delay.start)
    second = 2 * np.linalg.solve(-generator.T, times).sum()
    assert_close([times.sum(), second - times.sum() ** 2], [2.5, (2.5 * cv) ** 2])


def test_two_moments_under_transforms():
    def variance(cv):
        return PhaseType.from_moments(2.0, cv, phases=5).variance()

    cvs = np.array([0.46, 0.5, 0.9, 1.0, 3.0, 0.1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(variance)))(cvs)
    assert_close(values, np.where(cvs > 0.2, 4 * cvs**2, np.nan))
    assert_close(slopes, np.where(cvs > 0.2, 8 * cvs, np.nan))


@pytest.mark.parametrize(
    ("delay", "mean", "variance"),
    [
        (PhaseType.exponential(4), 0.25, 0.0625),
        (PhaseType.erlang(2, 4), 0.5, 0.125),
        (PhaseType.hyperexponential([0.5, 0.5], [1, 0.5]), 1.5, 2.75),
        (PhaseType.coxian([1, 2], [0.5]), 1.25, 1.1875),
        (PhaseType([1, 0], [[-1, 0.5], [0, -2]]), 1.25, 1.1875),
    ],
)
def test_phase_type_moments(delay, mean, variance):
    assert_close([delay.mean(), delay.variance()], [mean, variance])


def test_a_tiny_constant_rate_survives_the_compiler():
    """XLA would turn (1 − x) + c into (1 + c) − x."""

    def models(rate):
        yield StructuralModel({}, "A", primary={"A": rate}, secondary={"A": 1e-20})
        yield StructuralModel({}, "A", primary={"A": 1e-20}, secondary={"A": rate})
        swap = 1 - np.eye(2)
        pair = {"transfers": swap, "start": [1, 0], "primary_on_transfer": 1e-20 * swap}
        yield StructuralModel.from_matrices(**pair, primary=rate * np.ones(2))
        yield StructuralModel.from_matrices(**pair, secondary=rate * np.ones(2))

    found = jax.jit(lambda x: [model.intensity(1.0) for model in models(1 - x)])(1 - 2.0**-45)
    np.testing.assert_allclose(found, 1e-20 + 2.0**-45, rtol=1e-13)
