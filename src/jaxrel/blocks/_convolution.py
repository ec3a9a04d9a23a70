"""The law of the sum of two lifetimes, by quadrature in logarithms."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import (
    gauss_legendre,
    log_minus_log_upper,
    log_one_minus_exp,
    log_one_minus_exp_exp,
)
from jaxrel.lifetimes import Lifetime

# Panels end where a cumulative hazard reaches these levels, so they follow a law of any shape.
_LEVELS = np.concatenate(
    [
        [1e-24, 1e-17, 1e-12, 1e-9, 1e-6, 1e-4, 3e-3, 0.03, 0.2, 0.7],
        [2, 5, 10, 18, 30, 48, 75, 115, 170, 250, 360, 500, 700],
    ]
)
# And at these logarithms of u / (t / 2), which follow the powers of u near 0.
_LADDER = -np.array([30, 22, 16, 12, 9, 6.5, 4.6, 3.2, 2.2, 1.5, 1, 0.6, 0.3, 0.1, 0])
_GAUSS_ORDER = 12
_TABLE_ORDER = 14
_TIMES_AT_ONCE = 2048
# Stands for the logarithm of 0, so that sums and differences of logarithms stay numbers.
_LOG_ZERO = -1e30


def landmarks(lifetime: Lifetime) -> Array:
    """Times between which the law changes smoothly. They are constants to differentiation."""
    largest = jnp.finfo(float).max ** 0.45
    quantiles = lax.stop_gradient(lifetime)._time_at(jnp.asarray(_LEVELS))
    return jnp.clip(lax.stop_gradient(quantiles), 1 / largest, largest)


class _ByLogarithms(Lifetime):
    """A lifetime given by log H and log h for finite t > 0."""

    def _logs(self, t: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self._logs(t)[0]

    def _log_hazard(self, t: Array) -> Array:
        return self._logs(t)[1]

    def _log_density(self, t: Array) -> Array:
        log_cumulative, log_hazard = self._logs(t)
        return log_hazard - jnp.exp(log_cumulative)


class Sum(_ByLogarithms):
    """X + Y. With Σ over both ways to call the parts X and Y, and u from 0 to t / 2:

    R(t) = R_X(t/2) R_Y(t/2) + Σ ∫ f_X(u) R_Y(t − u) du,
    F(t) = Σ ∫ f_X(u) F_Y(t − u) du − F_X(t/2) F_Y(t/2), which cancels one bit at most,
    f(t) = Σ ∫ f_X(u) f_Y(t − u) du.
    """

    parts: tuple[Any, Any]
    landmarks: tuple[Array, Array]

    def _cumulative_hazard(self, t: Array) -> Array:
        inside = jnp.exp(self._log_cumulative_hazard(jnp.where((t == 0) | (t == jnp.inf), 1, t)))
        # The sum ends only if both parts do.
        last = -log_one_minus_exp(-sum(log_one_minus_exp(_final_hazard(x)) for x in self.parts))
        return jnp.where(t == jnp.inf, last, inside * jnp.where(t == 0, 0, 1))

    def _hazard(self, t: Array) -> Array:
        # The limit at 0 is 0 unless a part's own hazard is infinite there.
        first, second = (lax.stop_gradient(part)._hazard(jnp.zeros(())) for part in self.parts)
        inside = jnp.exp(self._log_hazard(jnp.where(t == 0, 1, t)))
        return jnp.where(t == 0, 0 * (first + second), inside)

    def _logs(self, t: Array) -> tuple[Array, Array]:
        if t.size <= _TIMES_AT_ONCE:
            logs = _logs_of_sum(self, t.ravel())
        else:
            times = jnp.pad(t.ravel(), (0, -t.size % _TIMES_AT_ONCE), "edge")
            solve = jax.checkpoint(functools.partial(_logs_of_sum, self))
            logs = lax.map(solve, times.reshape(-1, _TIMES_AT_ONCE))
        log_cumulative, log_hazard = (x.ravel()[: t.size].reshape(t.shape) for x in logs)
        return log_cumulative, log_hazard


def _final_hazard(part: Lifetime) -> Array:
    return lax.stop_gradient(part)._cumulative_hazard(jnp.array(jnp.inf))


@jax.jit
def _logs_of_sum(law: Sum, t: Array) -> tuple[Array, Array]:
    (x, y), (x_marks, y_marks) = law.parts, law.landmarks
    first, first_middle = _half(x, y, x_marks, y_marks, t[:, None])
    second, second_middle = _half(y, x, y_marks, x_marks, t[:, None])
    log_r, log_f, log_density = jnp.logaddexp(first, second)
    both_survive, both_fail, _ = first_middle + second_middle
    log_r = jnp.logaddexp(log_r, both_survive)
    log_f += jnp.log1p(-jnp.exp(jnp.minimum(both_fail - log_f, -0.5)))
    early = log_f < log_r
    return log_minus_log_upper(jnp.where(early, log_f, log_r), early), log_density - log_r


def _half(
    x: Lifetime, y: Lifetime, x_marks: Array, y_marks: Array, t: Array
) -> tuple[Array, Array]:
    """The logarithms of the three integrals over X, and of X's own R, F and f at t / 2."""
    fixed = lax.stop_gradient(t)
    x_marks, y_marks = _with_kinks(x, x_marks)[None], _with_kinks(y, y_marks)[None]
    ends = jnp.log(2 * jnp.hstack([x_marks / fixed, jnp.maximum(1 - y_marks / fixed, 0)]))
    ends = jnp.hstack([jnp.clip(ends, _LADDER[0], 0), jnp.tile(_LADDER, (len(t), 1))]).sort(axis=1)
    nodes, unit_weights = (rule[None, None] for rule in gauss_legendre(_GAUSS_ORDER))
    widths = jnp.diff(ends)[..., None]
    share = jnp.exp(ends[:, :-1, None] + widths * nodes).reshape(len(t), -1) / 2
    weights = (widths * unit_weights).reshape(share.shape) * share

    # One more node stands for all of X below the ladder, where the other factor is constant.
    edges = np.exp([[_LADDER[0], 0]]) / 2
    of_x = _tails(x, t * jnp.hstack([share, jnp.tile(edges, (len(t), 1))]))
    mass = jnp.hstack([of_x[2, :, :-2] + jnp.log(t), of_x[1, :, -2:-1]])
    mass += jnp.maximum(jnp.log(jnp.hstack([weights, jnp.ones_like(t)])), _LOG_ZERO)
    of_y = _tails(y, t * (1 - jnp.hstack([share, jnp.zeros_like(t)])))
    return jax.nn.logsumexp(mass[None] + of_y, axis=-1), of_x[..., -1]


def _tails(law: Lifetime, t: Array) -> Array:
    """log R, log F and log f, stacked."""
    if isinstance(law, _ByLogarithms):
        log_cumulative, log_hazard = law._logs(t)
    else:
        log_cumulative, log_hazard = law._log_cumulative_hazard(t), law._log_hazard(t)
    log_cumulative = jnp.clip(log_cumulative, _LOG_ZERO, np.log(-_LOG_ZERO))
    cumulative = jnp.exp(log_cumulative)
    log_density = jnp.where(cumulative > -_LOG_ZERO / 2, _LOG_ZERO, log_hazard - cumulative)
    logs = -cumulative, log_one_minus_exp_exp(log_cumulative), log_density
    return jnp.maximum(jnp.stack(logs), _LOG_ZERO)


def _with_kinks(law: Lifetime, marks: Array) -> Array:
    return jnp.append(marks, lax.stop_gradient(jnp.array(law._kinks(), float)))


class Table(_ByLogarithms):
    """log H and log h as polynomials in log t between `knots`, and as lines beyond them."""

    knots: Array
    coefficients: Array
    """Of Chebyshev polynomials, with shape (order, 2, panels)."""
    at_ends: Array
    """The hazard at 0 and the cumulative hazard at ∞."""

    @classmethod
    def of(cls, law: Sum, marks: Array) -> Self:
        for part in law.parts:
            marks = _with_kinks(part, marks)
        inner = jnp.log(marks)
        knots = jnp.sort(jnp.append(inner, jnp.stack([inner.min() - 1, inner.max() + 0.1])))
        nodes = np.polynomial.chebyshev.chebpts1(_TABLE_ORDER)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _TABLE_ORDER - 1))
        times = jnp.exp(knots[None, :-1] + jnp.diff(knots)[None] * (nodes[:, None] + 1) / 2)
        values = jnp.stack(law._logs(times), axis=1)
        at_ends = jnp.stack([lax.stop_gradient(law)._hazard(jnp.zeros(())), _final_hazard(law)])
        series = jnp.tensordot(to_series, values, 1)
        return cls._unchecked(knots=knots, coefficients=series, at_ends=at_ends)

    def _hazard(self, t: Array) -> Array:
        return jnp.where(t == 0, self.at_ends[0], jnp.exp(self._log_hazard(t)))

    def _cumulative_hazard(self, t: Array) -> Array:
        return jnp.where(t == jnp.inf, self.at_ends[1], jnp.exp(self._log_cumulative_hazard(t)))

    def _logs(self, t: Array) -> tuple[Array, Array]:
        x = jnp.log(t)
        panel = jnp.searchsorted(self.knots[1:-1], x, side="right")
        start, end = self.knots[panel], self.knots[panel + 1]
        z = 2 * (x - start) / (end - start) - 1
        inside = jnp.where(jnp.abs(z) > 1, jnp.sign(z), z)

        def clenshaw(series: Array) -> Array:
            terms = [row.at[panel].get(mode="promise_in_bounds") for row in series]
            last, before = terms[-1], jnp.zeros_like(z)
            for term in terms[-2::-1]:
                last, before = term + 2 * inside * last - before, last
            return last - inside * before + (z - inside) * terms[1]

        return clenshaw(self.coefficients[:, 0]), clenshaw(self.coefficients[:, 1])
