"""Elimination on chains whose unlikely paths have rates that underflow."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.markov import Chain

pytestmark = pytest.mark.filterwarnings("ignore:JAX is in float32")

STEPS = 12


def line(up, down):
    """Rates of 0 fill the gaps, so that all lines share their compiled code."""
    steps = np.arange(STEPS)
    return Chain.from_indices(np.r_[steps, steps + 1], np.r_[steps + 1, steps], np.r_[up, down], 0)


def absorbing(ratio):
    return line(np.full(STEPS, ratio), np.r_[np.ones(STEPS - 1), 0])


@pytest.fixture(params=[1e-30, pytest.param(1e-4, marks=pytest.mark.exhaustive)])
def ratio(request):
    """Its 12th power underflows. The larger one is for float32."""
    with jax.enable_x64(request.param == 1e-30):
        yield request.param


def test_a_result_that_underflow_spoils_is_refused(ratio):
    climb = np.r_[np.full(6, ratio**2), np.ones(6)]
    for chain in absorbing(ratio), line(climb, climb[::-1]):
        with pytest.raises(RuntimeError, match="underflows"):
            chain.long_run_probability(STEPS)
    assert np.isnan(jax.jit(lambda c: c.long_run_probability(STEPS))(absorbing(ratio)))


def test_underflow_that_cannot_matter_is_let_be(ratio):
    ones, small = np.ones(STEPS), np.full(STEPS, ratio)
    assert_allclose(line(small, ones).long_run_probability(1), ratio * (1 - ratio), rtol=1e-6)
    # The start never leads to the part that underflows.
    apart = line(np.r_[1, 0, small[2:] ** 2], np.r_[1, 0, ones[3:], 0])
    assert_allclose(apart.long_run_probability(1), 0.5)
    least = 10 * float(np.finfo(jax.dtypes.canonicalize_dtype(float)).tiny)
    slow = line(np.r_[least, 0 * ones[1:]], np.r_[3 * least, ones[1:]])
    assert_allclose(slow.long_run_probability(1), 0.25, rtol=1e-6)


def test_a_mean_time_that_overflows_is_infinite(ratio):
    assert absorbing(ratio).mean_time_to(STEPS) == np.inf


@pytest.mark.exhaustive
def test_a_gradient_needs_no_square_of_a_small_rate():
    def race(last):
        chain = Chain.from_indices([0, 1, 1, 1], [1, 0, 2, 3], [1e-100, 1, 1e-100, 3e-100], 0)
        return chain.with_rates(chain.rates * (1 + np.eye(4)[2] * (last - 1))).reach_probability(
            2, np.inf
        )

    assert_allclose([jax.grad(race)(1.0), jax.jacfwd(race)(1.0)], 3 / 16)
