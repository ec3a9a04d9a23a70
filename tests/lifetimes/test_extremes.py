"""Gamma at tiny shapes, and cold standby at great ages."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.blocks import ColdStandby
from jaxrel.lifetimes import Exponential, Gamma, Weibull

AGES = 10.0 ** np.array([2, 3, 4, 6, 8, 12, 20, 50])


@pytest.mark.parametrize("shape", [1e-30, 1e-8, 0.049, 0.051])
def test_gamma_keeps_its_upper_tail_at_tiny_shapes(shape):
    t = [1e-100, 1e-3, 0.999, 1.0, 30]
    with mp.workdps(60):
        right = [float(mp.gammainc(shape, x, mp.inf, regularized=True)) for x in t]
    assert_allclose(Gamma(shape, 1).reliability(t), right, rtol=1e-12)


@pytest.mark.exhaustive
def test_and_its_derivatives_there():
    def level(shape, rate):
        return -mp.log(mp.gammainc(shape, rate / 2, mp.inf, regularized=True))

    found = jax.hessian(lambda p: Gamma(*p).cumulative_hazard(0.5))(np.array([0.01, 1.0]))
    with mp.workdps(40):
        right = [
            [float(mp.diff(level, (0.01, 1), (2 - i - j, i + j))) for i in (0, 1)] for j in (0, 1)
        ]
    assert_allclose(found, right, rtol=1e-11)


@pytest.mark.exhaustive
def test_standby_has_a_hazard_at_great_ages():
    # Far out, the sum of two Rayleigh laws has R ∝ t × exp(−t² / (a² + b²)).
    for scale in 1, 3:
        found = ColdStandby(Weibull(1, 2), Weibull(scale, 2)).hazard([*AGES, np.inf])
        assert_allclose(found, [*(2 * AGES / (1 + scale**2) - 1 / AGES), np.inf], rtol=2e-7)


@pytest.mark.exhaustive
def test_so_has_a_standby_of_three_and_its_derivative_is_right_or_nan():
    found = ColdStandby(*[Exponential(1.0)] * 3).hazard(AGES)
    assert_allclose(found, AGES**2 / (2 + 2 * AGES + AGES**2), rtol=1e-10)
    slope = jax.jit(jax.grad(lambda s, t: ColdStandby(Weibull(s, 2), Weibull(3, 2)).hazard(t)))
    assert_allclose(slope(1.0, 1e4), -400, rtol=1e-8)
    assert np.isnan(slope(1.0, 1e12))
