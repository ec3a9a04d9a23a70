"""Find and load the build of the core that suits this processor."""

import contextlib
import ctypes
import functools
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jaxrel._checks import require_known

SWITCH = "JAXREL_BACKEND"
# Each build, and the doubles in its vectors.
BUILDS = {"avx512": 8, "avx2": 4, "portable": 2}

_PURE = "jax", "accelerator"
# A kernel may take a twelfth of an accelerator's memory, or this much if that is unknown.
_SHARE, _ASSUMED_BYTES = 12, 5 * 10**9

_FOLDER = Path(__file__).parent
_lock = threading.RLock()
_other_threads = 0


class Library(NamedTuple):
    """One build of the core, loaded."""

    name: str
    functions: ctypes.CDLL

    @property
    def target(self) -> str:
        """The name under which XLA knows it."""
        return f"jaxrel_{self.name}"


def cores() -> int:
    """How many processors this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def backend() -> str:
    """Which code runs the hot loops: "avx512", "avx2", "portable" or "jax".

    The first three are builds of the compiled CPU core, of which the widest that the processor
    supports is used. "jax" is pure JAX, which runs on an accelerator, or where the core is
    missing. To choose, set the environment variable `JAXREL_BACKEND` to one of the four names
    before the first calculation.

    Examples:
        >>> import jaxrel
        >>> jaxrel.backend() in ("avx512", "avx2", "portable", "jax")
        True
    """
    library = loaded() if _computes_on_cpu() else None
    return "jax" if library is None else library.name


def on_host(*values: object) -> bool:
    """Whether the core can take these values at once, with nothing to trace or compile."""
    return is_plain(values) and backend() != "jax"


def is_plain(*values: object) -> bool:
    """Whether NumPy can stand in for JAX: nothing is traced, placed on a device or debugged."""
    without_jit = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    debugging = without_jit or jax.debug_nans.value or jax.debug_infs.value
    if debugging or not jax.sharding.get_abstract_mesh().empty:
        return False
    return not any(
        isinstance(leaf, Tracer) or leaf.committed
        for leaf in jax.tree.leaves(values)
        if not isinstance(leaf, np.ndarray) and isinstance(leaf, jax.Array)
    )


@contextlib.contextmanager
def leaving_cores_to(threads: int) -> Iterator[None]:
    """While the caller runs that many `threads`, a kernel adds only those there is room for."""

    def count(change: int) -> None:
        global _other_threads
        with _lock:
            _other_threads += change
            if library is not None:
                library.functions.jaxrel_set_threads(cores() - _other_threads)

    library = loaded() if _computes_on_cpu() else None
    count(threads - 1)
    try:
        yield
    finally:
        count(1 - threads)


def loaded() -> Library | None:
    """The core, unless it is switched off or missing."""
    with _lock:
        return _chosen()


def on_accelerator() -> bool:
    """Whether new work goes to a device that prefers few, wide steps."""
    return imitates_accelerator() or not _computes_on_cpu()


def imitates_accelerator() -> bool:
    """Whether the CPU is to run the programs that an accelerator would get."""
    return _wanted() == "accelerator"


def accelerator_memory() -> int:
    """The bytes that a kernel may take for its temporary arrays."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // _SHARE if limit else _ASSUMED_BYTES


def _wanted() -> str:
    return os.environ.get(SWITCH, "").strip().lower()


def _computes_on_cpu() -> bool:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


@functools.cache
def _chosen() -> Library | None:
    if wanted := _wanted():
        require_known(wanted, [*BUILDS, *_PURE], "back end", SWITCH)
    if wanted in _PURE:
        return None
    try:
        widest = _opened("portable").jaxrel_widest_vector()
        supported = [name for name, lanes in BUILDS.items() if lanes <= widest]
        if wanted and wanted not in supported:
            raise ValueError(f"{SWITCH} is {wanted!r}, but this processor supports {supported}.")
        return _registered(wanted or supported[0])
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        warnings.warn(
            f"jaxrel's compiled core could not be loaded ({error}), so it runs on pure JAX. The "
            "results are the same, but they take longer. Install it again with `pip install -v` "
            f"to see why, or set {SWITCH}=jax to silence this.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None


def _opened(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(_FOLDER / f"core_{name}.so"))


@functools.cache
def _registered(name: str) -> Library:
    library = Library(name, _opened(name))
    library.functions.jaxrel_run.argtypes = ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64
    library.functions.jaxrel_run.restype = ctypes.c_char_p
    library.functions.jaxrel_set_threads(cores())
    handler = jax.ffi.pycapsule(library.functions.jaxrel_handler)
    jax.ffi.register_ffi_target(library.target, handler, platform="cpu")
    return library
