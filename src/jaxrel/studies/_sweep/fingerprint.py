"""What a traced function computes, in a form that another process can compare."""

import dataclasses
import enum
import functools
import hashlib
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef

from jaxrel._core import backend
from jaxrel._tracing import digest, jaxpr_of, settings_of

_SOURCE_SUFFIXES = (".py", ".h", ".cc")
_CALLBACKS = ("pure_callback", "io_callback", "buffer_callback")
# Labels, and hints about layout and memory, which change no value.
_IGNORED = ("name", "inline", "keep_unused", "donated_invars")
_IGNORED_ENDINGS = ("sharding", "shardings", "layouts", "mesh", "devices")
_LARGE_BYTES = 2**12


class Fingerprint:
    """A trace, with its constants kept apart so that they can be compared as numbers.

    Attributes:
        structure: A digest of the operations, their settings and their wiring, in order.
        constants: The constants, in order. `structure` covers their shapes and types.
        calls_back: Whether it runs Python code, whose constants no trace shows.
    """

    def __init__(self, trace: ClosedJaxpr) -> None:
        self.constants: list[np.ndarray] = []
        self.calls_back = False
        self._hash = hashlib.sha256()
        self._large: dict[str, int] = {}
        self._add_trace(trace)
        self.structure = self._hash.hexdigest()

    def _note(self, *words: object) -> None:
        self._hash.update(f"{words}".encode())

    def _add_trace(self, closed: Jaxpr | ClosedJaxpr) -> None:
        trace = jaxpr_of(closed)
        numbers: dict[Var, int] = {}

        def add_atoms(atoms: Sequence[Var | Literal]) -> None:
            self._note(len(atoms))
            for atom in atoms:
                dtype = getattr(atom.aval, "dtype", None)
                if isinstance(atom, Literal):
                    self._add_constant(np.asarray(atom.val, dtype))
                else:
                    number = numbers.setdefault(atom, len(numbers))
                    self._note(number, str(dtype), getattr(atom.aval, "shape", None))

        add_atoms([*trace.constvars, *trace.invars])
        for constant in getattr(closed, "consts", ()):
            self._add_constant(constant)
        for step in trace.eqns:
            self.calls_back |= step.primitive.name in _CALLBACKS
            self._note(step.primitive.name)
            for name, setting in settings_of(step):
                if not (setting is None or name in _IGNORED or name.endswith(_IGNORED_ENDINGS)):
                    self._note(name)
                    self._add(setting)
            add_atoms(step.invars)
            add_atoms(step.outvars)
        add_atoms(trace.outvars)

    def _add_constant(self, value: object) -> None:
        if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._note(array.dtype.name, array.shape)
        # A table that a helper closes over comes again with each call of the helper.
        if array.nbytes > _LARGE_BYTES:
            place = self._large.setdefault(digest(array), len(self.constants))
            self._note(place)
            if place < len(self.constants):
                return
        self.constants.append(array)

    def _add(self, value: object) -> None:
        """A setting of an operation. jaxrel's kernels keep a chain's whole pattern in theirs."""
        kind = type(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            self._add_trace(value)
        elif isinstance(value, enum.Enum):
            self._note(value.name)
        elif value is None or isinstance(value, int | np.integer | str | bytes | np.dtype | range):
            self._note(str(value))
        elif isinstance(value, float | complex | np.generic | np.ndarray | Array):
            self._add_constant(value)
        elif isinstance(value, tuple | list):
            self._note(len(value))
            for part in value:
                self._add(part)
        elif isinstance(value, Mapping):
            self._add(list(value.items()))
        elif isinstance(value, PyTreeDef):
            node = value.node_data()
            self._add([node and node[1], value.children()])
        elif isinstance(value, functools.partial):
            self._add([value.func, value.args, value.keywords])
        elif kind.__module__.startswith("jaxrel."):
            self._note(kind.__name__)
            self._add(_fields(value))
        elif str(getattr(value, "__module__", "")).startswith("jaxrel."):
            self._note(getattr(value, "__qualname__", None))
        else:
            self._note("opaque")


def _fields(value: object) -> list[object]:
    """Without what it has cached, which depends on what the process did before."""
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    return list(getattr(value, "arrays", ()))


@functools.cache
def software() -> str:
    """Names the code that turns a function into a trace, down to unreleased changes.

    Any module of the package may shape a trace, and so may the C++ of the core.
    """
    root, source = Path(sys.modules["jaxrel"].__path__[0]), hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in _SOURCE_SUFFIXES and path.is_file():
            source.update(f"{path.relative_to(root).as_posix()}\0".encode() + path.read_bytes())
    return (
        f"jax {jax.__version__} on {jax.default_backend()}, numpy {np.__version__}, "
        f"jaxrel source {source.hexdigest()[:16]} on {backend()}"
    )
