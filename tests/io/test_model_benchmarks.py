"""Every question about the public models: the PRISM Benchmark Suite, QVBS and fault trees."""

import json
import re
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.io import read_model, read_prism
from tests.marks import exhaustive

# The properties of the JANI files, in PRISM's notation.
PROPERTIES = {
    "Unreliability": 'P=? [ F<=1 "marked" ]',
    "below_min": 'R{"time_not_min"}=? [ C<=2000 ]',
    "operational": 'R{"percent_op"}=? [ I=20 ]',
    "premium_steady": 'S=? [ "premium" ]',
    "qos1": 'P=? [ F<=2000 !"label_minimum" ]',
    "qos2": 'P=? [ F[20,20] !"label_minimum" ]',
    "qos3": 'P=? [ "label_minimum" U<=20 "premium" ]',
    "qos4": 'P=? [ !"label_minimum" U>=20 "label_minimum" ]',
    "repairs": 'R{"num_repairs"}=? [ C<=2000 ]',
    "customers": 'R{"customers"}=? [ S ]',
    "customers_T": 'R{"customers"}=? [ I=0.2 ]',
    "first_queue": "P=? [ F<=0.2 sc=c ]",
    "network": "P=? [ F<=10 sc=c & sm=c & ph=2 ]",
    "second_queue": "P=? [ sm=c U<=0.2 sm<c ]",
}


def after(chain, before, t, goal):
    """P(before U>=t goal): stay in `before` until t, and then reach `goal` through it."""
    stopped = chain.with_rates(chain.rates * chain.labels[before][chain.sources])
    alive = np.asarray(stopped.distribution(t)) * chain.labels[before]
    if not alive.any():
        return 0.0
    restarted = chain.with_start(alive / alive.sum())
    return alive.sum() * restarted.reach_probability(goal, np.inf, ~chain.labels[before])


def until(chain, goal, t, before="true"):
    return chain.reach_probability(goal, float(t or "inf"), avoiding=~chain.labels[before])


# The groups `goal` and `before` are conditions, which become labels.
MEASURES = {
    r"states": lambda c: c.size,
    r"P=\? \[ F<=(?P<t>\S+) (?P<goal>.*) \]": lambda c, goal, t: c.reach_probability(
        goal, float(t)
    ),
    r"P=\? \[ F\[(?P<t>\d+),(?P=t)\] (?P<goal>.*) \]": lambda c, goal, t: c.probability(
        goal, int(t)
    ),
    r"P=\? \[ (?P<before>.*) U(<=(?P<t>\S+))? (?P<goal>.*) \]": until,
    r"P=\? \[ (?P<before>.*) U>=(?P<t>\d+) (?P<goal>.*) \]": (
        lambda c, before, t, goal: after(c, before, int(t), goal)
    ),
    r"S=\? \[ (?P<goal>.*) \]": lambda c, goal: c.long_run_probability(goal),
    r"T=\? \[ F (?P<goal>.*) \]": lambda c, goal: c.mean_time_to(goal),
    r'R{"(?P<r>\w+)"}=\? \[ C<=(?P<t>\S+) \]': lambda c, r, t: c.accumulated_reward(r, float(t)),
    r'R{"(?P<r>\w+)"}=\? \[ I=(?P<t>\S+) \]': lambda c, r, t: c.expected_reward(r, float(t)),
    r'R{"(?P<r>\w+)"}=\? \[ S \]': lambda c, r: c.long_run_reward(r),
    r'R{"(?P<r>\w+)"}=\? \[ F (?P<goal>.*) \]': lambda c, r, goal: c.reward_until(r, goal),
}


def parsed(question):
    text = PROPERTIES.get(question, question)
    ((measure, found),) = [(f, x) for key, f in MEASURES.items() if (x := re.fullmatch(key, text))]
    return measure, found.groupdict()


def check(folder, file, constants, entries):
    questions = [parsed(entry["question"]) for entry in entries]
    conditions = {
        x for _, parts in questions for key, x in parts.items() if key in ("goal", "before")
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Storm doubts.*spare module 'MA'")
        model = read_model(folder / file, constants, {x: x for x in conditions})
    for entry, (measure, parts) in zip(entries, questions, strict=True):
        if name := entry["wrt"]:

            def answer(x, name=name, measure=measure, parts=parts):
                return measure(model({name: x}), **parts)

            found = jax.jit(jax.grad(answer))(model.parameters[name])
        else:
            found = measure(model(), **parts)
        assert_allclose(found, float(entry["value"]), rtol=entry["rtol"], err_msg=str(entry))


FILES = [
    "prism-models/tandem.jani",
    "galileo/cas.dft",
    *exhaustive(
        *(f"prism-models/{x}.sm" for x in ("cluster", "embedded", "fms", "mapk_cascade", "poll3")),
        *(f"prism-models/{x}" for x in ("tandem.sm", "cluster.jani", "hecs.false-1-1.jani.gz")),
        *(f"galileo/{x}.dft" for x in ("cps", "mdcs", "hecs.false-1-1", "ftpp.1-1-false", "pdep")),
        *(f"galileo/{x}.dft" for x in ("seq2", "por", "rc_1_1_sc", "spare_param")),
    ),
]


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("path", FILES)
def test_every_question_is_answered(shared, path):
    if ".jani" not in path:
        pytest.importorskip("stormpy")
    path, groups = shared / "data" / path, {}
    for entry in expected(path.parent):
        if entry["files"] == [path.name]:
            groups.setdefault(json.dumps(entry["constants"]), []).append(entry)
    assert groups
    for constants, entries in groups.items():
        check(path.parent, path.name, json.loads(constants), entries)


def test_no_file_is_left_out(shared):
    asked = {
        f"{folder}/{entry['files'][0]}"
        for folder in ("prism-models", "galileo")
        for entry in expected(shared / "data" / folder)
    }
    assert asked == {x if isinstance(x, str) else x.values[0] for x in FILES}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("file", "constants"),
    [("cluster.sm", {"N": 3}), ("fms.sm", {"n": 2}), ("mapk_cascade.sm", {"N": 2})],
)
def test_the_chain_is_the_one_that_storm_builds_and_exports(shared, tmp_path, file, constants):
    stormpy = pytest.importorskip("stormpy")
    path, options = shared / "data/prism-models" / file, stormpy.io.DirectEncodingExporterOptions()
    program, _ = stormpy.instantiate_constants(
        stormpy.parse_prism_program(path, prism_compatibility=True), constants
    )
    options.output_precision = 17
    stormpy.io.export_to_drn(stormpy.build_model(program), tmp_path / "m.drn", options=options)
    model, theirs = read_model(path, constants), read_prism(tmp_path / "m.drn")
    assert model().size == theirs.size
    for reward in theirs.rewards | theirs.transition_rewards:
        found = [ours().accumulated_reward(reward, 2.0) for ours in (model, model.lumped())]
        assert_allclose(found, float(theirs.accumulated_reward(reward, 2.0)), rtol=1e-11)
