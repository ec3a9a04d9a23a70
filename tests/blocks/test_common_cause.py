"""Common-cause groups from Python."""

import itertools
import math
import random

import jax
import numpy as np
import pytest

from jaxrel import blocks
from jaxrel.blocks import CommonCause
from jaxrel.lifetimes import Exponential
from tests.blocks.oracles import bridge, close, random_gates

MODELS = [
    {"beta": 0.1},
    {"mgl": [0.1, 0.3, 0.5]},
    {"mgl": [0.2]},
    {"alpha": [0.9, 0.06, 0.03, 0.01]},
]


@pytest.mark.parametrize("factors", MODELS)
def test_a_members_events_add_up_to_its_total(factors):
    group = CommonCause(["A", "B", "C", "D"], **factors)
    shares = group.split([0.01, 3.0])
    close(sum(shares[name] for name, failed in group.events.items() if "B" in failed), [0.01, 3])


def test_the_factors_mean_what_their_definitions_say():
    def by_size(group):
        totals = np.zeros(5)
        for name, share in group.split(1.0).items():
            totals[len(group.events[name])] += share
        return totals[1:]

    alpha = [0.9, 0.06, 0.03, 0.01]
    events = by_size(CommonCause(range(4), alpha=alpha))
    close(events / events.sum(), alpha)
    failures = by_size(CommonCause(range(4), mgl=[0.1, 0.3, 0.5])) * [1, 2, 3, 4]
    at_least = np.cumsum(failures[::-1])[::-1]
    close(at_least[1:] / at_least[:-1], [0.1, 0.3, 0.5])


def test_random_structures_against_brute_force():
    rng, group = random.Random(0), CommonCause(["a", "b", "c"], alpha=[0.7, 0.2, 0.1])
    q = {name: float(x) for name, x in group.split(0.3).items()} | {"d": 0.2}
    fails = group.events | {"d": ("d",)}
    for _ in range(15):
        case = random_gates(rng, "abcd", 4, negation=True)
        expected = 0
        for state in itertools.product([False, True], repeat=len(q)):
            down = {x for name in itertools.compress(q, state) for x in fails[name]}
            chance = math.prod(p if x else 1 - p for p, x in zip(q.values(), state, strict=True))
            expected += chance * (not case.works(set("abcd") - down))
        close(case.part.with_common_cause(group).unreliability(q), expected)


def test_a_network():
    feeds = CommonCause([1, 4], beta=1.0)
    system = bridge().with_common_cause(feeds)
    close(system.unreliability({2: 0.1, 3: 0.0, 5: 0.1} | feeds.split(0.1)), 0.109)


def test_a_lifetime_and_its_slope_in_beta():
    pair = blocks.parallel("A", "B").with_common_cause(CommonCause(["A", "B"], beta=0))

    def reliability(beta):
        rates = CommonCause(["A", "B"], beta=beta).split(2.0)
        return pair.lifetime({name: Exponential(x) for name, x in rates.items()}).reliability(0.5)

    found = jax.jit(jax.vmap(jax.value_and_grad(reliability)))(np.array([0.1, 1.5]))
    close(found, [[2 / math.e - math.exp(-1.9), np.nan], [-math.exp(-1.9), np.nan]])


@pytest.mark.parametrize(
    ("members", "factors", "message"),
    [
        ("AB", {"beta": 0.1}, "two components or more"),
        (["A", "A"], {"beta": 0.1}, "each once"),
        (["A", "B"], {"beta": 1.1}, "beta is 1.1"),
        (["A", "B"], {"mgl": [0.1, 0.1]}, "1 factor for 2 members"),
        (["A", "B"], {"alpha": [0, 0]}, "above 0"),
        (["A", "B"], {"phi": [0.5, 0.1]}, "must be 1"),
        (range(2000), {"mgl": [0.1] * 1999}, "over 10,000 events"),
    ],
)
def test_faulty_groups(members, factors, message):
    with pytest.raises(ValueError, match=message):
        CommonCause(members, **factors)


def test_a_group_must_fit_its_structure():
    pair, group = blocks.parallel("A", "B"), CommonCause(["A", "b"], beta=0.1)
    with pytest.raises(ValueError, match="Did you mean 'B'"):
        pair.with_common_cause(group)
    partly = pair.with_common_cause(group, partial=True)
    assert partly.components == ("[A]", "[A, b]", "B")
    with pytest.raises(ValueError, match="already in a common-cause group"):
        partly.with_common_cause(group, partial=True)
    with pytest.raises(ValueError, match="names a component and a common-cause event"):
        blocks.series("A", "b", "[A]").with_common_cause(group)
    with pytest.raises(TypeError, match="exactly one"):
        CommonCause(["A", "B"])
