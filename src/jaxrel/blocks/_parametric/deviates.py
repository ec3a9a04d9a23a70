"""The random deviates of Open-PSA: the mean of each, elementwise, and its SciPy distribution."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from jaxrel._checks import is_positive, is_rate
from jaxrel._numerics import arrays_for
from jaxrel.blocks._parametric.laws import only_if

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


def uniform(low: Array, high: Array) -> Array:
    return only_if((low + high) / 2, low <= high)


def normal(mean: Array, deviation: Array) -> Array:
    return only_if(mean, is_rate(deviation))


def lognormal(mean: Array, error_factor: Array, level: Array) -> Array:
    return only_if(mean, is_rate(mean), is_rate(error_factor - 1), level > 0.5, level < 1)


def lognormal_of_logs(mu: Array, sigma: Array) -> Array:
    return only_if(arrays_for(mu, sigma).exp(mu + sigma**2 / 2), is_rate(sigma))


def gamma(shape: Array, scale: Array) -> Array:
    return only_if(shape * scale, is_positive(shape), is_positive(scale))


def beta(alpha: Array, beta: Array) -> Array:
    return only_if(alpha / (alpha + beta), is_positive(alpha), is_positive(beta))


def histogram(of_weights: bool, *arguments: Array) -> Array:
    """The lowest bound, then each bin's upper bound and its value, or else its weight."""
    xp = arrays_for(arguments)
    table = xp.stack(xp.broadcast_arrays(*arguments))
    bounds, heights = xp.concatenate([table[:1], table[1::2]]), table[2::2]
    widths, middles = bounds[1:] - bounds[:-1], (bounds[1:] + bounds[:-1]) / 2
    weights, values = (heights, middles) if of_weights else (widths, heights)
    mean = (weights * values).sum(axis=0) / weights.sum(axis=0)
    return only_if(mean, is_positive(widths).all(axis=0), is_rate(weights).all(axis=0))


def distribution(kind: str, arguments: Sequence[float]) -> "rv_frozen | None":
    """The distribution of a deviate, or None if it has no spread."""
    from scipy import special, stats

    first, second, *rest = arguments
    if kind == "uniform-deviate":
        return stats.uniform(first, second - first) if second > first else None
    if kind == "normal-deviate":
        return stats.norm(first, second) if second else None
    if kind == "lognormal-deviate":
        sigma = np.log(second) / special.ndtri(rest[0]) if rest else second
        median = first * np.exp(-(sigma**2) / 2) if rest else np.exp(first)
        return stats.lognorm(sigma, scale=median) if sigma and median else None
    if kind == "gamma-deviate":
        return stats.gamma(first, scale=second)
    if kind == "beta-deviate":
        return stats.beta(first, second)
    bounds, heights = np.array([first, *arguments[1::2]]), np.array(arguments[2::2])
    if kind == "histogram of weights":
        return stats.rv_histogram((heights, bounds), density=False)()
    values, place = np.unique(heights, return_inverse=True)
    chances = np.bincount(place, np.diff(bounds)) / (bounds[-1] - bounds[0])
    return stats.rv_discrete(values=(values, chances))() if len(values) > 1 else None
