"""The core method, which every counting model answers alike."""

import numpy as np
import pytest

from jaxrel import growth
from jaxrel.markov import PhasedMission, Recovery, StructuralModel
from jaxrel.markov._counting import Quantity, Reward

FAILURE, REPAIR = 0.25, 1.0
UNIT = StructuralModel({}, "A", {"A": FAILURE}, recovery=Recovery(mean=1 / REPAIR))


@pytest.mark.parametrize(
    "model",
    [
        UNIT,
        PhasedMission([(UNIT, 1.0), (UNIT, 9.0)]),
        UNIT.with_growth(primary={"A": growth.HomogeneousPoisson(FAILURE)}),
    ],
    ids=["constant", "phased", "growing"],
)
def test_any_reward_can_be_integrated(model):
    times, total = np.array([0.5, 6.0]), FAILURE + REPAIR
    downtime = FAILURE / total * (times + np.expm1(-total * times) / total)
    found = model._transient(times, Quantity("integral", Reward.DOWN))
    np.testing.assert_allclose(found, downtime, rtol=1e-9)
