"""Distributions of the time to failure or to repair, and censored data to fit them to."""

from jaxrel.fitting import Comparison
from jaxrel.lifetimes._arguments import as_durations, as_positive, as_times, as_vector, of_time
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._bathtub import AdditiveWeibull, ModifiedWeibull, PiecewiseBathtub
from jaxrel.lifetimes._bounds import exponential_bound, weibayes
from jaxrel.lifetimes._comparison import compare
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._family import Family, nan_if_invalid, power_limit, power_slope
from jaxrel.lifetimes._gamma import Exponential, Gamma, Lomax
from jaxrel.lifetimes._log_time import LogGumbel, LogLogistic, LogNormal, Weibull
from jaxrel.lifetimes._mixture import CompetingRisks, Mixture
from jaxrel.lifetimes._nonparametric import SurvivalCurve, kaplan_meier
from jaxrel.lifetimes._overrides import adopt, warn_of_overrides
from jaxrel.lifetimes._regression import Regression
from jaxrel.lifetimes._repairable import Repairable
from jaxrel.lifetimes._threshold import Threshold
from jaxrel.lifetimes._truncated import (
    Gompertz,
    TruncatedGumbel,
    TruncatedLogistic,
    TruncatedNormal,
)

__all__ = [
    "AdditiveWeibull",
    "Comparison",
    "CompetingRisks",
    "Exponential",
    "Gamma",
    "Gompertz",
    "Lifetime",
    "LifetimeData",
    "LogGumbel",
    "LogLogistic",
    "LogNormal",
    "Lomax",
    "Mixture",
    "ModifiedWeibull",
    "PiecewiseBathtub",
    "Regression",
    "Repairable",
    "SurvivalCurve",
    "Threshold",
    "TruncatedGumbel",
    "TruncatedLogistic",
    "TruncatedNormal",
    "Weibull",
    "compare",
    "exponential_bound",
    "kaplan_meier",
    "weibayes",
]


def __dir__() -> list[str]:
    return __all__
