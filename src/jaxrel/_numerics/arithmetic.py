"""What a circuit computes with: a kind of number, and the rows of inputs that it starts from."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import is_traced

Rows = Any
"""An array of shape (rows, ...), or a tuple of its rows in shapes that broadcast together."""


class Loading(enum.IntEnum):
    """How the compiled core loads an input x: as (x, 1 − x), as (1 − x, x), as x, or not at all,
    since `load` has made `Scaled` numbers of it."""

    WORKING, FAILED, PLAIN, SCALED = range(4)


@dataclass(frozen=True)
class Arithmetic:
    """A kind of number, which is an array or a tuple of arrays. Every function is elementwise.

    - `constant` makes a number of an array of 0, 1 and −1.
    - `load` makes k numbers of an input. The circuit's inputs are the first number of every row,
      then the second of every row, and so on.
    - `accepts` tells the valid inputs. An invalid one turns all outputs of its case to NaN.
    - `combine` turns [a, b, c, d, ...] into a·b + c·d + ....
    """

    loading: Loading
    constant: Callable[[Array], Any]
    load: Callable[[Array], Sequence[Any]]
    accepts: Callable[[Array], Array]
    combine: Callable[[Sequence[Any]], Any]


def batch_shape(rows: Rows) -> tuple[int, ...]:
    if isinstance(rows, tuple):
        shapes = {row.shape for row in rows}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return rows.shape[1:]


def stacked(rows: Rows) -> Any:
    """The rows as one array, which stays on the host if they are there."""
    if not isinstance(rows, tuple):
        return rows
    return _stack(rows) if is_traced(rows) else np.array(np.broadcast_arrays(*rows))


@jax.jit
def _stack(rows: tuple[Array, ...]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*rows))
