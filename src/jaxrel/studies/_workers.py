"""Share chunks of points among the local cores or devices.

Each worker is a thread, since XLA runs most of a program on one core.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Device

from jaxrel import _core
from jaxrel._precision import is_float64
from jaxrel.studies._program import Executable, Program

Span = tuple[int, int]
"""The number of a first point, and that of the point after the last."""

Columns = list[np.ndarray]
"""Arrays with one row for each point."""

Work = Callable[[Executable, Span], None]

# The bytes of the largest array in a chunk, and the most points in one.
_CPU_LIMITS = (2**23, 2**17)
_ACCELERATOR_LIMITS = (2**28, 2**20)
_CHUNKS_PER_WORKER = 4
_COMPILE_SECONDS = 1.0  # about the least that a model takes


def require_memory(count: int, outputs: Sequence[jax.ShapeDtypeStruct]) -> None:
    """Refuse results that would not fit in this machine's memory."""
    needed = count * sum(math.prod(x.shape) * x.dtype.itemsize for x in outputs)
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise MemoryError(
            f"The results at {count:,} points need {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:.0f} GB. Use coarser axes or fewer measures, or sample with points=."
        )


def assign_workers(devices: Sequence[Device]) -> list[Device]:
    """The device of each thread: one a core, or two an accelerator so that copies overlap."""
    count = max(_core.cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[index % len(devices)] for index in range(count)]


def chunk_size(points: int, program: Program, workers: Sequence[Device]) -> int:
    """A power of two that suits the cache; or a size already compiled, if it wastes little."""
    budget, most = _CPU_LIMITS if workers[0].platform == "cpu" else _ACCELERATOR_LIMITS
    share = points // (_CHUNKS_PER_WORKER * len(workers))
    best = 1 << max(1, min(most, budget // program.largest_array(), share)).bit_length() - 1

    def waste(size: int, seconds: float) -> float:
        """At most: a larger chunk keeps the other workers idle, and smaller ones gain nothing."""
        return seconds if size > best else seconds * points / size * (size < best) / len(workers)

    compiled = program.compiled_batches(workers[0]).copy()
    usable = [size for size, seconds in compiled.items() if waste(size, seconds) < _COMPILE_SECONDS]
    return min(usable, key=lambda size: abs(math.log(size / best)), default=best)


def chunks(first: int, stop: int, size: int) -> Iterable[Span]:
    return ((start, min(start + size, stop)) for start in range(first, stop, size))


def evaluate_chunk(executable: Executable, size: int, columns: Columns) -> Columns:
    """The outputs at up to `size` points. Copies of the last fill the compiled shape."""
    count = len(columns[0])
    if count < size:
        columns = [column[np.minimum(np.arange(size), count - 1)] for column in columns]
    return [np.asarray(output)[:count] for output in executable(*columns)]


def run_all(work: Work, workers: Sequence[Executable], spans: Iterable[Span]) -> None:
    """Call work(executable, span) for each span. An error or Ctrl-C ends after those in hand."""
    queue, lock, stopped = iter(spans), threading.Lock(), threading.Event()
    # A new thread does not inherit JAX's context managers.
    float64 = is_float64()

    def serve(executable: Executable) -> None:
        try:
            with jax.enable_x64(float64):
                while not stopped.is_set():
                    with lock:
                        span = next(queue, None)
                    if span is None:
                        return
                    work(executable, span)
        except BaseException:
            stopped.set()
            raise

    with _core.leaving_cores_to(len(workers)), ThreadPoolExecutor(len(workers), "jaxrel") as pool:
        try:
            try:
                served = pool.map(serve, workers)
            except RuntimeError:
                # Pools take no work once the main thread has ended. Errors of `serve` come later.
                served = map(serve, workers)
            list(served)
        finally:
            stopped.set()
