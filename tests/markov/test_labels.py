"""Labelled pandas objects give what plain arrays in the right order give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxrel import blocks
from jaxrel.markov import Chain, CheungModel, FailureProcess, PhaseType, StructuralModel

pd = pytest.importorskip("pandas")

NAMES = ["web", "db", "log"]
RATES = np.array([[0, 1.0, 2], [3, 0, 4], [5, 6, 0]])
SHARES = np.array([0.2, 0.3, 0.5])
FRAME = pd.DataFrame(RATES, NAMES, NAMES)
MIXED = FRAME.iloc[[2, 0, 1], [1, 0, 2]]
SERIES = pd.Series(SHARES, NAMES).iloc[[1, 2, 0]]


@pytest.mark.parametrize(("transfers", "names"), [(MIXED, NAMES), (FRAME, None)])
def test_matrices_follow_the_names_or_else_the_first_labels(transfers, names):
    model = StructuralModel.from_matrices(
        transfers=transfers, start=SERIES, primary_on_transfer=MIXED / 8, components=names
    )
    assert model.components == tuple(names or range(3))
    process = FailureProcess(transfers, MIXED, SERIES, states=names)
    for matrix in model.transfers, 8 * model.primary_on_transfer, process.failures:
        assert_array_equal(matrix, RATES)
    for vector in model.start, process.start, PhaseType(SERIES, FRAME, SERIES).exits:
        assert_array_equal(vector, SHARES)


def test_labels_that_are_not_the_names_are_refused():
    with pytest.raises(ValueError, match=r"start names the unknown state 'DB'.*'db'.*to_numpy"):
        FailureProcess(RATES, RATES, SERIES.rename({"db": "DB"}), states=NAMES)
    with pytest.raises(ValueError, match="the label 'web' 2 times"):
        FailureProcess(FRAME, RATES, SERIES.rename({"db": "web"}))


def test_default_labels_are_names_only_if_the_names_are_those_numbers():
    assert_array_equal(Chain(RATES, pd.Series(SHARES), states=NAMES).start, SHARES)
    assert_array_equal(Chain(RATES, pd.Series(SHARES), states=[2, 1, 0]).start, SHARES[::-1])
    assert_array_equal(Chain(RATES, pd.Series(SHARES)[::-1]).start, SHARES)
    table = pd.DataFrame({"name": NAMES, "start": SHARES}, [7, 3, 5])
    assert_array_equal(Chain(RATES, table.start, states=table.name).start, SHARES)


@pytest.mark.parametrize(("rates", "names"), [(MIXED, NAMES), (FRAME, None)])
def test_a_chain_remembers_its_labels(rates, names):
    chain = Chain(rates, "db" if names else 1, states=names, labels={"busy": SERIES > 0.25})
    assert_array_equal(chain.start, [0, 1, 0])
    assert_array_equal(chain.labels["busy"], [False, True, True])
    assert_array_equal(chain.with_start(SERIES).start, SHARES)
    rewards = {"all": SERIES, "some": SERIES[["log"]], "by label": pd.Series({"busy": 2.0})}
    found = chain.with_rewards(rewards).rewards
    assert_array_equal(list(found.values()), [SHARES, [0, 0, 0.5], [0, 2, 2]])
    pairs = MIXED.stack()
    assert_array_equal(chain.with_rates(pairs[pairs > 0]).rates, [1, 2, 3, 4, 5, 6])


def test_a_series_stands_for_a_dict():
    pairs = FRAME.stack()
    model = StructuralModel(pairs[pairs > 0], SERIES, SERIES).with_rates(secondary=SERIES)
    program = CheungModel({("web", "db"): 1, ("db", "log"): 1}, "web", "log", reliabilities=SERIES)
    for vector in model.start, model.primary, model.secondary, program.reliabilities:
        assert_array_equal(vector, SHARES)


def test_a_diagram_reads_components_and_cases_by_label():
    system = blocks.series("web", blocks.parallel("db", "log"))
    right = 0.2 * (1 - 0.7 * 0.5)
    assert system.reliability(SERIES) == pytest.approx(right)
    assert system.reliability(pd.DataFrame([SERIES] * 2)) == pytest.approx([right] * 2)
    cases = pd.Series({"new": 0.9, "old": 0.5})
    both = blocks.series("a", "b").reliability({"a": cases, "b": cases[::-1]})
    assert both == pytest.approx([0.81, 0.25])
    with pytest.raises(ValueError, match="the label 'db' 2 times"):
        system.reliability(pd.concat([SERIES, SERIES[["db"]]]))
