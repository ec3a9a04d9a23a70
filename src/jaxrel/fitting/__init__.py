"""Maximum likelihood for anything with a `log_likelihood(data)`."""

from jaxrel.fitting._domains import NonNegative, Positive, Probability, Real
from jaxrel.fitting._fit import fit
from jaxrel.fitting._interval import Interval
from jaxrel.fitting._model import Model
from jaxrel.fitting._result import Fit
from jaxrel.fitting._status import Status

__all__ = [
    "Fit",
    "Interval",
    "Model",
    "NonNegative",
    "Positive",
    "Probability",
    "Real",
    "Status",
    "fit",
]
