"""Cold standby: the sum of independent lifetimes, by numerical convolution in logarithms."""

import functools
from typing import Self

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
from jaxrel._tracing import jit
from jaxrel.blocks._inputs import for_each
from jaxrel.blocks._lifetime import Composite, flagged_hazard, prepared
from jaxrel.lifetimes import Lifetime

# Panels end where a cumulative hazard reaches these levels, so they follow a law of any shape.
_LEVELS = np.concatenate(
    [
        [1e-24, 1e-17, 1e-12, 1e-9, 1e-6, 1e-4, 3e-3, 0.03, 0.2, 0.7],
        [2, 5, 10, 18, 30, 48, 75, 115, 170, 250, 360, 500, 700],
    ]
)
# And at these logarithms of u / (t / 2), which follow the powers of u near 0.
_LOG_EDGES = -np.array([30, 22, 16, 12, 9, 6.5, 4.6, 3.2, 2.2, 1.5, 1, 0.6, 0.3, 0.1, 0])
_GAUSS_ORDER = 12
_CHEBYSHEV_ORDER = 14
_TIMES_AT_ONCE = 2048
# Stands for the logarithm of 0, so that sums and differences of logarithms stay numbers.
_LOG_ZERO = -1e30
# Past this cumulative hazard, the panels no longer resolve the hazard.
_MOST_RESOLVED = 1e4


class ColdStandby(Composite):
    """T = T₁ + … + Tₙ: each unit starts, as new, at the instant when the one before it fails.

    Spares do not age, and switching never fails. It is a lifetime like any other, so it can be
    that of a component. The mean is the sum of the means, and the other measures come from a
    numerical convolution.

    Args:
        *units: The independent lifetimes Tᵢ, all in one unit of time.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import blocks
        >>> from jaxrel.lifetimes import Exponential
        >>> pumps = blocks.ColdStandby(Exponential(0.01), Exponential(0.02))
        >>> print(f"{pumps.mttf():.6g}")
        150
    """

    units: tuple[Lifetime, ...]

    def __init__(self, *units: Lifetime) -> None:
        if not units:
            raise ValueError("ColdStandby needs at least one lifetime.")
        for unit in units:
            if not isinstance(unit, Lifetime):
                raise TypeError(
                    f"ColdStandby takes lifetimes, such as lifetimes.Exponential(rate), not "
                    f"{unit!r}. In a structure it is one component, with this as its lifetime."
                )
        self._set(units=units)

    def __repr__(self) -> str:
        return f"ColdStandby({', '.join(map(repr, self.units))})"

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws of T, each the sum of a draw from every unit.

        Args:
            key: A JAX random key.
            shape: The shape of the result.

        Returns:
            Times, which are differentiable with respect to the parameters.
        """
        keys = jax.random.split(key, len(self.units))
        first, *rest = (u.sample(k, shape) for u, k in zip(self.units, keys, strict=True))
        return sum(rest, first)

    def _cumulative_hazard(self, t: Array) -> Array:
        return self._prepared()._cumulative_hazard(t)

    def _flagged_hazard(self, t: Array) -> tuple[Array, Array]:
        if len(self.units) == 1:
            return flagged_hazard(self.units[0], t)
        total = self._prepared()
        return total._hazard(t), total._cumulative_hazard(t) <= _MOST_RESOLVED

    def _log_density(self, t: Array) -> Array:
        return self._prepared()._log_density(t)

    def _mean(self) -> Array:
        return jnp.sum(for_each(lambda unit: unit._mean(), self.units))

    def _flat_units(self) -> list[Lifetime]:
        nested = (u._flat_units() if isinstance(u, ColdStandby) else [u] for u in self.units)
        return [unit for units in nested for unit in units]

    def _prepared(self) -> Lifetime:
        """Each partial sum is interpolated, or the cost would be exponential in the units."""
        units = [prepared(unit) for unit in self._flat_units()]
        quantiles = for_each(_breakpoints, units)
        total, breaks = units[0], quantiles[0]
        for count, unit in enumerate(units[1:], 2):
            if isinstance(total, _Convolution):
                total = _Interpolant.of(total, breaks)
            total = _Convolution._unchecked(
                parts=(total, unit), breakpoints=(breaks, quantiles[count - 1])
            )
            breaks = jnp.append(quantiles[:count], quantiles[:count].sum(axis=0))
        return total


def _breakpoints(lifetime: Lifetime) -> Array:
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


class _Convolution(_ByLogarithms):
    """X + Y. With Σ over both ways to call the parts X and Y, and u from 0 to t / 2:

    R(t) = R_X(t/2) R_Y(t/2) + Σ ∫ f_X(u) R_Y(t − u) du,
    F(t) = Σ ∫ f_X(u) F_Y(t − u) du − F_X(t/2) F_Y(t/2), which cancels one bit at most,
    f(t) = Σ ∫ f_X(u) f_Y(t − u) du.

    The integrals are by composite Gauss-Legendre quadrature in log u.
    """

    parts: tuple[Lifetime, Lifetime]
    breakpoints: tuple[Array, Array]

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


@jit()
def _logs_of_sum(law: _Convolution, t: Array) -> tuple[Array, Array]:
    (x, y), (x_breaks, y_breaks) = law.parts, law.breakpoints
    first, first_middle = _half(x, y, x_breaks, y_breaks, t[:, None])
    second, second_middle = _half(y, x, y_breaks, x_breaks, t[:, None])
    log_r, log_f, log_density = jnp.logaddexp(first, second)
    both_survive, both_fail, _ = first_middle + second_middle
    log_r = jnp.logaddexp(log_r, both_survive)
    log_f += jnp.log1p(-jnp.exp(jnp.minimum(both_fail - log_f, -0.5)))
    early = log_f < log_r
    return log_minus_log_upper(jnp.where(early, log_f, log_r), early), log_density - log_r


def _half(
    x: Lifetime, y: Lifetime, x_breaks: Array, y_breaks: Array, t: Array
) -> tuple[Array, Array]:
    """The logarithms of the three integrals over X, and of X's own R, F and f at t / 2."""
    fixed = lax.stop_gradient(t)
    x_breaks, y_breaks = _with_kinks(x, x_breaks)[None], _with_kinks(y, y_breaks)[None]
    ends = jnp.log(2 * jnp.hstack([x_breaks / fixed, jnp.maximum(1 - y_breaks / fixed, 0)]))
    ends = jnp.hstack([jnp.clip(ends, _LOG_EDGES[0], 0), jnp.tile(_LOG_EDGES, (len(t), 1))]).sort(
        axis=1
    )
    nodes, unit_weights = (rule[None, None] for rule in gauss_legendre(_GAUSS_ORDER))
    widths = jnp.diff(ends)[..., None]
    share = jnp.exp(ends[:, :-1, None] + widths * nodes).reshape(len(t), -1) / 2
    weights = (widths * unit_weights).reshape(share.shape) * share

    # One more node stands for all of X below the first panel, where the other factor is constant.
    edges = np.exp([[_LOG_EDGES[0], 0]]) / 2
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


def _with_kinks(law: Lifetime, breaks: Array) -> Array:
    return jnp.append(breaks, lax.stop_gradient(jnp.array(law._kinks(), float)))


class _Interpolant(_ByLogarithms):
    """log H and log h as Chebyshev series in log t between `knots`, and as lines beyond them."""

    knots: Array
    coefficients: Array
    """Of Chebyshev polynomials, with shape (order, 2, panels)."""
    at_ends: Array
    """The hazard at 0 and the cumulative hazard at ∞."""

    @classmethod
    def of(cls, law: _Convolution, breaks: Array) -> Self:
        for part in law.parts:
            breaks = _with_kinks(part, breaks)
        inner = jnp.log(breaks)
        knots = jnp.sort(jnp.append(inner, jnp.stack([inner.min() - 1, inner.max() + 0.1])))
        nodes = np.polynomial.chebyshev.chebpts1(_CHEBYSHEV_ORDER)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _CHEBYSHEV_ORDER - 1))
        times = jnp.exp(knots[None, :-1] + jnp.diff(knots)[None] * (nodes[:, None] + 1) / 2)
        values = jnp.stack(law._logs(times), axis=1)
        at_ends = jnp.stack([lax.stop_gradient(law)._hazard(jnp.zeros(())), _final_hazard(law)])
        series = jnp.tensordot(to_series, values, 1, precision="highest")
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
