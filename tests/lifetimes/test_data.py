"""Counts, flags and late entry, on every kind of observation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import Status, fit
from jaxrel.fitting import Positive
from jaxrel.lifetimes import Exponential, Gamma, Lifetime, LifetimeData, LogNormal, Weibull
from jaxrel.markov import PhaseType

# Exact, right-censored, left-censored and in an interval; each from birth, and then from later.
LOWER = np.array([2.0, 5, 4, 9, 0, 0, 1, 3])
UPPER = np.array([2.0, 5, np.inf, np.inf, 3, 6, 4, 8])
COUNTS = np.array([3, 1, 7, 400, 2, 5, 1, 60])
ENTRY = np.array([0, 1.5, 0, 6, 0, 2, 0, 2.5])
TABLE = LifetimeData.from_intervals(LOWER, UPPER, COUNTS, ENTRY)
SLOW = pytest.mark.exhaustive


class Root(Lifetime):
    scale: Positive

    def cumulative_hazard(self, t):
        return (t / self.scale) ** 0.5


def scipy_log_likelihood(law):
    spans = law.sf(np.maximum(LOWER, ENTRY)) - law.sf(UPPER)
    return COUNTS @ np.log(
        np.where(LOWER == UPPER, law.pdf(np.minimum(UPPER, 9)), spans) / law.sf(ENTRY)
    )


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (Weibull(7, 1.6), stats.weibull_min(1.6, scale=7)),
        pytest.param(LogNormal(2, 0.7), stats.lognorm(0.7, scale=np.exp(2)), marks=SLOW),
        pytest.param(Gamma(2.5, 0.3), stats.gamma(2.5, scale=1 / 0.3), marks=SLOW),
        (PhaseType.erlang(2, 0.3), stats.gamma(2, scale=1 / 0.3)),
        (Root(7), stats.weibull_min(0.5, scale=7)),
    ],
)
def test_every_kind_of_row_has_its_count_and_its_entry(law, peer):
    assert_allclose(law.log_likelihood(TABLE), scipy_log_likelihood(peer), rtol=1e-12)


def test_the_fit_is_the_maximum_and_counts_units():
    found = fit(Weibull, TABLE)
    best = np.array([found.model.shape, 0, found.model.scale])
    assert found.status is Status.CONVERGED
    for step in 1e-5 * np.eye(3):
        ends = [scipy_log_likelihood(stats.weibull_min(*best * (1 + s))) for s in (step, -step)]
        assert abs(ends[0] - ends[1]) < 1e-9
    assert_allclose(found.bic, 2 * np.log(COUNTS.sum()) - 2 * found.log_likelihood)


@SLOW
def test_an_entry_of_zero_needs_no_derivative_there():
    slope = jax.grad(lambda law: law.log_likelihood(TABLE))(Root(7.0)).scale
    ends = [scipy_log_likelihood(stats.weibull_min(0.5, scale=7 + h)) for h in (1e-5, -1e-5)]
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-5, rtol=1e-7)


def test_a_billion_units_cost_three_rows():
    data = LifetimeData.from_flags([10, 40, 90], [1, 1, 0], [2, 3, 10**9], entry=[0, 5, 50])
    assert (
        repr(data)
        == "LifetimeData(5 failures, 1000000000 censored, 0 in intervals; 1000000003 entered late)"
    )
    found = fit(Exponential, data)
    assert_allclose(found.model.rate, 5 / (20 + 3 * 35 + 40e9), rtol=1e-9)
    assert_allclose(found.standard_errors["rate"], found.model.rate / np.sqrt(5), rtol=1e-7)


def test_resampling_draws_units_and_not_rows():
    keys = jax.random.split(jax.random.key(0), 400)
    again = jax.vmap(lambda key: Weibull(1.0, 1.0).resample(key, TABLE))(keys)
    assert (again.n_observations == COUNTS.sum()).all()
    survivors, share = again._censored.counts[:, 1], 400 / COUNTS.sum()
    assert_allclose(survivors.mean(), 400, atol=1.5)
    assert_allclose(survivors.var(), 400 * (1 - share), rtol=0.25)
    assert (again._censored.entry[:, 1] == 6).all()


@SLOW
def test_traced_columns_and_stacks_give_the_same_likelihood():
    law, peer = Weibull(7, 1.6), stats.weibull_min(1.6, scale=7)
    traced = jax.jit(lambda *columns: law.log_likelihood(LifetimeData.from_intervals(*columns)))
    assert_allclose(traced(LOWER, UPPER, COUNTS, ENTRY), scipy_log_likelihood(peer), rtol=1e-12)
    assert np.isnan(traced(LOWER, UPPER, COUNTS, ENTRY + 3))
    flagged = jax.jit(lambda t: law.log_likelihood(LifetimeData.from_flags(t, t > 1)))
    assert_allclose(flagged(jnp.array([0, 0.5, 2])), peer.logsf(0.5) + peer.logpdf(2))
    both = jax.vmap(law.log_likelihood)(LifetimeData.stack([TABLE, LifetimeData([2])]))
    assert_allclose(both, [scipy_log_likelihood(peer), peer.logpdf(2)], rtol=1e-12)


@pytest.mark.parametrize("name", ["censored", "left_censored"])
@pytest.mark.parametrize(
    "mask",
    [
        [False, True, False],
        [0, 1, 0],
        np.zeros(3),
        np.ones(3),
        jnp.array([True] * 3),
        pd.Series([True, False, True], dtype="boolean"),
        pd.Series([True, False, True], dtype=object),
    ],
)
def test_a_mask_is_not_taken_for_ages(name, mask):
    with pytest.raises(ValueError, match=f"^{name} takes ages.*from_flags"):
        LifetimeData([95, 180, 260], **{name: mask})
    assert LifetimeData.from_flags([95, 180, 260], mask).n_observations == 3


def test_a_test_may_end_at_an_age_of_one():
    assert LifetimeData([0.3, 0.8], censored=[1, 1]).n_observations == 4
    with pytest.warns(UserWarning, match="taken as ages"):
        LifetimeData([2, 3], censored=[1, 1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 2], [1, 2]), r"failed\[1\] is 2"),
        (([1, 2], [1, np.nan]), r"failed\[1\] is nan"),
        (([1, 2], ["F", "S"]), "Compare words"),
        (([1, 2], [1]), "there are 2 rows"),
        (([True, False], [5, 6]), "times takes ages"),
        (([1, 2], 1, [1, -1]), r"counts\[1\] is -1"),
        (([1, 2], 1, [1, 0.5]), "whole number"),
        (([1, 2], 1, 0), "empty"),
        (([1, 2], 1, None, [0, 3]), r"entry\[1\] is 3"),
    ],
)
def test_bad_columns_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LifetimeData.from_flags(*arguments)
