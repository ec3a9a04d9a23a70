"""Loops that run under `shard_map` too, and on the host where the code is given NumPy.

Under `shard_map`, a carry that comes to vary among the devices must be marked so from the start.
The loops inside a kernel need none of this, since they are traced for one device.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel import _core
from jaxrel._types import AnyArray, PyTree, Tree

Stacked = TypeVar("Stacked")


def while_loop(
    xp: ModuleType, going: Callable[[Tree], ArrayLike], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, or Python's own loop if `xp` is NumPy."""
    if xp is np:
        while going(state):
            state = step(state)
        return state
    vary = _varying_like(lambda: (state, going(state), step(state)))
    return lax.while_loop(going, lambda state: vary(step(state)), vary(state))


def fori_loop(
    first: ArrayLike, stop: ArrayLike, step: Callable[[PyTree, Tree], Tree], state: Tree
) -> Tree:
    """`lax.fori_loop`."""
    vary = _varying_like(lambda: (state, stop, step(jnp.asarray(first), state)))
    if isinstance(stop, Array):
        first, stop = vary((first, stop))
    return lax.fori_loop(first, stop, lambda index, state: vary(step(index, state)), vary(state))


def scan(
    step: Callable[[Tree, PyTree], tuple[Tree, Stacked]],
    carry: Tree,
    items: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Tree, Stacked]:
    """`lax.scan`."""

    def varying_step(carry: Tree, item: PyTree) -> tuple[Tree, Stacked]:
        carry, result = step(carry, item)
        return vary(carry), result

    def like_an_item() -> PyTree:
        return jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), items)

    vary = _varying_like(lambda: (carry, step(carry, like_an_item())[0]))
    return lax.scan(varying_step, vary(carry), items, length, reverse)


def cond(condition: ArrayLike, *branches: Callable[[], Tree]) -> Tree:
    """`lax.cond`, with the branch for true and the one for false."""
    vary = _varying_like(lambda: (condition, [branch() for branch in branches]))
    return lax.cond(condition, *(lambda branch=branch: vary(branch()) for branch in branches))


def map_rows(xp: ModuleType, function: Callable[..., Tree], rows: AnyArray) -> Tree:
    """`function` of each row: in turn on a CPU, and side by side on an accelerator."""
    if xp is np:
        return jax.tree.map(lambda *leaves: np.array(leaves), *map(function, rows))
    return jax.vmap(function)(rows) if _core.on_accelerator() else lax.map(function, rows)


def _varying_like(values: Callable[[], PyTree]) -> Callable[[Tree], Tree]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes: set[str] = set()

    def note() -> None:
        axes.update(*map(_varying, jax.tree.leaves(values())))

    jax.eval_shape(note)
    return lambda tree: jax.tree.map(
        lambda leaf: lax.pcast(leaf, tuple(sorted(axes - _varying(leaf))), to="varying"), tree
    )


def _varying(leaf: ArrayLike) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying
