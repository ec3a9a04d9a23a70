"""A confidence interval, and its level."""

from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel._checks import as_real, is_traced, require, require_shape
from jaxrel.fitting._model import brief

_Limit = TypeVar("_Limit", covariant=True)


class Interval(NamedTuple, Generic[_Limit]):
    """Confidence limits, each with the shape and the unit of the quantity.

    Attributes:
        lower: The lower limit.
        upper: The upper limit. Either limit is infinite if the data do not bound that side.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import fit, lifetimes
        >>> fitted = fit(lifetimes.Exponential, lifetimes.LifetimeData([1.0, 2.0, 3.0, 4.0]))
        >>> lower, upper = fitted.interval("rate", method="wald")
        >>> print(f"{lower:.3f} {upper:.3f}")
        0.150 1.066
    """

    lower: _Limit
    upper: _Limit

    def __repr__(self) -> str:
        return f"Interval(lower={brief(self.lower)}, upper={brief(self.upper)})"


def as_level(value: object, name: str = "level") -> Array:
    level = as_real(value, name)
    require_shape(level, (), name, "one probability")
    remedy = "it is a probability strictly between 0 and 1, such as 0.95 or 0.05."
    require((level > 0) & (level < 1), level, name, remedy)
    return level


def normal_limit(level: float | Array) -> Array:
    """The z for which P(|Z| ≤ z) = level."""
    if is_traced(level):
        return -ndtri((1 - level) / 2)
    from scipy import special

    return cast(Array, np.float64(-special.ndtri((1 - level) / 2)))
