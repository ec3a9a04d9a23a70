"""Repeated squaring to a depth that depends on the data, and the way back down.

Truncated products of matrix polynomials, which are products of block Toeplitz matrices.

A polynomial is an array (terms, rows, columns, lanes).
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel._numerics.kernel import Arrays, InCore

# Up to these sizes one fused loop over the lanes beats a call to a matrix library.
_MAX_FUSED_TERMS = 12
_MAX_FUSED_SIZE = 20


def is_small(terms: int, size: int) -> bool:
    """Whether products of this size are vectorised across lanes."""
    return terms <= _MAX_FUSED_TERMS and size <= _MAX_FUSED_SIZE


def from_terms(leading: Sequence[Array], terms: int) -> Array:
    """The polynomial with these first terms, and zeros after them."""
    given = jnp.stack(leading[:terms])
    return jnp.pad(given, [(0, terms - len(given)), *[(0, 0)] * 3])


@jax.custom_jvp
def multiply(left: Array, right: Array) -> Array:
    """result[c] = Σ_a left[a] @ right[c − a], to the common number of terms."""
    return (_fused if is_small(len(left), max(left.shape[1:3])) else tiled)(left, right)


@multiply.defjvp
def _multiply_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (left, right), (d_left, d_right) = primals, tangents
    return multiply(left, right), multiply(d_left, right) + multiply(left, d_right)


@jax.custom_vjp
def multiply_reversibly(left: Array, right: Array) -> Array:
    """`multiply` for use under `jax.vjp`: its pullback is two more products."""
    return multiply(left, right)


def pull_product(factors: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """The cotangents of both factors of a product."""
    left, right = (factor.swapaxes(1, 2) for factor in factors)
    return multiply(cotangent[::-1], right)[::-1], multiply(left, cotangent[::-1])[::-1]


multiply_reversibly.defvjp(lambda a, b: (multiply(a, b), (a, b)), pull_product)


def _fused(left: Array, right: Array) -> Array:
    def term(c: int) -> Array:
        pairs = (left[a, :, :, None] * right[c - a, None] for a in range(1, c + 1))
        return sum(pairs, left[0, :, :, None] * right[c, None]).sum(1)

    return jnp.stack([term(c) for c in range(len(left))])


def tiled(left: Array, right: Array) -> Array:
    """One large product: result[p·group + r] = Σ_b left[p·group − b] @ right[b + r].

    The group balances the sizes of the two factors, which hold terms^1.5 blocks, not terms².
    """
    terms, rows, _, lanes = left.shape
    columns = right.shape[2]
    group = min(terms, max(1, round(math.sqrt(terms * rows / columns))))
    groups = -(-terms // group)
    span = groups * group

    def windows(array: Array, firsts: list[int]) -> Array:
        padded = jnp.pad(array, [(span, span), *[(0, 0)] * 3])
        return jnp.stack([padded[span + first : 2 * span + first] for first in firsts])

    lefts = windows(left[::-1], [terms - group * (p + 1) for p in range(groups)])
    rights = windows(right, [r + 1 - group for r in range(group)])
    product = jnp.einsum("pbiml,rbmjl->prijl", lefts, rights, precision="highest")
    return product.reshape(span, rows, columns, lanes)[:terms]


Multiply = Callable[[Array, Array], Array]
Rung = Any  # a pytree of arrays
Store = Any  # the same pytree, with a first axis of slots
Step = Callable[[Array, Rung], Rung]
Carry = TypeVar("Carry")

# The way down keeps a window of rungs. A deeper ladder is climbed again for each further window.
_MAX_SLOTS = 32
_MIN_SLOTS = 5
_STORE_BYTES = 2**28


def _slots(store: Store) -> int:
    return len(jax.tree.leaves(store)[0])


def _slot(level: Array, store: Store) -> Array:
    return level.astype(jnp.uint32) % _slots(store)


def _fetch(store: Store, level: Array) -> Rung:
    slot = _slot(level, store)
    return jax.tree.map(lambda kept: lax.dynamic_index_in_dim(kept, slot, 0, False), store)


def _keep(store: Store, level: Array, rung: Rung) -> Store:
    slot = _slot(level, store)
    return jax.tree.map(
        lambda kept, x: lax.dynamic_update_index_in_dim(kept, x, slot, 0), store, rung
    )


def climb(
    step: Step, bottom: Rung, go_on: Callable[[Array, Rung], Array], store: Store | None = None
) -> tuple[Array, Rung, Store]:
    """Step while `go_on`. Returns the height, the top rung and the window of rungs below it."""
    if store is None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(bottom))
        slots = min(_MAX_SLOTS, max(_MIN_SLOTS, _STORE_BYTES // size))
        store = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), bottom)

    def step_and_keep(state: tuple[Array, Rung, Store]) -> tuple[Array, Rung, Store]:
        level, rung, store = state
        rung = step(level, rung)
        return level + 1, rung, _keep(store, level + 1, rung)

    first = (jnp.int32(0), bottom, _keep(store, jnp.int32(0), bottom))
    return lax.while_loop(lambda state: go_on(state[0], state[1]), step_and_keep, first)


def descend(
    step: Step,
    bottom: Rung,
    height: Array,
    store: Store,
    visit: Callable[[Array, Rung, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Fold `visit` over the rungs from `height` − 1 down to 0, after `climb`."""

    def through_window(state: tuple[Array, Store, Carry]) -> tuple[Array, Store, Carry]:
        high, store, carry = state

        def refill(_: Array, store: Store) -> Store:
            return climb(step, bottom, lambda level, _: level < high, store)[2]

        # A loop of no turn or one: a conditional would copy the store.
        store = lax.fori_loop(jnp.int32(0), (high < height).astype(jnp.int32), refill, store)
        low = jnp.maximum(high - (_slots(store) - 1), 0)

        def visit_next(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
            level, carry = state
            return level - 1, visit(level, _fetch(store, level), carry)

        return low, store, lax.while_loop(lambda s: s[0] >= low, visit_next, (high - 1, carry))[1]

    return lax.while_loop(lambda s: s[0] > 0, through_window, (height, store, carry))[2]


class Ladder(abc.ABC):
    """A kernel of the form read ∘ stepᵈᵉᵖᵗʰ ∘ bottom.

    The pullback goes from the top rung down. The reverse order is equal in exact arithmetic and
    needs no store, but it loses the derivatives in fast rates to cancellation.
    """

    @property
    def in_core(self) -> InCore | None:
        return None

    @abc.abstractmethod
    def plan(self, inputs: Arrays) -> tuple[Array, Any]:
        """The depth of each lane, and whatever else is held constant under differentiation."""

    @abc.abstractmethod
    def bottom(self, inputs: Arrays, plan: Any, product: Multiply) -> Rung:
        """The first rung."""

    @abc.abstractmethod
    def step(self, level: Array, rung: Rung, plan: Any, product: Multiply) -> Rung:
        """The next rung."""

    @abc.abstractmethod
    def read(self, rung: Rung, inputs: Arrays) -> Array:
        """The result, from the top rung."""

    def pull_step(self, level: Array, rung: Rung, plan: Any, adjoint: Rung) -> Rung:
        """The adjoint of `rung`, from that of the next one."""
        _, pull = jax.vjp(lambda r: self.step(level, r, plan, multiply_reversibly), rung)
        return pull(adjoint)[0]

    def value(self, inputs: Arrays) -> Array:
        depth, plan = self.plan(lax.stop_gradient(inputs))
        bottom = self.bottom(inputs, plan, multiply)
        top = lax.fori_loop(jnp.int32(0), _height(depth), self._stepper(depth, plan), bottom)
        return self.read(top, inputs)

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        depth, plan = self.plan(lax.stop_gradient(inputs))
        step = self._stepper(depth, plan)
        bottom, pull_bottom = jax.vjp(lambda x: self.bottom(x, plan, multiply_reversibly), inputs)
        height = _height(depth)

        def pull(level: Array, rung: Rung, adjoint: Rung) -> Rung:
            return _below(level, depth, self.pull_step(level, rung, plan, adjoint), adjoint)

        _, top, store = climb(step, bottom, lambda level, _: level < height)
        value, pull_read = jax.vjp(self.read, top, inputs)
        adjoint, through_read = pull_read(cotangent)
        (through_bottom,) = pull_bottom(descend(step, bottom, height, store, pull, adjoint))
        return value, jax.tree.map(jnp.add, through_read, through_bottom)

    def _stepper(self, depth: Array, plan: Any) -> Step:
        def step(level: Array, rung: Rung) -> Rung:
            return _below(level, depth, self.step(level, rung, plan, multiply), rung)

        return step


def _height(depth: Array) -> Array:
    return depth.max().astype(jnp.int32)


def _below(level: Array, depth: Array, new: Rung, old: Rung) -> Rung:
    """Finished lanes wait, so that no result depends on its neighbours in the batch."""
    return jax.tree.map(lambda n, o: jnp.where(level < depth, n, o), new, old)
