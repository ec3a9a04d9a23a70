"""The Jelinski-Moranda model and Moranda's geometric model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import digamma

from jaxrel._checks import is_traced, nan_unless, require
from jaxrel._numerics import inverse_laplace, one_minus_exp
from jaxrel._precision import require_float64
from jaxrel.fitting import Parameterization, Positive
from jaxrel.growth._base import ROUNDING, GrowthModel
from jaxrel.growth._data import FailureData
from jaxrel.growth._stepwise import Stepwise
from jaxrel.lifetimes import invalid

_BLOCK = 512
"""The mean of the geometric model sums up to this many blocks of this many failures."""


class JelinskiMoranda(Stepwise):
    """`N` faults, each found at the rate `phi`: after i failures the rate is phi × (N − i).

    N is real, and a fit keeps it at or above the number of failures seen. The mean value is
    N (1 − exp(−phi × t)), which is exact for a whole N.
    """

    N: Positive
    phi: Positive

    def _rate(self, failures: Any) -> Array:
        left = self.N - failures
        return self.phi * jnp.where(left < 0, 0, left)

    def _mean_value(self, t: Array) -> Array:
        return self.N * one_minus_exp(self.phi * t)

    def _intensity(self, t: Array) -> Array:
        return self.N * self.phi * jnp.exp(-self.phi * t)

    def _total(self) -> Array:
        return self.N + invalid(self)

    def _after(self, time: Any, failures: Any) -> GrowthModel:
        left = self.N - failures
        return self._with(N=jnp.where(left <= 0, 0, left))

    def _testing_needed(self, target: Array, mission: Array) -> Array:
        corrections = jnp.maximum(jnp.ceil(self.N - target * ROUNDING / self.phi), 0)
        return (digamma(self.N + 1) - digamma(self.N - corrections + 1)) / self.phi

    @classmethod
    def _floors(cls, data: FailureData) -> dict[str, Any]:
        return {"N": data._counts.sum()}

    @classmethod
    def _parameterization(cls, data: FailureData) -> Parameterization:
        n = jnp.maximum(data._counts.sum(), 1)

        def shape(u: Array) -> Stepwise:
            faults = n + n * jnp.exp(u[0])
            return cls._unchecked(N=faults, phi=1 / (faults * data.end))

        return Parameterization(
            jnp.array([[-1.0]]),
            lambda u: shape(u)._with(phi=shape(u).phi * shape(u)._profile(data)[0]),
            lambda u: shape(u)._profile(data)[1],
            closed_below=True,
            has_maximum=data._counts.sum() > 0,
        )


class IntegerJelinskiMoranda(JelinskiMoranda):
    """The Jelinski-Moranda model with a whole number `N` of faults."""

    def __post_init__(self) -> None:
        super().__post_init__()
        whole = self.N % 1 == 0
        require(whole, self.N, "N", "it must be a whole number; JelinskiMoranda takes any.")
        if is_traced(whole):
            self._set(N=nan_unless(self.N, whole))

    @classmethod
    def _check_free(cls, names: list[str]) -> None:
        if "N" in names:
            raise ValueError("A whole N is fitted without start= or a fixed phi: leave them out.")

    @classmethod
    def _parameterization(cls, data: FailureData) -> Parameterization:
        chart, n = super()._parameterization(data), jnp.maximum(data._counts.sum(), 1)

        def settle(u: Array) -> Array:
            # The profile likelihood has one mode, so the best whole N is next to the real one.
            spare = jnp.floor(lax.stop_gradient(n * jnp.exp(u[0]))) + jnp.arange(2)
            options = jnp.log(spare / lax.stop_gradient(n))[:, None]
            return options[jnp.argmax(lax.map(chart.log_likelihood, options))]

        def parameters(u: Array) -> Stepwise:
            model = chart.parameters(u)
            # Undo the rounding of the logarithm, but leave a point between whole numbers alone.
            whole = jnp.round(model.N)
            return model._with(N=jnp.where(abs(model.N - whole) < 1e-13 * whole, whole, model.N))

        return chart._replace(parameters=parameters, settle=settle)


class GeometricMoranda(Stepwise):
    """After i failures the rate is rate × cⁱ. Growth is c < 1.

    With c > 1 the failures can pile up without end in a finite time, so their mean is infinite.
    """

    rate: Positive
    c: Positive

    def _rate(self, failures: Any) -> Array:
        return self.rate * jnp.exp(failures * jnp.log(self.c))

    def _mean_value(self, t: Array) -> Array:
        return self._inverted(t, 1, self.rate * t)

    def _intensity(self, t: Array) -> Array:
        slope = (self.c - 1) * self.rate**2
        return self._inverted(t, 0, self.rate + slope * t)

    def _inverted(self, t: Array, integrations: int, near_zero: Array) -> Array:
        """The intensity, or its integral, from its Laplace transform Σₖ Πᵢ≤ₖ λᵢ / (λᵢ + s)."""
        require_float64("The mean value of GeometricMoranda")
        tame = self._with(c=jnp.where(self.c > 1, 0.5, self.c))

        def at(t: Array) -> Array:
            return inverse_laplace(lambda s: tame._transform(s) / s**integrations, t)

        values = lax.map(at, jnp.where(t == 0, 1 / self.rate, t).ravel()).reshape(t.shape)
        return jnp.where(t == 0, near_zero, jnp.where(self.c > 1, jnp.inf, values)) + invalid(self)

    def _transform(self, s: Array) -> Array:
        def finished(product: Array, total: Array) -> Array:
            return jnp.all(jnp.abs(product) < 1e-19 * jnp.abs(total))

        def add(sums: tuple[Array, Array], rate: Array) -> tuple[tuple[Array, Array], None]:
            product = sums[0] * rate / (rate + s)
            return (product, sums[1] + product), None

        @jax.checkpoint
        def block(sums: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
            def extend() -> tuple[Array, Array]:
                return lax.scan(add, sums, self._rate(first + jnp.arange(_BLOCK)))[0]

            return lax.cond(finished(*sums), lambda: sums, extend), None

        firsts = jnp.arange(_BLOCK, dtype=float) * _BLOCK
        product, total = lax.scan(block, (jnp.ones_like(s), jnp.zeros_like(s)), firsts)[0]
        return nan_unless(total, finished(product, total))

    def _total(self) -> Array:
        return jnp.inf + invalid(self)

    def _typical_count(self, end: Any) -> Array:
        decay = -jnp.log(self.c)
        return jnp.where(decay == 0, self.rate * end, jnp.log1p(self.rate * end * decay) / decay)

    def _after(self, time: Any, failures: Any) -> GrowthModel:
        return self._with(rate=self._rate(failures))

    def _testing_needed(self, target: Array, mission: Array) -> Array:
        decay = -jnp.log(jnp.where(self.c >= 1, 0.5, self.c))
        corrections = jnp.maximum(jnp.ceil(jnp.log(self.rate / (target * ROUNDING)) / decay), 0)
        time = jnp.expm1(corrections * decay) / (self.rate * jnp.expm1(decay))
        never = (self.c > 1) | (self.c == 1) & (corrections > 0)
        return jnp.where(never & ~jnp.isnan(time), jnp.inf, time)

    @classmethod
    def _parameterization(cls, data: FailureData) -> Parameterization:
        n = jnp.maximum(data._counts.sum(), 1)

        def shape(u: Array) -> Stepwise:
            return cls._unchecked(rate=1 / data.end, c=jnp.exp(u[0] / n))

        return Parameterization(
            jnp.zeros((1, 1)),
            lambda u: shape(u)._with(rate=shape(u)._profile(data)[0] / data.end),
            lambda u: shape(u)._profile(data)[1],
            has_maximum=data._counts.sum() > 0,
        )
