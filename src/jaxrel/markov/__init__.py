"""Markov models: Ledoux's structural model of software, failure processes and general chains."""

from jaxrel.markov._chain import Chain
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
    "PhaseType",
    "PhasedMission",
    "Recovery",
    "Services",
    "StructuralModel",
]


def __dir__() -> list[str]:
    return __all__
