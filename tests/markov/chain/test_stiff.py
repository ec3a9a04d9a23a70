"""Stiff large chains, against closed forms and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.special import eval_laguerre

from jaxrel._numerics.sparse.stiff import settling, stepping
from jaxrel._numerics.sparse.stiff.balance import Effort, Moves
from jaxrel._numerics.sparse.stiff.budget import Budget, UnsolvedError
from jaxrel._numerics.sparse.stiff.stationary import Stationary
from jaxrel.markov import Chain
from tests.markov.chain.test_chain import assert_close, birth_and_death
from tests.marks import exhaustive

# What docs/chains.md claims.
OVER_TIME, TIMELESS = 1e-9, 1e-11
SOLVERS = pytest.mark.parametrize("filled", [100, None], ids=["elimination", "aggregation"])


@pytest.fixture(autouse=True)
def as_on_the_host():
    with np.errstate(all="ignore"):
        yield


def ring(size):
    states = np.arange(size)
    return Chain.from_indices(states, (states + 1) % size, np.ones(size), 0)


def worn(wear=1e-6):
    """A bearing with two slow stages, beside a fast ring. It has 2,100 states before it breaks."""
    bearing = Chain({("new", "worn"): wear, ("worn", "broken"): wear}, "new")
    states = np.arange(1, 1050)
    fast = Chain.from_indices(
        np.append(states, 0 * states),
        np.append(0 * states, states),
        np.append(20.0 + states % 7, 0.01 + 0 * states),
        0,
    )
    return Chain.compose({"bearing": bearing, "rest": fast})


def scaled(chain, slow, fast):
    return chain.with_rates(chain.rates * jnp.where(np.asarray(chain.rates) < 1e-3, slow, fast))


def random_moves(seed, decades):
    random, size = np.random.default_rng(seed), 6
    sources = np.append(np.arange(size), random.integers(size, size=7))
    targets = (sources + np.append(np.ones(size, int), random.integers(1, size, size=7))) % size
    return Moves(sources, targets, 10 ** random.uniform(-decades, 0, len(sources)), size)


def exactly(moves, measure, change):
    """measure(Q) and its derivative along a change of the rates, from 60 digits."""
    with mpmath.workdps(60):
        values, step = [], mpmath.mpf("1e-25")
        for length in (0, step):
            matrix = mpmath.zeros(moves.size)
            for i, j, rate, slope in zip(*moves[:3], change, strict=True):
                matrix[i, j] += rate + length * slope
                matrix[i, i] -= rate + length * slope
            values.append(measure(matrix))
        return float(values[0]), float((values[1] - values[0]) / step)


@SOLVERS
@pytest.mark.parametrize("seed", [1, *exhaustive(*range(2, 12))])
def test_implicit_steps_and_their_derivatives(filled, seed):
    moves, t, integrate = random_moves(seed, 9), 10.0 ** (5 + seed % 5), seed % 2 == 0
    start, weights, zeros = np.eye(6)[0], np.eye(6)[4], np.zeros(6)
    change = moves.rates * np.random.default_rng(seed).normal(size=len(moves.rates))

    def measure(matrix):
        wider = mpmath.zeros(7)
        wider[:6, :6], wider[4, 6] = matrix, 1
        return mpmath.expm(wider * t)[0, 6 if integrate else 4]

    value, slope = exactly(moves, measure, change)
    question = stepping.Question(moves, start, weights, np.array([t]), integrate)
    solution = stepping.Solution(question, Effort(filled, Budget(100)), True)
    assert_close(solution.value, [[value]], OVER_TIME)
    backward = solution.pullback(np.ones((1, 1)))[0] @ change
    forward = solution.tangent([change, zeros, zeros, np.zeros(1)]).item()
    np.testing.assert_allclose([backward, forward], slope, rtol=0, atol=OVER_TIME * value)


@SOLVERS
def test_stationary_shares_and_their_derivatives(filled):
    for seed in range(8):
        moves = random_moves(seed, 14)
        change = moves.rates * np.random.default_rng(seed).normal(size=len(moves.rates))

        def measure(matrix):
            matrix[:, 0] = mpmath.ones(6, 1)
            return (matrix**-1)[0, 4]

        value, slope = exactly(moves, measure, change)
        found = Stationary(moves, np.zeros(6, int), Effort(filled, Budget(100)))
        assert_close(found.value[4], value, TIMELESS)
        slopes = [found.pullback(np.eye(6)[4]) @ change, found.tangent(change)[4]]
        np.testing.assert_allclose(slopes, slope, rtol=0, atol=1e-9 * value)


def test_no_step_lets_a_mode_grow():
    ratios = 1 - 1 / (1 - 1j * np.geomspace(1e-2, 1e4, 20_000))
    for terms in stepping._STABLE_TERMS:
        series = eval_laguerre(np.arange(terms), stepping._LENGTH)
        assert abs((1 - ratios) * np.polyval(series[::-1], ratios)).max() < 1 + 1e-3


def test_a_mode_that_oscillates_is_not_damped_away():
    size, t = 200, 1e4  # 50 turns, after which the first mode is still at 0.7 %
    states, angles = np.arange(size), 2j * np.pi * np.arange(size) / size
    moves = Moves(states, (states + 1) % size, np.ones(size), size)
    question = stepping.Question(moves, np.eye(size)[0], np.eye(size)[0], np.array([t]), False)
    found = stepping.Solution(question, Effort(1000, Budget(100)), False).value
    assert_close(found, [[np.exp(t * np.expm1(angles)).real.mean()]], OVER_TIME)


@pytest.mark.parametrize("integrate", [False, True])
def test_an_early_stop_needs_its_proof(integrate):
    moves = Moves(np.array([0, 1, 1]), np.array([1, 0, 2]), np.array([1e-3, 1.0, 1e-4]), 3)
    times, weights = np.array([1e4, 3e7]), np.array([-1.0, 5.0, 2.0])
    question = stepping.Question(moves, np.eye(3)[0], weights, times, integrate)

    def measure(matrix, t):
        wider = mpmath.zeros(4)
        wider[:3, :3], wider[:3, 3] = matrix, mpmath.matrix(weights)
        row = mpmath.expm(wider * t)[0, :]
        return row[3] if integrate else mpmath.fdot(row[:3], weights)

    expected = [exactly(moves, lambda q, t=t: measure(q, t), np.zeros(3))[0] for t in times]
    assert_close(settling.settled(question, Budget(10)), expected, OVER_TIME)
    # Nothing seems to change here for many thousands of steps.
    slow = Moves(np.array([0, 1, 1, 2]), np.array([1, 0, 2, 1]), np.array([1, 1, 1e-13, 1e-13]), 3)
    with pytest.raises(UnsolvedError):
        settling.settled(question._replace(moves=slow), Budget(10))


def test_a_slow_wear_beside_fast_switching():
    chain, times = worn(), np.array([0.0, 1e5, 3e6])
    x = 1e-6 * times
    broken = -np.expm1(-x) - x * np.exp(-x)
    assert_close(
        chain.reach_probability("bearing.broken", [*times, np.inf]), [*broken, 1], OVER_TIME
    )
    assert_close(chain.time_in("bearing.new", times), -np.expm1(-x) * 1e6, OVER_TIME)
    assert_close(chain.distribution(times) @ chain.labels["bearing.broken"], broken, OVER_TIME)
    for wear in (1e-6, 1e-18):
        assert_close(worn(wear).mean_time_to("bearing.broken"), 2 / wear, TIMELESS)
    assert_close(chain.reward_until({"bearing.worn": 3.0}, "bearing.broken"), 3e6, TIMELESS)
    assert chain.mean_time_to(("worn", 1)) == np.inf


def test_gradients_through_the_host_and_none_of_it_on_a_gpu():
    chain = worn()

    def broken(slow, fast, t):
        return scaled(chain, slow, fast).reach_probability("bearing.broken", 1e6) * t

    def mean_time(slow, fast):
        return scaled(chain, slow, fast).mean_time_to("bearing.broken") / 2e6

    solve = jax.jit(jax.grad(broken, (0, 1, 2)))
    expected = np.exp(-1), 0, 1 - 2 * np.exp(-1)
    np.testing.assert_allclose(solve(1.0, 1.0, 1.0), expected, rtol=0, atol=OVER_TIME)
    np.testing.assert_allclose(jax.grad(mean_time, (0, 1))(1.0, 1.0), [-1, 0], rtol=0, atol=1e-9)
    exported = jax.export.export(solve, platforms=["cuda"])(1.0, 1.0, 1.0)
    assert "callback" not in exported.mlir_module()


@pytest.mark.exhaustive
def test_a_batch_of_mild_and_stiff_chains_under_jit():
    chain, slow = worn(), np.array([1e6, 1.0, 1e-9])

    def mean_time(slow):
        return scaled(chain, slow, 1.0).mean_time_to("bearing.broken")

    solve = jax.jit(jax.vmap(jax.value_and_grad(mean_time)))
    assert_close(solve(slow), [2e6 / slow, -2e6 / slow**2], 1e-9)
    assert "callback" not in jax.export.export(solve, platforms=["cuda"])(slow).mlir_module()

    def new(slow, t):
        return scaled(chain, slow, 1.0).probability("bearing.new", t * np.array([1.0, 2.0]))

    times = np.array([1e-1, 1e6])
    x = 1e-6 * times[:, None] * [1, 2]
    for derive in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jax.vmap(derive(new, (0, 1)), (None, 0)))(1.0, times)
        assert_close(found, [-x * np.exp(-x), -x * np.exp(-x) / times[:, None]], 1e-8)
    curvature = jax.jit(jax.hessian(lambda slow: new(slow, 1.0)[0]))(1.0)
    assert_close(curvature, 1e-12 * np.exp(-1e-6), 1e-6)


@pytest.mark.parametrize("birth", [1.0, 0.98, 1.05])
def test_a_long_line(birth):
    size = 3000
    line, weights = birth_and_death(size, birth), birth ** np.arange(size)
    assert_close(line.long_run_distribution(), weights / weights.sum(), TIMELESS)
    mean = (np.cumsum(weights) / weights)[:-1].sum() / birth
    assert_close(line.mean_time_to(size - 1), mean, TIMELESS)
    ruin = (1 / weights[:10]).sum() / (1 / weights[:-1]).sum()
    assert_close(line.with_start(10).reach_probability(size - 1, np.inf, 0), ruin, TIMELESS)


def test_an_engine_that_was_chosen_is_kept():
    assert_close(ring(5000).probability(1, 1e12), 1 / 5000, OVER_TIME)
    with pytest.raises(ValueError, match="max_steps"):
        ring(5000).with_engine("sparse").probability(1, 1e12)
