"""Bad input is refused with its place and a remedy."""

import re

import jax
import numpy as np
import pytest

from jaxrel.markov import Chain, FailureProcess, PhaseType, Recovery, StructuralModel
from tests.markov.models import TRANSFERS, ledoux, random_matrices


def named(**changes):
    return StructuralModel(**({"transfers": TRANSFERS, "start": "C1"} | changes))


def matrices(**changes):
    return StructuralModel.from_matrices(**(random_matrices(0)[0] | changes))


def pump(**options):
    return Chain({("up", "down"): 0.1, ("down", "up"): 1.0}, "up", **options)


def ring(size):
    states = np.arange(size)
    return Chain.from_indices(states, (states + 1) % size, np.ones(size), 0)


CASES = [
    (lambda: named(primary={"C4": -1}), "primary['C4'] is -1: a rate must be"),
    (lambda: named(secondary={"C4": np.nan}), "secondary['C4'] is nan"),
    (lambda: named(primary={"c4": 1}), "unknown component 'c4'. Did you mean 'C4'?"),
    (lambda: named(primary={"C4": [1, 2]}), "use jax.vmap or jaxrel.sweep"),
    (lambda: named(primary={"C4": "0.1"}), "primary['C4'] must be a real number"),
    (lambda: named(primary=[0, 0, 0, 1, 1]), "For arrays, use from_matrices"),
    (lambda: named(start="C11"), "Did you mean 'C1'?"),
    (lambda: named(start={"C1": 0.5, "C2": 0.4}), "The sum of start is 0.9"),
    (lambda: named(transfers={("C1", "C2"): -1}), "transfers[('C1', 'C2')] is -1"),
    (lambda: named(transfers={("C1", "C1"): 1}), "from a component to itself"),
    (lambda: named(transfers={"C1": 1}), "pairs (source, target)"),
    (lambda: named(primary_on_transfer={("C1", "C2"): 2}), "between 0 and 1"),
    (lambda: named(primary_on_transfer={("C1", "C3"): 0.1}), "unknown transfer ('C1', 'C3')"),
    (lambda: named(recovery={"C4": 0.2}), "Write Recovery(mean=...)"),
    (lambda: named(recovery={"C6": Recovery(mean=1)}), "recovery names the unknown component 'C6'"),
    (lambda: named(recovery={"C4": Recovery(mean=1, resume="C0")}), "The resume after 'C4' names"),
    (lambda: Recovery(mean=-1), "The mean of a Recovery is -1"),
    (lambda: Recovery(mean=np.inf), "never ends"),
    (lambda: Recovery(mean=1, delay=PhaseType.exponential(1)), "not both"),
    (lambda: Recovery(delay=2.0), "For a number, use mean="),
    (lambda: Recovery(resume={"A": 0.5}), "The sum of resume is 0.5"),
    (lambda: matrices(primary=[1, 2]), "primary has shape (2,), but needs (3,)"),
    (lambda: matrices(transfers=np.ones((3, 2))), "transfers has shape (3, 2)"),
    (lambda: matrices(transfers=np.ones((3, 3))), "transfers[0, 0] is 1: the diagonal must be"),
    (lambda: matrices(transfers=[[0, 1], [1]]), "a regular array"),
    (lambda: matrices(resume=np.zeros((2, 3))), "Phase 0 of the recovery never ends"),
    (lambda: matrices(resume=None), "The recovery never ends: give resume"),
    (lambda: matrices(recovery_entry=None), "With 2 recovery phases, give recovery_entry"),
    (lambda: matrices(recovery_entry=np.eye(3, 2)), "The sum of row 2 of recovery_entry is 0"),
    (lambda: matrices(components="AAB"), "3 distinct names"),
    (lambda: PhaseType([1, 0], [[0, 1], [0, 0]], [1, 0]), "Phase 1 of the delay never ends"),
    (lambda: PhaseType([1, 0], [[0, 1], [0, -1]]), "Fill in its diagonal, or give exits"),
    (lambda: PhaseType.erlang(2.5, 1), "phases must be a concrete whole number"),
    (lambda: PhaseType.from_moments(1, 1e-3), "this needs 1,000,000"),
    (lambda: PhaseType.from_moments(1, 0.2, phases=3), "it needs more than 3 phases"),
    (lambda: jax.jit(lambda cv: PhaseType.from_moments(1, cv))(0.5), "needs phases="),
    (lambda: FailureProcess([[0]], [[-1]], [1]), "failures[0, 0] is -1"),
    (lambda: ledoux().reliability([1, -1]), "t[1] is -1"),
    (lambda: ledoux().availability(np.inf), "use a long-run measure"),
    (lambda: ledoux().count_cdf(1, 1.5), "k is 1.5: a count must be a whole number"),
    (lambda: ledoux().count_cdf([1, 2, 3], [1, 2]), "For a table, pass t[:, None]"),
    (lambda: jax.jit(ledoux().count_cdf)(1.0, 2), "make it a static argument"),
    (lambda: ledoux().mission_time(2, 95), "probability is 95"),
    (lambda: ledoux().counting("primry"), "Did you mean 'primary'?"),
    (lambda: ledoux().count_cdf(1, 10**9), "limit of states × (k + 1) ≤ 1,000,000"),
    (lambda: ledoux().mission_time(10**4, 0.5), "states × (k + 1) ≤ 20,000"),
    (lambda: ledoux().with_engine("sparse").reliability(1e12), "about 1e+13 steps"),
    (lambda: named(transfers={(i, i + 1): 1 for i in range(2500)}), "2,501 states are too many"),
    (lambda: jax.tree.map(lambda x: np.stack([x, x]), ledoux()).mttf(), "a batch of models"),
    (lambda: pump().probability("dwn", 1), "Did you mean 'down'?"),
    (lambda: pump().probability([True], 1), "states has shape (1,), but needs (2,)"),
    (lambda: pump(labels={"up": ["down"]}), "also the name of a state"),
    (lambda: pump(rewards={"cost": [1, np.inf]}), "rewards['cost'][1] is inf"),
    (lambda: pump(rewards={"cost": [0, 1]}).expected_reward("cots", 1), "Did you mean 'cost'?"),
    (lambda: pump().with_engine("spars"), "Did you mean 'sparse'?"),
    (lambda: Chain({("a", "b"): -1}, "a"), "rates[('a', 'b')] is -1"),
    (lambda: Chain(np.zeros((2, 2)), [0.5, 0.6]), "The sum of start is 1.1"),
    (lambda: Chain.from_indices([0], [5], [1], 0, size=3), "targets[0] is 5: states are numbered"),
    (lambda: Chain.from_indices([0.5], [1], [1], 0), "sources must hold integers"),
    (lambda: ring(3).probability([0, 1, 0], 1), "could be a mask or a list"),
    (lambda: ring(3).probability(-1, 1), "unknown label or state -1"),
    (lambda: ring(5000).with_engine("sparse").probability(1, 1e12), "with_engine(max_steps=...)"),
    (lambda: ring(5000).with_engine("dense").probability(1, 1), "5,000 states are too many"),
    (lambda: Chain.compose({str(i): pump() for i in range(70)}), "past the limits"),
]


@pytest.mark.parametrize(("action", "message"), CASES, ids=[message for _, message in CASES])
def test_refusal(action, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        action()


def test_traced_structure_faults_give_nan():
    given, _ = random_matrices(0)
    faults = [
        {},
        {"resume": 0 * given["resume"]},
        {"start": 2 * given["start"]},
        {"recovery_entry": np.eye(3, 2)},
        {"primary_on_transfer": given["primary_on_transfer"] + 1},
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(given | fault for fault in faults))
    results = jax.jit(jax.vmap(lambda m: StructuralModel.from_matrices(**m).mttf()))(batch)
    assert np.isnan(results).tolist() == [False, True, True, True, True]


def test_a_model_keeps_no_reference_to_its_input():
    given, _ = random_matrices(0)
    model, before = StructuralModel.from_matrices(**given), given["primary"].copy()
    given["primary"][:] = -1
    np.testing.assert_array_equal(model.primary, before)
    with pytest.raises(AttributeError):
        model.primary = before
