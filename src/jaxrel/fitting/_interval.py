"""Confidence intervals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel._checks import as_real, is_traced, require, require_shape
from jaxrel._numerics import slope
from jaxrel.fitting._domains import Domain
from jaxrel.fitting._model import brief


class Interval(NamedTuple):
    """Confidence limits, each with the shape of the quantity."""

    lower: Any
    upper: Any

    def __repr__(self) -> str:
        return f"Interval(lower={brief(self.lower)}, upper={brief(self.upper)})"


def as_level(level: Any, name: str = "level") -> Any:
    level = as_real(level, name)
    require_shape(level, (), name, "one probability")
    remedy = "it is a probability strictly between 0 and 1, such as 0.95 or 0.05."
    require((level > 0) & (level < 1), level, name, remedy)
    return level


def normal_limit(level: Any) -> Any:
    """The z for which P(|Z| ≤ z) = level."""
    if is_traced(level):
        return -ndtri((1 - level) / 2)
    from scipy import special

    return np.float64(-special.ndtri((1 - level) / 2))


def wald_limits(estimate: Array, error: Array, z: Array, domain: Domain) -> Array:
    """estimate ± z × error on the scale on which `domain` is the whole line."""
    width = z * error * slope(domain.to_line, estimate)
    centre = domain.to_line(estimate)
    limits = domain.from_line(jnp.stack([centre - width, centre + width]))
    return jnp.where((error == 0)[None], estimate[None], limits)
