"""The simulator follows the event rules and the solver its matrices, so each checks the other."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxrel import markov
from jaxrel.markov._structural import simulation
from tests.markov.models import ledoux, random_matrices

KEY = jax.random.key(0)
RUNS = 40_000
TIMES = np.array([1.0, 5.0])


def failing_often(seed, *, instant):
    """Every kind of failure, often enough for two on one transfer to matter."""
    matrices, _ = random_matrices(seed)
    for kind in ("primary", "secondary"):
        matrices[kind] *= 4
        matrices[f"{kind}_on_transfer"] *= 8
    if instant:
        del matrices["recovery"], matrices["resume"]
        matrices["recovery_entry"] = np.random.default_rng(seed).dirichlet(np.ones(3), 3)
    return markov.StructuralModel.from_matrices(**matrices)


def assert_frequencies(happened, probabilities):
    """Within four standard errors, so about one check in 16,000 fails by chance."""
    probabilities = np.asarray(probabilities)
    error = np.sqrt(probabilities * np.abs(1 - probabilities) / len(happened))
    assert (np.abs(happened.mean(0) - probabilities) <= 4 * error + 1e-12).all()


def is_up(log, t):
    frame = log.to_pandas().query("time <= @t and event != 'end'")
    return ~frame.groupby("run").event.last().str.startswith("primary").to_numpy(bool)


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize("seed", [0, 1])
def test_counts_and_availability_agree_with_the_solver(seed, instant):
    model = failing_often(seed, instant=instant)
    log = model.simulate(jax.random.key(seed), TIMES[-1], runs=RUNS)
    k = np.arange(8)
    counts = log.failure_counts(TIMES)
    assert_frequencies(counts[:, :, None] == k[None, None], model.count_pmf(TIMES[:, None], k))
    up = np.stack([is_up(log, t) for t in TIMES], axis=1)
    assert_frequencies(up, np.ones(2) if instant else model.availability(TIMES))


def test_failures_are_attributed_as_by_counting():
    model = failing_often(0, instant=False)
    log = model.simulate(KEY, TIMES[-1], runs=RUNS)
    k, choice = np.arange(8), {"kind": "secondary", "components": [0, 2]}
    counts = log.failure_counts(TIMES, **choice)
    expected = model.counting(**choice).count_pmf(TIMES[:, None], k)
    assert_frequencies(counts[:, :, None] == k[None, None], expected)


def test_one_long_run_has_the_law_of_its_phase_type_recovery():
    delay = markov.PhaseType.erlang(3, 2.0)
    model = markov.StructuralModel(
        {}, "A", primary={"A": 4.0}, recovery=markov.Recovery(delay=delay)
    )
    log = model.simulate(KEY, 60_000.0)  # several blocks of steps
    assert stats.kstest(log.recovery_times()["A"], stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3
    (times,) = log.failure_times()
    assert_allclose(np.diff(times).mean(), 0.25 + 1.5, rtol=0.012)
    assert_array_equal(log.durations, [60_000.0])


@pytest.mark.parametrize("runs", [1, 3, 64, 101])
def test_a_simulated_log_follows_the_rules_and_repeats(runs):
    model = failing_often(2, instant=False)
    frame = model.simulate(KEY, 20.0, runs=runs).to_pandas()
    assert frame.equals(model.simulate(KEY, 20.0, runs=runs).to_pandas())
    assert not frame.equals(model.simulate(jax.random.key(1), 20.0, runs=runs).to_pandas())
    assert_array_equal(frame.query("event == 'end'").run, np.arange(runs))
    assert_array_equal(markov.ExecutionLog(**frame).to_pandas(), frame)


def test_a_run_can_rest_for_good_and_leave_components_unvisited():
    model = markov.StructuralModel(
        {("never", "A"): 1.0, ("A", "done"): 1e3}, "A", dead_ends=["never", "done"]
    )
    frame = model.simulate(KEY, 1e300).to_pandas()
    assert frame.component.tolist() == ["A", "done", "done"]
    assert frame.event.tolist() == ["enter", "enter", "end"]


def test_work_past_the_limit_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="past the limit of 20,000,000"):
        ledoux().simulate(KEY, 1.0, runs=10**12)
    monkeypatch.setattr(simulation, "MAX_STEPS", 100_000)
    with pytest.raises(ValueError, match=r"needs about 6\.\de\+11 events"):
        ledoux().simulate(KEY, 1e12)


def test_bad_arguments_are_named():
    model = ledoux()
    with pytest.raises(ValueError, match="end is inf"):
        model.simulate(KEY, np.inf)
    with pytest.raises(ValueError, match="runs is 0"):
        model.simulate(KEY, 1.0, runs=0)
    with pytest.raises(TypeError, match="random key"):
        model.simulate(0, 1.0)
    with pytest.raises(TypeError, match="pass runs="):
        jax.jit(model.simulate)(KEY, 1.0)
    with pytest.raises(ValueError, match="cannot be simulated"):
        jax.tree.map(np.negative, model).simulate(KEY, 1.0)
