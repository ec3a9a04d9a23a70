"""Put a function of NumPy arrays, with its own first derivatives, under every JAX transform.

Only a program that is compiled for a CPU calls back to the host. On another device, and in an
exported program, the result is NaN, and the caller goes on as it would without this function.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import mlir
from threadpoolctl import ThreadpoolController

from jaxrel._checks import is_traced
from jaxrel._numerics.kernel import Arrays, OneAtATime, Shapes, evaluate
from jaxrel._types import PyTree

Vectors = list[np.ndarray]

_libraries = functools.cache(ThreadpoolController)
_ONE_AT_A_TIME = threading.Lock()  # the limit on threads is one for the whole process


class HostFunction(Protocol):
    """A hashable function F of some vectors. What it cannot vouch for is NaN."""

    @property
    def lengths(self) -> tuple[int, ...]:
        """Of each input."""

    @property
    def outputs(self) -> int:
        """The length of the result."""

    def value(self, inputs: Vectors) -> np.ndarray:
        """F(inputs)."""

    def pullback(self, inputs: Vectors, cotangent: np.ndarray) -> np.ndarray:
        """The gradients of cotangent·F and then F(inputs), end to end."""

    def tangent(self, inputs: Vectors, changes: Vectors) -> np.ndarray:
        """The derivative of F along `changes`."""

    def in_jax(self, inputs: Arrays) -> Array:
        """F by another method, for derivatives beyond the first."""


def _run(function: HostFunction, method: str, *points: np.ndarray) -> np.ndarray:
    point, *others = (np.asarray(point, np.float64) for point in points)
    cuts = np.cumsum(function.lengths)[:-1]
    # Most products here are too small for threads to pay, and no digit should depend on them.
    with _ONE_AT_A_TIME, _libraries().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        if method == "value":
            result = function.value(np.split(point, cuts))
        elif method == "pullback":
            result = function.pullback(np.split(point, cuts), others[0])
        else:
            result = function.tangent(np.split(point, cuts), np.split(others[0], cuts))
        return result.astype(points[0].dtype)


def _shape(point: ShapedArray, *_: ShapedArray, function: HostFunction, method: str) -> ShapedArray:
    # The result travels as 32-bit words: JAX would round it, on a thread that has float64 off.
    length = function.outputs + (point.size if method == "pullback" else 0)
    return ShapedArray((length, point.dtype.itemsize // 4), np.uint32)


def _words(*points: np.ndarray, function: HostFunction, method: str) -> np.ndarray:
    return _run(function, method, *map(np.asarray, points))[:, None].view(np.uint32)


def _lower(
    context: mlir.LoweringRuleContext, *operands: PyTree, on_cpu: bool, **options: PyTree
) -> PyTree:
    if not on_cpu or context.module_context.lowering_parameters.for_export:
        shape = cast(ShapedArray, context.avals_out[0]).shape
        not_a_number = mlir.lower_fun(lambda *_: jnp.full(shape, np.uint32(2**31 - 1)), False)
        return not_a_number(context, *operands)
    results, _, _ = mlir.emit_python_callback(
        context,
        lambda *points: (_words(*points, **options),),
        None,
        operands,
        cast(list[ShapedArray], context.avals_in),
        cast(list[ShapedArray], context.avals_out),
        has_side_effect=False,
        returns_token=False,
    )
    return results


_callback = Primitive("jaxrel_on_host")
_callback.def_abstract_eval(_shape)
_callback.def_impl(_words)
mlir.register_lowering(_callback, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_callback, functools.partial(_lower, on_cpu=True), platform="cpu")


def _with_derivative(
    solve: Callable[..., Array], like: Callable[..., Array]
) -> Callable[..., Array]:
    """`solve`, with the derivatives of `like`."""
    wrapped = jax.custom_jvp(solve)
    wrapped.defjvp(lambda points, changes: (wrapped(*points), jax.jvp(like, points, changes)[1]))
    return wrapped


@dataclasses.dataclass(frozen=True)
class _Kernel(OneAtATime):
    function: HostFunction
    in_core = None

    @property
    def shapes(self) -> Shapes:
        return ((1, sum(self.function.lengths)),)

    @property
    def outputs(self) -> int:
        return self.function.outputs

    def _on_host(self, method: str) -> Callable[..., Array]:
        def solve(*points: Array) -> Array:
            words = _callback.bind(*points, function=self.function, method=method)
            return lax.bitcast_convert_type(words, points[0].dtype).ravel()

        return solve

    def _in_jax(self, point: Array) -> Array:
        return self.function.in_jax(tuple(jnp.split(point, np.cumsum(self.function.lengths)[:-1])))

    def value(self, inputs: Arrays) -> Array:
        tangent = _with_derivative(
            self._on_host("tangent"), lambda x, change: jax.jvp(self._in_jax, (x,), (change,))[1]
        )
        value = jax.custom_jvp(self._on_host("value"))
        value.defjvp(lambda points, changes: (value(*points), tangent(*points, *changes)))
        return cast(Array, value(inputs[0].ravel()))[:, None]

    def pullback(self, inputs: Arrays, cotangent: Array) -> tuple[Array, Arrays]:
        def in_jax(point: Array, cotangent: Array) -> Array:
            value, pull = jax.vjp(self._in_jax, point)
            return jnp.concatenate([*pull(cotangent), value])

        solve = _with_derivative(self._on_host("pullback"), in_jax)
        both, size = solve(inputs[0].ravel(), cotangent.ravel()), math.prod(self.shapes[0])
        return both[size:, None], (both[:size].reshape(inputs[0].shape),)


def on_host(function: HostFunction, *inputs: Array) -> Array:
    """F(inputs), of shape (outputs,): on NumPy, unless an input is traced."""
    if is_traced(inputs):
        return evaluate(_Kernel(function), jnp.concatenate(inputs))
    return cast(Array, _run(function, "value", np.concatenate(inputs)))
