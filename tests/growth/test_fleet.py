"""Several systems in one fit, and their mean cumulative function."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxrel
from jaxrel import growth, plot
from jaxrel.growth import FailureData, Fleet, mean_cumulative_function


def random_fleet(seed, size=6, *, late=False, whole=False):
    """Ages by system, entries and ends, from a power law. Whole ages give ties."""
    rng = np.random.default_rng(seed)
    ends = rng.uniform(20, 60, size).round()
    entries = late * rng.integers(0, 2, size) * rng.uniform(1, 15, size).round()
    ages = []
    for entry, end in zip(entries, ends, strict=True):
        low, high = entry**0.6, end**0.6
        times = np.sort(rng.uniform(low, high, rng.poisson(0.6 * (high - low))) ** (1 / 0.6))
        ages.append(np.ceil(times) if whole else times)
    return ages, entries, ends


def build(ages, entries, ends):
    owners = np.repeat(np.arange(len(ends)), list(map(len, ages)))
    return Fleet.from_times(np.concatenate(ages), owners, end=ends, entry=entries)


def crow(ages, entries, ends):
    """The root of the likelihood equation of the power law, and the log-likelihood by beta."""
    n, logs = sum(map(len, ages)), np.log(np.concatenate(ages)).sum()
    log_entries = np.log(np.where(entries > 0, entries, 1))

    def alpha(beta):
        return n / np.sum(ends**beta - entries**beta)

    def score(beta):
        slope = np.sum(ends**beta * np.log(ends) - entries**beta * log_entries)
        return n / beta + logs - alpha(beta) * slope

    beta = optimize.brentq(score, 0.01, 10, xtol=1e-14)
    return alpha(beta), beta, lambda b: n * np.log(alpha(b) * b) + (b - 1) * logs - n


def test_equal_ends_have_the_closed_form():
    times = [[3.0, 33, 146], [], [12.0, 90]]
    fleet = Fleet([FailureData.from_times(t, end=200) for t in times])
    fit = jaxrel.fit(growth.Duane, fleet)
    beta = 5 / np.log(200 / np.concatenate(times)).sum()
    assert_allclose([fit.model.beta, fit.model.alpha], [beta, 5 / (3 * 200**beta)], rtol=1e-9)
    assert_allclose(fit.standard_errors["beta"], beta / np.sqrt(5), rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_own_ends_and_entries_solve_crows_equations(seed):
    parts = random_fleet(seed, late=seed % 2)
    alpha, beta, profile = crow(*parts)
    fit = jaxrel.fit(growth.Duane, build(*parts))
    assert_allclose([fit.model.alpha, fit.model.beta], [alpha, beta], rtol=1e-8)
    assert_allclose(fit.log_likelihood, profile(beta), rtol=1e-12)
    drops = [profile(beta) - profile(float(limit)) for limit in fit.interval("beta")]
    assert_allclose(drops, stats.chi2.ppf(0.95, 1) / 2, rtol=1e-5)


def test_counts_in_intervals_of_their_own():
    systems = FailureData.from_counts([2, 3], [4, 1]), FailureData.from_counts([1, 4, 4], [0, 3, 2])
    model = growth.GoelOkumoto(a=8, b=0.2)
    edges = np.array([[0, 2], [2, 5], [1.5, 5], [5, 9]])
    means = -8 * np.diff(np.exp(-0.2 * edges))[:, 0]
    right = stats.poisson.logpmf([4, 1, 3, 2], means).sum()
    fleet = Fleet(systems, entry=[0, 1.5])
    assert_allclose(model.log_likelihood(fleet), right, rtol=1e-13)
    with pytest.raises(ValueError, match="same intervals"):
        mean_cumulative_function(fleet)


@pytest.mark.exhaustive
def test_the_antitonic_estimate_pools_time_on_test():
    fleet = Fleet.from_times([1, 2, 8], "ABA", end={"A": 10, "B": 4})
    model = jaxrel.fit(growth.Antitonic, fleet).model
    assert_allclose(model.intensity([0.5, 1.5, 3, 9]), [2 / 4, 2 / 4, 1 / 10, 1 / 10])


@pytest.mark.exhaustive
def test_every_family_fits_copies_of_a_system_as_it_fits_one():
    data = growth.example_data()
    one, three = growth.compare(data), growth.compare(Fleet([data] * 3))
    assert set(one.fits) - set(three.fits) == {"JelinskiMoranda", "GeometricMoranda"}
    for name, fit in three.fits.items():
        assert fit.status == one[name].status, name
        assert_allclose(fit.log_likelihood, 3 * one[name].log_likelihood, rtol=1e-7, err_msg=name)


@pytest.mark.exhaustive
def test_gradients_by_the_ages_and_the_ends():
    times, owners = np.array([3.0, 33, 146, 12, 90]), [0, 0, 0, 1, 1]

    def beta(times, end):
        return jaxrel.fit(growth.Duane, Fleet.from_times(times, owners, end=end)).model.beta

    by_times, by_end = jax.jit(jax.grad(beta, (0, 1)))(times, 200.0)
    estimate = 5 / np.log(200 / times).sum()
    assert_allclose(by_times, estimate**2 / 5 / times, rtol=1e-7)
    assert_allclose(by_end, -(estimate**2) / 200, rtol=1e-7)
    assert np.isnan(jax.jit(beta)(times, 100.0))


@pytest.mark.exhaustive
def test_a_batch_of_fleets():
    parts = [random_fleet(seed, size, late=True) for seed, size in enumerate((2, 5, 300))]
    batch = Fleet.stack([build(*part) for part in parts])
    betas = jax.vmap(lambda fleet: jaxrel.fit(growth.Duane, fleet).model.beta)(batch)
    assert_allclose(betas, [crow(*part)[1] for part in parts], rtol=1e-8)


def test_replicates_follow_the_model():
    fleet = Fleet.from_times([5, 7], [0, 1], end=[9, 25], entry=[0, 4])
    model = growth.Duane(alpha=2.0, beta=0.5)
    keys = jax.random.split(jax.random.key(0), 500)
    draws = jax.jit(jax.vmap(lambda key: model.resample(key, fleet)))(keys)
    for system, (low, high) in enumerate([(0, 3), (2, 5)]):
        own = (np.asarray(draws._counts) > 0) & (np.asarray(draws._owners) == system)
        assert abs(own.sum() / 500 - 6) < 4 * np.sqrt(6 / 500)
        roots = np.sqrt(np.asarray(draws._times)[own])
        assert stats.kstest(roots, stats.uniform(low, high - low).cdf).pvalue > 1e-3


def test_a_stack_of_histories_is_a_fleet_even_when_traced():
    systems = [FailureData.from_times([1, 4], end=5), FailureData.from_times([2], end=3)]
    model = growth.HomogeneousPoisson(rate=0.5)
    value = jax.jit(lambda stack: model.log_likelihood(Fleet(stack)))(FailureData.stack(systems))
    assert_allclose(value, 3 * jnp.log(0.5) - 4)


def test_trend_tests_and_exact_inference_pool_the_systems():
    fleet = Fleet.from_times([1, 4, 10, 3], "AAAB", end={"A": 10, "B": 6}, entry={"B": 2})
    # A's last failure stopped its test.
    assert_allclose(growth.laplace_test(fleet).statistic, (-4 - 1 - 1) / np.sqrt(216 / 12))
    assert_allclose(growth.mil_hdbk_189_test(fleet).statistic, 2 * np.log(10 * 2.5 * 4))
    assert_allclose(growth.HomogeneousPoisson.exact(fleet).rate(), 4 / 14)


@pytest.mark.parametrize("seed", range(12))
def test_the_mean_cumulative_function_is_its_definition(seed):
    ages, entries, ends = random_fleet(seed, late=seed % 2, whole=seed % 3)
    times = np.unique(np.concatenate(ages))
    failures = np.array([(own[:, None] == times).sum(0) for own in ages])
    observed = (entries[:, None] < times) & (times <= ends[:, None])
    at_risk, total = observed.sum(0), failures.sum(0)
    residuals = np.cumsum(observed * (failures - total / at_risk) / at_risk, axis=1)
    fleet = build(ages, entries, ends)
    found = mean_cumulative_function(fleet)
    assert_array_equal(found.times, times)
    assert_array_equal(found.at_risk, at_risk)
    assert_allclose(found.values, np.cumsum(total / at_risk), rtol=1e-13)
    assert_allclose(found.standard_errors**2, (residuals**2).sum(0), atol=1e-13)
    poisson = mean_cumulative_function(fleet, variance="poisson")
    assert_allclose(poisson.standard_errors**2, np.cumsum(total / at_risk**2), rtol=1e-13)


def test_the_band_and_the_picture():
    found = mean_cumulative_function(FailureData.from_times([1, 2, 3, 4], end=5))
    lower, upper = found.interval([0.5, 4.5, 6], level=0.9)
    factor = np.exp(stats.norm.ppf(0.95) / 2)
    assert_allclose([lower, upper], [[0, 4 / factor, np.nan], [0, 4 * factor, np.nan]])
    assert found.to_pandas()["mean"].tolist() == [1, 2, 3, 4]
    fleet = Fleet([FailureData.from_counts(1, [4, 2, 1]), FailureData.from_counts(1, [2, 0])])
    line = plot.mean_cumulative_function(fleet).lines[0]
    assert_array_equal(line.get_xydata(), [[0, 0], [1, 3], [2, 4], [3, 5], [3, 5]])


def test_systems_keep_their_names():
    fleet = pickle.loads(pickle.dumps(Fleet.from_times([4, 1, 2], "ABA", end={"B": 3, "A": 5})))
    assert list(fleet) == ["B", "A"]
    assert (fleet["A"].times.tolist(), fleet["A"].end) == ([2, 4], 5)
    assert fleet.to_pandas().to_dict("list") == {"system": ["B", "A", "A"], "time": [1, 2, 4]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Fleet([]), "one or more systems"),
        (lambda: Fleet([[1.0, 2.0]]), "take FailureData"),
        (lambda: Fleet.from_times([1, 9], "AB", end=5), "system 'B' is 9"),
        (lambda: Fleet.from_times([1], "A", end=5, entry=2), "after that system's entry"),
        (lambda: Fleet.from_times([], [], end={"A": 5}, entry=5), "end of system 'A'"),
        (lambda: Fleet.from_times([1, 2], "AB", end=[5, 6]), "no age for system 'A'"),
        (lambda: Fleet.from_times([1], "A", end=5, entry={"a": 1}), "Did you mean 'A'"),
        (lambda: Fleet.from_times([3], "A", end=5, entry=2)["A"], r"after\(time=5\)"),
        (lambda: jaxrel.fit(growth.JelinskiMoranda, Fleet.from_times([1], "A", end=5)), "NHPP"),
        (lambda: jaxrel.fit(growth.Duane, [growth.example_data()]), "growth.Fleet"),
    ],
)
def test_bad_fleets(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
