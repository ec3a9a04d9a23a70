"""Sweeps: one function at many points, with checkpoints."""

from jaxrel.studies._sweep.reading import open_sweep
from jaxrel.studies._sweep.result import InvalidPointWarning, Sweep
from jaxrel.studies._sweep.run import sweep
