"""`read_model` on small models with closed forms."""

import gzip
import importlib.util
import json
import pickle
import sys
from io import BytesIO, StringIO

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel.io import read_model
from jaxrel.io._model import jani as network

needs_storm = pytest.mark.skipif(not importlib.util.find_spec("stormpy"), reason="needs stormpy")

PUMPS = """// Pumps, and crews that repair them
ctmc
const int N;
const double mttf = 10;
const double wear = 1 / mttf;
const double repair;
const double price = 50;
const double spare = 3;
formula working = N - down;
module pumps
    down : [0..N];
    [] true -> working * wear : (down'=down+1);
    [fix] true -> min(down, 2) : (down'=down-1);
endmodule
module crews
    [fix] true -> repair : true;
endmodule
label "down" = down = N;
rewards "down" down > 0 : price / 10; [fix] true : price; endrewards
rewards [fix] true : 1; endrewards
"""


def read(text, *arguments, **options):
    return read_model(StringIO(text), *arguments, **options)


def edge(guard, rate, *outcomes, **more):
    """Each outcome is a probability and a dict of assignments."""
    destinations = [
        {
            "location": "l",
            "probability": {"exp": probability},
            "assignments": [{"ref": name, "value": value} for name, value in changes.items()],
        }
        for probability, changes in outcomes
    ]
    guard = {"op": "=", "left": "x", "right": guard} if type(guard) is int else guard
    timing = {} if rate is None else {"rate": {"exp": rate}}
    return {"location": "l", "guard": {"exp": guard}, "destinations": destinations} | timing | more


def jani(*edges, kind="ma", **more):
    bounds = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 5}
    automaton = {"name": "a", "locations": [{"name": "l"}], "initial-locations": ["l"]}
    model = {
        "type": kind,
        "constants": [{"name": "p", "type": "real", "value": 0.25}],
        "variables": [
            {"name": "x", "type": bounds, "initial-value": 0},
            {"name": "cost", "type": "real", "initial-value": 0, "transient": True},
        ],
        "automata": [automaton | {"edges": edges}],
        "system": {"elements": [{"automaton": "a"}]},
    }
    return json.dumps(model | more, ensure_ascii=False)


@pytest.fixture(scope="module")
def pumps():
    pytest.importorskip("stormpy")
    return read(PUMPS, {"N": 3}, {"some": '!"down" & working < N'})


def shares(mttf, repair):
    weights = np.cumprod([1, *(np.array([3, 2 / 2, 1 / 2]) / mttf / repair)])
    return weights / weights.sum()


def test_constants_become_parameters_and_rewards_follow_them(pumps):
    assert list(pumps.parameters) == ["mttf", "repair", "price"]
    chain, late = pumps({"repair": 2.0, "mttf": 4.0, "price": 80.0}), np.array([100.0, 101.0])
    share = shares(4, 2)
    assert_allclose(chain.probability("down", 100.0), share[3], rtol=1e-12)
    assert_allclose(chain.probability("some", 100.0), share[1:3].sum(), rtol=1e-12)
    repairs = 2 * share @ [0, 1, 2, 2]
    assert_allclose(np.diff(chain.accumulated_reward("2", late)), repairs, rtol=1e-11)
    cost = 8 * (1 - share[0]) + 80 * repairs
    assert_allclose(np.diff(chain.accumulated_reward("down", late)), cost, rtol=1e-11)
    assert (chain.transition_rewards["2"] == (chain.targets < chain.sources)).all()


def test_sensitivity_goes_through_derived_constants(pumps):
    point = pumps.parameters | {"repair": 2.0}
    result = jaxrel.sensitivity(lambda p: pumps(p).probability("down", 200.0), point)
    exact = shares(10 + 1e-20j, 2)[3].imag * 1e20
    assert_allclose(result.derivatives["mttf"], exact, rtol=1e-10)


def test_a_model_is_a_pytree_and_pickles(pumps):
    again = pickle.loads(pickle.dumps(pumps))
    rates = jax.jit(jax.vmap(lambda model, x: model({"repair": x}).rates, (None, 0)))
    expected = [pumps({"repair": x}).rates for x in (1.0, 2.0)]
    assert_allclose(rates(again, np.array([1.0, 2.0])), expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"\['repair'\] have no value"),
        ({"repair": -1}, "rate from 1 to 0 is -1"),
        ({"repiar": 1}, "Did you mean 'repair'"),
        ({"wear": 1}, "follows from others"),
        ({"N": 4}, "read the model again"),
        ({"spare": 4}, "no rate or reward"),
    ],
)
def test_what_is_no_parameter_is_refused(pumps, given, message):
    with pytest.raises(ValueError, match=message):
        pumps(given)


@needs_storm
def test_numbers_and_operators_mean_what_they_do_in_prism():
    values = {
        "7/2": 3.5,
        "floor(0.1*10)": 1,
        "pow(10,-6)": 1e-6,
        "mod(x-1,3)": 2,
        "1+mod(x-3,3)": 1,
        "log(8,2)*a": 0.75,
        "pow(a,0.5)": 0.5,
        "max(a,.125,1e-1)": 0.25,
        "(x=0=>x=1)?1:a": 0.25,
        "round(2.5)": 3,
    }
    updates = " + ".join(f"({text}):(x'={i + 1})" for i, text in enumerate(values))
    model = read(
        f"const double a=0.25; stochastic module m x:[0..20]; [] x=0->{updates}; endmodule"
    )
    assert_allclose(model().rates, list(values.values()), rtol=1e-15)


@needs_storm
def test_renaming_reaches_formulas_but_not_the_definitions_of_constants():
    with pytest.warns(UserWarning, match="2 initial states"):
        chain = read("""ctmc const double c=2; const double d=3; const double e=5*c;
            formula f = c*(1-x);
            module m x:[0..1]; [] x=0 -> f+e:(x'=1); endmodule
            module n = m[x=y, c=d] endmodule
            init x+y=1 endinit""")({"c": 1.0})
    assert chain.rates.tolist() == [6, 8] and chain.start.tolist() == [0.5, 0.5, 0]


@needs_storm
def test_storms_complaints_name_the_place_and_print_nothing(capfd):
    with pytest.raises(ValueError, match=r"line 12: .*working \* waer.*misspelt"):
        read(PUMPS.replace("* wear", "* waer"))
    with pytest.raises(ValueError, match=r"labels\['bad'\], 'up > 0'"):
        read(PUMPS, labels={"good": "down > 0", "bad": "up > 0"})
    assert capfd.readouterr() == ("", "")


def test_without_stormpy_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)
    with pytest.raises(ImportError, match="pip install stormpy"):
        read(PUMPS)


def test_a_storm_that_dies_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "stormpy.py").write_text("import signal; signal.raise_signal(signal.SIGTERM)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="Storm was stopped by signal 15"):
        read(PUMPS)


def test_a_constant_that_shapes_the_states_is_no_parameter():
    below = {"op": "<", "left": "x", "right": "limit"}
    constants = [
        {"name": "p", "type": "real", "value": 0.25},
        {"name": "limit", "type": "real", "value": {"op": "*", "left": 8, "right": "p"}},
    ]
    step = edge(below, "p", (1, {"x": {"op": "+", "left": "x", "right": 1}}))
    text = jani(step, constants=constants)
    with pytest.warns(UserWarning, match=r"\['p'\].*not parameters"):
        model, larger = read(text), read(text, {"p": 0.5})
    assert (model.parameters, model().size, larger().rates.tolist()) == ({}, 3, [0.5] * 4)
    with pytest.raises(ValueError, match="read the model again"):
        model({"p": 0.5})
    assert read(text, {"limit": 1}).parameters == {"p": 0.25}
    with pytest.warns(UserWarning, match="has no effect"):
        read(jani(edge(0, 1, (1, {"x": 1}))), {"p": 0.5})


def test_states_that_take_no_time_are_eliminated():
    rest = {"op": "-", "left": 1, "right": "p"}
    text = jani(
        edge(0, 2, (1, {"x": 1, "cost": 1})),
        edge(1, None, ("p", {"x": 2, "cost": 10}), (rest, {"x": 3})),
        edge(1, 100, (1, {"x": 4})),
    )
    chain = read_model(BytesIO(gzip.compress(text.encode())), labels={"bad": "x=2"})({"p": 0.1})
    assert chain.size == 3
    assert_allclose(chain.probability("bad", 1.0), -0.1 * np.expm1(-2), rtol=1e-13)
    assert_allclose(chain.accumulated_reward("cost", 1.0), -2 * np.expm1(-2), rtol=1e-13)
    with pytest.warns(UserWarning, match=r"\['brief'\] change and change back"):
        read(text, labels={"brief": "x=1"})


def choosing(first, second, cost=0):
    return jani(
        edge(0, 1, (1, {"x": 1})),
        edge(1, None, (1, {"x": 2})),
        edge(1, None, (1, {"x": 3, "cost": cost})),
        edge(2, first, (1, {"x": 4})),
        edge(3, second, (0.5, {"x": 4}), (0.5, {"x": 5})),
    )


def test_a_choice_that_does_not_matter_is_read():
    chain = read(choosing("p", "p"), labels={"end": "x >= 4"})({"p": 1.0})
    assert_allclose(chain.probability("end", 2.0), 1 - 3 * np.exp(-2), rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "label"),
    [
        (choosing("p", "p"), "x = 5"),
        (choosing("p", 0.25), "x >= 4"),
        (choosing("p", {"op": "min", "left": "p", "right": 7}), "x >= 4"),
        (choosing("p", "p", cost=1), "x >= 4"),
    ],
    ids=["label", "rate", "extreme", "reward"],
)
def test_a_choice_that_could_matter_is_refused(text, label):
    with pytest.raises(ValueError, match=r"nondeterminism.*\(x=1\)"):
        read(text, labels={"end": label})


def test_locations_local_variables_and_stages():
    automaton = {
        "name": "a",
        "variables": [{"name": "y", "type": "int", "initial-value": 0}],
        "locations": [{"name": "m", "transient-values": [{"ref": "cost", "value": "y"}]}],
        "initial-locations": ["l"],
        "edges": [edge(True, 1, (1, {"y": {"op": "+", "left": "x", "right": 1}, "x": 3}))],
    }
    automaton["locations"].append({"name": "l"})
    (destination,) = automaton["edges"][0]["destinations"]
    destination["location"] = "m"
    assert read(jani(automata=[automaton]))().rewards["cost"].tolist() == [0, 1]
    destination["assignments"][0]["index"] = 1
    chain = read(jani(automata=[automaton]), labels={"late": "y = 4"})()
    assert chain.rewards["cost"].tolist() == [0, 4] and chain.labels["late"].tolist() == [0, 1]


@pytest.mark.parametrize(("other", "cost", "size"), [("p", 1, 6), (0.25, 1, 8), ("p", 2, 8)])
def test_twin_parts_are_lumped_and_no_others(other, cost, size):
    def failing(name, rate, cost):
        return edge({"op": "¬", "exp": name}, rate, (1, {name: True, "cost": cost}))

    flags = [{"name": name, "type": "bool", "initial-value": False} for name in "abc"]
    text = jani(
        *map(failing, "abc", ["p", other, 3], [1, cost, 0]),
        variables=flags + json.loads(jani())["variables"],
    )
    chain = read(text, labels={"lost": "a & b & c"}).lumped()({"p": 0.5})
    a, b, c = -np.expm1(-np.array([0.5, 0.5 if other == "p" else other, 3]))
    assert chain.size == size
    assert_allclose(chain.probability("lost", 1.0), a * b * c, rtol=1e-13)
    assert_allclose(chain.accumulated_reward("cost", 1.0), a + cost * b, rtol=1e-13)


def test_lumping_keeps_a_start_that_depends_on_parameters():
    rest = {"op": "-", "left": 1, "right": "p"}
    moves = [edge(x, 1, (1, {"x": x + 2})) for x in (1, 2)]
    text = jani(edge(0, None, ("p", {"x": 1}), (rest, {"x": 2})), *moves)
    chain = read(text, labels={"end": "x > 2"}).lumped()({"p": 0.5})
    assert chain.size == 3
    assert_allclose(chain.probability("end", 1.0), -np.expm1(-1), rtol=1e-13)


def test_an_infinite_model_is_refused(monkeypatch):
    monkeypatch.setattr(network, "MAX_EXPLORED_STATES", 100)
    step = edge(True, 1, (1, {"x": {"op": "+", "left": "x", "right": 1}}))
    with pytest.raises(ValueError, match="more than 100 states"):
        read(jani(step, variables=[{"name": "x", "type": "int", "initial-value": 0}]))


TREE = """/* A pump with a cold spare,
    and a valve */ toplevel "Plant";
"Plant" or "Pumps" "Main valve"; "Pumps" CSP "A" "B";
"A" lambda=0.5; "B" lambda = 5e-1;
"Main valve" lambda=2*x dorm=0; param x;
"""


@needs_storm
def test_a_tree_has_a_parameter_for_each_event_and_labels_for_any():
    model = read(TREE, {"x": 0.1}, {"dry": 'Pumps & !"Main valve"', "valve": '"Main valve"'})
    assert model.parameters == {"x": 0.1, "A": 0.5, "B": 0.5}
    chain, pumping, open_ = model({"B": 1.0}), 2 * np.exp(-1) - np.exp(-2), np.exp(-0.4)
    assert_allclose(chain.probability("failed", 2.0), 1 - pumping * open_, rtol=1e-13)
    assert_allclose(chain.probability("dry", 2.0), (1 - pumping) * open_, rtol=1e-13)
    assert_allclose(chain.probability("valve", 2.0), 1 - open_, rtol=1e-13)


@needs_storm
def test_a_tree_may_have_probabilities_and_phases():
    model = read("toplevel T; T or A B; A prob=0.1; B lambda=1 phases=3;")
    failed = model({"A": 0.2}).probability("failed", 1.0)
    assert_allclose(failed, 1 - 0.8 * 2.5 * np.exp(-1), rtol=1e-13)


@needs_storm
def test_a_tree_whose_order_of_failure_is_open_is_refused():
    with pytest.raises(ValueError, match="nondeterminism"):
        read("toplevel T; T pand A B; D fdep X A B; A lambda=1; B lambda=1; X lambda=1;")


FAULTS = {
    "discrete-time": PUMPS.replace("ctmc", "dtmc"),
    "MDP.*of type mdp": PUMPS.replace("ctmc", "nondeterministic"),
    "states no type": PUMPS.replace("ctmc", ""),
    "endsystem cannot": PUMPS + "system pumps ||| crews endsystem",
    "decision process": jani(kind="mdp"),
    "truncated or damaged": jani()[:-5],
    "not a JANI model": '{"a": 1}',
    "not valid JANI": jani(system={}),
    "'N' has no value": jani(edge(0, "N", (1, {})), constants=[{"name": "N", "type": "int"}]),
    "unknown variable or constant 'q'": jani(edge(0, "q", (1, {}))),
    r"\(x=0\): 'x' would become 6": jani(edge(0, 1, (1, {"x": 6}))),
    r"\(x=0\): division by zero": jani(edge(0, {"op": "/", "left": 1, "right": "x"}, (1, {}))),
    "an edge has no rate": jani(edge(0, None, (1, {"x": 1})), kind="ctmc"),
    "is -1": jani(edge(0, -1, (1, {}))),
    "cycle of moves": jani(edge(0, None, (1, {"x": 1})), edge(1, None, (1, {"x": 0}))),
    "do not sum to 1": jani(edge(0, None, (0.5, {"x": 1}))),
    "type array": jani(variables=[{"name": "x", "type": {"kind": "array"}}]),
    "line 3 names the unknown event or gate 'C'": TREE.replace('"A" "B"', '"A" "C"'),
    "line 4: 'A' is defined twice": TREE.replace('"B" lambda', '"A" lambda'),
    "line 4: cov=0.9": TREE.replace("0.5;", "0.5 cov=0.9;"),
    "line 4: repair=2": TREE.replace("0.5;", "0.5 repair=2;"),
    "line 5: a statement lacks": TREE[:-2],
    "unknown parameter 'y'": TREE.replace("2*x", "y"),
    "transitions. Pass it to read_prism": "# Transitions (CTMC)\n2 0\n",
    "is no PRISM model": "",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message):
    with pytest.raises(ValueError, match=f"^input.*{message}"):
        read(FAULTS[message])


def test_bad_arguments_are_named():
    text = jani(constants=[{"name": "N", "type": "int"}])
    for arguments, message in [
        ([{"n": 1}], "Did you mean 'N'"),
        ([{"N": 1.5}], "declares it as int"),
        ([None, {"a": "x >"}], r"labels\['a'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text, *arguments)


def binary(op, left, right):
    return {"op": op, "left": left, "right": right}


def test_a_fraction_in_an_integer_is_refused():
    half = binary("/", 5, 2)
    for text in (
        jani(edge(0, 1, (1, {"x": half}))),
        jani(edge(0, "K", (1, {})), constants=[{"name": "K", "type": "int", "value": half}]),
        jani(variables=[{"name": "x", "type": "int", "initial-value": half}]),
    ):
        with pytest.raises(ValueError, match=r"2\.5, but is declared as an integer.*floor"):
            read(text)
    assert read(jani(edge(0, 1, (1, {"x": binary("/", 4, 2)}))))().size == 2


def test_a_function_sees_the_names_where_it_is_declared():
    def call(name, *arguments):
        return {"op": "call", "function": name, "args": arguments}

    functions = [
        {"name": "g", "parameters": [], "body": binary("+", "x", 2)},
        {"name": "f", "parameters": [{"name": "x"}], "body": binary("*", "x", call("g"))},
    ]
    model = read(jani(edge(0, call("f", 5), (1, {"x": 1})), functions=functions))
    assert_allclose(model().rates, [10])


def test_probabilities_must_sum_to_1_for_all_parameters():
    constants = [{"name": x, "type": "real", "value": 0.5} for x in "pq"]
    with pytest.raises(ValueError, match=r"for all values.*1-p"):
        read(jani(edge(0, None, ("p", {"x": 1}), ("q", {"x": 2})), constants=constants))


@pytest.mark.parametrize(
    ("op", "x", "base", "right"),
    [("floor", 1000, 10, 3), ("floor", 999, 10, 2), ("floor", 243, 3, 5), ("ceil", 125, 5, 3)],
)
def test_the_logarithm_of_a_power_is_whole(op, x, base, right):
    rate = {"op": op, "exp": binary("log", x, base)}
    assert_allclose(read(jani(edge(0, rate, (1, {"x": 1}))))().rates, [right])
