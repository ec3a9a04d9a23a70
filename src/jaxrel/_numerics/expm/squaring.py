"""Scaling and squaring, exp(t·G) = exp(t·G / 2ˢ)^(2ˢ), as a kernel with its pullback.

The first step is a Taylor series of the uniformized generator. The number of squarings s depends
on the data, and differs across a batch. Each level squares the one before; on an accelerator twice,
which halves the waits for the host, and spares a copy, since no product can be done in place.

References:
    C. Moler and C. Van Loan (2003). Nineteen dubious ways to compute the exponential of a matrix,
    twenty-five years later. SIAM Review 45(1), 3–49. https://doi.org/10.1137/S00361445024180
"""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel import _core
from jaxrel._numerics.expm.readouts import Readout
from jaxrel._numerics.expm.toeplitz import (
    BlockToeplitz,
    Multiply,
    multiply,
    multiply_reversibly,
    power_of_two,
)
from jaxrel._numerics.kernel import Arrays, InCore, Shapes
from jaxrel._types import PyTree, Tree

Square = TypeVar("Square")
"""The pytree at one level. A store of squares is the same pytree, with a first axis of slots."""
Carry = TypeVar("Carry")

# The reverse pass stores a window of squares. Each further window repeats the forward pass.
_STORED_SQUARINGS = 28
_MIN_SLOTS = 5
_STORE_ENTRIES = 2**25  # for each problem
# Besides the store, the matrices that are held at once for a value, and for a gradient.
_HELD = 7, 16


class Task(enum.IntEnum):
    """The tasks of _core/exponential.h. Only the first two have a pullback there."""

    AT_ONE_TIME, ON_GRID, SEARCH, CONDITIONAL = range(4)


@dataclasses.dataclass(frozen=True)
class DenseKernel:
    """The layout that all kernels of the exponential share.

    The inputs are those of the generator, the start, those of the readout, and the times. A
    `whole_row` to start from has every term and the last column, so it may already hold counts.
    """

    toeplitz: BlockToeplitz
    readout: Readout
    whole_row: bool = False
    times: int = 1
    task: ClassVar[Task | None] = None
    may_stride: ClassVar[bool] = False

    def for_accelerator(self) -> Self:
        return dataclasses.replace(self, toeplitz=dataclasses.replace(self.toeplitz, unrolled=True))

    @property
    def stride(self) -> int:
        """The squarings from one level to the next."""
        return 2 if self.may_stride and self.toeplitz.unrolled else 1

    @property
    def _start(self) -> tuple[int, int]:
        terms, states = self.toeplitz.terms, self.toeplitz.states
        return (terms, states + 1) if self.whole_row else (1, states)

    @property
    def shapes(self) -> Shapes:
        return (*self.toeplitz.shapes, self._start, *self.readout.shapes, (self.times, 1))

    @property
    def outputs(self) -> int:
        return self.times * self.readout.size

    @property
    def slots(self) -> int:
        """How many levels the reverse pass stores."""
        affordable = max(_MIN_SLOTS, _STORE_ENTRIES // self.toeplitz.size)
        return min(_STORED_SQUARINGS // self.stride + 1, affordable)

    def footprint(self, gradient: bool) -> tuple[int, int]:
        toeplitz, stores = self.toeplitz, gradient or self.task is Task.SEARCH
        rows = (self.times - 1) * toeplitz.terms * (toeplitz.states + 1)
        return toeplitz.size + rows, _HELD[gradient] + stores * self.slots

    @property
    def in_core(self) -> InCore | None:
        if self.task is None:
            return None
        shape = *self.toeplitz.options, self.times, math.prod(self._start)
        options = self.task, *shape, *self.readout.options
        return InCore(_core.EXPONENTIAL, options, has_pullback=self.task <= Task.ON_GRID)


class ScalingAndSquaring(DenseKernel, abc.ABC, Generic[Square]):
    """A kernel of the form read ∘ squareˢ ∘ first_step.

    The pullback goes from the last square to the first. The other order is equal in exact
    arithmetic and needs no store, but it loses the derivatives in fast rates to cancellation.
    """

    def scaling(self, inputs: Arrays) -> tuple[Array, Arrays]:
        """The levels of each problem, and the `constants` that differentiation leaves alone.

        Those start with the length of the first step and the uniformization rate, of t·G.
        """
        rate = self.toeplitz.uniformization_rate(self._over_time(inputs))
        levels = jnp.ceil(self.toeplitz.squarings(rate) / self.stride)
        return levels[None], (power_of_two(-self.stride * levels), rate)

    def taylor_step(self, inputs: Arrays, constants: Arrays, product: Multiply) -> Array:
        """exp(t·G / 2ˢ)."""
        return self.toeplitz.first_step(
            self._over_time(inputs), constants[0], constants[1], product
        )

    def _over_time(self, inputs: Arrays) -> Arrays:
        return tuple(inputs[-1] * rates for rates in inputs[: len(self.toeplitz.shapes)])

    @abc.abstractmethod
    def first_step(self, inputs: Arrays, constants: Arrays, product: Multiply) -> Square:
        """Level 0."""

    @abc.abstractmethod
    def square(self, level: Array, square: Square, constants: Arrays, product: Multiply) -> Square:
        """The next level."""

    @abc.abstractmethod
    def read(self, square: Square, inputs: Arrays) -> Array:
        """The result, from the last level."""

    def pull_square(
        self, level: Array, square: Square, constants: Arrays, adjoint: Square
    ) -> Square:
        """The adjoint of `square`, from that of the next level."""
        _, pull = jax.vjp(lambda x: self.square(level, x, constants, multiply_reversibly), square)
        return pull(adjoint)[0]

    def value(self, inputs: Arrays) -> Array:
        squarings, constants = self.scaling(lax.stop_gradient(inputs))
        first, step = self.first_step(inputs, constants, multiply), self._step(squarings, constants)
        last = lax.fori_loop(jnp.int32(0), squarings.max().astype(jnp.int32), step, first)
        return self.read(last, inputs)

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        squarings, constants = self.scaling(lax.stop_gradient(inputs))
        first, pull_first = jax.vjp(
            lambda x: self.first_step(x, constants, multiply_reversibly), inputs
        )
        levels = squarings.max().astype(jnp.int32)

        def turn(last: Square) -> tuple[Square, tuple[Array, Arrays]]:
            value, pull_read = jax.vjp(self.read, last, inputs)
            adjoint, through_read = pull_read(cotangent)
            return adjoint, (value, through_read)

        def pull(level: Array, square: Square, adjoint: Square) -> Square:
            pulled = self.pull_square(level, square, constants, adjoint)
            return _unless_finished(level, squarings, pulled, adjoint)

        step = self._step(squarings, constants)
        adjoint, (value, through_read) = forward_and_back(
            step, first, lambda level, *_: level < levels, turn, pull, self.slots
        )
        return value, jax.tree.map(jnp.add, through_read, pull_first(adjoint)[0])

    def _step(self, squarings: Array, constants: Arrays) -> Callable[[Array, Square], Square]:
        def step(level: Array, square: Square) -> Square:
            for _ in range(self.stride):
                squared = self.square(level, square, constants, multiply)
                square = _unless_finished(level, squarings, squared, square)
            return square

        return step


def forward_and_back(
    step: Callable[[Array, Square], Square],
    first: Square,
    go_on: Callable[[Array, Square, Square], Array],
    turn: Callable[[Square], tuple[PyTree, PyTree]],
    visit: Callable[[Array, Square, Carry], Carry],
    slots: int,
) -> tuple[PyTree, PyTree]:
    """Step while `go_on(level, square, the square before)`, then fold `visit` down the levels.

    `turn` makes of the last square the first carry, and something to return beside the last one.
    The levels below it are visited in windows of fewer than `slots`, each after a forward pass.
    """
    unknown = jnp.iinfo(jnp.int32).max

    def through_window(state: tuple[Array, Carry, PyTree]) -> tuple[Array, Carry, PyTree]:
        def going(loop: tuple[Array, Square, Square]) -> Array:
            level, square, store = loop
            before = _get(store, jnp.maximum(level - 1, 0))
            return (level < state[0]) & go_on(level, square, before)

        def step_and_store(loop: tuple[Array, Square, Square]) -> tuple[Array, Square, Square]:
            level, square = loop[0] + 1, step(*loop[:2])
            return level, square, _put(loop[2], level, square)

        def visit_next(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
            level, carry = loop
            return level - 1, visit(level, _get(store, level), carry)

        zero, empty = jnp.int32(0), _empty(first, slots)
        high, last, store = lax.while_loop(
            going, step_and_store, (zero, first, _put(empty, zero, first))
        )
        carry, kept = jax.tree.map(partial(jnp.where, state[0] == unknown), turn(last), state[1:])
        low = jnp.maximum(high - (slots - 1), 0)
        return low, lax.while_loop(lambda s: s[0] >= low, visit_next, (high - 1, carry))[1], kept

    start = jnp.int32(unknown), *_empty(jax.eval_shape(turn, first))
    return lax.while_loop(lambda state: state[0] > 0, through_window, start)[1:]


def _empty(like: Tree, *leading: int) -> Tree:
    return jax.tree.map(lambda leaf: lax.empty((*leading, *leaf.shape), leaf.dtype), like)


def _unless_finished(level: Array, squarings: Array, new: Square, old: Square) -> Square:
    """Finished problems wait, so that no result depends on its neighbours in the batch."""
    return jax.tree.map(lambda n, o: jnp.where(level < squarings, n, o), new, old)


def _slot(level: Array, store: object) -> Array:
    return level.astype(jnp.uint32) % len(jax.tree.leaves(store)[0])


def _get(store: Square, level: Array) -> Square:
    slot = _slot(level, store)
    return jax.tree.map(lambda xs: lax.dynamic_index_in_dim(xs, slot, 0, False), store)


def _put(store: Square, level: Array, square: Square) -> Square:
    slot = _slot(level, store)
    return jax.tree.map(
        lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, slot, 0), store, square
    )
