"""The likelihood of failure times alone, against mpmath and closed forms."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxrel
from jaxrel.growth import FailureData
from jaxrel.markov import FailureProcess, PhaseType, StructuralModel
from jaxrel.markov._counting import history
from tests.conftest import OPTIMISED

GAPS = [0.7, 0.0, 3.1, 1e-7, 2.5e4, 0.4]
DATA = FailureData.from_gaps(GAPS, end=sum(GAPS) + 2)


def exact(silent, counted, start, gaps, quiet):
    silent, counted, row = mp.matrix(silent), mp.matrix(counted), mp.matrix([start])
    for i in range(len(start)):
        silent[i, i] = -sum(silent[i, :]) - sum(counted[i, :])
    for gap in gaps:
        row = row * mp.expm(silent * gap) * counted
    return mp.log(sum(row * mp.expm(silent * quiet)))


def matrices(switch, first, second):
    return [[0, switch], [3 * switch, 0]], [[first, first / 2], [0, second]], [0.25, 0.75]


@pytest.mark.parametrize(
    "arrays",
    [
        matrices(1.0, 0.3, 2.0),
        matrices(1e13, 1e-5, 3e-4),
        matrices(1e-12, 40.0, 1e-9),
        ([[0, 0], [0, 0]], [[5, 0], [0, 1e-3]], [1, 0]),
        ([[0, 0], [2, 0]], [[5, 0], [0, 1e-3]], [0.5, 0.5]),
    ],
    ids=["plain", "stiff", "slow", "a slower state is out of reach", "reducible"],
)
def test_value(arrays):
    with mp.workdps(60):
        expected = float(exact(*arrays, GAPS, DATA._quiet_time()))
    np.testing.assert_allclose(FailureProcess(*arrays).log_likelihood(DATA), expected, rtol=1e-13)


def test_closed_forms():
    gaps = np.random.default_rng(0).gamma(2, 1 / 3, 200) * np.logspace(-9, 4, 200)
    process = FailureProcess.renewal(PhaseType.erlang(2, 3.0))
    expected = np.sum(np.log(9 * gaps) - 3 * gaps)
    np.testing.assert_allclose(process.log_likelihood(FailureData.from_gaps(gaps)), expected, 1e-13)
    quiet = FailureData.from_times([], end=1e6)
    np.testing.assert_allclose(process.log_likelihood(quiet), np.log1p(3e6) - 3e6, rtol=1e-14)
    assert process.log_likelihood(DATA) == -np.inf  # two failures at once
    assert np.isnan(FailureProcess(*matrices(1e30, 1, 1)).log_likelihood(DATA))


def test_runs_start_afresh(monkeypatch):
    arrays, other = matrices(1.0, 0.3, 2.0), FailureData.from_times([1.0, 1.5])
    with mp.workdps(40):
        expected = exact(*arrays, GAPS, DATA._quiet_time()) + exact(*arrays, [1, 0.5], 0)
    monkeypatch.setattr(history, "_BLOCK_ENTRIES", 4 * 200)  # long data go a block at a time
    for runs in [DATA, other], FailureData.stack([other, DATA]):
        found = FailureProcess(*arrays).log_likelihood(runs)
        np.testing.assert_allclose(found, float(expected), rtol=1e-13)


POINT = [np.log(1e9), np.log(1e-3), 300.0]
"""The logarithms of a fast rate and of a failure rate, and a gap."""


def stiff(x):
    process = FailureProcess(*matrices(jnp.exp(x[0]), jnp.exp(x[1]), 2e-3))
    return process.log_likelihood(FailureData.from_gaps(jnp.stack([1e-9, x[2], 2e3])))


def exact_derivative(*axes):
    def value(a, b, gap):
        return exact(*matrices(mp.exp(a), mp.exp(b), mp.mpf(2e-3)), [1e-9, gap, 2e3], 0)

    with mp.workdps(40):
        return float(mp.diff(value, POINT, [axes.count(axis) for axis in range(3)]))


def test_gradient_of_a_stiff_model():
    gradient = jax.jit(jax.grad(stiff), compiler_options=OPTIMISED)(np.array(POINT))
    np.testing.assert_allclose(gradient[:2], [exact_derivative(0), exact_derivative(1)], rtol=1e-11)
    # The derivative by a time is a difference of the fastest rates.
    np.testing.assert_allclose(gradient[2], exact_derivative(2), atol=1e9 * 1e-15)


@pytest.mark.exhaustive
def test_hessian_of_a_stiff_model():
    expected = [[exact_derivative(i, j) for i in range(2)] for j in range(2)]
    hessian = jax.jit(jax.hessian(stiff))(np.array(POINT))
    np.testing.assert_allclose(hessian[:2, :2], expected, rtol=1e-11, atol=1e-13)


def software(rates):
    return StructuralModel(
        {("A", "B"): rates["switch"], ("B", "A"): rates["switch"]},
        {"A": 0.5, "B": 0.5},
        secondary={"A": rates["A"], "B": rates["B"]},
    )


def fitted(gaps, switch, rates=(0.5, 2.0)):
    start, data = {"A": rates[0], "B": rates[1], "switch": 1.0}, FailureData.from_gaps(gaps)
    return jaxrel.fit(software, data, start=start, fixed={"switch": switch})


def test_slow_switching_identifies_two_rates_but_not_whose_they_are():
    random, times, now = np.random.default_rng(1), [], 0.0
    for visit in range(18):
        length = random.exponential(10)
        times += sorted(now + length * random.random(random.poisson([0.2, 2][visit % 2] * length)))
        now += length
    fit = fitted(np.diff(times, prepend=0), 0.1)
    assert fit.status == jaxrel.Status.CONVERGED
    for name, truth in ("A", 0.2), ("B", 2):
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name] < 1
    mirrored = fitted(np.diff(times, prepend=0), 0.1, rates=(3.0, 1.0))
    np.testing.assert_allclose(mirrored.parameters["B"], fit.parameters["A"], rtol=1e-7)


@pytest.mark.parametrize("switch", [1e7, 1e10, 1e13, 1e17])
def test_fast_switching_identifies_only_the_mean_rate(switch):
    gaps = np.random.default_rng(2).exponential(1, 100)
    fit = fitted(gaps, switch)
    assert "do not identify" in fit.message
    assert fit.standard_errors == {"A": np.inf, "B": np.inf}
    mean = (fit.parameters["A"] + fit.parameters["B"]) / 2
    np.testing.assert_allclose(mean, 1 / gaps.mean(), rtol=1e-7)


def test_bad_data():
    process = FailureProcess.poisson(1.0)
    with pytest.raises(ValueError, match="counts per interval"):
        process.log_likelihood(FailureData.from_counts(1.0, [3, 1]))
    with pytest.raises(TypeError, match="from_gaps"):
        process.log_likelihood([1.0, 2.0])
    with pytest.raises(ValueError, match="empty"):
        process.log_likelihood([])
    with pytest.raises(ValueError, match="limit of 200"):
        FailureProcess.renewal(PhaseType.erlang(201, 1.0)).log_likelihood(DATA)
