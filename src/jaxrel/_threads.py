"""Compiled work on several threads, since XLA runs most of a program on one core."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxrel import _core
from jaxrel._precision import is_float64

Span = TypeVar("Span")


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

    with _core.leaving_cores_to(len(workers)), ThreadPoolExecutor(len(workers), "jaxrel") as pool:
        try:
            list(_map(pool, serve, workers))
        finally:
            stopped.set()


def _map(
    pool: ThreadPoolExecutor, function: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[Any]:
    try:
        return pool.map(function, items)
    except RuntimeError:
        # Pools take no work once the main thread has ended. Errors of `function` come later.
        return map(function, items)
