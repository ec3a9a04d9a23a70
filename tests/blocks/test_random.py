"""Seeded random structures against exact enumeration of their states."""

import random
from collections import Counter
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxrel import blocks
from tests.blocks import oracles
from tests.blocks.oracles import close, exact_failure
from tests.numerics.circuit.oracles import length, run_on_host

NAMES = list("abcdefg")
KINDS = {
    "monotone": lambda rng: oracles.random_gates(rng, NAMES, rng.randint(2, 7)),
    "negated": lambda rng: oracles.random_gates(rng, NAMES, rng.randint(2, 7), negation=True),
    "network": lambda rng: oracles.random_network(rng, NAMES),
}


def check_sets(case):
    table, everything = oracles.states(case), frozenset(case.part.components)
    cuts = oracles.minimal([everything - up for up, works in table.items() if not works])
    paths = oracles.minimal([up for up, works in table.items() if works])
    for found, expected in (
        (case.part.minimal_cut_sets(), cuts),
        (case.part.minimal_path_sets(), paths),
    ):
        listed = list(found)
        assert set(listed) == expected
        assert [len(s) for s in listed] == sorted(map(len, expected))
        assert found.count == len(expected)
        assert found.count_by_order == Counter(map(len, expected))


def check_measures(case, rng, monotone):
    """With negation a slope is a true difference, so its probabilities are kept moderate."""
    structure, table = case.part, oracles.states(case)
    scales = (1e-30, 1e-18, 1e-9, 1e-3, 1, 1) if monotone else (1,)
    q = {name: rng.random() * rng.choice(scales) for name in structure.components}
    risk = exact_failure(table, q)
    if risk == 0:
        assert structure.unreliability(q) == 0
        return
    if_failed, if_working = (
        np.array([exact_failure(table, q | {name: value}) for name in q]) for value in (1, 0)
    )
    result = structure.importance(q)
    close(result.unreliability, risk)
    close(result.risk_achievement.array, if_failed / risk)
    close(1 / result.risk_reduction.array, if_working / risk)
    for measure, expected in (
        (result.birnbaum, if_failed - if_working),
        (result.fussell_vesely, (risk - if_working) / risk),
    ):
        floor = 0 if monotone else 1e-14
        np.testing.assert_allclose(measure.array, expected.astype(float), rtol=1e-13, atol=floor)


@pytest.mark.parametrize("kind", KINDS)
def test_minimal_sets_and_so_the_whole_logic(kind):
    for seed in range(100):
        check_sets(KINDS[kind](random.Random(seed)))


@pytest.mark.parametrize("kind", KINDS)
def test_circuits_are_exact_in_rational_arithmetic(kind):
    """Running them here compiles nothing, which leaves time for many more structures."""
    for seed in range(60):
        rng = random.Random(seed)
        case = KINDS[kind](rng)
        table = oracles.states(case)
        q = {name: Fraction(rng.randint(0, 64), 64) for name in case.part.components}
        inputs = [*(1 - x for x in q.values()), *q.values()]
        failed, working = ([exact_failure(table, q | {name: x}) for name in q] for x in (1, 0))
        expected = [*np.subtract(failed, working), *failed, *working, exact_failure(table, q)]
        assert run_on_host(case.part._compiled.importances, inputs) == expected


def tangled_tree(rng, names):
    """A fault tree with a BDD of hundreds of nodes, and whether it fails in every state."""
    states = np.indices((2,) * len(names), bool).reshape(len(names), -1)
    pool = list(zip(names, states, strict=True))
    for width, inputs in ((20, 4), (9, 5), (1, 9)):
        gates = []
        for _ in range(width):
            parts, failed = zip(*rng.sample(pool, inputs), strict=True)
            k = rng.randint(1, inputs - 1) if width > 1 else 5
            gates.append((blocks.at_least_gate(k, *parts), np.sum(failed, axis=0) >= k))
        pool = gates
    return pool[0]


@pytest.mark.parametrize("seed", range(12))
def test_shortened_circuits_of_larger_trees_against_all_their_states(seed):
    rng, names = random.Random(seed), list(range(15))
    tree, failed = tangled_tree(rng, names)
    failed = failed.reshape((2,) * len(names))
    q = [rng.random() * rng.choice((1e-12, 1e-3, 1)) for _ in names]

    def probability(event, without=None):
        for name in reversed(names):
            event = event if name == without else event @ np.array([1 - q[name], q[name]])
        return event

    given = [[failed.take(state, name) for name in tree.components] for state in (1, 0)]
    events = [np.logical_and(down, ~up) for down, up in zip(*given, strict=True)], *given
    expected = [
        probability(event, name)
        for row in events
        for name, event in zip(tree.components, row, strict=True)
    ]
    inputs = [*(1 - q[name] for name in tree.components), *(q[name] for name in tree.components)]
    found = run_on_host(tree._compiled.importances, inputs)
    close(found, [*expected, probability(failed)])
    close(run_on_host(tree._compiled.works, inputs), [probability(~failed)])
    assert length(tree._compiled.works) < tree.diagram_size


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.both_paths
def test_probabilities_and_importances(kind):
    for seed in range(3):
        rng = random.Random(seed)
        check_measures(KINDS[kind](rng), rng, monotone=kind != "negated")


@pytest.mark.parametrize("kind", KINDS)
def test_truth_table_and_tiny_reliability_with_its_gradient(kind):
    rng = random.Random(11)
    case = KINDS[kind](rng)
    table = oracles.states(case)
    assert case.part.truth_table().works.tolist() == list(table.values())

    p = {name: rng.random() * rng.choice((1e-20, 1)) for name in case.part.components}

    def exact(p):
        return 1 - exact_failure(table, {name: 1 - Fraction(x) for name, x in p.items()})

    value, gradient = jax.jit(jax.value_and_grad(case.part.reliability))(p)
    close(value, exact(p))
    for name in p:
        close(gradient[name], exact(p | {name: 1}) - exact(p | {name: 0}))
