"""Run a loop-based kernel under every JAX transform.

JAX cannot reverse a loop whose length depends on the data. A kernel therefore supplies its value
and its pullback for many problems side by side, and one primitive derives the rest. Each array of
a kernel has the axes (rows, columns, batch), with the problems along the last. On a CPU, the
compiled core takes the value and the pullback of the kernels that it has.

With s(x, c) = c·F(x), the pullback and the value together are ∇s. Every derivative of a
gradient is a symmetric form, so it is its own transpose. The forward derivatives of F and of ∇s
are thus closed under both modes of differentiation, to any order.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxrel import _core
from jaxrel._numerics.arrays import arrays_for

Arrays = tuple[Array, ...]
Shapes = tuple[tuple[int, int], ...]

# The most bytes in one working array of a chunk. Several must fit a CPU's first-level cache, and
# on an accelerator a pass over one takes far longer than its launch.
_CPU_BYTES, WIDE_BYTES = 2**13, 2**28


class InCore(NamedTuple):
    """A kernel of the compiled core, with the options and constant arrays that describe F."""

    kernel: int
    options: tuple[int, ...]
    constants: tuple[np.ndarray, ...] = ()
    has_pullback: bool = True
    around: Callable[[Callable[[Array], Array], Array, bool], Array] | None = None
    """If the core takes other inputs: F or ∇s, from the call, traced points and `gradient`."""


class Kernel(Protocol):
    """A hashable description of a function F of some matrices."""

    @property
    def shapes(self) -> Shapes:
        """The rows and columns of each input."""

    @property
    def outputs(self) -> int:
        """The length of the result."""

    def for_accelerator(self) -> "Kernel":
        """The same function, arranged for few launches and few waits for the host."""

    def footprint(self, gradient: bool) -> tuple[int, int]:
        """The numbers in a working array of one problem, and how many such are held at once."""

    @property
    def in_core(self) -> InCore | None:
        """The same function in the compiled core, if that has it."""

    def value(self, inputs: Arrays) -> Array:
        """F(inputs), of shape (outputs, batch)."""

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        """F(inputs), and the gradient of cotangent·F for each input."""


class OneAtATime:
    """For a kernel that takes no batch: its last axis always has a length of 1."""

    def for_accelerator(self) -> Self:
        return self

    def footprint(self, gradient: bool) -> tuple[int, int]:
        return sys.maxsize, 1


def evaluate(kernel: Kernel, *inputs: Array) -> Array:
    """F(inputs) for one problem, of shape (outputs,). Use `vmap` for more."""
    return solve(kernel, points_of(inputs[:-1], inputs[-1].reshape(1, -1)))[0]


def points_of(shared: Sequence[Array], last: Array) -> Array:
    """A row of inputs for each row of `last`: all of the `shared` ones, and then its own."""
    xp = arrays_for(shared, last)
    rows = [array.ravel()[None] for array in shared]
    if len(last) != 1:
        rows = [xp.broadcast_to(row, (len(last), row.size)) for row in rows]
    return xp.concatenate([*rows, last], 1)


def solve(kernel: Kernel, points: Array, gradient: bool = False) -> Array:
    """F at each row of `points`, of shape (rows, outputs).

    With `gradient`, each row ends in a cotangent, and its result starts with the pullback of that.
    """
    if _core.on_host(points) and kernel.in_core:
        return _in_core(points, kernel=kernel, gradient=gradient)
    return _bind(kernel, gradient, points)


def _bind(kernel: Kernel, gradient: bool, point: Array, *directions: Array) -> Array:
    """The derivative of F, or of ∇s, at each row of `point` along all `directions`."""
    return _derivative.bind(point, *directions, kernel=kernel, gradient=gradient)


def _solve(kernel: Kernel, gradient: bool, point: Array) -> Array:
    batch = point.shape[1]
    ends = list(itertools.accumulate(math.prod(shape) for shape in kernel.shapes))
    *pieces, cotangent = jnp.split(point, ends)
    inputs = tuple(p.reshape(*s, batch) for p, s in zip(pieces, kernel.shapes, strict=True))
    if not gradient:
        return kernel.value(inputs)
    value, slopes = kernel.pullback(inputs, cotangent)
    return jnp.concatenate([*(slope.reshape(-1, batch) for slope in slopes), value])


def _along(function: Callable[[Array], Array], point: Array, directions: Sequence[Array]) -> Array:
    if not directions:
        return function(point)
    return jax.jvp(lambda x: _along(function, x, directions[1:]), (point,), (directions[0],))[1]


def _by_rows(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function of operands with any number of batch axes."""

    def run(*operands: Array, **options: Hashable) -> Array:
        batch = operands[0].shape[:-1]
        result = function(*(a.reshape(math.prod(batch), a.shape[-1]) for a in operands), **options)
        return result.reshape(*batch, result.shape[1])

    return run


def _in_jax(*operands: Array, kernel: Kernel, gradient: bool, on_cpu: bool) -> Array:
    kernel = kernel if on_cpu else kernel.for_accelerator()
    (numbers, arrays), memory = kernel.footprint(gradient), _CPU_BYTES
    if not on_cpu:
        arrays *= 2 ** (len(operands) - 1)  # each direction doubles them
        memory = min(WIDE_BYTES, _core.accelerator_memory() // arrays)

    def solve_chunk(point: Array, *directions: Array) -> Array:
        function = functools.partial(_solve, kernel, gradient)
        return _along(function, point.T, [direction.T for direction in directions]).T

    width = operands[0].shape[1] if gradient else kernel.outputs
    return in_chunks(solve_chunk, operands, width, memory // numbers)


def _in_core(*operands: Array, kernel: Kernel, gradient: bool) -> Array:
    (point, *directions), form = operands, kernel.in_core
    if form is None or directions or (gradient and not form.has_pullback):
        return _in_jax(*operands, kernel=kernel, gradient=gradient, on_cpu=True)
    options = form.kernel, gradient, *form.options

    def solve(point: Array) -> Array:
        shape = point.shape if gradient else (len(point), kernel.outputs)
        return _core.call(options, [*form.constants, point], [shape], point.dtype)[0]

    return form.around(solve, point, gradient) if form.around else solve(point)


def in_chunks(solve: Callable[..., Array], operands: Arrays, width: int, memory: int) -> Array:
    """`solve` on so many rows at a time that a number from each fits in `memory` bytes."""
    count, dtype = len(operands[0]), operands[0].dtype
    if count == 0:
        return jnp.zeros((0, width), dtype)
    chunks = -(-count // max(1, memory // dtype.itemsize))
    if chunks == 1:
        return solve(*operands)
    size = -(-count // chunks)

    def solve_next(index: Array, result: Array) -> Array:
        # The last chunk overlaps the one before, which saves padding the batch.
        first = jnp.minimum(index * size, count - size)
        solved = solve(*(lax.dynamic_slice_in_dim(a, first, size) for a in operands))
        return lax.dynamic_update_slice_in_dim(result, solved, first, 0)

    return lax.fori_loop(0, chunks, solve_next, lax.empty((count, width), dtype))


def _shape(point: ShapedArray, *_: ShapedArray, kernel: Kernel, gradient: bool) -> ShapedArray:
    width = point.shape[-1] if gradient else kernel.outputs
    return point.update(shape=(*point.shape[:-1], width), weak_type=False)


def _layout(*operands: ShapedArray, kernel: Kernel, gradient: bool) -> _core.Layout:
    batch = [f"batch{axis}" for axis in range(operands[0].ndim - 1)]
    return [[*batch, "inputs"]] * len(operands), [[*batch, "outputs"]]


def _jvp(
    primals: Arrays, tangents: Arrays, *, kernel: Kernel, gradient: bool
) -> tuple[Array, Array]:
    point, *directions = primals
    if not gradient and not directions and kernel.outputs == 1:
        # One pass yields the value and the whole gradient, which serves every direction.
        both = _bind(kernel, True, jnp.concatenate([point, jnp.ones_like(point[..., :1])], -1))
        tangent = ad.instantiate_zeros(tangents[0])
        return both[..., -1:], jnp.sum(both[..., :-1] * tangent, -1, keepdims=True)
    terms = [
        _bind(kernel, gradient, point, *(d for j, d in enumerate(directions, 1) if j != i), tangent)
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    ]
    return _bind(kernel, gradient, *primals), functools.reduce(jnp.add, terms)


def _transpose(
    cotangent: Array, point: Array, *directions: Array, kernel: Kernel, gradient: bool
) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    known = [d for d in directions if not ad.is_undefined_primal(d)]
    if gradient:
        result = _bind(kernel, True, point, *known, cotangent)
    else:
        padded = [jnp.concatenate([d, jnp.zeros_like(cotangent)], -1) for d in known]
        joint = jnp.concatenate([point, cotangent], -1)
        result = _bind(kernel, True, joint, *padded)[..., : -kernel.outputs]
    return [None, *(result if ad.is_undefined_primal(d) else None for d in directions)]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, kernel: Kernel, gradient: bool
) -> tuple[Array, int]:
    # The axes of a batch stay apart, since each may be split among devices in its own way.
    pairs = zip(operands, axes, strict=True)
    stacked = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return _bind(kernel, gradient, *jnp.broadcast_arrays(*stacked)), 0


_derivative = Primitive("jaxrel_kernel")
_derivative.def_abstract_eval(_shape)
ad.primitive_jvps[_derivative] = _jvp
ad.primitive_transposes[_derivative] = _transpose
batching.primitive_batchers[_derivative] = _batch
_core.implement(_derivative, _by_rows(_in_jax), _by_rows(_in_core), _layout)
