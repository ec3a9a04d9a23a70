"""Rewards on transitions, against closed forms."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxrel.markov import Chain

FAIL, REPAIR, T = 0.25, 2.0, 3.0
RATES = {("up", "down"): FAIL, ("down", "up"): REPAIR}
UNIT = Chain(RATES, "up", transition_rewards={"repairs": {("down", "up"): 1}})


def downtime(fail=FAIL, repair=REPAIR):
    total = fail + repair
    return fail / total * (T + np.expm1(-total * T) / total)


@pytest.mark.parametrize(
    "reward",
    [
        {("down", "up"): 7},
        [0, 7],
        [[0, 0], [7, 0]],
        sparse.csr_array([[0, 0], [7, 0]]),
        lambda source, target: 7 * (target == "up"),
        pd.Series({("down", "up"): 7}),
        pd.DataFrame([[0, 7], [0, 0]], ["down", "up"], ["down", "up"]),
    ],
    ids=lambda reward: type(reward).__name__,
)
def test_every_form_adds_to_the_reward_of_the_states(reward):
    chain = Chain(RATES, "up", rewards={"cost": {"down": 5}}, transition_rewards={"cost": reward})
    assert_allclose(chain.accumulated_reward("cost", T), (5 + 7 * REPAIR) * downtime(), rtol=1e-13)


def test_they_follow_the_rates_and_have_gradients():
    faster = UNIT.with_rates([FAIL, 5.0])
    assert_allclose(faster.accumulated_reward("repairs", T), 5 * downtime(repair=5), rtol=1e-13)
    slopes = jax.jit(jax.grad(lambda chain: chain.long_run_reward("repairs")))(UNIT)
    total = FAIL + REPAIR
    assert_allclose(slopes.rates, [(REPAIR / total) ** 2, (FAIL / total) ** 2], rtol=1e-12)
    assert_allclose(slopes.transition_rewards["repairs"], FAIL * REPAIR / total, rtol=1e-12)


def test_self_loops_and_repeated_entries_earn():
    rewards = {"each": [1, 10, 100], "pair": {(0, 1): 1}}
    chain = Chain.from_indices([0, 0, 0], [1, 0, 1], [1, 4, 2], 0, transition_rewards=rewards)
    stay = -np.expm1(-3 * T) / 3
    assert_allclose(chain.accumulated_reward("each", T), 241 * stay, rtol=1e-13)
    assert_allclose(chain.accumulated_reward("pair", T), 3 * stay, rtol=1e-13)


def test_those_of_composed_parts_add_up():
    plain = Chain({(0, 1): 1.0, (1, 2): 1.0}, 0)
    plant = Chain.compose({"a": UNIT, "b": plain, "c": UNIT.with_rates([1.0, 3.0])})
    both = REPAIR * downtime() + 3 * downtime(1, 3)
    assert_allclose(plant.accumulated_reward("repairs", T), both, rtol=1e-13)


def test_an_instant_never_passes_over_them_silently():
    with pytest.raises(ValueError, match="earned on transitions"):
        UNIT.expected_reward("repairs", T)
    with pytest.warns(UserWarning, match="left out"):
        assert UNIT.with_rewards({"repairs": {"up": 2}}).expected_reward("repairs", 0.0) == 2


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        ({("up", "up"): 1}, "from 'up' to 'up', where the chain has no transition"),
        (np.eye(2), "no transition"),
        ({("up", "dwon"): 1}, "Did you mean 'down'"),
        ([1, 2, 3], "one for each transition"),
        ([1, np.inf], "finite"),
    ],
)
def test_faults_are_named(reward, message):
    with pytest.raises(ValueError, match=message):
        UNIT.with_transition_rewards({"cost": reward})


def test_a_chain_without_them_keeps_its_leaves_and_its_old_pickles():
    chain = Chain(RATES, "up")
    assert len(jax.tree.leaves(chain)) == 2
    del vars(chain)["transition_rewards"]
    assert pickle.loads(pickle.dumps(chain)).transition_rewards == {}
    assert pickle.loads(pickle.dumps(UNIT)).transition_rewards["repairs"].tolist() == [0, 1]
