"""Thresholds, mixtures, competing risks and covariates, against SciPy's laws."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxrel
from jaxrel import Status, blocks, fit, fitting
from jaxrel.lifetimes import (
    CompetingRisks,
    Exponential,
    Lifetime,
    LifetimeData,
    LogNormal,
    Mixture,
    Regression,
    Threshold,
    Weibull,
    compare,
    kaplan_meier,
)
from jaxrel.markov import PhaseType
from tests.marks import exhaustive

RANDOM = np.random.default_rng(0)
SHIFTED = 100 + 50 * RANDOM.weibull(2.5, 60)
MIXED = np.r_[10 * RANDOM.weibull(1.5, 40), 100 * RANDOM.weibull(4, 100)]
FIRST = np.minimum(300 * RANDOM.weibull(0.7, 150), 100 * RANDOM.weibull(4, 150))
KELVINS = np.repeat([358.0, 378, 398], 20)
HOURS = 1e-6 * np.exp(0.7 / 8.617333262e-5 / KELVINS) * RANDOM.weibull(2, 60)
TEST = LifetimeData.from_flags(HOURS.clip(max=6e3), HOURS < 6e3, covariates={"T": KELVINS})
ARRHENIUS = Regression.of(Weibull, {"T": "arrhenius"})

A, B, MOVED = (stats.weibull_min(*p) for p in [(0.8, 0, 5), (3, 0, 9), (3, 1.5, 9)])
LOG = stats.lognorm(0.5, scale=np.e)
LAWS = {
    "threshold": (Threshold(Weibull(9, 3), 1.5), MOVED.sf, MOVED.pdf),
    "mixture": (
        Mixture([Weibull(5, 0.8), Weibull(9, 3), Exponential(0.01)], [0.3, 0.7, 0]),
        lambda t: 0.3 * A.sf(t) + 0.7 * B.sf(t),
        lambda t: 0.3 * A.pdf(t) + 0.7 * B.pdf(t),
    ),
    "risks": (
        CompetingRisks(Weibull(5, 0.8), Weibull(9, 3)),
        lambda t: A.sf(t) * B.sf(t),
        lambda t: A.pdf(t) * B.sf(t) + A.sf(t) * B.pdf(t),
    ),
    "hazards": (
        Regression(LogNormal(1, 0.5), {"v": 2}, {"v": "power"}, acts_on="hazard"),
        lambda t: LOG.sf(t) ** 4,
        lambda t: 4 * LOG.sf(t) ** 3 * LOG.pdf(t),
    ),
    "life": (
        Regression(PhaseType.erlang(2, 1.0), {"v": 1}, {"v": "power"}),
        stats.gamma(2, scale=2).sf,
        stats.gamma(2, scale=2).pdf,
    ),
}


class Mine(Lifetime):
    scale: fitting.Positive
    shape: fitting.Positive

    def cumulative_hazard(self, t):
        return (t / self.scale) ** self.shape


def weibull(t, scale, shape):
    return stats.weibull_min.pdf(t, shape, scale=scale), stats.weibull_min.sf(t, shape, scale=scale)


def peak(log_likelihood, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 4000}
    found = optimize.minimize(
        lambda p: -log_likelihood(*p), start, method="Nelder-Mead", options=options
    )
    return found.x, -found.fun


@pytest.mark.parametrize("name", ["threshold", "risks", *exhaustive("mixture", "hazards", "life")])
def test_the_likelihood_of_every_kind_of_row(name):
    model, sf, pdf = LAWS[name]
    covariates = {"v": 2} if isinstance(model, Regression) else None
    columns = [4, 1, 0, 3], [4, np.inf, 2, 8], [2, 3, 4, 5], [1, 0, 0, 2]
    data = LifetimeData.from_intervals(*columns, covariates=covariates)
    right = np.log([pdf(4) / sf(1), sf(1), 1 - sf(2), (sf(3) - sf(8)) / sf(2)]) @ columns[2]
    assert_allclose(model.log_likelihood(data), right, rtol=1e-12)


@pytest.mark.parametrize("name", exhaustive(*LAWS))
def test_measures_and_their_gradients(name):
    model, sf, pdf = LAWS[name]
    law, t = model.at(v=2) if isinstance(model, Regression) else model, np.array([0.3, 2, 9, 25])
    assert_allclose(law.reliability([0, *t, np.inf]), [1, *sf(t), 0], rtol=1e-11)
    assert_allclose(law.hazard(t), pdf(t) / sf(t), rtol=1e-11)
    assert_allclose(sf(law.quantile(0.4)), 0.6, rtol=1e-11)
    grid = np.linspace(0, 4, 4001)
    assert_allclose(law.mttf(), np.trapezoid(sf(grid**4) * 4 * grid**3, grid), rtol=1e-6)
    assert_allclose(jax.vmap(jax.grad(law.unreliability))(t), pdf(t), rtol=1e-10)
    slopes = jax.grad(lambda law: law.reliability(t).sum())(law)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.exhaustive
def test_a_mixture_keeps_both_tails():
    law = Mixture([Exponential(1), Exponential(2)], [0.5, 0.5])
    assert_allclose(law.cumulative_hazard([1e-30, 1e4]), [1.5e-30, 1e4 + np.log(2)], rtol=1e-14)
    assert_allclose(law.hazard([0, 1e4, np.inf]), [1.5, 1, 1])


@pytest.mark.parametrize("family", [Weibull, *exhaustive(Mine)])
def test_the_three_parameter_weibull_is_a_local_maximum_and_says_so(family):
    found = fit(Threshold.of(family), LifetimeData(SHIFTED))
    best, value = peak(lambda *p: stats.weibull_min.logpdf(SHIFTED, *p).sum(), [2.5, 100, 50])
    assert_allclose(found.log_likelihood, value, rtol=1e-11)
    assert_allclose(found.model.threshold, best[1], rtol=1e-5)
    assert found.status is Status.CONVERGED and "unbounded" in repr(found)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.exhaustive
def test_an_unbounded_threshold_gets_advice_that_works():
    ages, family = 100 + 50 * np.random.default_rng(1).weibull(0.6, 60), Threshold.of(Weibull)
    found = fit(family, LifetimeData(ages))
    assert found.status is Status.NO_MAXIMUM and "unbounded" in found.message
    assert fit(family, LifetimeData(ages), fixed={"threshold": 99}).status is Status.CONVERGED
    rounded = LifetimeData.from_intervals(np.floor(ages), np.floor(ages) + 1)
    assert fit(family, rounded).status is Status.CONVERGED
    level = fit(Threshold.of(Exponential), LifetimeData(ages))
    assert level.status is Status.BOUNDARY and level.model.threshold == ages.min()
    assert_allclose(level.model.lifetime.rate, 1 / (ages.mean() - ages.min()), rtol=1e-7)


@pytest.mark.parametrize("family", [Weibull, *exhaustive(Mine)])
def test_a_mixture_is_found_without_a_start(family):
    def log_likelihood(w, *p):
        return np.log(w * weibull(MIXED, *p[:2])[0] + (1 - w) * weibull(MIXED, *p[2:])[0]).sum()

    found = fit(Mixture.of(family, family), LifetimeData(MIXED))
    best, value = peak(log_likelihood, [0.3, 10, 1.5, 100, 4])
    assert_allclose(found.log_likelihood, value, rtol=1e-10)
    assert_allclose(found.model.weights, [best[0], 1 - best[0]], rtol=1e-4)


@pytest.mark.exhaustive
def test_competing_risks_are_found_without_a_start():
    def log_likelihood(*p):
        (f, r), (g, s) = weibull(FIRST, *p[:2]), weibull(FIRST, *p[2:])
        return np.log(f * s + g * r).sum()

    found = fit(CompetingRisks.of(Weibull, Weibull), LifetimeData(FIRST))
    best, value = peak(log_likelihood, [300, 0.7, 100, 4])
    assert_allclose(found.log_likelihood, value, rtol=1e-10)
    assert_allclose(list(found.parameters.values()), best, rtol=1e-4)


@pytest.mark.parametrize("acts_on", ["life", *exhaustive("hazard")])
def test_an_accelerated_test_predicts_the_life_in_use(acts_on):
    def log_likelihood(log_scale, shape, energy):
        scales = np.exp(log_scale + energy / 8.617333262e-5 * (1 / KELVINS - 1 / 313))
        density, survival = weibull(HOURS.clip(max=6e3), scales, shape)
        return np.log(np.where(HOURS < 6e3, density, survival)).sum()

    found = fit(Regression.of(Weibull, {"T": "arrhenius"}, acts_on=acts_on), TEST)
    (log_scale, shape, energy), value = peak(log_likelihood, [12, 2, 0.7])
    assert_allclose(found.log_likelihood, value, rtol=1e-11)
    assert_allclose(found.model.at(T=313).scale, np.exp(log_scale), rtol=1e-5)
    right = energy if acts_on == "life" else -shape * energy
    assert_allclose(found.model.coefficients["T"], right, rtol=1e-5)


@pytest.mark.exhaustive
def test_two_exponential_groups_have_closed_forms():
    data = LifetimeData.from_flags(
        [10, 10, 5, 5], [1, 0] * 2, [4, 96, 9, 11], covariates={"x": [0, 0, 1, 1]}
    )
    found = fit(Regression.of(Exponential, {"x": "linear"}, acts_on="hazard"), data)
    assert_allclose(found.model.coefficients["x"], np.log(0.09 / 0.004), rtol=1e-9)
    assert_allclose(found.standard_errors["coefficients.x"], np.sqrt(1 / 4 + 1 / 9), rtol=1e-8)
    alone = fit(Exponential, LifetimeData.from_flags([5, 5], [1, 0], [9, 11]))
    assert_allclose(found.interval(lambda m: m.at(x=1).rate), alone.interval("rate"), rtol=1e-5)
    spread = jaxrel.propagate(
        lambda m: blocks.series("a").lifetime({"a": m.at(x=1)}).reliability(2.0), found
    )
    assert_allclose(spread.standard_error, 2 * np.exp(-0.18) * 0.03, rtol=1e-7)
    energies = found.bootstrap(jax.random.key(0), replicates=300).model.coefficients["x"]
    assert abs(np.median(energies) - np.log(0.09 / 0.004)) < 0.2


@pytest.mark.exhaustive
def test_a_covariate_far_from_zero_gets_advice_that_works():
    years = LifetimeData.from_flags(HOURS, 1, covariates={"year": KELVINS / 10 + 1980})
    assert "reference=" in fit(Regression.of(Weibull, {"year": "linear"}), years).message
    near = Regression.of(Weibull, {"year": "linear"}, reference={"year": 2018})
    assert fit(near, years).status is Status.CONVERGED


@pytest.mark.parametrize(
    ("family", "ages"),
    [
        pytest.param(*case, marks=pytest.mark.exhaustive)
        for case in [(Threshold.of(Weibull), SHIFTED), (Mixture.of(Weibull, Weibull), MIXED)]
    ],
)
def test_fits_are_batched_and_differentiable(family, ages):
    def mean(unit):
        return fit(family, LifetimeData(unit * ages)).model.mttf()

    units = np.array([1e-3, 1e4])
    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(units)
    assert_allclose([means / units, slopes], np.full((2, 2), mean(1.0)), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_fit_without_a_maximum_ranks_last():
    ranking = compare(LifetimeData([10, 10, 10]), [Weibull, Exponential])
    assert list(ranking.fits) == ["Exponential", "Weibull"]
    assert_allclose(ranking.rows[0]["aic"], 2 + 6 * np.log(10) + 6)


def test_a_wald_interval_that_crosses_zero_warns():
    found = fit(Exponential, LifetimeData([180, 420], censored=[1000] * 20))
    with pytest.warns(UserWarning, match="domain=fitting.Positive"):
        found.interval(lambda law: law.mttf(), method="wald")
    assert found.interval(lambda law: law.mttf(), method="wald", domain=fitting.Positive).lower > 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(Weibull, TEST), "would ignore the covariates"),
        (lambda: kaplan_meier(TEST), "would ignore the covariates"),
        (lambda: fit(ARRHENIUS, LifetimeData([1, 2])), "no covariate 'T'"),
        (lambda: fit(ARRHENIUS, LifetimeData.from_flags([1], 1, covariates={"T": 85})), "celsius"),
        (lambda: LAWS["hazards"][0].at(w=2), "unknown covariate 'w'"),
        (lambda: LAWS["hazards"][0].at(v=[1, 2]), "vmap"),
        (lambda: Regression.of(Weibull, {"T": "arhenius"}), "Did you mean 'arrhenius'"),
        (lambda: fit(Threshold, LifetimeData([1, 2])), r"Threshold.of\("),
        (lambda: Threshold(Weibull, 3), "Threshold.of"),
        (lambda: Mixture.of(Weibull), "at least two"),
        (lambda: Mixture([Exponential(1), Exponential(2)], [0.5, 0.6]), "sum to 1"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
