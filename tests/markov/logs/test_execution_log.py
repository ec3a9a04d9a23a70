import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from jaxrel import markov

ROWS = [
    ("x", 10, "A", "enter"),
    ("y", 0, "B", "enter"),
    ("x", 12, "B", "enter"),
    ("y", 1, "B", "secondary"),
    ("x", 15, "B", "primary"),
    ("x", 16, "A", "resume"),
    ("y", 4, "A", "secondary_on_transfer"),
    ("x", 18, "B", "primary_on_transfer"),
    ("y", 5, "A", "enter"),
    ("x", 21, "A", "resume"),
    ("y", 7, "A", "primary"),
    ("x", 22, None, "end"),
    ("y", 9, "A", "end"),
]


def log_of(rows):
    run, time, component, event = zip(*rows, strict=True)
    return markov.ExecutionLog(run=run, time=time, component=component, event=event)


def test_interleaved_runs_are_gathered():
    log = log_of(ROWS)
    assert (len(log), log.components, log.runs.tolist()) == (13, ("A", "B"), ["x", "y"])
    assert_array_equal(log.durations, [12, 9])
    assert [times.tolist() for times in log.failure_times()] == [[5, 8], [1, 4, 7]]
    assert [times.tolist() for times in log.failure_times(components="A")] == [[8], [7]]
    assert_array_equal(log.failure_counts(), [2, 3])
    assert_array_equal(log.failure_counts(kind="secondary"), [0, 2])
    assert_array_equal(log.failure_counts([[5, 0], [9, 1]]), [[[1, 0], [2, 0]], [[2, 0], [3, 1]]])
    assert {name: list(d) for name, d in log.recovery_times().items()} == {"A": [3], "B": [1]}
    assert repr(log) == (
        "ExecutionLog(events=13, runs=2, components=['A', 'B'], primary failures=3, "
        "secondary failures=2)"
    )
    with pytest.raises(ValueError, match=r"t is 10: .* shortest run"):
        log.failure_counts(10)


def test_other_forms_give_the_same_rows():
    def rows(log):
        return sorted(log.to_pandas().to_numpy().tolist())

    entering = [(*row[:3], row[3].replace("resume", "enter")) for row in ROWS]
    original = log_of(ROWS)
    for log in log_of(ROWS[::-1]), log_of(entering), pickle.loads(pickle.dumps(original)):
        assert rows(log) == rows(original)


def test_a_run_without_an_end_stops_at_its_last_row():
    assert_array_equal(log_of(ROWS[:-2]).durations, [11, 7])


@pytest.mark.parametrize(
    ("row", "changed", "message"),
    [
        (1, ("y", 0, "B", "secondary"), "Row 1 .* begins a run"),
        (2, ("x", 9, "B", "enter"), "Row 2 .* is earlier"),
        (2, ("x", np.nan, "B", "enter"), "Row 2 .* no finite time"),
        (2, ("x", 12, "", "enter"), "Row 2 .* names no component"),
        (2, (None, 12, "B", "enter"), "Row 2 .* names no run"),
        (2, ("x", 12, "B", "resume"), "Row 2 .* follows no primary failure"),
        (2, ("x", 12, "B", "end"), 'Row 4 .* after the "end"'),
        (2, ("x", 12, "B", "entre"), "Did you mean 'enter'"),
        (4, ("x", 15, "A", "primary"), "Row 4 .* than 'B', which is running"),
        (5, ("x", 16, "A", "enter"), "Row 5 .* 'B' is down"),
        (7, ("x", 18, "A", "primary_on_transfer"), "Row 7 .* must name the target"),
    ],
)
def test_a_row_that_cannot_follow_is_named(row, changed, message):
    with pytest.raises(ValueError, match=message):
        log_of([*ROWS[:row], changed, *ROWS[row + 1 :]])


def test_columns_are_checked():
    with pytest.raises(ValueError, match="event has shape"):
        markov.ExecutionLog(time=[0, 1], component=["A", "A"], event=["enter"])
    with pytest.raises(ValueError, match="at least one number"):
        markov.ExecutionLog(time=[], component=[], event=[])
    with pytest.raises(ValueError, match="begins a run"):
        markov.ExecutionLog(time=[0], component=[None], event=["end"])
    with pytest.raises(ValueError, match="2,001 components"):
        markov.ExecutionLog(time=np.arange(2001), component=np.arange(2001), event=["enter"] * 2001)


def model_with(recovery):
    """Its components are in another order than the log's, and it has one more."""
    return markov.StructuralModel(
        {("B", "A"): 0.3, ("A", "B"): 0.4, ("A", "C"): 0.1},
        {"A": 0.25, "B": 0.75},
        primary={"A": 0.05, "B": 0.07},
        secondary={"B": 0.11},
        primary_on_transfer={("A", "B"): 0.2, ("B", "A"): 0.1},
        secondary_on_transfer={("A", "B"): 0.15, ("B", "A"): 0.35},
        recovery=recovery,
        dead_ends="C",
    )


WHILE_RUNNING = (
    np.log(0.25 * (0.4 * 0.8 * 0.85) * 0.07 * (0.4 * 0.2))
    + np.log(0.75 * 0.11 * (0.3 * 0.9 * 0.35) * 0.05)
    - (2 + 2 + 1 + 3) * 0.55
    - (3 + 4) * 0.48
)


def test_likelihood_with_exponential_recoveries():
    model = model_with(markov.Recovery(mean=2.0, resume={"A": 0.6, "B": 0.4}))
    delay = stats.expon(scale=2)
    expected = WHILE_RUNNING + np.log(0.6**2 * delay.pdf(1) * delay.pdf(3) * delay.sf(2))
    assert_allclose(model.log_likelihood(log_of(ROWS)), expected, rtol=1e-14)


def test_likelihood_with_phase_type_recoveries():
    start, generator = np.array([0.3, 0.7]), np.array([[-2.0, 1.5], [0.25, -1.0]])
    recovery = {
        "A": markov.Recovery(delay=markov.PhaseType(start, generator)),
        "B": markov.Recovery(mean=2.0, resume="A"),
    }
    density = start @ linalg.expm(3 * generator) @ -generator.sum(1)
    survival = (start @ linalg.expm(2 * generator)).sum()
    expected = WHILE_RUNNING + np.log(density * survival) + stats.expon(scale=2).logpdf(1)
    assert_allclose(model_with(recovery).log_likelihood(log_of(ROWS)), expected, rtol=1e-13)


def test_likelihood_with_instant_restarts():
    model = model_with(markov.Recovery(resume={"A": 0.6, "B": 0.4}))
    assert model.log_likelihood(log_of(ROWS)) == -np.inf
    rows = [(0, 0, "A", "enter"), (0, 1, "A", "primary"), (0, 1, "B", "resume"), (0, 3, "", "end")]
    expected = np.log(0.25 * 0.05 * 0.4) - 0.55 - 2 * 0.48
    assert_allclose(model.log_likelihood(log_of(rows)), expected, rtol=1e-14)
    with pytest.raises(ValueError, match="unknown component 'Z'"):
        model.log_likelihood(log_of([(0, 0, "Z", "enter")]))


def test_a_transformed_log_says_what_it_lost():
    with pytest.raises(ValueError, match="Use the original"):
        jax.tree.map(lambda leaf: leaf, log_of(ROWS)).to_pandas()
