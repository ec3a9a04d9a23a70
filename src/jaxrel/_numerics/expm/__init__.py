"""The matrix exponential of a dense generator, by scaling and squaring."""

from jaxrel._numerics.expm.digit_table import nudged, tabulate
from jaxrel._numerics.expm.exponential import AtOneTime, advance, transient
from jaxrel._numerics.expm.first_passage import crossing_times
from jaxrel._numerics.expm.readouts import VARIANCE, Entries, Marks, Mean, Readout, share
from jaxrel._numerics.expm.survival import (
    balanced,
    decay_rate,
    hazard,
    limiting_distribution,
    log_kept,
)
from jaxrel._numerics.expm.toeplitz import Flow
