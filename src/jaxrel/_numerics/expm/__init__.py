"""The matrix exponential of a dense generator, by scaling and squaring.

`toeplitz` holds the algebra, `squaring` the loops, and `readouts` what is read from the result.
`exponential`, `first_passage` and `survival` are the kernels built on them. `digit_table` serves
likelihoods, which need very many times.
"""

from jaxrel._numerics.expm.digit_table import tabulate, with_time_derivatives
from jaxrel._numerics.expm.exponential import AtOneTime, advance, transient
from jaxrel._numerics.expm.first_passage import first_passage_quantiles
from jaxrel._numerics.expm.readouts import (
    VARIANCE,
    CountProbabilities,
    Entries,
    Mean,
    Readout,
    share,
)
from jaxrel._numerics.expm.survival import (
    balanced,
    decay_rate,
    hazard,
    log_survival,
    quasi_stationary_distribution,
)
from jaxrel._numerics.expm.toeplitz import BlockToeplitz
