"""Until, bounded or not, and the reward until a set is reached."""

import jax
import numpy as np
import pytest
from scipy import linalg

from jaxrel.markov import Chain
from tests.markov.chain.test_chain import GOAL, SIZE, assert_close, generator, random_chain

AVOIDED = np.isin(np.arange(SIZE), [3, SIZE - 1])  # the second is in the goal too


def until(chain, goal, avoided, t):
    going = ~(goal | avoided)
    matrix = generator(chain) * going[:, None]
    if t < np.inf:
        return chain.start @ linalg.expm(matrix * t) @ goal
    ever = np.linalg.solve(-matrix[going][:, going], matrix[going] @ goal)
    return chain.start[going] @ ever + chain.start @ goal


@pytest.mark.parametrize("engine", ["dense", pytest.param("sparse", marks=pytest.mark.exhaustive)])
def test_until_against_linear_algebra(engine):
    times = np.array([[0.0, np.inf], [2.0, 30.0]])
    for seed in range(3):
        chain = random_chain(seed).with_engine(engine)
        expected = np.vectorize(lambda t, chain=chain: until(chain, GOAL, AVOIDED, t))(times)
        assert_close(chain.reach_probability(GOAL, times, avoiding=AVOIDED), expected)
        spent = np.linalg.solve(-generator(chain)[:-2, :-2].T, chain.start[:-2])
        assert_close(chain.reward_until("cost", GOAL), spent @ chain.rewards["cost"][:-2])


def test_a_traced_time_may_be_infinite():
    def failed(rate, t):
        chain = Chain({("new", "failed"): rate, ("new", "old"): 3.0, ("old", "failed"): 1}, "new")
        return chain.reach_probability("failed", t, avoiding="old")

    solve = jax.jit(jax.vmap(jax.value_and_grad(failed, (0, 1)), (None, 0)))
    value, (by_rate, by_time) = solve(1.0, np.array([0.5, np.inf]))
    left = np.exp(-2)
    assert_close(value, [(1 - left) / 4, 1 / 4])
    assert_close(by_rate, [3 / 16 * (1 - left) + left / 8, 3 / 16])
    assert_close(by_time, [left, 0])


def test_a_goal_that_may_be_missed():
    chain = Chain({("a", "b"): 1.0, ("a", "c"): 3.0}, "a")
    assert chain.reward_until({"a": 1.0}, "b") == np.inf
    assert_close(chain.reach_probability("b", np.inf), 0.25)
    for t in (-np.inf, np.nan, -1.0):
        with pytest.raises(ValueError, match="a time must be at least 0"):
            chain.reach_probability("b", [np.inf, t])
    with pytest.raises((KeyError, ValueError), match="avoiding"):
        chain.reach_probability("b", 1.0, avoiding="d")


def test_states_that_cannot_matter_are_dropped():
    """A small chain is spread over 3,000 states, of which the rest are far too fast to solve."""
    small, size = random_chain(0), 3000
    place = np.random.default_rng(0).permutation(size)
    own, rest = place[:SIZE], place[SIZE:]
    sources = np.concatenate([own[small.sources], rest, rest])
    targets = np.concatenate([own[small.targets], np.roll(rest, 1), own[rest % SIZE]])
    rates = np.append(small.rates, np.full(2 * len(rest), 1e30))

    def spread(values):
        whole = np.zeros(size, values.dtype)
        whole[own] = values
        return whole

    chain = Chain.from_indices(sources, targets, rates, spread(small.start)).with_engine("dense")
    goal, avoided = spread(GOAL), spread(AVOIDED)
    assert_close(chain.distribution(2.0), spread(small.start @ linalg.expm(2 * generator(small))))
    expected = [until(small, GOAL, AVOIDED, t) for t in (2.0, np.inf)]
    assert_close(chain.reach_probability(goal, [2.0, np.inf], avoided), expected)
    slopes = jax.grad(lambda r: chain.with_rates(r).reach_probability(goal, 2.0, avoided))(rates)
    step = 1e-30j * np.random.default_rng(1).random(len(small.rates))
    stepped = until(small._with(rates=small.rates + step), GOAL, AVOIDED, 2.0)
    assert_close(slopes[: len(step)] @ step.imag, stepped.imag)
    assert not slopes[len(step) :].any()
