"""Counting processes: the measures of a number of failures N(t)."""

from jaxrel.markov._counting.arrival_process import FailureMeasures, FailureProcess
from jaxrel.markov._counting.arrivals import Arrivals, Asymptote, time_in_states
from jaxrel.markov._counting.inhomogeneous import ChangingModel, Question, Snapshot
from jaxrel.markov._counting.phased import PhasedMission
