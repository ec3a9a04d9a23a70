import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

from jaxrel import allocate, blocks
from jaxrel.studies import at_least
from tests.studies.allocation import classics


@pytest.mark.parametrize("seed", range(3))
def test_branching_on_integers_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    q, price = rng.uniform(0.1, 0.5, 5), rng.uniform(1, 5, 5)
    result = allocate(
        lambda n: price @ n,
        np.ones(5),
        subject_to=at_least(lambda n: classics.bridge(*(1 - q**n)), 0.9999),
        bounds=(1, 8),
        integers="x",
    )
    choices = np.array(list(itertools.product(range(1, 9), repeat=5)))
    enough = choices[classics.bridge(*(1 - q**choices).T) >= 0.9999]
    assert result.converged
    assert result.parameters.tolist() == enough[np.argmin(enough @ price)].tolist()
    assert result.parameters.dtype.kind == "i"


def test_integers_with_a_reliability_match_a_root_for_each_choice():
    def cost(n, r):
        return n * (2 + 1 / (1 - r))

    def needed(n):
        return brentq(lambda r: 1 - (1 - r) ** n - 0.99999, 0, 1, xtol=1e-15)

    for most in (12, 60):
        result = allocate(
            lambda p: cost(p["n"], p["r"]),
            {"n": 1, "r": 0.5},
            subject_to=at_least(lambda p: 1 - (1 - p["r"]) ** p["n"], 0.99999),
            bounds={"n": (1, most), "r": (0, 1)},
            integers=["n"],
            starts=2,
        )
        expected, n = min((cost(n, needed(n)), n) for n in range(1, most + 1))
        assert (result.parameters["n"], result.objective) == (n, approx(expected, rel=1e-9))


def test_integers_that_act_in_steps_are_all_tried_or_refused():
    table = np.random.default_rng(0).random(40)

    def choose(most):
        return allocate(
            lambda p: jnp.asarray(table)[p["kind"].astype(int)] + (p["x"] - 2) ** 2 + 1,
            {"kind": 0, "x": 1.0},
            bounds={"kind": (0, most)},
            integers="kind",
            starts=1,
        )

    assert choose(39).parameters["kind"] == table.argmin()
    with pytest.raises(ValueError, match="not smooth in 'kind'"):
        choose(10**6)


def test_an_integer_problem_can_be_infeasible_or_give_up(monkeypatch):
    def solve(target):
        enough = at_least(lambda n: jnp.prod(1 - 0.5**n), target)
        return allocate(
            jnp.sum, np.ones(3), subject_to=enough, bounds=(1, 20), integers="x", starts=1
        )

    assert solve(1 - 1e-9).best_attainable == approx((1 - 0.5**20) ** 3, rel=1e-14)
    monkeypatch.setattr("jaxrel.studies._allocation.search._MOST_NODES", 1)
    assert "reached its limit" in solve(0.99).message


def test_redundancy_in_a_network_of_blocks():
    """The classic bridge problem, whose optimum was found by trying every n with SciPy."""
    edges = {0: ("in", "a"), 1: ("a", "out"), 2: ("in", "b"), 3: ("b", "out"), 4: ("a", "b")}
    bridge = blocks.network({f"G{i}": ends for i, ends in edges.items()}, "in", "out")
    problem = classics.redundancy(
        lambda groups: bridge.reliability({f"G{i}": groups[i] for i in edges}),
        alpha=[2.33e-5, 1.45e-5, 5.41e-6, 8.05e-5, 1.95e-5],
        v=[1, 2, 3, 4, 2],
        w=[7, 8, 8, 6, 9],
        V=110,
        C=175,
        W=200,
        beta=1.5,
        T=1000,
    )
    result = allocate(**problem)
    assert result.converged
    assert result.parameters["n"].tolist() == [3, 3, 2, 4, 1]
    assert 1 - result.objective == approx(1 - 0.9998896375502244, rel=1e-6)
