"""exp(t·A) for a chain that leaks, in a form that does not underflow.

Each row carries a power of two of its own. It also carries what it has leaked, so that it can be
put back to a total of 1, which keeps a stiff chain accurate (see `flow`).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics.conditional import Conditional
from jaxrel._numerics.flow import Flow
from jaxrel._numerics.kernel import Arrays, points_of, solve
from jaxrel._numerics.ladder import Multiply
from jaxrel._numerics.readouts import Entries
from jaxrel._numerics.scaled import Scaled, binary_exponent

# A weight of 0 keeps its derivative, unless its row outweighs the others by this many bits.
_MOST_BITS = 100


class Rows(NamedTuple):
    """Each row is masses × 2^exponent, and lacks `leaked` to sum to 1.

    The last three axes are the rows, the columns and any lanes.
    """

    masses: Array
    exponent: Array
    leaked: Array


def balanced(weights: Array, exponents: Array, axis: int) -> Scaled:
    """weights × 2^exponents, with one exponent along `axis` and a largest mantissa near 1."""
    present, exponents = weights > 0, lax.stop_gradient(exponents)
    sizes = exponents + binary_exponent(lax.stop_gradient(weights))
    common = jnp.where(present, sizes, np.finfo(weights.dtype).min).max(axis, keepdims=True)
    shift = exponents - common
    factors = jnp.where(present | (shift < _MOST_BITS), Scaled(jnp.ones(()), shift).value(), 0)
    return Scaled(weights * factors, common)


def followed(first: Rows, second: Rows, product: Callable[[Array, Array], Array]) -> Rows:
    """first · second, with each row put back to a total of 1."""
    weights, common = balanced(first.masses, second.exponent.swapaxes(-3, -2), -2)
    masses, exponent = product(weights, second.masses), lax.stop_gradient(first.exponent)
    leaked = first.leaked + Scaled(product(first.masses, second.leaked), exponent).value()
    kept, exponent = masses.sum(-2, keepdims=True), exponent + common
    factor = 1 / (Scaled(kept, exponent).value() + leaked)
    shift = binary_exponent(lax.stop_gradient(kept))
    return Rows(masses * Scaled(factor, -shift).value(), exponent + shift, leaked * factor)


@dataclasses.dataclass(frozen=True)
class _LogKept(Conditional):
    """Its one result is not that of the readout, which only gives the size."""

    @property
    def in_core(self) -> None:
        return None

    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> Rows:
        masses, leaked, _ = super().bottom(inputs, plan, product)
        return Rows(masses, jnp.zeros_like(leaked), leaked)

    def step(self, level: Array, rung: Any, plan: Any, product: Multiply) -> Rows:
        return followed(rung, rung, product)

    def read(self, rung: Any, inputs: Arrays) -> Array:
        start = inputs[2].swapaxes(0, 1)
        masses, exponent, leaked = (part[0] for part in rung)
        weights, common = balanced(start, exponent, 0)
        lost = (start * leaked).sum(0)
        late = Scaled((weights * masses).sum((0, 1))[None], common[0]).log()
        return jnp.where(lost < 0.5, jnp.log1p(-jnp.minimum(lost, 0.5)), late)


def log_kept(rates: Array, leaks: Array, start: Array, times: Array) -> Array:
    """log(start · exp(t·A) · 1), to full relative accuracy at early and late times alike."""
    kernel = _LogKept(Flow(len(leaks), 1, counts=True), Entries(0, 1))
    return solve(kernel, points_of([rates, leaks, start], times.reshape(-1, 1))).reshape(
        times.shape
    )
