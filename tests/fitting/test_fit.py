import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, fit, fitting, growth, lifetimes

SAMPLE = np.random.default_rng(0).normal(-3, 2, 50)
DATA = growth.example_data()


class Normal(fitting.Model):
    mean: fitting.Real
    deviation: fitting.Positive

    def log_likelihood(self, data):
        return jnp.sum(-(((data - self.mean) / self.deviation) ** 2) / 2 - jnp.log(self.deviation))


class Counts(fitting.Model):
    means: fitting.NonNegative

    def log_likelihood(self, data):
        return jnp.sum(data * jnp.log(jnp.where(data > 0, self.means, 1)) - self.means)


def test_any_model_on_any_data():
    found = fit(Normal, SAMPLE)
    assert found.status is Status.CONVERGED
    assert_allclose(list(found.parameters.values()), [SAMPLE.mean(), SAMPLE.std()], rtol=1e-10)
    assert_allclose(found.covariance, np.diag([1 / 50, 1 / 100]) * SAMPLE.var(), atol=1e-11)
    assert_allclose(found.bic - found.aic, 2 * np.log(50) - 4)
    assert found.model_at({"mean": 1.0}).mean == 1


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_real_parameter_may_have_any_size(unit):
    found = fit(Normal, SAMPLE * unit)
    assert found.status is Status.CONVERGED
    assert_allclose(found.model.mean, SAMPLE.mean() * unit, rtol=1e-9)
    assert_allclose(found.standard_errors["mean"], SAMPLE.std() * unit / np.sqrt(50))


def test_fixed_parameters_and_their_gradient():
    def deviation(mean):
        return fit(Normal, SAMPLE, fixed={"mean": mean}).model.deviation

    expected = np.sqrt(np.mean(SAMPLE**2))
    found = jax.jit(jax.value_and_grad(deviation))(0.0)
    assert_allclose(found, [expected, -SAMPLE.mean() / expected], rtol=1e-9)


def test_a_nested_parameter_can_be_fixed():
    found = fit(growth.FAMILIES["lxvmin"], DATA, fixed={"detection.shape": 1})
    assert_allclose(list(found.parameters.values()), [39.31361, 1 / 1.334862e-4], rtol=1e-6)


def test_many_parameters_one_of_them_on_the_boundary():
    counts = np.arange(12.0)
    found = fit(Counts(np.ones(12)), counts)
    assert found.status is Status.BOUNDARY
    assert_allclose(found.model.means, counts, rtol=1e-7)


def test_a_family_may_put_its_maximum_in_a_canonical_form():
    class Even(fitting.Model):
        """x and −x are one model, and x = 0 is its boundary."""

        x: fitting.Real

        def log_likelihood(self, data):
            return -((self.x**2 - data) ** 2)

        @classmethod
        def _parameterization(cls, data):
            return fitting.Parameterization(
                starts=[[-1.0], [-3.0]],
                parameters=lambda u: cls._unchecked(x=u[0]),
                log_likelihood=lambda u: -((u[0] ** 2 - data) ** 2),
                canonical=lambda u: (abs(u), u[0] < 0),
                finite_boundary=lambda u: (u[0] < 1e-5, jnp.array([1e-3])),
            )

    inside, on_boundary = fit(Even, 4.0), fit(Even, -4.0)
    assert (inside.status, on_boundary.status) == (Status.CONVERGED, Status.BOUNDARY)
    assert_allclose([inside.model.x, on_boundary.model.x], [2, 0], atol=1e-9)


def test_another_optimiser():
    found = fit(growth.Duane, DATA, optimizer=optax.adam(0.05))
    assert_allclose(found.model.beta, 0.618175, rtol=1e-6)


def test_unidentified_parameters_have_infinite_errors():
    def build(p):
        return Normal(-p["a"] - p["b"], p["deviation"])

    found = fit(build, SAMPLE, start={"a": 1, "b": 0.5, "deviation": 1})
    assert found.status is Status.CONVERGED
    assert "not unique" in found.message
    assert_allclose(list(found.standard_errors.values()), [np.inf, np.inf, SAMPLE.std() / 10])
    assert_allclose(found.standard_error(lambda m: m.mean), SAMPLE.std() / np.sqrt(50), rtol=1e-6)


def test_the_estimate_is_differentiable_in_the_data():
    def beta(times):
        return fit(growth.Duane, growth.FailureData.from_times(times, end=10.0)).model.beta

    def exact(times):
        return len(times) / jnp.sum(jnp.log(10 / times))

    times = np.array([0.5, 1, 3, 7])
    assert_allclose(jax.jit(jax.grad(beta))(times), jax.jit(jax.grad(exact))(times), rtol=1e-9)
    assert_allclose(jax.jit(jax.hessian(beta))(times), jax.jit(jax.hessian(exact))(times), 1e-8)


def test_vmap_over_data_sets_of_different_lengths():
    sets = [
        DATA,
        growth.FailureData.from_gaps([5, 4, 3, 2, 1]),
        growth.FailureData.from_gaps([1, 1]),
    ]
    batch = growth.FailureData.stack(sets)
    batch = jax.tree.map(lambda x: np.concatenate([x[:2], x[2:] * np.nan]), batch)
    fits = jax.jit(jax.vmap(lambda data: fit(growth.GoelOkumoto, data)))(batch)
    assert list(fits.status) == [Status.CONVERGED, Status.NO_MAXIMUM, Status.INVALID]
    assert_allclose(fits.model.a[0], 39.31361, rtol=1e-6)
    assert repr(fits) == "Fit(batch: 1 converged, 1 no maximum, 1 invalid)"


def test_another_length_of_data_is_not_compiled_again(compilations):
    class Counted(growth.NHPP):
        rate: float

        def _mean_value(self, t):
            return self.rate * t

    fit(Counted, DATA)
    compilations.clear()
    assert_allclose(fit(Counted, growth.FailureData.from_gaps(np.ones(200))).model.rate, 1)
    assert not compilations


def test_fitting_lowers_for_a_gpu():
    fitted = jax.jit(lambda data: fit(Normal, data).log_likelihood)
    assert jax.export.export(fitted, platforms=["cuda"])(SAMPLE).platforms == ("cuda",)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((Normal, SAMPLE), {"fixed": {"deviaton": 1}}, "Did you mean 'deviation'"),
        ((Normal, SAMPLE), {"fixed": {"deviation": -1}}, "fixed deviation is -1"),
        ((Normal, SAMPLE), {"fixed": {"deviation": 1, "mean": 0}}, "No parameter is left"),
        ((Normal, SAMPLE), {"start": {"deviation": 0}}, "starting deviation is 0"),
        ((Normal, SAMPLE), {"optimizer": "adam"}, "optax"),
        ((lambda p: Normal(**p), SAMPLE), {}, "start="),
        ((DATA, growth.Duane), {}, "and then the data"),
        ((growth.Duane, [1, 2]), {}, "from_gaps"),
        ((lifetimes.Weibull, DATA), {}, "LifetimeData"),
        ((growth.FiniteFaults, DATA), {}, r"FiniteFaults\.of"),
        ((growth.Antitonic, DATA), {"fixed": {"times": [1]}}, "no parameters"),
    ],
)
def test_bad_arguments_are_explained(arguments, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(*arguments, **options)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="float64"):
        fit(Normal, SAMPLE)


def test_bic_counts_the_failures_of_every_run():
    runs = [growth.FailureData.from_gaps(gaps) for gaps in ([1, 2, 3], [4, 5])]

    class Constant(fitting.Model):
        rate: fitting.Positive

        def log_likelihood(self, runs):
            return sum(growth.HomogeneousPoisson(self.rate).log_likelihood(run) for run in runs)

    np.testing.assert_allclose(fit(Constant, runs).bic, np.log(5) - 10 * (np.log(5 / 15) - 1))


def test_a_series_of_fixed_values_is_read_by_name():
    assert fit(growth.Duane, DATA, fixed=pd.Series({"beta": 0.5})).model.beta == 0.5
