"""How much work a search does, and that saving work loses no optimum."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from pytest import approx
from scipy.optimize import brentq

from jaxrel.studies import allocate, at_least, at_most, frontier, power_cost
from jaxrel.studies._allocation import problem, search
from tests.studies.allocation import classics

RANDOM = np.random.default_rng(0)
TODAY, WEIGHT = 10 ** RANDOM.uniform(-4, -1, 60), RANDOM.uniform(1, 5, 60)
LARGE = {
    "objective": power_cost(TODAY, weight=WEIGHT),
    "start": TODAY,
    "bounds": (TODAY / 100, TODAY),
}
LEAST = TODAY.sum() / 100


def least_cost(target):
    """Each rate is in proportion to √(w·λ₀), unless a bound holds it."""

    def rates(factor):
        return np.clip(factor * np.sqrt(WEIGHT * TODAY), *LARGE["bounds"])

    factor = brentq(lambda factor: rates(factor).sum() - target, 0, 10, xtol=1e-18)
    return WEIGHT @ (TODAY / rates(factor) - 1)


@pytest.fixture
def work(monkeypatch):
    """The start of each local search, and every point that was evaluated."""
    done = {"starts": [], "points": set()}
    local_optimum, evaluate = search.local_optimum, problem.Problem.evaluate

    def searched(goal, lower, upper, start):
        done["starts"].append(start)
        return local_optimum(goal, lower, upper, start)

    def evaluated(self, point):
        done["points"].add(point.tobytes())
        return evaluate(self, point)

    monkeypatch.setattr(search, "local_optimum", searched)
    monkeypatch.setattr(problem.Problem, "evaluate", evaluated)
    return done


@pytest.mark.parametrize(("starts", "searches"), [(None, 2), (1, 1), (8, 8), (11, 11)])
def test_starts_end_once_they_agree_unless_their_number_is_given(work, starts, searches):
    result = allocate(**LARGE, subject_to=at_most(jnp.sum, 20 * LEAST), starts=starts)
    assert result.converged
    assert result.objective == approx(least_cost(20 * LEAST), rel=1e-10)
    assert len(work["starts"]) == searches
    assert len(work["points"]) < 60 * searches


@pytest.mark.parametrize("seed", range(10))
def test_agreement_on_a_false_optimum_does_not_end_the_search(seed):
    trap = classics.life_support() | {"start": np.array([0.5, 0.5, 0.9, 0.5])}
    r2 = (1 - np.sqrt(2 * (0.1 - 0.5**5))) / 0.75
    expected = 700 * 0.5**0.6 + 200 * r2**0.6
    assert allocate(**trap, seed=seed).objective == approx(expected, rel=1e-10)


@pytest.mark.parametrize("share", [0, 0.1, 0.9, 1 - 1e-6])
def test_an_unreachable_target_is_soon_found_out(work, share):
    result = allocate(**LARGE, subject_to=at_most(jnp.sum, share * LEAST))
    assert not result.feasible
    assert result.best_attainable == approx(LEAST, rel=1e-12)
    assert len(work["points"]) < 600


@pytest.mark.parametrize("share", [1 + 1e-6, 1.01])
def test_a_target_barely_within_reach_is_met(work, share):
    result = allocate(**LARGE, subject_to=at_most(jnp.sum, share * LEAST))
    assert result.converged
    assert result.objective == approx(least_cost(share * LEAST), rel=1e-10)
    assert len(work["points"]) < 600


def test_a_search_that_leaps_off_a_feasible_island_goes_back():
    def height(x):
        return jnp.exp(-((x - 4) ** 2)) + 0.8 * jnp.exp(-4 * (x - 0.5) ** 2)

    enough = at_least(height, 0.9)
    result = allocate(lambda x: 1 + x**2, 4.0, subject_to=enough, bounds=(-1, 5), starts=1)
    assert result.converged
    assert result.parameters == approx(4 - np.sqrt(-np.log(0.9)), rel=1e-9)


@pytest.mark.parametrize("starts", [None, 3])
def test_a_frontier_continues_and_does_less_than_a_loop(work, starts):
    targets = LEAST * np.array([50, 30, 0.5, 20, 0.2, 10])
    curve = frontier(**LARGE, requirement=at_most(jnp.sum, targets), starts=starts)
    expected = [least_cost(target) if target > LEAST else np.nan for target in targets]
    assert_allclose(curve.objective, expected, rtol=1e-10)
    assert_allclose(work["starts"][starts or 2], curve.parameters[0])
    together = len(work["points"])
    apart = 0
    for target in targets:
        work["points"].clear()
        allocate(**LARGE, subject_to=at_most(jnp.sum, target), starts=starts)
        apart += len(work["points"])
    assert together <= apart


def test_blas_gets_its_threads_back():
    before = threadpoolctl.threadpool_info()
    allocate(lambda x: (x - 2) ** 2 + 1, 1.0, bounds=(0.5, 3))
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("progress", [None, True, False])
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_bars(monkeypatch, capsys, terminal, progress):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    monkeypatch.setattr("jaxrel._progress._QUIET_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    shown = terminal if progress is None else progress
    allocate(**LARGE, subject_to=at_most(jnp.sum, 50 * LEAST), starts=1, progress=progress)
    assert ("100%" in capsys.readouterr().err) == shown
    targets = at_most(jnp.sum, [50 * LEAST, 0])
    frontier(**LARGE, requirement=targets, starts=1, progress=progress)
    assert ("2/2" in capsys.readouterr().err) == shown
