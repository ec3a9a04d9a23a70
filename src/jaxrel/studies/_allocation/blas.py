"""One BLAS thread for SLSQP.

OpenBLAS shares even SLSQP's tiny products among threads, which then spin while they wait. On a busy
machine that takes several times as long as the search itself.
"""

import contextlib
import ctypes
import functools
from collections.abc import Iterator

from scipy.linalg import cython_blas


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """It does nothing unless SciPy has the OpenBLAS of its own wheels."""
    library = _openblas()
    if library is None or (threads := library.scipy_openblas_get_num_threads()) == 1:
        yield
        return
    library.scipy_openblas_set_num_threads(1)
    try:
        yield
    finally:
        library.scipy_openblas_set_num_threads(threads)


@functools.cache
def _openblas() -> ctypes.CDLL | None:
    with contextlib.suppress(OSError):
        library = ctypes.CDLL(cython_blas.__file__)
        if hasattr(library, "scipy_openblas_set_num_threads"):
            return library
    return None
