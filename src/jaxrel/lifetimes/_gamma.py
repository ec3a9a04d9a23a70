"""The exponential law, its sums (gamma) and its mixtures (Lomax)."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel._numerics import (
    gamma_tail_ratio,
    log,
    log1p,
    log_gamma_kernel,
    log_minus_log_upper,
    log_one_minus_exp,
    loops,
    reciprocal,
    with_implicit_derivative,
)
from jaxrel.fitting import NonNegative, Parameterization, Positive
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._family import Family, nan_if_invalid, power_limit, power_slope


class Exponential(Lifetime):
    """A constant hazard: R(t) = exp(−rate × t), of mean 1 / rate.

    Args:
        rate: Failures per unit of time, ≥ 0. A rate of 0 never fails.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential
        >>> round(float(Exponential(rate=0.01).reliability(100.0)), 4)
        0.3679
    """

    rate: NonNegative

    _scalar_parameters = True
    _starts = ((0,),)

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        return self.rate * jnp.where(forever, 0, t) + jnp.where(forever & (self.rate > 0), t, 0)

    def _hazard(self, t: Array) -> Array:
        return self.rate * jnp.where(jnp.isnan(t), t, 1)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return log(self.rate * t)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        at_once = (cumulative_hazard == 0) & (self.rate == 0)
        return cumulative_hazard / jnp.where(at_once, 1, self._mean_rate())

    def _mean(self) -> Array:
        return 1 / self._mean_rate()

    def _mean_rate(self) -> Array:
        # −log(1) is −0, whose reciprocal is −∞.
        return jnp.abs(self.rate)

    def _stretched(self, log_factor: Array) -> Self:
        return self._with_hazard_times(-log_factor)

    def _with_hazard_times(self, log_factor: Array) -> Self:
        return self._with(rate=self.rate * jnp.exp(log_factor))

    def _near(self, time: Array, spread: Array) -> Self:
        return self._with(rate=1 / time)

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        return cls._unchecked(rate=jnp.exp(u[0]) / unit)

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization | None:
        default = super()._parameterization(data)
        return default and default._replace(closed_below=True)


class Gamma(Family):
    """f(t) = rate^shape × t^(shape − 1) × exp(−rate × t) / Γ(shape), of mean shape / rate.

    Args:
        shape: A number > 0. A whole one is the number of stages of an Erlang law.
        rate: The rate of each stage, > 0, per unit of time.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Gamma
        >>> round(float(Gamma(shape=2, rate=0.01).mttf()), 4)
        200.0
    """

    shape: Positive
    rate: Positive

    _starts = ((0, 0.2), (-1, 1), (2, -0.7))
    _has_one_mode = True

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return log_minus_log_upper(*gamma_tail_ratio(self.shape, self.rate * t)[1:])

    def _log_hazard_inside(self, t: Array) -> Array:
        ratio, tail, lower = gamma_tail_ratio(self.shape, self.rate * t)
        kernel = log_gamma_kernel(self.shape, self.rate * t)
        early = kernel - log_one_minus_exp(jnp.where(lower, -tail, 1))
        return jnp.where(lower, early, -ratio) - log(t)

    def _log_density(self, t: Array) -> Array:
        inside = self._inside(t)
        value = log_gamma_kernel(self.shape, self.rate * inside) - log(inside)
        at_zero = jnp.where(self.shape == 1, log(self.rate), jnp.inf)
        return jnp.where(t == 0, jnp.where(self.shape > 1, -jnp.inf, at_zero), value)

    def _hazard_limits(self) -> tuple[ArrayLike, ArrayLike]:
        return power_limit(self.shape - 1, self.rate), self.rate

    def _initial_slope(self) -> ArrayLike:
        return power_slope(self.shape - 1, self.rate**2)

    def _typical_time(self) -> ArrayLike:
        return self.shape / self.rate

    def _time_at(self, cumulative_hazard: Array) -> Array:
        time = _standard_gamma_time(self.shape, cumulative_hazard)
        forever = time == jnp.inf
        finite = jnp.where(forever, 0, time) * reciprocal(self.rate)
        return finite + jnp.where(forever, time, 0)

    def _mean(self) -> Array:
        return self.shape / self.rate

    def _stretched(self, log_factor: Array) -> Self:
        return self._with(rate=self.rate * jnp.exp(-log_factor))

    def _near(self, time: Array, spread: Array) -> Self:
        shape = (1 + spread) / spread**2
        return self._with(shape=shape, rate=shape / time * jnp.exp(-0.5 / shape))

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        return cls._unchecked(shape=jnp.exp(u[1]), rate=jnp.exp(u[1] - u[0]) / unit)


def _standard_gamma_time(shape: Array, cumulative_hazard: Array) -> Array:
    """Newton's method on log H against log t, which is convex or concave, and so converges."""
    limits = jnp.finfo(cumulative_hazard.dtype)
    least, most = limits.tiny * 2**20, limits.max / 2**20
    at_end = (cumulative_hazard == 0) | (cumulative_hazard == jnp.inf)
    problem = shape, log(jnp.where(at_end, 1, cumulative_hazard))
    fixed, aim = lax.stop_gradient(problem)

    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, going, steps = state
        law = Gamma._unchecked(shape=fixed, rate=1.0)
        level = law._log_cumulative_hazard(t)
        step = (aim - level) * jnp.exp(level - law._log_hazard_inside(t) - jnp.log(t))
        moved = jnp.where(going, jnp.clip(t * jnp.exp(step), least, most), t)
        going = (jnp.abs(aim - level) > limits.eps**0.6) & (jnp.abs(moved - t) > 4 * limits.eps * t)
        return moved, going, steps + 1

    start = jnp.maximum(fixed, 1) + 0 * aim, jnp.ones(aim.shape, bool), 0
    root = loops.while_loop(jnp, lambda state: state[1].any() & (state[2] < 100), advance, start)[0]
    absent = at_end | (root == least)
    time = with_implicit_derivative(_excess, problem, jnp.where(absent, 1, root), absent)
    return jnp.where(absent, jnp.where(cumulative_hazard == jnp.inf, jnp.inf, 0) + 0 * fixed, time)


def _excess(problem: tuple[Array, Array], t: Array) -> Array:
    return Gamma._unchecked(shape=problem[0], rate=1.0)._log_cumulative_hazard(t) - problem[1]


class Lomax(Lifetime):
    """R(t) = (1 + t / scale)^−shape, Pareto's law of the second kind. Its hazard falls.

    Args:
        scale: The time > 0 by which the hazard has halved.
        shape: The exponent of the tail, > 0. The mean is scale / (shape − 1), or ∞ up to 1.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Lomax
        >>> round(float(Lomax(scale=100, shape=2).reliability(100.0)), 4)
        0.25
    """

    scale: Positive
    shape: Positive

    _scalar_parameters = True
    _starts = ((0, 0), (-2, 1), (-4, -1), (0, -4), (-7, -3), (-1, 3))

    def _cumulative_hazard(self, t: Array) -> Array:
        forever = t == jnp.inf
        finite = self.shape * log1p(jnp.where(forever, 0, t) * reciprocal(self.scale))
        return finite + jnp.where(forever, t, 0)

    def _hazard(self, t: Array) -> Array:
        return self.shape * reciprocal(self.scale + t)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.scale * jnp.expm1(cumulative_hazard / self.shape)

    def _mean(self) -> Array:
        return jnp.where(self.shape <= 1, jnp.inf, self.scale / (self.shape - 1)) + nan_if_invalid(
            self
        )

    def _stretched(self, log_factor: Array) -> Self:
        return self._with(scale=self.scale * jnp.exp(log_factor))

    def _with_hazard_times(self, log_factor: Array) -> Self:
        return self._with(shape=self.shape * jnp.exp(log_factor))

    @classmethod
    def _at(cls, u: Array, unit: Array | float) -> Self:
        shape = jnp.exp(u[1])
        return cls._unchecked(scale=unit * jnp.exp(u[0]) * (1 + shape), shape=shape)
