"""Models show their numbers in a notebook, and users' names stay text."""

import re

import jax
import numpy as np
import pytest

from jaxrel import growth, lifetimes, markov

NAME = "<b>&"


def rows(model):
    body = model._repr_html_().partition("<tbody>")[2]
    return [re.findall("<td>(.*?)</td>", row) for row in body.split("</tr>")[:-1]]


@pytest.mark.parametrize(
    ("model", "first"),
    [
        (
            markov.StructuralModel({(NAME, "B"): 2}, "B", {NAME: 0.5}, dead_ends=[NAME, "B"]),
            ["0", "2", "0.5", "0"],
        ),
        (markov.FailureProcess([[0]], [[3]], [1], states=[NAME]), ["1", "0", "3", "1"]),
        (markov.Chain({(NAME, "B"): 2, (NAME, "C"): 3}, NAME), ["1", "5"]),
        (markov.CheungModel({}, NAME, NAME, reliabilities={NAME: 0.9}), ["1", "1", "0.9"]),
    ],
    ids=["structural", "process", "chain", "Cheung"],
)
def test_states_are_listed_as_text(model, first):
    assert rows(model)[0] == ["&lt;b&gt;&amp;", *first]
    assert NAME not in model._repr_html_()


def test_parameters_are_listed():
    assert rows(growth.Duane(0.1, 0.5)) == [["alpha", "0.1"], ["beta", "0.5"]]
    assert rows(markov.PhaseType.erlang(2, 4.0)) == [["1", "1", "4", "0"], ["2", "0", "0", "4"]]
    assert rows(markov.PhasedMission([(markov.FailureProcess.poisson(1), 8)]))[0][1] == "8"
    assert repr(markov.Recovery(mean=0.25, resume="A")) == "Recovery(mean=0.25, resume=['A'])"


def test_a_long_table_is_cut_and_a_batch_falls_back_on_text():
    line = markov.Chain.from_indices(np.arange(999), np.arange(1, 1000), np.ones(999), 0)
    assert rows(line)[-1][0] == "... 980 more"
    for model in (line, lifetimes.Weibull(1.0, 2.0), markov.FailureProcess.poisson(1.0)):
        assert jax.tree.map(lambda leaf: np.stack([leaf] * 2), model)._repr_html_() is None
