"""Markov models: Ledoux's structural model of software, failure processes and general chains."""

from jaxrel.markov._chain import (
    MAX_EXPLORED_STATES,
    Chain,
    Formula,
    Formulas,
    Graph,
    ParametricChain,
    Term,
    extreme,
    is_zero,
    logarithm,
    pair_numbers,
    search,
)
from jaxrel.markov._cheung import CheungModel
from jaxrel.markov._counting import Asymptote, FailureProcess, PhasedMission
from jaxrel.markov._logs import (
    EVENT_NAMES,
    Coded,
    Event,
    ExecutionLog,
    checked_rows,
    coded,
    is_blank,
)
from jaxrel.markov._phase_type import PhaseType
from jaxrel.markov._structural import GrowingModel, Recovery, Services, StructuralModel

__all__ = [
    "Asymptote",
    "Chain",
    "CheungModel",
    "ExecutionLog",
    "FailureProcess",
    "GrowingModel",
    "ParametricChain",
    "PhaseType",
    "PhasedMission",
    "Recovery",
    "Services",
    "StructuralModel",
]


def __dir__() -> list[str]:
    return __all__
