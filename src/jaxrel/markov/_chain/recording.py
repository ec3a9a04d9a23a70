"""Calling a user's function once for each state, without tracing each call.

The function is run as a copy in which the traced numbers that it refers to are terms, so its
arithmetic is recorded by `Formulas`. The user's own objects are never changed. If the copy does
something that a term cannot, the function itself is run instead.
"""

import contextlib
import copy
import functools
import types
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxrel._checks import as_real
from jaxrel._precision import warn
from jaxrel.markov._base import Value, as_number
from jaxrel.markov._chain.formulas import Formula, Formulas, Term

_Result = TypeVar("_Result")

_DEPTH = 8  # of the references that are followed from the function
_LARGEST_ARRAY = 1_000_000
_MANY_TRACERS = 2_000


class Recording(Formulas):
    """Formulas whose parameters are the entries of traced arrays. `name` is the function's."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name, self._strays = name, 0
        self._tracers: dict[int, tuple[Tracer, list[Term]]] = {}

    def run(self, use: Callable[[Value], _Result], function: Value) -> _Result:
        """`use(function)`, with terms for tracers if that works."""
        with contextlib.suppress(TypeError, AttributeError):
            recorded = _Substitution(self._stand_in).of(function, _DEPTH)
            if recorded is not function:
                return use(recorded)
        return use(function)

    def formula(self, value: object) -> Formula:
        if type(value) is float or (type(value) is Term and value.formulas is self):
            return value
        if isinstance(value, int | float | np.integer):
            return float(value)
        if not isinstance(value, Tracer) or value.ndim:
            return float(as_number(value, f"A number from {self._name}"))
        if id(value) not in self._tracers:
            self._strays += 1
            if self._strays == _MANY_TRACERS:
                warn(
                    f"{self._name} has traced {_MANY_TRACERS:,} numbers one by one, which is slow. "
                    "Inside it, keep to + - * / ** and indexing, and call jax.numpy before it. "
                    "Until then, a move at a traced rate of 0 is followed too: guard it with if."
                )
        return self._entries(value)[0]

    def arrays(self, vectors: Sequence[Sequence[Formula]]) -> list[Array]:
        needed = self.needed(vectors) if self._tracers else set()
        used = [
            (tracer, terms)
            for tracer, terms in self._tracers.values()
            if any(term.node in needed for term in terms)
        ]
        if not used:
            return [as_real(np.array(vector, float), self._name) for vector in vectors]
        program = self.program([term for _, terms in used for term in terms], vectors)
        return program(as_real(jnp.concatenate([jnp.ravel(x) for x, _ in used]), self._name))

    def _entries(self, tracer: Tracer) -> list[Term]:
        if id(tracer) not in self._tracers:
            self._tracers[id(tracer)] = tracer, [self.parameter() for _ in range(tracer.size)]
        return self._tracers[id(tracer)][1]

    def _stand_in(self, array: Array) -> object:
        if not jnp.issubdtype(array.dtype, jnp.floating) or array.size > _LARGEST_ARRAY:
            return array
        if not isinstance(array, Tracer):
            return np.asarray(array).view(_Immutable)[()]
        return np.fromiter(self._entries(array), object).reshape(array.shape).view(_Immutable)[()]


class _Immutable(np.ndarray):
    """As with a JAX array, `x *= 2` makes a new array, and an entry cannot be set."""

    def _not_in_place(self, _: object) -> "_Immutable":
        return cast(_Immutable, NotImplemented)

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = _not_in_place
    __ipow__ = __imod__ = __imatmul__ = __iand__ = __ior__ = __ixor__ = _not_in_place

    def __setitem__(self, *_: object) -> None:
        raise TypeError("JAX arrays are immutable.")

    def __array_wrap__(self, array: np.ndarray, *_: object) -> object:  # type: ignore[override]
        """A reduction gives a scalar, as it does for a plain array."""
        return array.view(_Immutable)[()]


class _Substitution:
    """Replaces the JAX arrays that a value refers to. What holds none is shared, not copied."""

    def __init__(self, replace: Callable[[Array], object]) -> None:
        self._replace = replace
        self._seen: dict[int, tuple[object, object]] = {}

    def of(self, value: Value, depth: int) -> Value:
        if not depth or isinstance(value, int | float | str | type | types.ModuleType):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, value  # what a cycle finds
            self._seen[id(value)] = value, self._copy(value, depth - 1)
        return cast(Value, self._seen[id(value)][1])

    def _changed(self, items: dict[Value, object], depth: int) -> dict[Value, object]:
        pairs = ((key, item, self.of(item, depth)) for key, item in items.items())
        return {key: new for key, item, new in pairs if new is not item}

    def _copy(self, value: object, depth: int) -> object:
        if isinstance(value, Array):
            return self._replace(value)
        if isinstance(value, types.FunctionType):
            return self._function(value, depth)
        if isinstance(value, types.MethodType):
            owner = self.of(value.__self__, depth)
            return value if owner is value.__self__ else types.MethodType(value.__func__, owner)
        if isinstance(value, functools.partial):
            parts = value.func, value.args, value.keywords
            function, arguments, keywords = new = self.of(parts, depth)
            return value if new is parts else functools.partial(function, *arguments, **keywords)
        if type(value) in (list, tuple) or (isinstance(value, tuple) and hasattr(value, "_make")):
            items = dict(enumerate(cast(Sequence[object], value)))
            changed = self._changed(items, depth)
            make: Callable[..., object] = getattr(value, "_make", type(value))
            return make((items | changed).values()) if changed else value
        if isinstance(value, dict):
            if entries := self._changed(value, depth):
                value = copy.copy(value)
                value.update(entries)
        elif not type(value).__module__.startswith("jax") and (
            fields := self._changed(dict(getattr(value, "__dict__", {})), depth)
        ):
            own = copy.copy(value)
            if own is not value:  # a cached function, for one, is its own copy
                vars(own).update(fields)
            return own
        return value

    def _function(self, function: types.FunctionType, depth: int) -> types.FunctionType:
        scope, cells = function.__globals__, function.__closure__ or ()
        names = {name: scope[name] for name in _names(function.__code__) if name in scope}
        outer = self._changed(names, depth)
        inner = self._changed(dict(_contents(cells)), depth)
        given = function.__defaults__, function.__kwdefaults__
        defaults = self.of(given, depth)
        if not outer and not inner and defaults is given:
            return function
        closure = tuple(types.CellType(inner[i]) if i in inner else c for i, c in enumerate(cells))
        scope = scope | outer if outer else scope
        result = types.FunctionType(function.__code__, scope, None, defaults[0], closure)
        result.__kwdefaults__ = defaults[1]
        return result


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _contents(cells: Sequence[types.CellType]) -> Iterator[tuple[int, object]]:
    for i, cell in enumerate(cells):
        try:
            yield i, cell.cell_contents
        except ValueError:  # a variable that is not yet assigned
            continue


def tabulated(function: Callable[..., object], *columns: Sequence[object], name: str) -> Array:
    """The vector of `function` on each row of `columns`."""
    recording = Recording(name)
    values = recording.run(lambda f: list(map(recording.formula, map(f, *columns))), function)
    return recording.arrays([values])[0]
