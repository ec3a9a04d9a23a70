"""Sparse Markov chains: uniformization, hitting times and limiting distributions."""

from jaxrel._numerics.sparse import stiff
from jaxrel._numerics.sparse.limiting import (
    Classes,
    limiting_distribution,
    may_miss,
    transient_times,
)
from jaxrel._numerics.sparse.pattern import Frozen, Pattern, Rows
from jaxrel._numerics.sparse.restriction import Restriction, reached, restricted
from jaxrel._numerics.sparse.uniformization import expected_steps, observe
