"""start · exp(t·G) by scaling and squaring, at one time or along a grid of times."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel._checks import nan_unless
from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.expm.by_entries import ByEntries
from jaxrel._numerics.expm.readouts import Entries, Readout
from jaxrel._numerics.expm.squaring import ScalingAndSquaring, Task
from jaxrel._numerics.expm.toeplitz import (
    DEGREE,
    BlockToeplitz,
    Multiply,
    compose,
    power_of_two,
    tiled,
)
from jaxrel._numerics.kernel import Arrays, Kernel, evaluate, points_of, solve
from jaxrel._numerics.sparse import Pattern
from jaxrel._types import PyTree

# Times that share one set of squares. More of them would fall out of the cache.
_GRID_BLOCK = 1024

_Form = tuple[BlockToeplitz, Readout, Pattern | None]


class AtOneTime(ScalingAndSquaring[Array]):
    """The readout of start · exp(t·G), differentiable in every input."""

    task = Task.AT_ONE_TIME
    may_stride = True
    first_step = ScalingAndSquaring.taylor_step

    def square(self, level: Array, square: Array, constants: Arrays, product: Multiply) -> Array:
        return self.toeplitz.square(square, product)

    def pull_square(self, level: Array, square: Array, constants: Arrays, adjoint: Array) -> Array:
        return self.toeplitz.pull_squares(square, adjoint, self.stride)

    def read(self, square: Array, inputs: Arrays) -> Array:
        start, *own, _ = inputs[len(self.toeplitz.shapes) :]
        matrix = self.toeplitz.normalised(square)
        if self.whole_row:
            row = compose(start[:, None], matrix, tiled)
        else:
            row = (start.swapaxes(0, 1)[None] * matrix).sum(1, keepdims=True)
        return self.readout(self.toeplitz.normalised(row), tuple(own))[0]


class _OnGrid(ScalingAndSquaring[Arrays]):
    """The same at many times. Each level holds a square, and a row for each time.

    The squares serve all the times: each takes those of its binary digits. The times are
    constants here, since a derivative through the last digit would cancel in a stiff model.
    """

    task = Task.ON_GRID

    def scaling(self, inputs: Arrays) -> tuple[Array, Arrays]:
        toeplitz, times = self.toeplitz, inputs[-1]
        limits = np.finfo(times.dtype)
        rate = toeplitz.uniformization_rate(inputs)
        latest = times.max(0, keepdims=True)
        # A time so short that the slowest rate underflows in it needs no finer step.
        rates = inputs[: len(toeplitz.shapes)]
        slowest = functools.reduce(jnp.minimum, (_least_positive(jnp.abs(r)) for r in rates))
        floor = limits.tiny / limits.eps / slowest
        floor = jnp.clip(floor, latest * (limits.tiny * 2**16), latest * limits.tiny**0.5)
        earliest = jnp.maximum(_least_positive(times), floor * toeplitz.extra_jumps)
        earliest = jnp.where(jnp.isfinite(earliest), earliest, 1)
        length = toeplitz.jumps_per_step(times.dtype) / (rate + toeplitz.extra_jumps / earliest)
        length = power_of_two(jnp.floor(jnp.log2(length)))
        length = nan_unless(length, jnp.isfinite(latest / length))
        steps, squarings = times / length, jnp.frexp(latest / length)[1]
        return jnp.maximum(squarings, 0)[None], (length, rate, steps)

    def first_step(self, inputs: Arrays, constants: Arrays, product: Multiply) -> Arrays:
        toeplitz, (length, rate, steps) = self.toeplitz, constants
        jump, corner = toeplitz.uniformized(inputs, length, rate), (rate * length)[None]

        def next_power(row: Array, power: Array) -> tuple[Array, Array]:
            return compose(row, jump, product, corner) / power, row

        # Less than one step of each time is left over, for a Taylor series on the start.
        powers = jnp.arange(1, DEGREE + 2, dtype=steps.dtype)
        _, series = lax.scan(next_power, toeplitz.start(inputs[len(toeplitz.shapes)]), powers)
        left = steps - jnp.floor(steps)
        weights = jnp.concatenate([left**power for power in range(DEGREE + 1)], 1)
        rows = jnp.einsum("tpl,pcijl->ctjl", weights, series, precision="highest")
        return toeplitz.first_step(inputs, length, rate, product), toeplitz.normalised(rows)

    def square(self, level: Array, square: Arrays, constants: Arrays, product: Multiply) -> Arrays:
        (matrix, rows), steps = square, constants[2]
        halves = jnp.floor(steps * power_of_two(-level.astype(steps.dtype))) / 2
        digit = (halves != jnp.floor(halves))[None]
        moved = jnp.where(digit, compose(rows, matrix, product), rows)
        return self.toeplitz.square(matrix, product), moved

    def read(self, square: Arrays, inputs: Arrays) -> Array:
        own = inputs[len(self.toeplitz.shapes) + 1 : -1]
        return self.readout(self.toeplitz.normalised(square[1]), own).reshape(self.outputs, -1)


def _least_positive(array: Array) -> Array:
    return jnp.where(array > 0, array, jnp.inf).min((0, 1), keepdims=True)


def _solve(kernel: Kernel, pattern: Pattern | None, points: Array) -> Array:
    return solve(kernel if pattern is None else ByEntries(kernel, pattern), points)


def _one_by_one(form: _Form, inputs: Arrays, times: Array) -> Array:
    toeplitz, readout, pattern = form
    return _solve(AtOneTime(toeplitz, readout), pattern, points_of(inputs, times[:, None]))


def _together(form: _Form, inputs: Arrays, times: Array) -> Array:
    (toeplitz, readout, pattern), xp, count = form, arrays_for(times), len(times)
    blocks = -(-count // _GRID_BLOCK)
    size = -(-count // blocks)
    valid = xp.isfinite(times)
    grid = xp.pad(xp.where(valid, times, 0), (0, blocks * size - count)).reshape(blocks, size)
    result = _solve(_OnGrid(toeplitz, readout, times=size), pattern, points_of(inputs, grid))
    return nan_unless(result.reshape(-1, readout.size)[:count], valid[:, None])


_together_unless_differentiated = jax.custom_jvp(_together, nondiff_argnums=(0,))


@_together_unless_differentiated.defjvp
def _together_jvp(form: _Form, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_one_by_one, form), primals, tangents)


def transient(
    toeplitz: BlockToeplitz,
    readout: Readout,
    inputs: Arrays,
    times: Array,
    constant_times: bool,
    pattern: Pattern | None = None,
) -> Array:
    """The readout of start · exp(t·G) for each t, of shape (*times.shape, readout.size).

    `inputs` are those of the generator, the start, and those of the readout. With a `pattern`, the
    first holds only its entries, and is traced. With `constant_times`, even a derivative shares the
    squares between the times, and has none in them.
    """
    if times.size <= 1:
        method = _one_by_one
    else:
        method = _together if constant_times else _together_unless_differentiated
    result = method((toeplitz, readout, pattern), inputs, times.ravel())
    return result.reshape(*times.shape, readout.size)


def advance(toeplitz: BlockToeplitz, generator: Arrays, row: Array, time: Array) -> Array:
    """row · exp(t·G), where the row may already hold counts. Its shape is (terms, states + 1)."""
    kernel = AtOneTime(toeplitz, Entries(0, row.size), whole_row=True)
    return evaluate(kernel, *generator, row, time).reshape(row.shape)
