"""Compiled work on several threads, since one compiled loop uses one core."""

import functools
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel._precision import is_float64

Span = TypeVar("Span")

# A thread takes about this many numbers at a time: larger copies need fresh pages of memory.
PIECE_ENTRIES = 2**20
_LEAST_COLUMNS = 8192


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    work: Callable[[Any, Span], None], spans: Iterable[Span], workers: Sequence[Any]
) -> None:
    """Call work(device, span) for every span. An error or Ctrl-C ends after the spans in hand."""
    queue, lock, stopped = iter(spans), threading.Lock(), threading.Event()
    # A new thread does not inherit JAX's context managers.
    float64 = is_float64()

    def serve(device: Any) -> None:
        try:
            with jax.enable_x64(float64):
                while not stopped.is_set():
                    with lock:
                        span = next(queue, None)
                    if span is None:
                        return
                    work(device, span)
        except BaseException:
            stopped.set()
            raise

    with ThreadPoolExecutor(len(workers), "jaxrel") as pool:
        try:
            list(_map(pool, serve, workers))
        finally:
            stopped.set()


def by_columns(
    function: Callable[[np.ndarray], Any], rows: Any, batch: tuple[int, ...], threads: int
) -> Any:
    """`function` of `rows`, which broadcast to the shape `batch`, on several threads.

    `function` takes an array (rows, cases), and gives arrays whose first axis is the case.
    """
    count, float64 = math.prod(batch), is_float64()
    columns = max(PIECE_ENTRIES // len(rows), _LEAST_COLUMNS)
    pieces_per_thread = math.ceil(count / (threads * columns))
    size = math.ceil(count / (threads * pieces_per_thread))
    if isinstance(rows, tuple):
        rows = [(x if x.shape == batch else np.broadcast_to(x, batch)).reshape(-1) for x in rows]
    else:
        rows = rows.reshape(len(rows), count)

    def solve(first: int) -> Any:
        # The last piece overlaps the one before, so that all share one compiled shape.
        start = min(first, count - size)
        if isinstance(rows, list):
            piece = _aligned(len(rows), size)
            np.concatenate([row[start : start + size] for row in rows], out=piece.reshape(-1))
        else:
            piece = rows[:, start : start + size]
        with jax.enable_x64(float64):
            return jax.tree.map(lambda array: np.asarray(array)[first - start :], function(piece))

    def joined(*pieces: np.ndarray) -> Any:
        return jax.device_put(np.concatenate(pieces).reshape(*batch, *pieces[0].shape[1:]))

    return jax.tree.map(joined, *_map(_standing_pool(), solve, range(0, count, size)))


def _map(
    pool: ThreadPoolExecutor, function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[Any]:
    try:
        return pool.map(function, items)
    except RuntimeError:
        # Pools take no work once the main thread has ended. Errors of `function` come later.
        return map(function, items)


@functools.cache
def _standing_pool() -> ThreadPoolExecutor:
    """Starting threads takes as long as a small batch."""
    return ThreadPoolExecutor(cores(), "jaxrel")


def _aligned(*shape: int) -> np.ndarray:
    """An empty array that starts on a cache line, which JAX reads without copying it."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size].reshape(shape)
