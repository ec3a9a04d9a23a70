"""Kaplan-Meier, Turnbull, and the bounds that need no failure."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import fit
from jaxrel.lifetimes import LifetimeData, Weibull, exponential_bound, kaplan_meier, weibayes

SURVIVORS = LifetimeData(censored=[400, 650, 650, 900, 900])


def table(seed):
    random = np.random.default_rng(seed)
    times = random.integers(1, 15, 40) * 1.0
    entry = np.floor(times * random.random(40)) * (random.random(40) < 0.5)
    return times, (random.random(40) < 0.6) & (times < 14), random.integers(1, 5, 40), entry


def test_the_curve_and_its_band_are_scipys():
    times, failed, counts, _ = table(0)
    units = stats.CensoredData.right_censored(np.repeat(times, counts), np.repeat(~failed, counts))
    peer, curve = stats.ecdf(units).sf, kaplan_meier(LifetimeData.from_flags(times, failed, counts))
    t = np.arange(curve.times[0], 16, 0.5)
    assert_allclose(curve.reliability(t), peer.evaluate(t), rtol=1e-13)
    band = peer.confidence_interval(0.9, method="log-log")
    assert_allclose(curve.interval(t, level=0.9), [band.low.evaluate(t), band.high.evaluate(t)])
    assert curve.quantile(0.3) == t[peer.evaluate(t) <= 0.7][0]
    assert np.isnan(curve.quantile(1))


@pytest.mark.parametrize("seed", range(5))
def test_late_entry_and_turnbull_give_the_product_limit(seed):
    times, failed, counts, entry = table(seed)
    t = np.arange(1.0, 15)
    at_risk = ((entry < t[:, None]) & (t[:, None] <= times)) @ counts
    right = np.cumprod(1 - ((times == t[:, None]) & failed) @ counts / at_risk)
    exact = kaplan_meier(LifetimeData.from_flags(times, failed, counts, entry))
    spans = times - 0.5 * failed, np.where(failed, times, np.inf)
    grouped = kaplan_meier(LifetimeData.from_intervals(*spans, counts, entry))
    assert_allclose([exact.reliability(t), grouped.reliability(t)], [right, right], rtol=1e-9)
    assert_allclose(grouped.interval(t), exact.interval(t), rtol=1e-8)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_turnbull_meets_the_conditions_of_a_maximum(seed, late):
    random = np.random.default_rng(seed)
    lower, counts = random.integers(0, 12, 60) * 1.0, random.integers(1, 9, 60)
    upper = lower + random.choice([0, 1, 2, 5, np.inf], 60) + (lower == 0)
    entry = np.maximum(lower - random.integers(1, 12, 60), 0) * late
    curve = kaplan_meier(LifetimeData.from_intervals(lower, upper, counts, entry))
    ages = np.arange(0.5, 20, 0.5)
    mass = -np.diff(curve.reliability(ages), prepend=1, append=0)
    ages = np.append(ages, 99)[None]
    within = ((lower[:, None] < ages) & (ages <= upper[:, None])) | (ages == upper[:, None])
    seen = ages > entry[:, None]
    # No age gains from more probability, and each that has some is level.
    slopes = (counts / (within @ mass)) @ within - (counts / (seen @ mass)) @ seen
    assert slopes.max() < 1e-5 and abs(slopes * mass).max() < 1e-6


def test_an_early_end_of_the_risk_set_is_reported_with_a_way_out():
    data = LifetimeData.from_flags([2, 8, 9], [1, 1, 0], entry=[1, 5, 5])
    with pytest.warns(UserWarning, match="given=2.0"):
        assert kaplan_meier(data).reliability(8) == 0
    assert kaplan_meier(data, given=2.0).reliability(8) == 0.5


@pytest.mark.exhaustive
def test_curves_and_bounds_run_under_transforms():
    sets = [LifetimeData.from_flags(*table(seed)) for seed in range(3)]

    def answers(data):
        return *kaplan_meier(data).interval(7.0), weibayes(data, 2.0).scale

    batch = jax.jit(jax.vmap(answers))(LifetimeData.stack(sets))
    assert_allclose(np.transpose(batch), [answers(data) for data in sets], rtol=1e-12)


def test_the_bounds_leave_the_stated_risk():
    worst = weibayes(SURVIVORS, 2, level=0.9)
    assert_allclose(np.exp(-np.sum((SURVIVORS.censored / worst.scale) ** 2)), 0.1)
    data = LifetimeData.from_flags([50, 100], [1, 0], [3, 10], entry=[0, 20])
    assert_allclose(stats.poisson.cdf(3, 950 * exponential_bound(data).rate), 0.05)
    assert_allclose(
        stats.gamma.cdf(950 * exponential_bound(data, stopped_at="failure").rate, 3), 0.95
    )
    assert_allclose(weibayes(LifetimeData(censored=[1e9]), 50).scale, 1e9 / np.log(20) ** 0.02)


def test_no_failure_leaves_a_profile_bound_on_the_one_free_parameter():
    found = fit(Weibull, SURVIVORS, fixed={"shape": 2})
    least = np.sqrt(np.sum(SURVIVORS.censored**2) / (stats.chi2.ppf(0.9, 1) / 2))
    assert_allclose(found.interval("scale", level=0.9), [least, np.inf], rtol=1e-5)
    assert "weibayes(data, shape)" in found.message


def test_bounds_refuse_what_they_cannot_use():
    with pytest.raises(ValueError, match="only to an interval"):
        weibayes(LifetimeData(left_censored=[5]), 2)
    with pytest.raises(ValueError, match='stopped_at="time"'):
        exponential_bound(SURVIVORS, stopped_at="failure")
    with pytest.raises(ValueError, match="No unit has run"):
        exponential_bound(LifetimeData(censored=[0]))
