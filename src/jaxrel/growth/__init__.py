"""Reliability growth: models of the failures of a system that is corrected as it is tested."""

from jaxrel.growth._antitonic import Antitonic
from jaxrel.growth._assessment import Assessment, UniformPlot, assess
from jaxrel.growth._comparison import Comparison, compare
from jaxrel.growth._counting import FailureTime, Forecast, GrowthModel
from jaxrel.growth._data import FailureData, example_data
from jaxrel.growth._exact import ExactInference, Validation
from jaxrel.growth._finite import (
    FAMILIES,
    FiniteFaults,
    GoelOkumoto,
    InflectionSShaped,
    YamadaOhbaOsaki,
)
from jaxrel.growth._fleet import Fleet
from jaxrel.growth._hyperexponential import Hyperexponential
from jaxrel.growth._infinite import Duane, HomogeneousPoisson, MusaOkumoto
from jaxrel.growth._mean_cumulative import MeanCumulativeFunction, mean_cumulative_function
from jaxrel.growth._moranda import GeometricMoranda, IntegerJelinskiMoranda, JelinskiMoranda
from jaxrel.growth._nhpp import NHPP
from jaxrel.growth._trend import TrendTest, laplace_test, mil_hdbk_189_test

__all__ = [
    "FAMILIES",
    "NHPP",
    "Antitonic",
    "Assessment",
    "Comparison",
    "Duane",
    "ExactInference",
    "FailureData",
    "FailureTime",
    "FiniteFaults",
    "Fleet",
    "Forecast",
    "GeometricMoranda",
    "GoelOkumoto",
    "GrowthModel",
    "HomogeneousPoisson",
    "Hyperexponential",
    "InflectionSShaped",
    "IntegerJelinskiMoranda",
    "JelinskiMoranda",
    "MeanCumulativeFunction",
    "MusaOkumoto",
    "TrendTest",
    "UniformPlot",
    "Validation",
    "YamadaOhbaOsaki",
    "assess",
    "compare",
    "example_data",
    "laplace_test",
    "mean_cumulative_function",
    "mil_hdbk_189_test",
]
