"""start · exp(t·G), at one time or along a grid of times."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import nan_unless
from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.expm import squaring
from jaxrel._numerics.expm.readouts import Entries, Readout
from jaxrel._numerics.expm.squaring import Ladder, Multiply, Rung
from jaxrel._numerics.expm.toeplitz import DEGREE, BlockToeplitz, Task, compose, power_of_two
from jaxrel._numerics.kernel import Arrays, InCore, Shapes, evaluate, points_of, solve

# Times that share one ladder. More of them would fall out of the cache.
_GRID_BLOCK = 1024


@dataclasses.dataclass(frozen=True)
class AtOneTime(Ladder):
    """Inputs: the generator, the start, those of the readout, and the time.

    A `whole_row` to start from has every term and the last column, so it may already hold marks.
    """

    flow: BlockToeplitz
    readout: Readout
    whole_row: bool = False

    @property
    def _start(self) -> tuple[int, int]:
        return (self.flow.terms, self.flow.states + 1) if self.whole_row else (1, self.flow.states)

    @property
    def shapes(self) -> Shapes:
        return (*self.flow.shapes, self._start, *self.readout.shapes, (1, 1))

    @property
    def outputs(self) -> int:
        return self.readout.size

    def lanes(self, memory: int) -> int:
        return self.flow.lanes(memory)

    @property
    def in_core(self) -> InCore | None:
        return self.flow.in_core(Task.AT_ONE_TIME, self.readout, start=math.prod(self._start))

    def _scaled(self, inputs: Arrays) -> Arrays:
        return tuple(inputs[-1] * rates for rates in inputs[: len(self.flow.shapes)])

    def plan(self, inputs: Arrays) -> tuple[Array, Any]:
        fastest = self.flow.fastest(self._scaled(inputs))
        depth = self.flow.depth(fastest)
        return depth[None], (power_of_two(-depth), fastest)

    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> Rung:
        length, fastest = plan
        return self.flow.first_step(self._scaled(inputs), length, fastest, product)

    def step(self, level: Array, rung: Rung, plan: Any, product: Multiply) -> Rung:
        return self.flow.square(rung, product)

    def pull_step(self, level: Array, rung: Rung, plan: Any, adjoint: Rung) -> Rung:
        return self.flow.pull_square(rung, adjoint)

    def read(self, rung: Rung, inputs: Arrays) -> Array:
        (start, *own, _), matrix = inputs[len(self.flow.shapes) :], self.flow.normalised(rung)
        if self.whole_row:
            row = compose(start[:, None], matrix, squaring.tiled)
        else:
            row = (start.swapaxes(0, 1)[None] * matrix).sum(1, keepdims=True)
        return self.readout(self.flow.normalised(row), tuple(own))[0]


@dataclasses.dataclass(frozen=True)
class _OnGrid(Ladder):
    """Inputs: the generator, the start, those of the readout, and the times.

    One ladder serves all the times: each takes the rungs of its binary digits. The times are
    constants here, since a derivative through the last digit would cancel in a stiff model.
    """

    flow: BlockToeplitz
    readout: Readout
    times: int

    @property
    def shapes(self) -> Shapes:
        return (*self.flow.shapes, (1, self.flow.states), *self.readout.shapes, (self.times, 1))

    @property
    def outputs(self) -> int:
        return self.times * self.readout.size

    def lanes(self, memory: int) -> int:
        return max(1, self.flow.lanes(memory) // self.times)

    @property
    def in_core(self) -> InCore:
        return self.flow.in_core(Task.ON_GRID, self.readout, self.times)

    def plan(self, inputs: Arrays) -> tuple[Array, Any]:
        flow, times = self.flow, inputs[-1]
        limits = np.finfo(times.dtype)
        fastest = flow.fastest(inputs)
        latest = times.max(0, keepdims=True)
        # A time so short that the slowest rate underflows in it needs no finer step.
        rates = inputs[: len(flow.shapes)]
        slowest = functools.reduce(jnp.minimum, (_least_positive(jnp.abs(r)) for r in rates))
        floor = limits.tiny / limits.eps / slowest
        floor = jnp.clip(floor, latest * (limits.tiny * 2**16), latest * limits.tiny**0.5)
        earliest = jnp.maximum(_least_positive(times), floor * flow.detour)
        earliest = jnp.where(jnp.isfinite(earliest), earliest, 1)
        length = flow.jumps_per_step(times.dtype) / (fastest + flow.detour / earliest)
        length = power_of_two(jnp.floor(jnp.log2(length)))
        length = nan_unless(length, jnp.isfinite(latest / length))
        steps = times / length
        depth = jnp.frexp(latest / length)[1]
        return jnp.maximum(depth, 0)[None], (length, fastest, steps)

    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> tuple[Array, Array]:
        flow, (length, fastest, steps) = self.flow, plan
        jump, corner = flow.uniformized(inputs, length, fastest), (fastest * length)[None]

        def next_power(row: Array, power: Array) -> tuple[Array, Array]:
            return compose(row, jump, product, corner) / power, row

        # Less than one step of each time is left over, for a Taylor series on the start.
        powers = jnp.arange(1, DEGREE + 2, dtype=steps.dtype)
        _, series = lax.scan(next_power, flow.start(inputs[len(flow.shapes)]), powers)
        left = steps - jnp.floor(steps)
        weights = jnp.concatenate([left**power for power in range(DEGREE + 1)], 1)
        rows = jnp.einsum("tpl,pcijl->ctjl", weights, series, precision="highest")
        return flow.first_step(inputs, length, fastest, product), flow.normalised(rows)

    def step(
        self, level: Array, rung: tuple[Array, Array], plan: Any, product: Multiply
    ) -> tuple[Array, Array]:
        matrix, rows = rung
        halves = jnp.floor(plan[2] * power_of_two(-level.astype(plan[2].dtype))) / 2
        digit = (halves != jnp.floor(halves))[None]
        moved = jnp.where(digit, compose(rows, matrix, product), rows)
        return self.flow.square(matrix, product), moved

    def read(self, rung: tuple[Array, Array], inputs: Arrays) -> Array:
        own = inputs[len(self.flow.shapes) + 1 : -1]
        return self.readout(self.flow.normalised(rung[1]), own).reshape(self.outputs, -1)


def _least_positive(array: Array) -> Array:
    return jnp.where(array > 0, array, jnp.inf).min((0, 1), keepdims=True)


def _one_by_one(flow: BlockToeplitz, readout: Readout, inputs: Arrays, times: Array) -> Array:
    return solve(AtOneTime(flow, readout), points_of(inputs, times[:, None]))


def _together(flow: BlockToeplitz, readout: Readout, inputs: Arrays, times: Array) -> Array:
    xp, count = arrays_for(times), len(times)
    blocks = -(-count // _GRID_BLOCK)
    size = -(-count // blocks)
    valid = xp.isfinite(times)
    grid = xp.pad(xp.where(valid, times, 0), (0, blocks * size - count)).reshape(blocks, size)
    result = solve(_OnGrid(flow, readout, size), points_of(inputs, grid))
    return nan_unless(result.reshape(-1, readout.size)[:count], valid[:, None])


_together_unless_differentiated = jax.custom_jvp(_together, nondiff_argnums=(0, 1))


@_together_unless_differentiated.defjvp
def _together_jvp(
    flow: BlockToeplitz,
    readout: Readout,
    primals: tuple[Arrays, Array],
    tangents: tuple[Arrays, Array],
) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_one_by_one, flow, readout), primals, tangents)


def transient(
    flow: BlockToeplitz, readout: Readout, inputs: Arrays, times: Array, constant_times: bool
) -> Array:
    """The readout of start · exp(t·G) for each t, of shape (*times.shape, readout.size).

    `inputs` are those of the flow, the start, and those of the readout.
    """
    if times.size <= 1:
        method = _one_by_one
    else:
        method = _together if constant_times else _together_unless_differentiated
    return method(flow, readout, inputs, times.ravel()).reshape(*times.shape, readout.size)


def advance(flow: BlockToeplitz, generator: Arrays, row: Array, time: Array) -> Array:
    """row · exp(t·G), where the row may already hold marks. Its shape is (terms, states + 1)."""
    kernel = AtOneTime(flow, Entries(0, row.size), whole_row=True)
    return evaluate(kernel, *generator, row, time).reshape(row.shape)
