"""Scaling and squaring, exp(t·G) = exp(t·G / 2ˢ)^(2ˢ), as a kernel with its pullback.

The first step is a Taylor series of the uniformized generator. The number of squarings s depends
on the data, and differs across a batch. Level l holds the first step, squared l times.

References:
    C. Moler and C. Van Loan (2003). Nineteen dubious ways to compute the exponential of a matrix,
    twenty-five years later. SIAM Review 45(1), 3–49. https://doi.org/10.1137/S00361445024180
"""

import abc
import dataclasses
import enum
import math
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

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

Square = TypeVar("Square")
"""The pytree at one level. A store of squares is the same pytree, with a first axis of slots."""
Carry = TypeVar("Carry")

# The reverse pass stores a window of squares. Each further window repeats the forward pass.
_MAX_SLOTS = 32
_MIN_SLOTS = 5
_STORE_BYTES = 2**28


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

    def chunk_size(self, memory: int) -> int:
        return max(1, self.toeplitz.matrices_in(memory) // self.times)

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
        """The squarings of each problem, and the `constants` that differentiation leaves alone.

        Those start with the length of the first step and the uniformization rate, of t·G.
        """
        rate = self.toeplitz.uniformization_rate(self._over_time(inputs))
        squarings = self.toeplitz.squarings(rate)
        return squarings[None], (power_of_two(-squarings), rate)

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
        step, levels = self._step(squarings, constants), squarings.max().astype(jnp.int32)

        def pull(level: Array, square: Square, adjoint: Square) -> Square:
            pulled = self.pull_square(level, square, constants, adjoint)
            return _unless_finished(level, squarings, pulled, adjoint)

        _, last, store = forward_pass(step, first, lambda level, _: level < levels)
        value, pull_read = jax.vjp(self.read, last, inputs)
        adjoint, through_read = pull_read(cotangent)
        (through_first,) = pull_first(reverse_pass(step, first, levels, store, pull, adjoint))
        return value, jax.tree.map(jnp.add, through_read, through_first)

    def _step(self, squarings: Array, constants: Arrays) -> Callable[[Array, Square], Square]:
        return lambda level, square: _unless_finished(
            level, squarings, self.square(level, square, constants, multiply), square
        )


def forward_pass(
    step: Callable[[Array, Square], Square],
    first: Square,
    go_on: Callable[[Array, Square], Array],
    store: Square | None = None,
) -> tuple[Array, Square, Square]:
    """Step while `go_on`. Returns the last level, its square, and a store of the latest ones."""
    if store is None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(first))
        slots = min(_MAX_SLOTS, max(_MIN_SLOTS, _STORE_BYTES // size))
        store = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), first)

    def step_and_store(state: tuple[Array, Square, Square]) -> tuple[Array, Square, Square]:
        level, square, store = state
        square = step(level, square)
        return level + 1, square, _put(store, level + 1, square)

    state = (jnp.int32(0), first, _put(store, jnp.int32(0), first))
    return lax.while_loop(lambda state: go_on(state[0], state[1]), step_and_store, state)


def reverse_pass(
    step: Callable[[Array, Square], Square],
    first: Square,
    levels: Array,
    store: Square,
    visit: Callable[[Array, Square, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `visit` over the squares from level `levels` − 1 down to 0, after `forward_pass`."""

    def through_window(state: tuple[Array, Square, Carry]) -> tuple[Array, Square, Carry]:
        high, store, carry = state

        def refill(_: Array, store: Square) -> Square:
            return forward_pass(step, first, lambda level, _: level < high, store)[2]

        # A loop of no turn or one: a conditional would copy the store.
        store = lax.fori_loop(jnp.int32(0), (high < levels).astype(jnp.int32), refill, store)
        low = jnp.maximum(high - (_slots(store) - 1), 0)

        def visit_next(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            level, carry = state
            return level - 1, visit(level, _get(store, level), carry)

        return low, store, lax.while_loop(lambda s: s[0] >= low, visit_next, (high - 1, carry))[1]

    return lax.while_loop(lambda s: s[0] > 0, through_window, (levels, store, carry))[2]


def _unless_finished(level: Array, squarings: Array, new: Square, old: Square) -> Square:
    """Finished problems wait, so that no result depends on its neighbours in the batch."""
    return jax.tree.map(lambda n, o: jnp.where(level < squarings, n, o), new, old)


def _slots(store: object) -> int:
    return len(jax.tree.leaves(store)[0])


def _slot(level: Array, store: object) -> Array:
    return level.astype(jnp.uint32) % _slots(store)


def _get(store: Square, level: Array) -> Square:
    slot = _slot(level, store)
    return jax.tree.map(lambda xs: lax.dynamic_index_in_dim(xs, slot, 0, False), store)


def _put(store: Square, level: Array, square: Square) -> Square:
    slot = _slot(level, store)
    return jax.tree.map(
        lambda xs, x: lax.dynamic_update_index_in_dim(xs, x, slot, 0), store, square
    )
