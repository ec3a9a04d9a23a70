import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxrel
from jaxrel import growth, markov


@pytest.mark.parametrize("method", ["delta", "draws"])
def test_progress_is_shown_when_asked_for(method, capsys):
    fit = jaxrel.fit(growth.HomogeneousPoisson, growth.FailureData.from_counts(500, [7, 9]))
    for wanted in True, False:
        options = {"method": method, "key": jax.random.key(0), "progress": wanted}
        jaxrel.propagate(lambda model: model.rate, fit, **options)
        assert ("100%" in capsys.readouterr().err) == wanted


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["delta", "draws"])
def test_a_growth_fit_through_a_structural_model(method):
    """Every component fails at the same rate, so the structure changes nothing."""

    def both(model):
        ring = markov.StructuralModel({("A", "B"): 3.0, ("B", "C"): 1.0, ("C", "A"): 2.0}, "A")
        grown = ring.with_growth(secondary=dict.fromkeys("ABC", model))
        return grown.reliability(5.0), jnp.exp(-model.expected_failures(5.0))

    fit = jaxrel.fit(growth.GoelOkumoto, growth.example_data())
    found, expected = jaxrel.propagate(both, fit, method=method, key=jax.random.key(0)).interval
    assert np.array(found) == approx(np.array(expected), rel=1e-8)
