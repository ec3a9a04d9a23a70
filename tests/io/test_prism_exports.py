"""Transition rewards, whole models in one file, and files of another kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.io import read_prism

TRA = "# Transitions (CTMC)\n2 2\n0 1 0.01\n1 0 0.5\n"
STA = "# States\n(up)\n0:(true)\n1:(false)\n"
LAB = '# Labels\n0="init" 1="down"\n0: 0\n1: 1\n'
SREW = '# Reward structure "cost"\n# State rewards\n2 1\n1 200\n'
TREW = '# Reward structure "cost"\n# Transition rewards\n2 1\n1 0 30\n'
PEXP = "\n".join([TRA, STA, LAB, SREW, TREW])
DRN = """// Exported by hand
@type: CTMC
@value_type: double
@parameters

@reward_models
idle cost
@nr_states
2
@nr_choices
2
@model
state 0 !0.01 [1, 0] init "all well"
//[up]
\taction fail [0, 0]
\t\t1 : 1/100
state 1 !0.5 [0, 200] down
\taction 0 [0, 30]
\t\t0 : 0.5
"""
COST = (200 + 0.5 * 30) * 0.01 / 0.51 * (100 + np.expm1(-51) / 0.51)


def assert_costs(chain, name="cost"):
    assert_allclose(chain.accumulated_reward(name, 100.0), COST, rtol=1e-12)


@pytest.mark.parametrize("trew", [TREW, "2 1\n1 0 30\n", "1 0 30\n", "2 1\n0\n1 30:0\n"])
def test_the_parts_of_a_reward_add_up(file, trew):
    files = file(TRA, "m.tra"), None, file(SREW, "cost.srew"), file(trew, "cost.trew")
    assert_costs(read_prism(*files))
    assert_costs(read_prism(files[0], srew={"loss": files[2]}, trew=files[3]), "loss")


def test_half_a_reward_is_never_silent(file):
    tra, srew = file(TRA, "m.tra"), file(SREW, "m.srew")
    with pytest.warns(UserWarning, match="0 in every state.*trew="):
        read_prism(tra, srew=file("2 0\n", "repairs.srew"))
    file("2 0\n", "m.trew")
    read_prism(tra, srew=srew)
    file(TREW, "m.trew")
    with pytest.warns(UserWarning, match="m.trew holds more of the reward 'cost'"):
        read_prism(tra, srew=srew)
    assert not read_prism(tra, srew=srew, trew=[]).transition_rewards
    with pytest.warns(UserWarning, match="lacks the transition rewards"):
        read_prism(file(PEXP.removesuffix(TREW)))


def test_repeated_transitions_take_their_rewards_in_order(file):
    tra = file("2 3\n0 1 1 a\n1 0 4\n0 1 2 b\n", "m.tra")
    chain = read_prism(tra, trew=file("2 3\n1 0 9\n0 1 5\n0 1 7\n", "m.trew"))
    assert chain.transition_rewards["m"].tolist() == [5, 9, 7]
    for text, message in {
        "2 1\n0 1 5\n": "line 2.*cannot be matched",
        "2 1\n1 1 5\n": "line 2.*no such transition",
        "2 2\n1 0 5\n": "truncated",
        "3 1\n1 0 5\n": "for 3 states",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_prism(tra, trew=file(text, "m.trew"))


@pytest.mark.parametrize("text", [PEXP, DRN, DRN.replace("\t", "  ").replace("\n", " \r\n")])
def test_a_whole_model_in_one_file(file, text):
    chain = read_prism(file(text))
    assert_costs(chain)
    assert chain.labels["down"].tolist() == [False, True]


def test_rewards_without_names(file):
    unnamed = [x.replace(' "cost"', "") for x in (SREW.replace("200", "1"), SREW, "2 0\n", TREW)]
    unnamed[2] = "# Reward structure\n# Transition rewards\n2 0\n"
    assert_costs(read_prism(file("\n".join([TRA, *unnamed]), "m.pexp")), "m2")
    assert_costs(read_prism(file(DRN.replace("idle cost", "idle  "), "m.drn")), "m")
    assert_costs(read_prism(file(DRN.replace("idle cost", " cost "), "m.drn")))


def test_the_transitions_may_name_the_start(file):
    assert read_prism(file("2 1\n- 1 -\n1 0 0.5\n")).start.tolist() == [0, 1]
    with pytest.raises(ValueError, match="2 states"):
        read_prism(file("2 1\n- 0 -\n- 1 -\n1 0 0.5\n"))
    with pytest.raises(ValueError, match="starts in state 2"):
        read_prism(file("2 1\n- 2 -\n1 0 0.5\n"))


def test_storms_labels_may_hold_any_sign(file):
    tra, head = file("ctmc\n0 1 1\n", "m.tra"), "#DECLARATION\ninit a a#2 a:b #3\n#END\n"
    labels = read_prism(tra, file(head + "0 init a a:b # note\n1 a#2 #3\n")).labels
    assert [labels[x].tolist() for x in ("a", "a:b", "a#2", "#3")] == [[1, 0]] * 2 + [[0, 1]] * 2
    with pytest.raises(ValueError, match=r"line 4.*not declared"):
        read_prism(tra, file(head + "0 init a#4\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PEXP.replace("1 0 30", "1 5 30"), "line 24.*out of range"),
        (DRN.replace("CTMC", "Markov Automaton"), "a Markov automaton"),
        (DRN.replace("CTMC", "DTMC"), "discrete-time"),
        (DRN.replace("@parameters\n", "@parameters\nx"), "parameters.*read_model"),
        (DRN[: DRN.index("state 1")], "1 of the 2 states"),
        (DRN.removesuffix("\t\t0 : 0.5\n"), "state 1 do not sum"),
        (DRN[:60], "truncated"),
        (DRN.replace("0 : 0.5", "2 : 0.5"), "line 19.*below 2"),
        (DRN.replace("[0, 30]", "[30]"), "line 18.*2 rewards"),
        (DRN.replace("1/100", "x"), "line 16.*not a number"),
        (DRN + "\taction 1\n", "choice of actions"),
    ],
)
def test_faults_are_named(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_prism(file(text))


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (TREW, "m.txt", "transition rewards.*trew="),
        ("2 1\n1 0 30\n", "m.trew", "transition rewards"),
        (SREW, "m.txt", "state rewards"),
        (LAB, "m.txt", "labels.*lab="),
        (STA, "m.txt", "variables of each state"),
        ("// 2 pumps\nctmc\n\nmodule m\n x : bool;\nendmodule", "m.txt", "PRISM language"),
        ('{"jani-version": 1}', "m.txt", "JANI.*read_model"),
        ('toplevel "A";', "m.txt", "Galileo.*read_model"),
        ("<opsa-mef/>", "m.txt", "read_open_psa"),
    ],
)
def test_a_file_of_another_kind_is_not_called_damaged(file, text, name, message):
    with pytest.raises(ValueError, match=message) as caught:
        read_prism(file(text, name))
    assert "damaged" not in str(caught.value).rpartition(name)[2]


def test_files_in_each_others_places_are_refused(file):
    tra = file(TRA, "m.tra")
    for argument, text in [("trew", TRA), ("srew", TREW), ("trew", SREW), ("lab", SREW)]:
        with pytest.raises(ValueError, match="holds"):
            read_prism(tra, **{argument: file(text)})
