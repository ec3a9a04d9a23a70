"""No cache outlives what a user's code computes, and code that computes alike compiles once."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import _tracing, blocks, fit, growth, lifetimes, markov
from jaxrel.fitting import Positive

DATA = growth.FailureData.from_gaps([1.0, 2.0, 3.0, 2.0])
RATE = 4 / 8
settings = types.SimpleNamespace(machines=np.array([2.0]))


class Fleet(growth.NHPP):
    rate: Positive

    def expected_failures(self, t):
        return settings.machines.sum() * self.rate * t


class FirstOfFleet(lifetimes.Lifetime):
    rate: Positive

    def _cumulative_hazard(self, t):
        return settings.machines.sum() * self.rate * t


def fleet(parameters):
    return growth.HomogeneousPoisson(settings.machines.sum() * parameters["rate"])


def fleet_rate(model):
    return settings.machines.sum() * model.rate


def bootstrap_limit():
    found = fit(growth.HomogeneousPoisson, DATA)
    options = {"method": "bootstrap", "key": jax.random.key(0), "replicates": 99}
    return found.interval(fleet_rate, **options).upper / found.interval("rate", **options).upper


# Each is the number of machines.
ANSWERS = {
    "hazard": lambda: FirstOfFleet(1.0).hazard(3.0),
    "quantile": lambda: np.log(2) / FirstOfFleet(1.0).quantile(0.5),
    "gradient": lambda: jax.grad(lambda rate: FirstOfFleet(rate).cumulative_hazard(1.0))(1.0),
    "system": lambda: blocks.series("a").lifetime({"a": FirstOfFleet(1.0)}).hazard(1.0),
    "finite faults": lambda: growth.FiniteFaults(1.0, FirstOfFleet(1.0)).intensity(0.0),
    "forecast": lambda: Fleet(1.0).after(DATA).hazard(1.0),
    "class": lambda: RATE / fit(Fleet, DATA).model.rate,
    "function": lambda: RATE / fit(fleet, DATA, start={"rate": 1.0}).parameters["rate"],
    "errors": lambda: RATE / 2 / fit(Fleet, DATA).standard_errors["rate"],
    "error": lambda: fit(growth.HomogeneousPoisson, DATA).standard_error(fleet_rate) / (RATE / 2),
    "profile": lambda: (
        fit(growth.HomogeneousPoisson, DATA).interval(fleet_rate).upper
        / fit(growth.HomogeneousPoisson, DATA).interval("rate").upper
    ),
    "bootstrap": bootstrap_limit,
}
SLOW = {
    "traced fit": lambda: RATE / jax.jit(lambda data: fit(Fleet, data).model.rate)(DATA),
    "growth": lambda: (
        markov.StructuralModel({}, "A").with_growth(secondary={"A": Fleet(1.0)}).intensity(1.0)
    ),
}


@pytest.mark.parametrize(
    "name", [*ANSWERS, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in SLOW)]
)
def test_a_changed_global_is_seen(name):
    for machines in 2.0, 10.0:
        settings.machines[0] = machines
        assert_allclose((ANSWERS | SLOW)[name](), machines, rtol=1e-6)


def test_a_fit_whose_model_has_changed_gives_no_interval():
    settings.machines[0] = 2
    found = fit(Fleet, DATA)
    settings.machines[0] = 10
    for call in found.interval, lambda: found.standard_errors:
        with pytest.raises(ValueError, match="changed since it was fitted"):
            call()


def test_a_new_lambda_compiles_nothing(compilations):
    for _ in range(2):
        compilations.clear()
        found = fit(lambda p: growth.HomogeneousPoisson(3 * p["rate"]), DATA, start={"rate": 1.0})
        limits = found.interval(lambda model: model.expected_failures(2.0))
        error = found.standard_error(lambda model: model.expected_failures(2.0))
    assert not compilations
    assert limits.lower < 1 < limits.upper and np.isclose(error, 0.5)


def test_a_measure_may_close_over_a_traced_value():
    found = fit(growth.HomogeneousPoisson, DATA)
    errors = jax.vmap(lambda t: found.standard_error(lambda model: model.rate * t))(jnp.ones(2) * 4)
    assert_allclose(errors, 1)


def test_only_light_programs_go_without_optimisation():
    def work(function, size):
        return _tracing._work(jax.make_jaxpr(function)(np.ones(size)))

    assert work(jnp.sin, 10) < _tracing._LIGHT < work(jnp.sin, 4_000_000)
    assert work(lambda x: jax.lax.fori_loop(0, 10**7, lambda _, y: y * x, x), 1) > _tracing._LIGHT
    assert (
        work(lambda x: jax.lax.while_loop(lambda y: y[0] < 9, jnp.exp, x), 10**5) > _tracing._LIGHT
    )


def test_a_changed_rule_of_differentiation_is_seen():
    found = fit(growth.HomogeneousPoisson, DATA)
    for factor in 1.0, 2.0:
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx, factor=factor: (x[0] ** 2, factor * x[0] * dx[0]))
        error = found.standard_error(lambda model, square=square: square(model.rate))
        assert_allclose(error, factor * RATE * RATE / 2)


def test_a_derivative_by_what_a_model_closes_over_is_refused():
    def rate(x):
        return fit(lambda p: growth.HomogeneousPoisson(x * p), DATA, start=1.0).model.rate / x

    assert_allclose(jax.jit(rate)(2.0), RATE / 2)
    for function in rate, jax.jit(rate):
        with pytest.raises(TypeError, match="hold it with fixed="):
            jax.grad(function)(2.0)
