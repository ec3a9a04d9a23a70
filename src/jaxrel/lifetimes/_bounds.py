"""One-sided confidence bounds for a known shape, which need no failure."""

from typing import Literal

import numpy as np
from jax import Array

from jaxrel._checks import is_traced, nan_unless, require_known, require_shape
from jaxrel._numerics import arrays_for
from jaxrel._types import Numbers
from jaxrel.fitting import as_level
from jaxrel.lifetimes._arguments import as_positive
from jaxrel.lifetimes._data import LifetimeData, require_lifetimes
from jaxrel.lifetimes._gamma import Exponential, Gamma
from jaxrel.lifetimes._log_time import Weibull


def weibayes(
    data: LifetimeData,
    shape: Numbers,
    *,
    level: Numbers = 0.95,
    stopped_at: Literal["time", "failure"] = "time",
) -> Weibull:
    """The worst Weibull law of a known shape that the data allow, even if no unit has failed.

    With r failures, its scale is the one-sided lower confidence bound

        (Σ (tᵢ^shape − entryᵢ^shape) / k)^(1 / shape),    k = χ²(level; 2r + 2) / 2,

    over the ages tᵢ of all units. With no failure k = −log(1 − level), so `level=0.632` is the
    convention that assumes one imminent failure. Every reliability and every quantile of the law
    is a lower bound at the same level.

    Args:
        data: Exact and right-censored ages.
        shape: The Weibull shape, from experience. The bound holds only if it is right.
        level: The confidence, with all of the risk 1 − level on the one side.
        stopped_at: "time" if the test ended at ages set beforehand. "failure" if it ended at its
            r-th failure, in which case χ² has 2r degrees of freedom.

    Raises:
        ValueError: If a failure is known only to an interval, or no unit has run at all.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LifetimeData, weibayes
        >>> weibayes(LifetimeData(censored=[400, 650, 650, 900, 900]), shape=2, level=0.9)
        Weibull(scale=1067.72, shape=2)
    """
    power = as_positive(shape, "shape")
    require_shape(power, (), "shape", "one number")
    return Weibull(_least_scale(data, power, level, stopped_at, "weibayes"), power)


def exponential_bound(
    data: LifetimeData, *, level: Numbers = 0.95, stopped_at: Literal["time", "failure"] = "time"
) -> Exponential:
    """The highest constant failure rate that the data allow, even if no unit has failed.

    With r failures in a total time on test T, the rate is χ²(level; 2r + 2) / 2T: the exact
    one-sided bound on a Poisson mean. With no failure it is −log(1 − level) / T. It is `weibayes`
    at a shape of 1, and takes the same arguments.

    Examples:
        No failure in 1000 hours shows, at 95 %, an MTTF of a third of that.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import LifetimeData, exponential_bound
        >>> exponential_bound(LifetimeData(censored=[400, 600]))
        Exponential(rate=0.00299573)
    """
    return Exponential(1 / _least_scale(data, 1.0, level, stopped_at, "exponential_bound"))


def _least_scale(
    data: LifetimeData, shape: Array | float, level: Numbers, stopped_at: str, taker: str
) -> Array:
    require_lifetimes(data, taker)
    require_known(stopped_at, ("time", "failure"), "end of a test", "stopped_at")
    confidence = as_level(level)
    if np.ndim(data.n_observations):
        raise ValueError(f"{taker} takes one data set: for a stack, use jax.vmap.")
    xp = arrays_for(data, shape, confidence)
    groups = [group for group in data._groups() if group is not data._intervals]
    inexact = 0 if data._intervals is None else data._intervals.counts.sum()
    if not is_traced(inexact) and inexact:
        raise ValueError(
            f"{taker} needs the age of each failure, and some are known only to an interval. Use "
            'fit(Weibull, data, fixed={"shape": ...}).interval("scale") instead.'
        )
    # In units of the greatest age, no power overflows.
    ages = xp.concatenate([g.times * (g.counts != 0) for g in groups] + [np.zeros(1)])
    counts = xp.concatenate([g.counts for g in groups] + [np.zeros(1)])
    unit = ages.max()
    exposure = xp.sum(
        counts * (ages > 0) * xp.where(ages > 0, ages / (unit + (unit == 0)), 1) ** shape
    )
    order = data._n_failed + (stopped_at == "time")
    if xp is not np:
        k = Gamma(shape=order, rate=1.0).quantile(confidence)
        return nan_unless(unit * (exposure / k) ** (1 / shape), inexact == 0)
    if not exposure > 0:
        raise ValueError("No unit has run for any time, so the data bound nothing.")
    if not order:
        raise ValueError('No unit has failed, so the test ended at a time: use stopped_at="time".')
    from scipy import special

    return unit * (exposure / special.gammaincinv(order, confidence)) ** (1 / shape)
