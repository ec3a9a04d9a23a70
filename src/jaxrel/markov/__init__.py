"""Markov models: Ledoux's structural model of software, failure processes and general chains."""

from jaxrel.markov._chain import Chain
from jaxrel.markov._cheung import CheungModel
from jaxrel.markov._execution_log import ExecutionLog
from jaxrel.markov._growing import GrowingModel
from jaxrel.markov._long_run import Asymptote
from jaxrel.markov._phase_type import PhaseType
from jaxrel.markov._phased import PhasedMission
from jaxrel.markov._process import FailureProcess
from jaxrel.markov._recovery import Recovery
from jaxrel.markov._services import Services
from jaxrel.markov._structural import StructuralModel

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
