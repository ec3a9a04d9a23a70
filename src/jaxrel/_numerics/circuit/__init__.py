"""Arithmetic circuits: sums of products, built, shortened, scheduled and evaluated."""

from jaxrel._numerics.circuit.builder import Circuit, CircuitBuilder, Unrolled
from jaxrel._numerics.circuit.evaluation import (
    Arithmetic,
    Loading,
    Rows,
    batch_shape,
    on_host,
    run,
    stacked,
)
from jaxrel._numerics.circuit.terms import MINUS_ONE, ONE, ZERO
