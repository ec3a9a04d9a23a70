"""Binomial checkpointing: visit the states of an iteration in reverse, holding a fixed number.

With s free slots, and each step done at most r times, C(s + r, r) states can be reversed. So
memory is constant and time grows very slowly beyond linear.

References:
    A. Griewank (1992). Achieving logarithmic growth of temporal and spatial complexity in reverse
    automatic differentiation. Optimization Methods and Software 1(1), 35–54.
    https://doi.org/10.1080/10556789208805505
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Carry = TypeVar("Carry")

SLOTS = 128
# The first pass leaves some slots free for the reverse pass.
FIRST_PASS_SLOTS = 120

_REVERSIBLE = np.array(
    [[min(math.comb(s + r, r), 2**31 - 1) for r in range(64)] for s in range(SLOTS)], np.int32
)


class Stack(NamedTuple):
    """The checkpoints, and their positions in the iteration, up to slot `top`."""

    states: Array
    positions: Array
    top: Array

    @classmethod
    def empty(cls, like: Array) -> "Stack":
        states = jnp.zeros((SLOTS, *like.shape), like.dtype)
        return cls(states, jnp.zeros(SLOTS, jnp.int32), jnp.int32(-1))

    def push(self, position: Array, state: Array, keep: Array | bool = True) -> "Stack":
        """Write above the top, and raise the top if `keep`."""
        slot = self.top + 1
        return Stack(
            lax.dynamic_update_index_in_dim(self.states, state, slot, 0),
            lax.dynamic_update_index_in_dim(self.positions, position, slot, 0),
            self.top + keep,
        )


def reverse(
    stack: Stack,
    length: Array,
    advance: Callable[[Array], Array],
    visit: Callable[[Array, Array, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `visit(position, state, carry)` over the positions from `length` − 1 down to 0."""

    def visit_last(loop: tuple[Array, Stack, Carry]) -> tuple[Array, Stack, Carry]:
        end, stack, carry = loop

        def checkpoint(stack: Stack) -> Stack:
            position = stack.positions[stack.top]
            reach = jnp.asarray(_REVERSIBLE)[SLOTS - 1 - stack.top]
            stride = jnp.where(reach < end - position, reach, 1).max()
            stride = jnp.where(stack.top == SLOTS - 2, end - position - 1, stride)
            state = lax.fori_loop(0, stride, lambda _, s: advance(s), stack.states[stack.top])
            return stack.push(position + stride, state)

        stack = lax.while_loop(lambda s: s.positions[s.top] < end - 1, checkpoint, stack)
        carry = visit(end - 1, stack.states[stack.top], carry)
        return end - 1, stack._replace(top=stack.top - 1), carry

    return lax.while_loop(lambda loop: loop[0] > 0, visit_last, (length, stack, carry))[2]
