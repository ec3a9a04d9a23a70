"""Ledoux's structural model: its matrices, refinements, simulation and estimation."""

from jaxrel.markov._structural.by_name import Recovery
from jaxrel.markov._structural.growing import GrowingModel
from jaxrel.markov._structural.model import StructuralModel
from jaxrel.markov._structural.services import Services
