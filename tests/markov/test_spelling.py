"""A misspelt name gives one warning, and a correct model none: warnings are errors here."""

import jax
import pytest

import jaxrel
from jaxrel import blocks
from jaxrel.markov import Chain, CheungModel, PhasedMission, Recovery, StructuralModel

LOOP = {("C1", "C2"): 1.0, ("C2", "C1"): 1.0}


@pytest.mark.parametrize(
    ("slip", "words"), [(("C2", "c1"), "no way out"), (("c1", "C2"), "no way in")]
)
def test_a_misspelt_component_is_named_with_its_match(slip, words):
    with pytest.warns(UserWarning, match=f"'c1' has {words}: is it the same as 'C1'") as caught:
        StructuralModel(LOOP | {slip: 1.0}, "C1")
    assert [warning.filename for warning in caught] == [__file__]
    StructuralModel(LOOP | {slip: 1.0}, "C1", dead_ends="c1").with_rates(primary={"C1": 0.1})


def test_a_recovery_is_a_way_out_only_of_a_component_that_fails():
    StructuralModel({("A", "B"): 1.0}, "A", {"B": 0.1}, recovery=Recovery(resume="A"))
    with pytest.warns(UserWarning, match=r"dead_ends=\['B'\]"):
        StructuralModel({("A", "B"): 1.0}, "A", {"A": 0.1}, recovery=Recovery(resume="A"))
    with pytest.raises(ValueError, match="dead_ends names the unknown component 'b'"):
        StructuralModel({("A", "B"): 1.0}, "A", dead_ends=["b"])


def test_a_study_warns_once():
    def measure(rate):
        return StructuralModel(LOOP | {("C2", "c1"): 1.0}, "C1", {"C1": rate}).primary.sum()

    with pytest.warns(UserWarning, match="'c1'") as caught:
        jaxrel.sensitivity(lambda rate: measure(rate) + measure(2 * rate), 0.1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("meant", "typed"),
    [("down", "Down"), ("down", "down "), ("down", "dwon"), (1, "1"), ("failed", "faild")],
)
def test_a_chain_warns_of_a_twin(meant, typed):
    rates = {("ok", meant): 1.0, (meant, "ok"): 1.0, ("ok", typed): 1.0}
    with pytest.warns(UserWarning, match=f"{typed!r} has no way out: is it the same as {meant!r}"):
        Chain(rates, "ok")
    Chain(rates, "ok", states=["ok", meant, typed])


@pytest.mark.parametrize(
    "names",
    ["C1 C2", "up1 up2", "s12 s21", "UD DU", "uud udu", "AB Ab aB ab", "1_11 11_1", "1 -1"],
)
def test_absorbing_states_are_ordinary(names):
    Chain({("ok", name): 1.0 for name in names.split()}, "ok")


def test_cheung_points_to_the_slip():
    def build(p):
        return CheungModel({("A", "b"): p, ("B", "C"): 1.0}, "A", "C", reliabilities={}).start

    with pytest.raises(ValueError, match="'b' has no way out: is it the same as 'B'"):
        build(1.0)
    with pytest.warns(UserWarning, match="'b' has no way out"):
        jax.eval_shape(build, 1.0)


def test_a_network_warns_of_a_twin_but_not_of_a_spur():
    edges = {1: ("s", "hub"), 2: ("hub", "t")}
    blocks.network(edges | {3: ("s", "spur")}, "s", "t")
    blocks.network(edges | {3: ("s", "Hub")}, "s", "t", dead_ends=["Hub"])
    with pytest.warns(UserWarning, match="'Hub' has no way out: is it the same as 'hub'"):
        blocks.network(edges | {3: ("s", "Hub")}, "s", "t")


def test_a_mission_warns_of_a_state_that_changes_its_spelling():
    other = StructuralModel({("c1", "C2"): 1.0, ("C2", "c1"): 1.0}, "C2")
    phases = [(StructuralModel(LOOP, "C1"), 1.0), (other, 1.0)]
    PhasedMission(phases, restart=True)
    with pytest.warns(UserWarning, match=r"'C1' is missing from phases\[1\].*'c1'"):
        PhasedMission(phases)
