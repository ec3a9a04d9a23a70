"""The solution of p′ = p·G(t) on a graded mesh, with error control by step halving.

The rates are smooth between known jumps. From the start, and again from each jump, the steps are
even at first, then geometric, then even again, since rates and their transients change on the scale
of their own age. The whole mesh is halved until two meshes agree on what is read from the solution.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._numerics import loops
from jaxrel._numerics.arrays import batch_max, matmul
from jaxrel._numerics.kernel import Arrays
from jaxrel._numerics.ode import collocation
from jaxrel._numerics.ode.collocation import NODES, WEIGHTS, Rates
from jaxrel._types import PyTree

_BLOCK = 6  # steps that are factorised side by side
_MOST_BLOCKS = 768
MOST_STEPS = _BLOCK * _MOST_BLOCKS
UNDERFLOW = 1e-280
# Two meshes may both miss a short burst, or misplace a jump alike. The known integral of each
# input reveals that, down to the noise that its formula may have.
_MISSED_SHARE = 1e-6
RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-10, 1e-12


class _Pieces(NamedTuple):
    """The intervals between jumps, in order. Those outside the time span have no length."""

    starts: Array
    ends: Array
    ranks: Array  # of each jump: it lies before the pieces of a higher index

    @classmethod
    def of(cls, jumps: Array, end: Array) -> Self:
        order = jnp.argsort(jumps) if jumps.size else np.zeros(0, int)
        cuts = jnp.where(jumps > 0, jnp.where(jumps < end, jumps, end), 0)[order]
        ranks = jnp.zeros_like(order).at[order].set(np.arange(len(order)))
        return cls(jnp.append(0.0, cuts), jnp.append(cuts, end), ranks)


class _Mesh(NamedTuple):
    """In each piece, t(x) = even · log(1 + (first / even) · (eˣ − 1)) at equal steps of x."""

    log_first: Array
    even: Array
    spans: Array  # of x
    blocks: Array
    end: Array

    @classmethod
    def coarsest(cls, pieces: _Pieces, times: Array, first: Array) -> Self:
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
        blocks = jnp.minimum(jnp.nan_to_num(jnp.ceil(spans / _BLOCK), nan=1), _MOST_BLOCKS)
        # Between two jumps at one time lies a piece that has no length, but has a derivative.
        blocks = jnp.where((ends == 0) | (starts == ends[-1]), 0, blocks)
        return cls(log_first, even, spans, blocks.astype(int), ends[-1])

    def block(self, index: Array, pieces: _Pieces) -> tuple[Array, Array]:
        """The piece of a block, and the edges of its steps, counted from the start of the piece.

        The edges move with the jumps, which carries the derivatives in their times.
        """
        totals = jnp.cumsum(self.blocks)
        index = jnp.clip(index, 0, totals[-1] - 1)
        piece = (totals[:-1] <= index).sum()
        log_first, even, span, blocks = (array[piece] for array in self[:-1])
        step = (index - totals[piece] + blocks) * _BLOCK + np.arange(_BLOCK + 1)
        shares = step / (blocks * _BLOCK)
        edges = even * jax.nn.softplus(_log_expm1(span * shares) + log_first - jnp.log(even))
        length = pieces.ends[piece] - pieces.starts[piece]
        held = lax.stop_gradient(length)
        edges = jnp.where((step == blocks * _BLOCK) | (held == 0), held * shares.round(), edges)
        shares = jnp.where(held == 0, shares, edges / jnp.where(held == 0, 1, held))
        return piece, edges + shares * (length - held)


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))


class System(Protocol):
    """A pytree. G(t) = Σ inputs(t)[c] · G[c], where the first input is 1."""

    @property
    def parts(self) -> Rates:
        """Each G[c], along the first axis."""

    @property
    def row(self) -> Array:
        """The start, shape (terms, n + 1)."""

    def jumps(self) -> Array:
        """The times at which an input is known to jump, in any order."""

    def inputs(self, times: Array, passed: Array | None = None) -> Array:
        """Shape (*times.shape, inputs), for times above 0. `passed` flags the jumps before them."""

    def integrals(self, time: Array) -> tuple[Array, Array]:
        """The integral of each input up to `time`, and a bound on its rounding error."""


AnySystem = TypeVar("AnySystem", bound=System)
Read = Callable[[AnySystem, Array, Array], Array]
"""From the system, the times and the row at each, to results of shape (times, outputs)."""


def _first_mesh(system: System, times: Array, tolerance: float) -> tuple[_Mesh, Array]:
    """The coarsest mesh, and whether the inputs are smooth, or negligible, in its first step."""
    moves, counted, _ = system.parts
    largest = (moves[0] + counted[0]).sum(1).max()
    end = times.max(initial=0)
    brief = jnp.where(largest > 0, 1 / largest, jnp.where(end > 0, end, 1))
    end = jnp.where(end > 0, end, brief)
    pieces = _Pieces.of(system.jumps(), end)
    smooth = jnp.where(pieces.ends > 0, pieces.ends, end).min()
    # At a time of 0 only the derivative is in doubt, and that needs the largest rate resolved.
    earliest = jnp.where(times > 0, times, brief / 16).min(initial=smooth)

    def by_rule(time: Array) -> Array:
        return matmul(time * WEIGHTS, system.inputs(time * NODES))

    # So soon, the formula of an integral may cancel to 0.
    soon = jnp.minimum(earliest, brief)
    early = jnp.maximum(system.integrals(soon)[0], by_rule(soon))
    # Halving hardly lessens the error of a singular start, so it cannot reveal it. A tail
    # multiplies that error by its count, and the probability of a low count by the mean count.
    share = tolerance / (16 * len(system.row))

    def rough(first: Array) -> Array:
        exact, rounding = system.integrals(first)
        error = abs(by_rule(first) - exact)
        return (error > share * jnp.minimum(early, 1) + 1e-13 * exact + rounding).any()

    first = loops.while_loop(
        jnp, lambda t: rough(t) & (t > UNDERFLOW), lambda t: t / 4, earliest / 8
    )
    return _Mesh.coarsest(pieces, times, first), first > UNDERFLOW


def _march(system: System, times: Array, mesh: _Mesh, reversibly: bool) -> Arrays:
    """The row at each time, and the integral of each input by the same rule."""
    pieces, count = _Pieces.of(system.jumps(), mesh.end), mesh.blocks.sum()

    def block(index: Array, state: Arrays) -> Arrays:
        row, rows, integrals = state
        piece, edges = mesh.block(index, pieces)
        start, lengths = pieces.starts[piece], jnp.diff(edges)[:, None]
        nodes = start + edges[:-1, None] + lengths * NODES[None]
        inputs = system.inputs(nodes, pieces.ranks < piece) * lengths[..., None]
        rates = Rates(
            *(jnp.tensordot(inputs, part, 1, precision="highest") for part in system.parts)
        )

        def step(row: Array, item: tuple[Rates, Array]) -> tuple[Array, Array]:
            stages = collocation.stages(row, *item)
            return stages[-1], jnp.concatenate([row[None], stages])

        row, stages = loops.scan(step, row, (rates, jax.vmap(collocation.resolvent)(rates)))
        since = times - start
        within = (since[:, None] > edges[None, 1:-1]).sum(1)
        inside = ((since > edges[0]) | (index == 0)) & (since <= edges[-1]) & (index < count)
        fractions = jnp.where(inside, since - edges[within], 0)
        fractions /= jnp.where(inside, lengths[within, 0], 1)
        weights = collocation.interpolation_weights(fractions)
        found = (weights[:, :, None, None] * stages[within]).sum(1)
        integrals += (inputs * WEIGHTS[None, :, None]).sum((0, 1))
        return row, jnp.where(inside[:, None, None], found, rows), integrals

    rows = jnp.full((len(times), *system.row.shape), jnp.nan)
    state: Arrays = system.row, rows, jnp.zeros(len(system.parts.moves))
    if not reversibly:
        return loops.fori_loop(0, count, block, state)[1:]
    blocks = batch_max(count)

    @jax.checkpoint
    def block_if_any(state: Arrays, index: Array) -> tuple[Arrays, None]:
        return loops.cond(index < blocks, lambda: block(index, state), lambda: state), None

    return loops.scan(block_if_any, state, np.arange(_MOST_BLOCKS))[0][1:]


def _refine(
    read: Read[AnySystem], tolerance: float, system: AnySystem, times: Array, floor: Array
) -> tuple[Array, _Mesh, Array]:
    """The results, the mesh that gave them, and whether they met the tolerance."""
    mesh, resolved = _first_mesh(system, times, tolerance)
    exact, rounding = system.integrals(mesh.end)
    missed = max(tolerance, RELATIVE_NOISE) * exact + _ABSOLUTE_NOISE
    missed = jnp.minimum(missed, _MISSED_SHARE * exact) + rounding
    one_block = (np.arange(len(mesh.blocks)) == mesh.blocks.argmax()).astype(int)

    def go_on(state: Arrays) -> Array:
        blocks, _, _, over = state
        return ~over & resolved & (blocks.sum() <= _MOST_BLOCKS)

    def halve(state: Arrays) -> Arrays:
        blocks, coarse, _, _ = state
        # Under vmap a finished problem runs on, so it asks for the least work.
        trial = mesh._replace(blocks=jnp.where(go_on(state), blocks, one_block))
        rows, integrals = _march(system, times, trial, reversibly=False)
        fine = read(system, times, rows)
        agree = (abs(fine - coarse) <= tolerance * abs(fine) + floor) | (fine == coarse)
        complete = abs(integrals - exact) <= missed
        met = agree.all() & complete.all() & (blocks > mesh.blocks).any()
        return 2 * blocks, fine, met, met | jnp.isnan(fine).any()

    rows = jax.ShapeDtypeStruct((len(times), *system.row.shape), times.dtype)
    unknown = jnp.zeros(jax.eval_shape(read, system, times, rows).shape)
    state: Arrays = mesh.blocks, unknown, jnp.array(False), jnp.array(False)
    blocks, results, met, _ = loops.while_loop(jnp, go_on, halve, state)
    return results, mesh._replace(blocks=jnp.where(met, blocks // 2, one_block)), met


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(
    read: Read[AnySystem], tolerance: float, system: AnySystem, times: Array, floor: Array
) -> Array:
    """`read` at these times, each result within tolerance · |result| + floor; else NaN."""
    results, _, met = _refine(read, tolerance, system, times, floor)
    return results * jnp.where(met, 1, jnp.nan)


@solve.defjvp
def _solve_jvp(read: Read[System], tolerance: float, primals: PyTree, tangents: PyTree) -> PyTree:
    _, mesh, met = _refine(read, tolerance, *lax.stop_gradient(primals))

    def on_mesh(system: System, times: Array) -> Array:
        rows, _ = _march(system, times, mesh, reversibly=True)
        return read(system, times, rows) * jnp.where(met, 1, jnp.nan)

    return jax.jvp(on_mesh, primals[:2], tangents[:2])
