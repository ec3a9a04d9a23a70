"""A user's function under JAX's transforms: differentiated, traced and compiled.

It is traced afresh for each study, and compiled once for each distinct trace (jaxpr). `jax.jit`
recognises a function by its identity: it would compile again for each new lambda, and would go on
using the old value of a global that a notebook has since changed.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jaxrel._checks import is_traced
from jaxrel._types import AnyArray

ArrayFunction = Callable[..., Sequence[AnyArray]]
Executable = Callable[..., list[Array]]

# Their other parameters are rules of differentiation: new at each trace, and never compiled.
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def require_function(f: object, study: str) -> None:
    if not callable(f):
        raise TypeError(f"{study} takes the function first, not a {type(f).__name__}.")


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The vector function(point), and its Jacobian of shape (outputs, inputs).

    It uses reverse or forward mode: the cheaper one, unless the function supports only the other.
    """
    # Under jit, the function is traced once however many modes are tried.
    staged = jax.jit(lambda x: function(x).astype(point.dtype))
    outputs = staged.eval_shape(point).size

    def reverse() -> tuple[Array, Array]:
        value, pull = jax.vjp(staged, point)
        if outputs == 1:
            return value, pull(jnp.ones_like(value))[0][None]
        return value, jax.vmap(pull)(jnp.eye(outputs, dtype=point.dtype))[0]

    def forward() -> tuple[Array, Array]:
        along = jax.vmap(lambda v: jax.jvp(staged, (point,), (v,)), out_axes=(None, 1))
        return along(jnp.eye(point.size, dtype=point.dtype))

    # A while loop has no reverse mode, and a custom_vjp no forward mode.
    cheaper, other = (reverse, forward) if outputs <= point.size else (forward, reverse)
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):
        return other()


class Program:
    """A function from arrays to a list of arrays. Two that compute alike are equal."""

    def __init__(self, function: ArrayFunction, *examples: AnyArray | ShapeDtypeStruct) -> None:
        self.inputs = [ShapeDtypeStruct(x.shape, x.dtype) for x in examples]
        try:
            self._trace = jax.make_jaxpr(lambda *arrays: function(*arrays))(*self.inputs)
        except _UNTRACEABLE as error:
            error.add_note(
                "A study calls your function with traced parameters. Use jax.numpy rather than "
                "numpy or math, and jnp.where rather than if. Keep a number that fixes a shape, "
                "such as the k of count_cdf, inside the function."
            )
            raise
        self.outputs = [ShapeDtypeStruct(x.shape, x.dtype) for x in self._trace.out_avals]

    @property
    def closes_over_tracers(self) -> bool:
        return is_traced(self._trace.consts)

    def compile(self, device: Device | None = None, batch: int | None = None) -> Executable:
        """An executable for one device; with `batch`, for that many points along a first axis."""
        return _compile(self, device, batch)

    def compile_for(self, workers: Sequence[Device], batch: int) -> list[Executable]:
        """An executable for each worker. Those on one device share theirs."""
        executables = {device: self.compile(device, batch) for device in dict.fromkeys(workers)}
        return [executables[device] for device in workers]

    def largest_array(self) -> int:
        """The bytes of the largest input or intermediate result."""
        made = [v.aval for trace in _nested(self._trace) for e in trace.eqns for v in e.outvars]
        arrays = [a for a in (*made, *self.inputs, *self.outputs) if hasattr(a, "shape")]
        return 8 * max(1, *(math.prod(array.shape) for array in arrays))

    def inventory(self) -> str:
        """A digest of the operations and constants, in no order.

        It is the same in every process, but another release of JAX or jaxrel may change it.
        """
        items = []
        for trace in _nested(self._trace):
            items += [_digest(constant) for constant in getattr(trace, "consts", ())]
            atoms = [*_jaxpr_of(trace).outvars, *(v for step in trace.eqns for v in step.invars)]
            items += [_digest(atom.val) for atom in atoms if isinstance(atom, Literal)]
            items += [step.primitive.name for step in trace.eqns]
        return hashlib.sha256(" ".join(sorted(items)).encode()).hexdigest()

    @functools.cached_property
    def _key(self) -> Hashable:
        return _describe(self._trace)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


@functools.lru_cache(maxsize=64)
def _compile(program: Program, device: Device | None, batch: int | None) -> Executable:
    function = jaxpr_as_fun(program._trace)
    sharding = None if device is None else _sharding_on(device)
    lead = () if batch is None else (batch,)
    inputs = [ShapeDtypeStruct(lead + x.shape, x.dtype, sharding=sharding) for x in program.inputs]
    mapped = function if batch is None else jax.vmap(function)
    return jax.jit(mapped, out_shardings=sharding).lower(*inputs).compile()


def _sharding_on(device: Device) -> jax.sharding.Sharding:
    """Asked of an array, since the constructor's name differs between releases of JAX."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.zeros((), bool), device).sharding


def _jaxpr_of(trace: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return trace.jaxpr if isinstance(trace, ClosedJaxpr) else trace


def _nested(value: object) -> Iterator[Jaxpr | ClosedJaxpr]:
    """Every trace within `value`, at any depth."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
        for step in value.eqns:
            yield from _nested(tuple(step.params.values()))
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _nested(part)


def _describe(value: object) -> Hashable:
    """A key that is equal for two traces only if they compile to the same code."""
    if isinstance(value, tuple | list):
        return tuple(_describe(part) for part in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        try:
            hash(value)
        except TypeError:
            return object()
        return value
    trace = _jaxpr_of(value)
    numbers: dict[Var, int] = {}

    def identify(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return _digest(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def refer(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple((atom.aval, identify(atom)) for atom in atoms)

    parts: list[Hashable] = [refer(trace.constvars), refer(trace.invars)]
    parts += [_digest(constant) for constant in getattr(value, "consts", ())]
    for step in trace.eqns:
        names = ["call_jaxpr"] if step.primitive.name in _CUSTOM_CALLS else sorted(step.params)
        settings = _describe([(name, step.params[name]) for name in names])
        parts.append((step.primitive, settings, refer(step.invars), refer(step.outvars)))
    return (*parts, refer(trace.outvars))


def _digest(constant: object) -> str:
    if isinstance(constant, Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    array = np.asarray(constant)
    return f"{array.dtype.str}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
