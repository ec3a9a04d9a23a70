"""A key or a seed fixes the starts of the local searches."""

import jax
import numpy as np
import pytest
from pytest import approx

from jaxrel.studies import allocate, at_least, frontier
from jaxrel.studies._allocation import search
from tests.studies.allocation.test_allocate import BOUNDS, CURRENT, EFFORT, mttf


def allocated(target=250, **options):
    return allocate(
        EFFORT, CURRENT, subject_to=at_least(mttf, target), bounds=BOUNDS, starts=2, **options
    )


def on_frontier(**options):
    return frontier(EFFORT, CURRENT, at_least(mttf, [250]), bounds=BOUNDS, starts=2, **options)


@pytest.mark.parametrize("study", [allocated, on_frontier])
def test_a_key_or_a_seed_fixes_the_starts(study, monkeypatch):
    seen, local_optimum = [], search.local_optimum

    def watched(goal, lower, upper, start):
        seen.extend(start)
        return local_optimum(goal, lower, upper, start)

    def starts(**options):
        seen.clear()
        assert study(**options).objective == approx(4 * np.log(10), rel=1e-9)
        return tuple(seen)

    monkeypatch.setattr(search, "local_optimum", watched)
    assert starts() == starts(seed=0) == starts(key=None) != starts(seed=1)
    assert starts(key=jax.random.key(1)) == starts(key=jax.random.PRNGKey(1))
    assert starts(key=jax.random.key(1)) != starts(key=jax.random.key(2))


@pytest.mark.parametrize("study", [allocated, on_frontier])
def test_a_bad_key_is_explained(study):
    key = jax.random.key(0)
    for seed in 0, 1, None:
        with pytest.raises(TypeError, match="either key or seed"):
            study(key=key, seed=seed)
    for bad in 0, jax.random.split(key):
        with pytest.raises(TypeError, match="one random key"):
            study(key=bad)
    with pytest.raises(TypeError, match="inside jit or vmap"):
        jax.jit(lambda key: study(key=key).objective)(key)


def test_a_key_allows_derivatives_by_the_target():
    slope = jax.grad(lambda target: allocated(target, key=jax.random.key(1)).objective)(250.0)
    assert slope == approx(4 / 250, rel=1e-6)
