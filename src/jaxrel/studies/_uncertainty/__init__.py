"""Propagation of uncertainty from fitted parameters to a measure."""

from jaxrel.studies._uncertainty.propagation import propagate
from jaxrel.studies._uncertainty.result import Propagation
