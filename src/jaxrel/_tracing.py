"""Compiling code that a user wrote: traced afresh at each call, and compiled once for each trace.

`jax.jit` recognises a function, or the class of a model, by its identity. It would compile again
for each new lambda, and would go on using the old value of a global that a notebook has changed.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.stages import Compiled, Traced
from jax.tree_util import PyTreeDef

from jaxrel._checks import is_traced
from jaxrel._pytree import bind_static
from jaxrel._sharding import automatic
from jaxrel._types import PyTree

Function = TypeVar("Function", bound=Callable[..., object])
Result = TypeVar("Result")

# Their other parameters are rules of differentiation, which are new objects at each trace.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))
_LIGHT = 3e6
_TRIPS = 300  # of a loop whose length is not known
FULL = 3
"""XLA's usual level of optimisation. 1 compiles in half the time, and 0 in a third."""


class Trace:
    """What a function computes now, for arguments like these. Two that compute alike are equal."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        # The new lambda gets past JAX's own cache of traces.
        self.jaxpr, self.result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(
            *examples
        )

    @property
    def closes_over_tracers(self) -> bool:
        return is_traced(self.jaxpr.consts)

    @functools.cached_property
    def key(self) -> Hashable:
        return describe(self.jaxpr), self._rules()

    def _rules(self) -> Hashable:
        """A user's own rules of differentiation show only in the trace of the derivative."""
        calls = (step for trace in nested(self.jaxpr) for step in trace.eqns)
        bodies = (
            step.params["call_jaxpr"] for step in calls if step.primitive.name in _CUSTOM_CALLS
        )
        if all(
            (jaxpr_of(body).debug_info.func_filename or "").startswith(_LIBRARIES)
            for body in bodies
        ):
            return None

        def derivative(*inputs: Array) -> PyTree:
            real = [jax.dtypes.issubdtype(x.dtype, np.inexact) for x in inputs]
            changes = [
                x if ok else np.zeros(x.shape, jax.dtypes.float0)
                for x, ok in zip(inputs, real, strict=True)
            ]
            return jax.jvp(jaxpr_as_fun(self.jaxpr), list(inputs), changes)

        try:
            return describe(jax.make_jaxpr(derivative)(*self.jaxpr.in_avals))
        except (TypeError, ValueError, NotImplementedError):  # then it equals no other
            return object()

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.key == other.key


def jit(*static: int) -> Callable[[Function], Function]:
    """Like `jax.jit` with these `static` arguments, for a function that may run a user's code."""

    def decorate(function: Function) -> Function:
        function = automatic(function, static)
        cached = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def run(*arguments: PyTree) -> PyTree:
            if not has_user_code(arguments):
                return cached(*arguments)
            of_arrays, arrays = bind_static(function, arguments, static)
            return compiled(of_arrays, *arrays)(*arrays)

        return cast(Function, run)

    return decorate


def compiled(function: Callable[..., Result], *examples: PyTree) -> Callable[..., Result]:
    """The function as it is now, for arguments like these."""
    trace = Trace(function, *examples)
    flat = (_jitted.__wrapped__ if trace.closes_over_tracers else _jitted)(trace)
    structure = jax.tree.structure(trace.result)
    return lambda *arguments: jax.tree.unflatten(structure, flat(*jax.tree.leaves(arguments)))


def has_user_code(tree: PyTree) -> bool:
    """Whether it holds a function, or an instance of a class that the library did not define."""
    leaves, structure = jax.tree.flatten(tree)
    return _in_structure(structure) or any(map(_is_user_code, filter(callable, leaves)))


@functools.lru_cache(maxsize=256)
def _in_structure(structure: PyTreeDef) -> bool:
    if (node := structure.node_data()) is None:
        return False
    cls, static = node
    fields = jax.tree.leaves(static) if isinstance(static, tuple) else ()
    return (
        (cls.__module__ != "builtins" and _is_user_code(cls))
        or any(map(_is_user_code, filter(callable, fields)))
        or any(map(_in_structure, structure.children()))
    )


def _is_user_code(value: object) -> bool:
    return not (value if isinstance(value, type) else type(value)).__module__.startswith("jaxrel.")


@functools.lru_cache(maxsize=256)
def _jitted(trace: Trace) -> Callable[..., list[Array]]:
    return jax.jit(jaxpr_as_fun(trace.jaxpr))


def jaxpr_of(trace: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return trace.jaxpr if isinstance(trace, ClosedJaxpr) else trace


def nested(value: object) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Every trace within `value`, at any depth."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
        for step in value.eqns:
            yield from nested(tuple(step.params.values()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from nested(part)


def describe(value: object) -> Hashable:
    """A key that is equal for two traces only if they compile to the same code."""
    if isinstance(value, tuple | list):
        return tuple(describe(part) for part in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        try:
            hash(value)
        except TypeError:
            return object()
        return value
    trace = jaxpr_of(value)
    numbers: dict[Var, int] = {}

    def identify(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return digest(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def refer(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple((atom.aval, identify(atom)) for atom in atoms)

    parts: list[Hashable] = [refer(trace.constvars), refer(trace.invars)]
    parts += [digest(constant) for constant in getattr(value, "consts", ())]
    for step in trace.eqns:
        settings = describe(settings_of(step))
        parts.append((step.primitive, settings, refer(step.invars), refer(step.outvars)))
    return (*parts, refer(trace.outvars))


def settings_of(step: JaxprEqn) -> list[tuple[str, object]]:
    """The parameters of an operation that decide its value, by name."""
    names = ["call_jaxpr"] if step.primitive.name in _CUSTOM_CALLS else sorted(step.params)
    return [(name, step.params[name]) for name in names]


def digest(constant: object) -> str:
    if isinstance(constant, Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def compiler_for(traced: Traced, level: int | None = None) -> Callable[[], Compiled]:
    """Lower a program, and return the rest of its compilation, which needs no Python.

    The default `level` of optimisation suits a program that a search runs some hundreds of times.
    """
    lowered = traced.lower()
    if level is None:
        level = 0 if _work(traced.jaxpr) < _LIGHT else FULL
    quick: dict[str, PyTree] = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    attempts = quick | {"xla_cpu_use_fusion_emitters": False}, quick

    def finish() -> Compiled:
        for options in attempts if level < FULL and jax.default_backend() == "cpu" else ():
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # an option that this XLA lacks
                return lowered.compile(options)
        return lowered.compile()

    return finish


def _work(part: object) -> float:
    """About how many numbers a trace computes."""
    if isinstance(part, tuple | list):
        return sum(map(_work, part))
    total = 0.0
    for step in part.eqns if isinstance(part, Jaxpr | ClosedJaxpr) else ():
        repeats = {"scan": step.params.get("length"), "while": _TRIPS}.get(step.primitive.name)
        total += (repeats or 1) * (1 + _work([*step.params.values()]))
        total += sum(getattr(result.aval, "size", 0) for result in step.outvars)
    return total
