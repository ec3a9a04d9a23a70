import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxrel import lifetimes
from jaxrel.fitting import Positive


def truncated(survival):
    return lambda t, m, s: survival((t - m) / s) / survival(-m / s)


def piecewise(t, rate, end, scale1, shape1, start, scale2, shape2):
    early = (end / scale1) ** shape1 - (max(end - t, 0) / scale1) ** shape1
    return mp.exp(-rate * t - early - (max(t - start, 0) / scale2) ** shape2)


# The parameters, the latest time to try, and R(t) in arbitrary precision.
LAWS = {
    "Exponential": ((2.0,), 200, lambda t, r: mp.exp(-r * t)),
    "Weibull": ((2.0, 0.7), 1e4, lambda t, s, k: mp.exp(-((t / s) ** k))),
    "Gamma": ((2.5, 3.0), 150, lambda t, a, r: mp.gammainc(a, r * t, regularized=True)),
    "LogNormal": ((0.3, 1.5), 1e15, lambda t, m, s: mp.ncdf((m - mp.log(t)) / s)),
    "LogLogistic": ((2.0, 3.0), 1e30, lambda t, s, k: 1 / (1 + (t / s) ** k)),
    "LogGumbel": ((-20.0, 3.0), 1e90, lambda t, m, s: -mp.expm1(-mp.exp((m - mp.log(t)) / s))),
    "Lomax": ((2.0, 1.5), 1e50, lambda t, s, k: (1 + t / s) ** -k),
    "TruncatedNormal": ((1.0, 2.0), 50, truncated(lambda z: mp.ncdf(-z))),
    "TruncatedLogistic": ((1.0, 2.0), 500, truncated(lambda z: 1 / (1 + mp.exp(z)))),
    "TruncatedGumbel": ((1.0, 2.0), 500, truncated(lambda z: -mp.expm1(-mp.exp(-z)))),
    "Gompertz": ((1.0, 2.0), 12, truncated(lambda z: mp.exp(-mp.exp(z)))),
    "AdditiveWeibull": (
        (0.5, 2.0),
        40,
        lambda t, r, k: mp.exp(-((r * t) ** k) - (r * t) ** (1 / k)),
    ),
    "ModifiedWeibull": ((0.5, 0.6, 0.3), 15, lambda t, a, b, r: mp.exp(-a * t**b * mp.exp(r * t))),
    "PiecewiseBathtub": ((0.2, 0.9, 1.5, 2.5, 2.0, 1.0, 2.3), 14, piecewise),
}


def build(name):
    return getattr(lifetimes, name)(*LAWS[name][0])


@pytest.mark.parametrize("name", LAWS)
def test_measures_are_accurate_in_both_tails(name):
    parameters, latest, survival = LAWS[name]
    times = np.array([1e-12, 1e-4, 0.3, 1.0, 2.5, 7.0, latest])
    with mp.workdps(150):
        exact = [mp.mpf(p) for p in parameters]
        r = [survival(mp.mpf(t), *exact) for t in times]
        f = [-mp.diff(lambda x: survival(x, *exact), t, h=mp.mpf(t) / 1e25) for t in times]
        expected = np.array(
            [[a, 1 - a, b, b / a, -mp.log(a)] for a, b in zip(r, f, strict=True)], float
        )
    names = ("reliability", "unreliability", "density", "hazard", "cumulative_hazard")
    measure = jax.jit(lambda law, t: jnp.stack([getattr(law, n)(t) for n in names], axis=1))
    found = measure(build(name), np.append(times, [0, np.inf]))
    assert_allclose(found[:-2], expected, rtol=2e-12)
    assert_allclose(found[-2:, :2], [[1, 0], [0, 1]])
    assert not np.isnan(found).any()


@pytest.mark.parametrize("name", LAWS)
def test_quantile_inverts_the_distribution(name):
    parameters, _, survival = LAWS[name]
    probabilities = np.array([1e-20, 0.01, 0.5, 1 - 1e-12])
    times = np.asarray(build(name).quantile(np.append(probabilities, [0, 1])))
    with mp.workdps(60):
        r = [survival(mp.mpf(t), *map(mp.mpf, parameters)) for t in times[:-2]]
        assert_allclose([float(1 - x) for x in r], probabilities, rtol=1e-11)
        assert_allclose([float(x) for x in r], 1 - probabilities, rtol=1e-11)
    assert list(times[-2:]) == [0, np.inf]


@pytest.mark.parametrize(
    "name", ["Weibull", "Gamma", "LogLogistic", "Gompertz", "PiecewiseBathtub"]
)
def test_mttf_is_the_integral_of_reliability(name):
    parameters, latest, survival = LAWS[name]
    expected = mp.quad(
        lambda t: survival(t, *parameters),
        [0, 0.9, 2, 10, *([latest] if latest < 100 else [100, mp.inf])],
    )
    assert_allclose(build(name).mttf(), float(expected), rtol=1e-9)


@pytest.mark.parametrize(("name", "t"), [("Gamma", 0.2), ("LogNormal", 1e9), ("Weibull", 900.0)])
def test_second_derivatives(name, t):
    parameters, _, survival = LAWS[name]
    family = getattr(lifetimes, name)
    hessian = jax.jit(jax.hessian(lambda p, t: family(*p).reliability(t)))
    with mp.workdps(40):
        expected = [
            float(mp.diff(lambda a, b: survival(mp.mpf(t), a, b), parameters, order))
            for order in ((2, 0), (1, 1), (1, 1), (0, 2))
        ]
    assert_allclose(hessian(np.array(parameters), t).ravel(), expected, rtol=1e-10)


def test_gamma_tails_for_any_shape():
    tails = jax.jit(
        jax.vmap(
            lambda a, x: jnp.stack(
                [lifetimes.Gamma(a, 1.0).unreliability(x), lifetimes.Gamma(a, 1.0).reliability(x)]
            )
        )
    )
    rng = np.random.default_rng(0)
    shapes = 10 ** rng.uniform(-2, 4, 150)
    times = shapes * np.exp(rng.normal(size=150) * 2.5 / np.sqrt(shapes + 1))
    with mp.workdps(60):
        upper = [mp.gammainc(a, x, regularized=True) for a, x in zip(shapes, times, strict=True)]
        expected = np.array([[1 - q, q] for q in upper], float)
    assert_allclose(tails(shapes, times), expected, rtol=1e-11)


def test_gamma_curvature_by_series_and_by_quadrature():
    points = np.array([[0.01, 1e-9], [7.9, 7.8], [8.1, 8], [300, 200], [0.3, 1], [12, 400]])
    hessian = jax.hessian(lambda p: lifetimes.Gamma(p[0], 1.0).cumulative_hazard(p[1]))

    def exact(a, x):
        if x < a:
            return -mp.log1p(-mp.gammainc(a, 0, x, regularized=True))
        return -mp.log(mp.gammainc(a, x, regularized=True))

    orders = (2, 0), (1, 1), (1, 1), (0, 2)
    expected = [[float(mp.diff(exact, tuple(p), order)) for order in orders] for p in points]
    assert_allclose(jax.jit(jax.vmap(hessian))(points).reshape(-1, 4), expected, rtol=1e-11)


def test_gamma_quantiles_for_any_shape():
    shapes, levels = 10.0 ** np.array([-30, -3, -1, 0, 0.1, 2, 4]), np.array([1e-200, 1e-5, 0.6])

    def quantiles(shape):
        return lifetimes.Gamma(shape, 2.0).quantile(levels)

    def exact(shapes):
        return special.gammaincinv(shapes[:, None], levels[None]) / 2

    found, slopes = jax.jvp(jax.vmap(quantiles), (shapes,), (shapes,))
    assert_allclose(found, exact(shapes), rtol=1e-11)
    differences = (exact(shapes * (1 + 1e-6)) - exact(shapes * (1 - 1e-6))) / 2e-6
    assert_allclose(slopes, differences, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["TruncatedNormal", "TruncatedLogistic", "TruncatedGumbel", "Gompertz"]
)
def test_truncated_log_likelihood_however_much_is_cut_off(name):
    survival, data = LAWS[name][2], lifetimes.LifetimeData([0, 1e-3, 3])
    locations = np.array([-4 if name == "Gompertz" else -2000, -1, 0, 2, 7])

    def exact(m):
        return sum(mp.log(-mp.diff(lambda x: survival(x, m, 2), t)) for t in (0, 1e-3, 3))

    found = jax.value_and_grad(lambda m: getattr(lifetimes, name)(m, 2.0).log_likelihood(data))
    with mp.workdps(40):
        expected = [[float(mp.diff(exact, m, n)) for m in locations.tolist()] for n in (0, 1)]
    assert_allclose(jax.jit(jax.vmap(found))(1.0 * locations), expected, rtol=1e-12, atol=1e-14)


def test_gradients_at_time_zero_are_finite():
    for law in lifetimes.Weibull(2.0, 0.5), lifetimes.Gamma(1.0, 1.0):
        assert jax.tree.leaves(jax.grad(lambda law: law.reliability(0.0))(law)) == [0, 0]
    assert lifetimes.Weibull(2.0, 0.5).hazard(0.0) == np.inf
    assert jax.grad(lifetimes.Weibull(2.0, 1.0).unreliability)(0.0) == 0.5


class Pareto(lifetimes.Lifetime):
    index: Positive

    def _cumulative_hazard(self, t):
        return self.index * jnp.log1p(t)


def test_a_subclass_needs_only_its_cumulative_hazard():
    assert_allclose(Pareto(3.0).hazard(1.0), 1.5)
    assert_allclose([Pareto(k).mttf() for k in (3, 1.01, 1, 0.5)], [0.5, 100, np.inf, np.inf])
    assert_allclose(jax.grad(lambda k: Pareto(k).mttf())(3.0), -0.25)
    curvature = jax.jit(jax.hessian(lambda k: Pareto(k).quantile(0.5)))(1.0)
    assert_allclose(curvature, 2 * np.log(2) * (2 + np.log(2)))


def test_samples_follow_the_law():
    draws = np.sort(build("Weibull").sample(jax.random.key(0), 4000))
    assert np.max(np.abs(-np.expm1(-((draws / 2) ** 0.7)) - np.arange(4000) / 4000)) < 0.03
    assert build("Exponential").sample(jax.random.key(0)).shape == ()


def test_repairable_unit():
    unit = lifetimes.Repairable(lifetimes.Exponential(1e-20), lifetimes.LogNormal(0.0, 2.0))
    assert_allclose(unit.long_run_unavailability(), np.exp(2) * 1e-20)
    assert_allclose([unit.mttr(), unit.mtbf(), unit.maintainability(1.0)], [np.exp(2), 1e20, 0.5])
    assert unit.long_run_availability() == 1


def test_bad_parameters_and_times():
    with pytest.raises(ValueError, match="Weibull's shape is -1"):
        lifetimes.Weibull(1.0, -1.0)
    with pytest.raises(ValueError, match="vmap"):
        lifetimes.Weibull([1.0, 2.0], 1.0)
    with pytest.raises(ValueError, match=r"t\[1\] is -2"):
        build("Weibull").reliability([1, -2])
    with pytest.raises(ValueError, match="at least early_end"):
        lifetimes.PiecewiseBathtub(1, 5, 1, 3, 4, 1, 3)
    traced = jax.jit(jax.value_and_grad(lambda s: lifetimes.Weibull(s, 2.0).reliability(1.0)))
    assert np.isnan(traced(-1.0)).all()


@pytest.mark.filterwarnings("ignore::jaxrel.PrecisionWarning")
def test_quadrature_works_in_float32():
    with jax.enable_x64(False):
        assert_allclose(Pareto(3.0).mttf(), 0.5, rtol=1e-5)
