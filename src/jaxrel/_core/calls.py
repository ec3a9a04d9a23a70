"""Call a kernel of the core: through XLA on traced arrays, and directly on concrete ones."""

import math
import struct
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrel._checks import is_traced
from jaxrel._core.library import loaded

EXPONENTIAL, UNIFORMIZATION, CIRCUIT = range(3)

_TYPES = {np.dtype(name): code for code, name in enumerate(("int32", "float32", "float64"))}
_CACHE_LINE = 64


def call(
    options: Sequence[int],
    arguments: Sequence[ArrayLike],
    shapes: Sequence[tuple[int, ...]],
    dtype: DTypeLike,
) -> Sequence[Array]:
    """Results of these `shapes`: traced if any argument is, else NumPy arrays.

    The first option names the kernel, whose C++ file says what the rest and the arguments are.
    """
    library = loaded()
    assert library is not None
    given = [np.array(options, np.int32), *arguments]
    if is_traced(arguments):
        types = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return jax.ffi.ffi_call(library.target, types)(*given)
    results = [_aligned(shape, np.dtype(dtype)) for shape in shapes]
    arrays = [*(_plain(np.asarray(array)) for array in given), *results]
    fields = [x for a in arrays for x in (a.ctypes.data, a.size, _TYPES[a.dtype])]
    while True:
        table = struct.pack(f"{len(fields)}q", *fields)
        error = library.functions.jaxrel_run(table, len(given), len(results))
        if error is None:
            return cast(list[Array], results)
        # After Ctrl-C Python raises here, unless the program's own handler lets the work go on.
        if error != b"interrupted":
            kind = MemoryError if error == b"out of memory" else ValueError
            raise kind(f"jaxrel's compiled core stopped: {error.decode()}.")


def _plain(array: np.ndarray) -> np.ndarray:
    return array if array.flags.c_contiguous and array.flags.aligned else array.copy()


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that starts on a cache line, which JAX takes over without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory.data, -memory.ctypes.data % _CACHE_LINE)
