import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jaxrel import growth, lifetimes

GO = growth.GoelOkumoto(40.0, 0.01)
JM = growth.JelinskiMoranda(12.0, 0.1)

MEAN_VALUES = [
    (GO, lambda t: -40 * mp.expm1(-0.01 * t)),
    (growth.Duane(2.0, 0.6), lambda t: 2 * t**0.6),
    (growth.MusaOkumoto(2.0, 0.1), lambda t: mp.log1p(0.2 * t) / 0.1),
    (growth.YamadaOhbaOsaki(9.0, 0.02), lambda t: 9 * (1 - (1 + 0.02 * t) * mp.exp(-0.02 * t))),
    (
        growth.InflectionSShaped(9.0, 0.02, 5.0),
        lambda t: -9 * mp.expm1(-0.02 * t) / (1 + 5 * mp.exp(-0.02 * t)),
    ),
    (
        growth.Hyperexponential(omega=0.5, rate_sup=0.0585, rate_inf=0.0015),
        lambda t: -mp.log((mp.exp(-0.0585 * t) + mp.exp(-0.0015 * t)) / 2),
    ),
    (
        growth.FiniteFaults(30.0, lifetimes.Weibull(500.0, 1.5)),
        lambda t: -30 * mp.expm1(-((t / 500) ** 1.5)),
    ),
]


@pytest.mark.parametrize(("model", "mean"), MEAN_VALUES, ids=lambda m: type(m).__name__)
def test_poisson_processes_follow_their_formulas(model, mean):
    @jax.jit
    def measures(model, t):
        late = model.after(time=5000.0, failures=3)
        return model.expected_failures(t), model.intensity(t), late.cumulative_hazard(t)

    times = np.array([1e-7, 3.0, 900.0])
    with mp.workdps(90):
        expected = [
            [mean(t), mp.diff(mean, t), mean(5000 + t) - mean(5000 + 0 * t)]
            for t in map(mp.mpf, times)
        ]
    assert_allclose(measures(model, times), np.array(expected, float).T, rtol=1e-10)


def test_poisson_counts_and_failure_times():
    k, mean = np.array([0, 3, 25, 150]), 40 * -np.expm1(-1)
    assert_allclose(GO.count_pmf(100, k), stats.poisson.pmf(k, mean), rtol=1e-11)
    assert_allclose(GO.count_cdf(100, k), stats.poisson.cdf(k, mean), rtol=1e-11)
    assert_allclose(GO.count_sf(100, k), stats.poisson.sf(k, mean), rtol=1e-11)
    third = growth.HomogeneousPoisson(2.0).failure_time(3)
    assert_allclose(third.density([0.0, 1.0]), stats.gamma.pdf([0, 1], 3, scale=0.5))
    assert_allclose(GO.failure_time(30).reliability(np.inf), stats.poisson.cdf(29, 40))


def test_jelinski_moranda_counts_are_binomial():
    t, k = np.array([[0], [1e-6], [4], [200]]), np.arange(14)[None]
    survivors = stats.binom(12, np.exp(-0.1 * t))
    found = stats.binom(12, -np.expm1(-0.1 * t))
    assert_allclose(JM.count_pmf(t, k)[:3], found.pmf(k)[:3], rtol=1e-11)
    assert_allclose(JM.count_sf(t, k), found.sf(k), rtol=1e-11)
    assert_allclose(JM.count_cdf(t, k)[2:], survivors.sf(11 - k)[2:], rtol=1e-11)
    assert_allclose(JM.failure_time(2).mttf(), 1 / 1.2 + 1 / 1.1)
    assert JM.failure_time(13).mttf() == np.inf


@pytest.mark.parametrize("c", [1 - 1e-12, 0.99, 0.3, 1.5])
def test_sums_of_exponentials_are_stable_for_close_and_distant_rates(c):
    times = np.array([0.01, 3.0, 40.0, 300.0, 1e9 if c == 0.3 else 100.0])
    with mp.workdps(700):
        rates = [mp.mpf(c) ** i for i in range(31)]
        weights = [mp.fprod(b / (b - a) for b in rates if b != a) for a in rates]
        cdf = [mp.fdot(weights, [mp.exp(-a * t) for a in rates]) for t in times]
        expected = np.array([cdf, [1 - p for p in cdf]], float)
    model = growth.GeometricMoranda(1.0, c)
    assert_allclose([model.count_cdf(times, 30), model.count_sf(times, 30)], expected, rtol=1e-10)


def test_geometric_mean_value_for_any_factor():
    def exact(c, t):
        """Its power series, with the digits that the cancellation needs."""
        term, mean, rate = mp.mpf(1), 0, 0
        for n in range(1, 1200):
            mean, rate = mean + term * t / n, rate + term
            term *= -t * (1 - mp.mpf(c) ** n) / n
        return mean, rate

    def moments(c):
        model = growth.GeometricMoranda(1.0, c)
        return model.expected_failures(times), model.intensity(times)

    times, factors = np.array([0, 0.05, 3, 300]), np.array([1e-5, 0.5, 0.939, 0.94, 0.999, 1])
    with mp.workdps(170):
        expected = np.array([[exact(c, mp.mpf(t)) for t in times] for c in factors], float)
    assert_allclose(np.stack(jax.jit(jax.vmap(moments))(factors), -1), expected, rtol=1e-10)


def test_geometric_mean_value_and_its_gradient():
    def exact(c):
        rates = 2 * c ** np.arange(150)
        generator = np.diag(-rates) + np.diag(rates[:-1], 1)
        return linalg.expm(30 * generator)[0] @ np.stack([np.arange(150), rates], axis=1)

    model = growth.GeometricMoranda(2.0, 0.95)
    assert_allclose([model.expected_failures(30), model.intensity(30)], exact(0.95), rtol=1e-8)
    slope = jax.grad(lambda c: growth.GeometricMoranda(2.0, c).expected_failures(30.0))(0.95)
    assert_allclose(slope, (exact(0.95 + 1e-6) - exact(0.95 - 1e-6))[0] / 2e-6, rtol=1e-6)


def test_gradient_of_a_count_probability():
    slope = jax.grad(lambda phi: growth.JelinskiMoranda(12.0, phi).count_sf(4.0, 11))(0.1)
    assert_allclose(slope, 48 * np.exp(-0.4) * (1 - np.exp(-0.4)) ** 11, rtol=1e-10)


def test_remaining_faults_and_testing_needed():
    future = GO.after(time=100)
    assert_allclose(future.remaining_faults(), 40 / np.e)
    assert_allclose(future.testing_needed(intensity=[0.01, 1]), [100 * np.log(40) - 100, 0])
    needed = 100 * np.log(40 * np.expm1(-0.1) / np.log(0.99)) - 100
    assert_allclose(future.testing_needed(reliability=0.99, mission=10), needed)
    future = JM.after(time=5, failures=8)
    assert future.remaining_faults() == 4
    assert_allclose(future.testing_needed(intensity=0.25), 1 / 0.4 + 1 / 0.3)
    future = growth.GeometricMoranda(8.0, 0.5).after(time=5, failures=1)
    assert_allclose(future.testing_needed(intensity=0.7), 1 / 4 + 1 / 2 + 1)


def test_a_target_counts_only_once_it_is_met_for_good():
    rising = growth.YamadaOhbaOsaki(100.0, 1.0).after(time=1e-3, failures=0)
    assert_allclose(rising.testing_needed(intensity=500 * np.exp(-5)), 5 - 1e-3)
    worsening = growth.Duane(1.0, 2.0).after(time=1, failures=1)
    assert worsening.testing_needed(intensity=100) == np.inf


def test_reliability_of_a_model_points_to_the_forecast():
    with pytest.raises(AttributeError, match=r"after\(data\)\.mttf"):
        GO.mttf()


def test_a_batch_of_models_points_to_vmap():
    batch = jax.tree.map(lambda leaf: np.full(4, leaf), GO)
    with pytest.raises(ValueError, match="vmap"):
        batch.after(time=1, failures=1)


@pytest.mark.parametrize("model", [GO, JM])
def test_simulated_counts_have_the_right_mean(model):
    keys = jax.random.split(jax.random.key(1), 2000)
    counts = jax.vmap(lambda key: model.simulate(key, end=10.0))(keys).n_failures
    assert abs(counts.mean() - model.expected_failures(10)) < 4 * jnp.sqrt(counts.var() / 2000)


def test_simulation_refuses_what_it_cannot_hold():
    key = jax.random.key(0)
    assert JM.simulate(key, failures=12).n_failures == 12
    with pytest.raises(ValueError, match="ran out of faults"):
        JM.simulate(key, failures=13)
    with pytest.raises(ValueError, match="capacity"):
        JM.simulate(key, end=1e3, capacity=5)


def test_a_family_survives_pickling():
    model = growth.FAMILIES["gamma"](9.0, lifetimes.Gamma(2.0, 3.0))
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
