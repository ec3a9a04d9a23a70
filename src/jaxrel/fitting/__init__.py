"""Maximum likelihood for anything with a `log_likelihood(data)`, with errors and intervals."""

# What is imported here but not in `__all__` is for the other packages of the library.
from jaxrel.fitting._cells import Counted, Law, Solution, solve
from jaxrel.fitting._comparison import Comparison, compare_fits
from jaxrel.fitting._counted_fit import CountedFit
from jaxrel.fitting._domains import (
    Domain,
    Instant,
    NonNegative,
    Positive,
    Probability,
    Real,
    as_domain,
)
from jaxrel.fitting._fit import best_start, compile_side_by_side, fit
from jaxrel.fitting._interval import Interval, as_level, normal_limit
from jaxrel.fitting._model import Guidance, Model, Parameterization, brief
from jaxrel.fitting._result import Fit
from jaxrel.fitting._search import Estimate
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


def __dir__() -> list[str]:
    return __all__
