"""Poisson processes with a parameter that multiplies m(t), which the fit solves for exactly."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxrel.fitting._model import Chart
from jaxrel.growth._data import FailureData
from jaxrel.growth._nhpp import NHPP, log_orders


class Proportional(NHPP):
    """At the maximum m(end) is the number of failures, so only the shape of m is searched for."""

    _scalar_parameters: ClassVar[bool] = True
    _starts: ClassVar[Any]
    _can_overflow: ClassVar[bool] = False
    """Whether the factor can pass the largest float on the way to the supremum."""

    @classmethod
    def _at(cls, u: Array, unit: Any, factor: Any) -> Self:
        """The model whose m(t) is `factor` times a function of t / `unit` that u selects."""
        raise NotImplementedError

    @classmethod
    def _starts_for(cls, data: FailureData) -> Any:
        """Starting points for data that end at time 1."""
        return np.array(cls._starts, float)

    @classmethod
    def _summarised(cls, data: FailureData) -> Callable[[Any], Array] | None:
        """Σ log λ(tᵢ) as a function of the model, through sufficient statistics."""
        return None

    @classmethod
    def _chart(cls, data: FailureData) -> Chart:
        n, scaled = data._counts.sum(), data._in_units_of_end()
        constant = xlogy(n, n) - n + (log_orders(data) if data.grouped else -n * jnp.log(data.end))
        summarised = None if data.grouped else cls._summarised(scaled)

        def log_total(u: Array) -> Array:
            return cls._at(u, 1.0, 1.0)._log_increment(0.0, jnp.ones(()))

        def log_likelihood(u: Array) -> Array:
            shape, total = cls._at(u, 1.0, 1.0), log_total(u)
            terms = summarised(shape) - n * total if summarised else shape._log_terms(scaled, total)
            # Beyond this the terms cancel to rounding, which a search would mistake for gain.
            resolved = jnp.abs(total) < (1e6 if data.grouped else 1e7)
            return jnp.where(resolved, terms + constant, jnp.nan)

        return Chart(
            cls._starts_for(scaled),
            lambda u: cls._at(u, data.end, n * jnp.exp(-log_total(u))),
            log_likelihood,
            has_maximum=n > 0,
            usable=(lambda u: log_total(u) > -500) if cls._can_overflow else None,
        )
