"""The logic of Open-PSA models: connectives, names, flags, substitutions and unused elements."""

import itertools
import json
import math
import pickle
import random

import jax
import pytest

from jaxrel import blocks, io, lifetimes
from tests.blocks.oracles import close
from tests.io.open_psa.text import (
    A,
    B,
    C,
    answer,
    event,
    gate,
    group,
    model,
    parameter,
    read,
    read_model,
    ref,
    use,
    xml,
)

ON, OFF = ref("on"), ref("off")
HOUSES = (
    '<define-house-event name="on"><constant value="true"/></define-house-event>'
    '<define-house-event name="off"/>'
)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (A, 0.1),
        (f"<label>Text</label><and>{A}<or>{B}{C}</or></and>", 0.044),
        (f'<atleast min="2">{A}{B}{C}</atleast>', 0.098),
        (f"<xor>{A}{B}{C}</xor>", 0.404),
        (f"<and>{A}<not>{B}</not></and>", 0.08),
        (f"<nand>{A}{B}</nand>", 0.98),
        (f"<nor>{A}{B}</nor>", 0.72),
        (f"<imply>{A}{B}</imply>", 0.92),
        (f"<iff>{A}{B}</iff>", 0.74),
        (f'<cardinality min="1" max="2">{A}{B}{C}</cardinality>', 0.49),
        (f'<or><and>{A}<house-event name="on"/></and><and>{B}{OFF}</and></or>', 0.1),
        (f'<atleast min="2">{A}{B}{ON}<constant value="false"/></atleast>', 0.28),
        ('<event name=" a " type=" basic-event "/>', 0.1),
    ],
)
def test_formulas(formula, expected):
    close(answer(model(formula, HOUSES)), expected, 1e-14)


def random_formula(rng, depth):
    """Its text, and its truth for a set of events."""
    if not depth:
        name = rng.choice(["a", "b", "é", "a", "b", "é", "on", "off"])
        return ref(name), lambda true: name in true
    tag = rng.choice(
        ["and", "or", "xor", "nand", "nor", "iff", "imply", "not", "atleast", "cardinality"]
    )
    n = {"not": 1, "imply": 2}.get(tag) or rng.randint(1, 4)
    texts, truths = zip(*(random_formula(rng, rng.randrange(depth)) for _ in range(n)), strict=True)
    low = rng.randint(tag == "atleast", n)
    high = rng.randint(low, n)

    def truth(true):
        x = [f(true) for f in truths]
        return {
            "and": all(x),
            "or": any(x),
            "nand": not all(x),
            "nor": not any(x),
            "xor": sum(x) % 2 == 1,
            "not": not x[0],
            "imply": not x[0] or x[-1],
            "iff": list(itertools.accumulate(x, lambda a, b: a == b))[-1],
            "atleast": sum(x) >= low,
            "cardinality": low <= sum(x) <= high,
        }[tag]

    return xml(tag, *texts, min=low, max=high), truth


def test_random_formulas_with_flags_against_their_truth_tables():
    rng, q = random.Random(0), {"a": 0.1, "b": 0.2, "é": 0.3}
    for _ in range(150):
        text, truth = random_formula(rng, 3)
        expected = sum(
            math.prod(p if name in true else 1 - p for name, p in q.items())
            for size in range(4)
            for true in itertools.combinations(q, size)
            if truth({*true, "on"})
        )
        close(answer(model(xml("or", text, xml("and", A, OFF)), HOUSES)), expected)


@pytest.mark.parametrize(
    "formula",
    [
        xml("and", A, xml("not", OFF)),
        xml("or", A, xml("and", OFF, xml("not", A))),
        xml("xor", A, OFF),
    ],
)
def test_house_events_leave_the_tree_monotone(formula):
    tree, _ = read(model(formula, HOUSES))
    assert list(tree.minimal_cut_sets()) == [{"a"}]
    assert tree.lifetime({"a": lifetimes.Exponential(1.0)}).structure is tree


def test_a_house_event_is_set_on_reading_and_nowhere_else():
    text = model(xml("or", A, xml("and", B, OFF)), HOUSES)
    tree, q = read(text)
    assert tree.folded == {"off": 0} and q == {"a": 0.1, "b": 0.2} and "1 folded" in repr(tree)
    close(tree.unreliability({**q, "off": False}), 0.1)
    close(tree.reliability({"a": 0.9, "b": 0.8, "off": 1}), 0.9)
    close(answer(text, house_events={"off": True}), 0.28)
    laws = dict.fromkeys([*q, "off"], lifetimes.Exponential(1.0))
    for attempt in (
        lambda: tree.unreliability({**q, "off": True}),
        lambda: tree.importance({**q, "off": 0.5}),
        lambda: tree.reliability({**q, "off": 0}),
        lambda: tree.lifetime(laws),
        lambda: jax.grad(tree.unreliability)({**q, "off": 0.0}),
        lambda: pickle.loads(pickle.dumps(tree)).unreliability({**q, "off": [0, 1]}),
        lambda: blocks.or_gate(tree, "a").unreliability({**q, "off": 1}),
        lambda: read_model(text).unreliability({"off": 1}),
    ):
        with pytest.raises(ValueError, match="'off' was folded"):
            attempt()
    with pytest.raises(ValueError, match="Did you mean 'off'"):
        read(text, house_events={"of": True})
    with pytest.raises(ValueError, match="True or False"):
        read(text, house_events={"off": "false"})


VOTERS = [f"v{i}" for i in range(40)]
VOTE = xml("atleast", *map(ref, VOTERS), min=20)
VOTE_DATA = "".join(event(name, 0.5) for name in VOTERS)


def test_a_branch_that_is_switched_off_is_not_built():
    tree, q = read(model(xml("or", A, xml("and", OFF, VOTE)), HOUSES + VOTE_DATA))
    assert tree.build(max_nodes=5).components == tuple(q) == ("a", *VOTERS)
    assert tree.importance(q).birnbaum["v0"] == 0


def test_basic_events_are_folded_only_in_a_tree_that_is_too_large(monkeypatch):
    flags = event("fire", use("zero")) + event("sure", 1) + parameter("zero", 0)
    formula = xml("or", xml("and", A, ref("sure")), xml("and", ref("fire"), VOTE))
    text = model(formula, flags + VOTE_DATA)
    tree, q = read(text)
    assert not tree.folded and tree.unreliability({**q, "fire": 1}) > 0.5
    assert read(text, fold=True)[0].folded == {"sure": 1, "fire": 0}

    monkeypatch.setattr(blocks.Structure.build, "__kwdefaults__", {"max_nodes": 100})
    tree, q = read(text)
    assert tree.folded == {"sure": 1, "fire": 0} and "fire" not in q
    close(tree.unreliability(q), 0.1)
    close(tree.unreliability(q | tree.folded), 0.1)
    with pytest.raises(ValueError, match="'fire' was folded"):
        tree.unreliability({**q, "fire": 1e-9})
    assert not read(text, fold=False)[0].folded
    parametric = read_model(text)
    assert not {"zero", "fire", "sure"} & {*parametric.parameters, *parametric.derived}
    close(parametric.unreliability({"zero": 0, "a": 0.4}), 0.4)
    for name in ("zero", "fire", "sure"):
        with pytest.raises(ValueError, match=f"'{name}' was folded"):
            parametric.unreliability({name: 0.5})


def test_a_tree_of_flags_alone_can_be_folded():
    assert (
        answer(model(xml("or", ref("x"), ref("y")), event("x", 1) + event("y", 0)), fold=True) == 1
    )


def test_choice_of_the_top_gate():
    text = model(A, gate("other", f"<or>{B}{C}</or>"))
    assert read(text, top="other")[1] == read(text, top="t.other")[1] == {"b": 0.2, "é": 0.3}
    with pytest.raises(ValueError, match="several top gates: 'top', 'other'"):
        read(text)
    with pytest.raises(ValueError, match="Did you mean 'other'"):
        read(text, top="Other")


def test_private_names():
    def train(name, q):
        inner = (
            gate("fails", xml("or", ref("a"), ref("b"))) + event("a", use("q")) + parameter("q", q)
        )
        return xml("define-component", inner, name=name, role="private")

    formula = xml("and", ref("left.fails"), ref("t.right.fails"), A)
    text = model(formula, train("left", 0.5) + train("right", 0.25))
    tree, q = read(text)
    assert q == {"t.left.a": 0.5, "b": 0.2, "t.right.a": 0.25, "a": 0.1}
    close(tree.unreliability(q), 0.1 * (0.2 + 0.8 * 0.125))
    assert read_model(text, top="left.fails").parameters == {"t.left.q": 0.5, "b": 0.2}
    with pytest.raises(ValueError, match=r"could be 't\.left\.fails', 't\.right\.fails'"):
        read(text, top="fails")
    with pytest.raises(ValueError, match=r"'fails' is not defined here. Did you mean 't\.left"):
        read(model(ref("fails"), train("left", 0.5)), top="top")


def test_no_probability_is_invented():
    text = model(xml("or", xml("and", A, ref("x")), ref("y")), event("x"))
    tree, q = read(text)
    assert q == {"a": 0.1} and list(tree.minimal_cut_sets()) == [{"y"}, {"a", "x"}]
    with pytest.raises(ValueError, match="No failure probability is given for component 'x'"):
        tree.unreliability(q)
    with pytest.raises(ValueError, match="'x' has no probability"):
        read_model(text).unreliability({"y": 0.5})
    close(read_model(text).unreliability({"x": 0.5, "y": 0.5}), 0.525)


def substitution(hypothesis, target, source=""):
    parts = xml("hypothesis", hypothesis), source, xml("target", target)
    return xml("define-substitution", *parts, name="rule")


def test_substitutions_are_constraints():
    exclusive = substitution(xml("and", A, B), '<constant value="false"/>')
    close(answer(model(xml("or", A, B), exclusive)), 0.26)
    close(answer(model(A, substitution(B, C) + substitution(A, B))), 0.006)


LOOP = gate("g", '<gate name="h"/>') + gate("h", f'<or>{A}<gate name="g"/></or>')


@pytest.mark.parametrize(
    "unused",
    [
        LOOP,
        gate("g", xml("priority-and", A, B)),
        gate("g", '<gate name="nowhere"/>'),
        event("b", 0.5) + event("x", 7) + event("y", "<extern-function/>", role="secret"),
        parameter("p", use("p")) + parameter("p", 1, "weeks"),
        group("xy", "binomial", 0.1, {}),
        substitution(B, A, xml("source", B)),
        xml("define-event-tree", xml("collect-formula", A), xml("include", file="gone.xml")),
        xml("define-something", B, '<gate name="top"/>', name="else"),
    ],
    ids=lambda text: text[:30].strip(),
)
def test_what_the_gate_does_not_use_is_passed_over(unused):
    assert read(model(A, unused), top="top")[1] == {"a": 0.1}


def test_deep_trees_do_not_recurse():
    chain = "".join(gate(f"g{i}", f'<or>{A}<gate name="g{i + 1}"/></or>') for i in range(3000))
    nested = "<or>" * 3000 + B + OFF + "</or>" * 3000
    text = model('<gate name="g0"/>', chain + gate("g3000", nested) + HOUSES)
    close(answer(text), 0.28, 1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (model(xml("priority-and", A, B)), "input, line 3: <priority-and> is not supported"),
        (model(A, xml("define-ccf-group", xml("members", A))), "line 4: <define-ccf-group> is not"),
        (model(A, xml("define-CCF-group", xml("member", A))), "needs <members>"),
        (model(A, substitution(A, B, xml("source", A))), "line 4: .*'rule' has a <source>"),
        (model('<gate name="g"/>', LOOP), "cycle: g -> h -> g"),
        (model(A, LOOP), "cycle: g -> h -> g"),
        (model('<gate name="z"/>'), "unknown gate 'z'"),
        (model('<house-event name="z"/>'), "unknown house-event 'z'"),
        (model(ref("u.a")), "'u.a' is not defined here"),
        (model('<gate name="a"/>'), "'a' is used as a gate"),
        (model(A, event("a", 0.5)), "'a' is already defined"),
        (model(ref("x"), event("x", role="secret")), "public or private"),
        (model(A + B), "'top' needs one formula"),
        (model("<or/>"), "<or> needs at least one input"),
        (model(xml("imply", A)), "<imply> needs two inputs"),
        (model(xml("atleast", A, B, min=3)), "min='3'"),
        (model(xml("cardinality", A, B, min=2, max=1)), "max='1'"),
        (model('<constant value="true"/>'), "depends on no basic event"),
        ("<opsa-mef/>", "no <define-gate>"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_refusals_name_their_cause(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("name", ["baobab1", "das9204", "das9209", "das9601", "edf9202", "edf9206"])
def test_aralia_trees(shared, name):
    expected = json.loads((shared / "reference/fault-trees.json").read_text())["trees"][name]
    tree, q = io.read_open_psa(shared / f"data/fault-trees/{name}.xml")
    close(tree.unreliability(q), expected["probability"], 1e-12)
    assert tree.minimal_cut_sets().count == expected["minimal_cut_sets"]


@pytest.mark.parametrize("slow", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_public_models(shared, slow):
    folder = shared / "data/open-psa"
    for case in json.loads((folder / "expected.json").read_text()):
        if slow or case["model"] not in ("CEA9601", "TRANS"):
            files, fold = [folder / name for name in case["files"]], None if slow else True
            tree, q = io.read_open_psa(files, top=case["question"], fold=fold, **case["constants"])
            close(tree.unreliability(q), case["value"], case["rtol"])
