"""Arithmetic circuits: sums of products, built, shortened, scheduled and evaluated.

`builder` collects the sums in a table of `terms`, `substitution` shortens it, `scheduling` makes
it a program, and `evaluation` runs that. The program is data, so compiling takes no longer for a
larger circuit.
"""

from jaxrel._numerics.circuit.builder import CircuitBuilder
from jaxrel._numerics.circuit.evaluation import (
    Arithmetic,
    Loading,
    Rows,
    batch_shape,
    on_host,
    run,
    stacked,
)
from jaxrel._numerics.circuit.scheduling import Circuit, Unrolled  # Pickles name Unrolled.
from jaxrel._numerics.circuit.terms import MINUS_ONE, ONE, ZERO
