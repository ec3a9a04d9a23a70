"""Sweeps: one function at many points, with checkpoints."""

from jaxrel.studies._sweep.checkpoint import Span
from jaxrel.studies._sweep.job import (
    assign_workers,
    choose_chunk_size,
    progress_bar,
    require_memory,
)
from jaxrel.studies._sweep.result import InvalidPointWarning, Sweep
from jaxrel.studies._sweep.run import sweep
