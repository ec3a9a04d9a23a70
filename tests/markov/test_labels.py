"""Labelled pandas objects give what plain arrays in the right order give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxrel
from jaxrel import blocks, markov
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


def test_row_numbers_of_a_sorted_table_are_read_by_position():
    table = pd.DataFrame({"name": NAMES, "start": SHARES}, [7, 3, 5])
    with pytest.warns(UserWarning, match="row numbers"):
        assert_array_equal(Chain(RATES, table.start, states=list(table.name)).start, SHARES)
    with pytest.raises(ValueError, match="unknown state 5"):
        Chain(RATES, table.start, states=[7, 3, 4])


def test_default_labels_are_names_only_if_the_names_are_those_numbers():
    assert_array_equal(Chain(RATES, pd.Series(SHARES), states=NAMES).start, SHARES)
    assert_array_equal(Chain(RATES, pd.Series(SHARES), states=[2, 1, 0]).start, SHARES[::-1])
    with pytest.warns(UserWarning, match="read as state numbers"):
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


def test_labels_that_could_be_read_two_ways_warn():
    chain = markov.Chain([[0, 1.0], [9, 0]], 0)
    with pytest.warns(UserWarning, match="left from sorting"):
        assert np.isclose(chain.long_run_reward(pd.Series([0.0, 1.0], [1, 0])), 0.9)
    transitions = pd.DataFrame([[0, 1.0], [9, 0]], ["a", "b"], ["a", "b"])
    with pytest.warns(UserWarning, match="one side only"):
        markov.FailureProcess(transitions, pd.DataFrame({"b": [0.1, 0], "a": [0, 0.5]}), [1, 0])


def test_a_list_of_series_is_read_by_name_or_warns():
    office = blocks.series("a", blocks.parallel("b", "c"))
    p = pd.Series({"c": 0.6, "a": 0.9, "b": 0.8})
    np.testing.assert_allclose(office.reliability([p, p.sort_index()]), 0.9 * 0.92)
    with pytest.raises((KeyError, ValueError), match="'a'"):
        office.reliability(p.reset_index(drop=True))
    with pytest.warns(UserWarning, match="loses its pandas labels"):
        jaxrel.sweep(lambda q: q[0], [p, p])
    with pytest.warns(UserWarning, match="paired by position"):
        jaxrel.sweep(lambda q: q["x"] - q["y"], points={"x": p, "y": p.sort_index()})


def test_loose_ends_that_differ_by_a_last_letter_or_are_never_entered_warn():
    with pytest.warns(UserWarning, match="'down' has no way out: is it the same as 'dow'"):
        markov.Chain({("up", "down"): 1.0, ("dow", "up"): 1.0}, "up")
    transfers = {("plan", "run"): 1.0, ("plna", "run"): 1.0}
    with pytest.warns(UserWarning, match="'plna' has no way in"):
        markov.CheungModel(transfers, "plan", "run", unreliabilities={"plna": 0.1})
