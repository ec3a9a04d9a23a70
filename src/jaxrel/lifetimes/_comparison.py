"""Rank families of lifetimes on one data set."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal

from jaxrel._checks import require_known
from jaxrel.fitting import Comparison, Model, Status, compare_fits
from jaxrel.lifetimes._data import LifetimeData, require_lifetimes
from jaxrel.lifetimes._gamma import Exponential, Gamma, Lomax
from jaxrel.lifetimes._log_time import LogGumbel, LogLogistic, LogNormal, Weibull
from jaxrel.lifetimes._truncated import (
    Gompertz,
    TruncatedGumbel,
    TruncatedLogistic,
    TruncatedNormal,
)

_FAMILIES = (
    *(Exponential, Weibull, Gamma, LogNormal, LogLogistic, LogGumbel, Lomax),
    *(TruncatedNormal, TruncatedLogistic, TruncatedGumbel, Gompertz),
)


def compare(
    data: LifetimeData,
    models: Iterable[type[Model]] | Mapping[str, type[Model]] | type[Model] | None = None,
    *,
    by: Literal["aic", "bic"] = "aic",
    progress: bool | None = None,
) -> Comparison:
    """Fit several families to one data set, and rank them.

    A fit without a maximum goes last, since its likelihood may be unbounded.

    Args:
        data: The lifetimes.
        models: Classes, such as `Weibull` or `Threshold.of(Weibull)`, or a dict of them by name.
            By default, the eleven families of one or two parameters that are no bathtubs.
        by: The information criterion.
        progress: Whether to show a bar. By default it appears after two seconds, in a notebook or
            a terminal.

    Returns:
        The fits and their scores, best first.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential, LifetimeData, Weibull, compare
        >>> list(compare(LifetimeData([80, 95, 100, 120]), [Exponential, Weibull]).fits)
        ['Weibull', 'Exponential']
    """
    require_lifetimes(data, "Each family", covariates=models is not None)
    require_known(by, ("aic", "bic"), "criterion", "by")
    return compare_fits(
        data,
        _FAMILIES if models is None else models,
        lambda row: float(row[by]) if int(row["status"]) <= Status.BOUNDARY else math.nan,
        progress,
    )
