"""A user's `expected_failures` defines the whole Poisson process; and what is exported."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxrel import fit, growth, markov
from jaxrel.fitting import Positive

DATA = growth.FailureData.from_gaps([0.1, 0.2, 0.6, 1.5], end=6)


class Hyperbolic(growth.NHPP):
    faults: Positive

    def expected_failures(self, time):
        return self.faults * time / (time + 1)


class Doubling:
    def expected_failures(self, t):
        return 2 * super().expected_failures(t)


class Grandchild(Doubling, Hyperbolic):
    pass


# Each has m(t) = 6t / (t + 1).
MODELS = [Hyperbolic(6), Grandchild(3)]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_every_measure_follows_the_override(model):
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.expected_failures([0, 1]), [0, 3])
    assert_allclose(model.expected_failures(t=[1, np.inf]), [3, 6])
    assert_allclose(model.intensity(1), 1.5)
    expected = np.log(6 / (DATA.times + 1) ** 2).sum() - 36 / 7
    assert_allclose(model.log_likelihood(DATA), expected)
    future = model.after(time=1)
    assert_allclose([future.reliability(1), future.remaining_faults()], [np.exp(-1), 3])
    with pytest.raises(ValueError, match="at least 0"):
        model.expected_failures(-1)


def test_counts_gradients_and_fits():
    assert_allclose(Hyperbolic(6).count_pmf(1, 2), stats.poisson.pmf(2, 3))
    assert_allclose(jax.grad(lambda m: m.expected_failures(1))(Grandchild(3)).faults, 1)
    assert_allclose(fit(Hyperbolic, DATA).model.faults, 4 * 7 / 6, rtol=1e-6)


def test_it_drives_a_structural_model():
    software = markov.StructuralModel({("A", "B"): 1.0, ("B", "A"): 1.0}, start="A")
    growing = software.with_growth(primary={"A": MODELS[-1], "B": Hyperbolic(6)})
    assert_allclose(growing.reliability(1.0), np.exp(-3), rtol=1e-7)


def test_a_class_with_the_hook_keeps_its_public_method_apart():
    class Both(growth.NHPP):
        def _mean_value(self, t):
            return jnp.log1p(t)

        def expected_failures(self, t):
            return 2 * super().expected_failures(t)

    assert_allclose([Both().expected_failures(1), Both().intensity(1)], [np.log(4), 0.5])


@pytest.mark.parametrize("base", [growth.NHPP, growth.GrowthModel])
def test_a_class_without_a_law_says_what_to_define(base):
    with pytest.raises(NotImplementedError, match=r"define expected_failures\(t\)"):
        type("Empty", (base,), {})().intensity(1)


@pytest.mark.parametrize(
    ("base", "name"), [(growth.Duane, "intensity"), (growth.JelinskiMoranda, "expected_failures")]
)
def test_an_override_that_the_rest_would_ignore_warns(base, name):
    with pytest.warns(UserWarning, match=f"overrides {name}, but other measures") as caught:
        type("Partial", (base,), {name: lambda self, t: t})
    assert caught[0].filename == __file__


def test_what_is_returned_is_exported():
    exact, model = growth.HomogeneousPoisson.exact(DATA), growth.Duane(1, 1)
    plot = growth.assess(growth.Antitonic, DATA, first=2).u_plot
    for value in exact, exact.validate(1), plot, model.failure_time(2), model.after(DATA):
        name = type(value).__name__
        assert name in growth.__all__ and getattr(growth, name) is type(value)
    assert "GrowthModel" in growth.__all__ and isinstance(model, growth.GrowthModel)
