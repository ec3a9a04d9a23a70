"""Steps in time for rates that are smooth between known jumps.

From the start, and again from each jump, the steps are even at first, then geometric, then even
again, since rates and their transients change on the scale of their own age.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BLOCK = 6  # steps that are factorised side by side
MOST_BLOCKS = 768


class Pieces(NamedTuple):
    """The stretches between jumps, in order. Those outside the time span have no length."""

    starts: Array
    ends: Array
    ranks: Array  # of each jump: it lies before the pieces of a higher index

    @classmethod
    def of(cls, jumps: Array, end: Array) -> Self:
        order = jnp.argsort(jumps) if jumps.size else np.zeros(0, int)
        cuts = jnp.where(jumps > 0, jnp.where(jumps < end, jumps, end), 0)[order]
        ranks = jnp.zeros_like(order).at[order].set(np.arange(len(order)))
        return cls(jnp.append(0.0, cuts), jnp.append(cuts, end), ranks)


class Mesh(NamedTuple):
    """In each piece, t(x) = even · log(1 + (first / even) · (eˣ − 1)) at equal steps of x."""

    log_first: Array
    even: Array
    spans: Array  # of x
    blocks: Array
    end: Array

    @classmethod
    def coarsest(cls, pieces: Pieces, times: Array, first: Array) -> Self:
        """With a step of about `first` at 0, and none of the times in the first step of a piece."""
        starts, ends, _ = pieces
        lengths = jnp.where(ends > starts, ends - starts, 1)
        if len(starts) > 1:
            later = jnp.append(jnp.sort(times), jnp.inf)
            later = later[jnp.searchsorted(later, starts, side="right")]
            own = jnp.minimum(jnp.minimum(later - starts, lengths) / 8, starts)
            first = jnp.where(starts > 0, own, first)
        log_first = jnp.broadcast_to(jnp.log(first), lengths.shape)
        even = 2 * lengths / (jnp.log(lengths) - log_first)
        spans = jax.nn.softplus(_log_expm1(lengths / even) + jnp.log(even) - log_first)
        blocks = jnp.minimum(jnp.nan_to_num(jnp.ceil(spans / BLOCK), nan=1), MOST_BLOCKS)
        # Between two jumps at one time lies a piece that has no length, but has a derivative.
        blocks = jnp.where((ends == 0) | (starts == ends[-1]), 0, blocks)
        return cls(log_first, even, spans, blocks.astype(int), ends[-1])

    def block(self, index: Array, pieces: Pieces) -> tuple[Array, Array]:
        """The piece of a block, and the edges of its steps, counted from the start of the piece.

        The edges move with the jumps, which carries the derivatives in their times.
        """
        totals = jnp.cumsum(self.blocks)
        index = jnp.clip(index, 0, totals[-1] - 1)
        piece = (totals[:-1] <= index).sum()
        log_first, even, span, blocks = (array[piece] for array in self[:-1])
        step = (index - totals[piece] + blocks) * BLOCK + np.arange(BLOCK + 1)
        shares = step / (blocks * BLOCK)
        edges = even * jax.nn.softplus(_log_expm1(span * shares) + log_first - jnp.log(even))
        length = pieces.ends[piece] - pieces.starts[piece]
        held = lax.stop_gradient(length)
        edges = jnp.where((step == blocks * BLOCK) | (held == 0), held * shares.round(), edges)
        shares = jnp.where(held == 0, shares, edges / jnp.where(held == 0, 1, held))
        return piece, edges + shares * (length - held)


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))
