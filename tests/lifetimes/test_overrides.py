"""A user's `cumulative_hazard` defines the whole lifetime."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import blocks, fit, growth, markov
from jaxrel.fitting import Positive
from jaxrel.lifetimes import Exponential, Lifetime, LifetimeData, Repairable, Weibull

DATA = LifetimeData([0.5, 1.0, 2.5], censored=[3.0])


class Rayleigh(Lifetime):
    scale: Positive

    def cumulative_hazard(self, age):
        return (age / self.scale) ** 2


class Quadrupling:
    def cumulative_hazard(self, t):
        return 4 * super().cumulative_hazard(t)


class Mixed(Quadrupling, Rayleigh):
    pass


class Heir(Mixed):
    pass


class Wrapped(Mixed):
    def cumulative_hazard(self, t):
        return 4 * super().cumulative_hazard(t)


class HookBelow(Mixed):
    def _cumulative_hazard(self, t):
        return (t / self.scale) ** 2


class ByName(Rayleigh):
    def cumulative_hazard(self, t):
        return 4 * Rayleigh.cumulative_hazard(self, t)


# Each is the Weibull law of scale 2 and shape 2.
LAWS = [Rayleigh(2), Mixed(4), Heir(4), Wrapped(8), ByName(4), HookBelow(2)]
EXACT = stats.weibull_min(2, scale=2)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: type(law).__name__)
def test_every_measure_follows_the_override(law):
    law = pickle.loads(pickle.dumps(law))
    assert_allclose(law.cumulative_hazard([1, 4]), [0.25, 4])
    assert_allclose(law.reliability(1), EXACT.sf(1))
    assert_allclose([law.hazard(1), law.density(1)], [0.5, EXACT.pdf(1)])
    with pytest.raises(ValueError, match="at least 0"):
        law.cumulative_hazard(-1)


def test_means_quantiles_and_likelihoods_follow_it_too():
    law = Mixed(4)
    assert_allclose([law.mttf(), law.mean()], EXACT.mean())
    assert_allclose(law.quantile(0.3), EXACT.ppf(0.3))
    expected = EXACT.logpdf(DATA.failures).sum() + EXACT.logsf(3)
    assert_allclose(law.log_likelihood(DATA), expected)
    down = Repairable(law, Exponential(1)).long_run_unavailability()
    assert_allclose(down, 1 / (1 + EXACT.mean()))
    assert_allclose(growth.FiniteFaults(3, law).intensity([0, 1]), [0, 3 * EXACT.pdf(1)])


def test_it_is_fitted_and_serves_in_blocks():
    assert_allclose(fit(Rayleigh, DATA).model.scale, np.sqrt(16.5 / 3), rtol=1e-6)
    system = blocks.series("a", "b").lifetime({"a": Rayleigh(2), "b": Mixed(4)})
    assert_allclose(system.reliability(1), EXACT.sf(1) ** 2)


def test_times_go_by_either_name_and_may_be_traced_or_infinite():
    law = Rayleigh(2)
    assert law.cumulative_hazard(age=4) == law.cumulative_hazard(t=4) == 4
    assert law.cumulative_hazard(np.inf) == np.inf
    assert np.isnan(jax.jit(law.cumulative_hazard)(-1.0))
    assert_allclose(jax.grad(lambda law: law.cumulative_hazard(4))(Mixed(4)).scale, -2)
    with pytest.raises(TypeError, match="age"):
        law.cumulative_hazard()


def test_a_wrapper_of_a_built_in_family_works_as_written():
    with pytest.warns(UserWarning, match="subclass Lifetime and define cumulative_hazard"):

        class Rounded(Weibull):
            def cumulative_hazard(self, t, digits=1):
                return round(float(super().cumulative_hazard(t)), digits)

    assert Rounded(3, 2).cumulative_hazard(1) == 0.1
    assert Rounded(3, 2).cumulative_hazard(1, digits=2) == 0.11
    assert_allclose(Rounded(3, 2).reliability(1), np.exp(-1 / 9))
    with pytest.warns(UserWarning, match="overrides cumulative_hazard"):
        type("Mixed", (Quadrupling, Weibull), {})


def test_a_class_with_the_hook_keeps_its_public_method_apart():
    class Both(Lifetime):
        def _cumulative_hazard(self, t):
            return t

        def cumulative_hazard(self, t):
            return 2 * super().cumulative_hazard(t)

    class Hooked(Quadrupling, Lifetime):
        def _cumulative_hazard(self, t):
            return t

    with pytest.warns(UserWarning, match="overrides cumulative_hazard"):
        type("Heir", (Quadrupling, Both), {})
    assert Both().cumulative_hazard(1) == 2 and Hooked().cumulative_hazard(1) == 4
    assert_allclose([Both().reliability(1), Hooked().reliability(1)], np.exp(-1))


def test_a_class_without_a_law_says_what_to_define():
    class OnlyHazard(Lifetime):
        def hazard(self, t):
            return t

    with pytest.raises(NotImplementedError, match=r"must define cumulative_hazard\(t\)"):
        OnlyHazard().reliability(1)


@pytest.mark.parametrize("name", ["hazard", "reliability", "_cumulative_hazard"])
def test_an_override_that_the_rest_would_ignore_warns(name):
    with pytest.warns(UserWarning, match=f"overrides {name}, but other measures") as caught:
        type("Partial", (Weibull,), {name: lambda self, t: t})
    assert caught[0].filename == __file__


def test_the_mean_is_the_mttf():
    assert Weibull(2, 2).mean() == Weibull(2, 2).mttf()
    erlang = markov.PhaseType.erlang(2, 4.0)
    assert_allclose([erlang.mean(), erlang.mttf()], 0.5)


@pytest.mark.parametrize("name", ["cumulative_hazard", "_cumulative_hazard"])
def test_a_parameter_may_be_called_mean(name):
    fields = {"__annotations__": {"mean": Positive, "shape": Positive}}
    family = type("Own", (Lifetime,), fields | {name: lambda self, t: t / self.mean})
    assert family(2, 1).mean == 2 and family._template().mean == 1
    assert_allclose(type("Heir", (family,), {})(2, 1).hazard(1), 0.5)
