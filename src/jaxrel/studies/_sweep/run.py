"""Evaluate a function at many points, on every core, device and host at hand.

One sweep shared between the processes of `jax.distributed`.
"""

import contextlib
import hashlib
import itertools
import operator
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxrel._threads import run_all
from jaxrel.studies._sweep.checkpoint import Checkpoint, Span
from jaxrel.studies._sweep.job import Job, assign_workers, choose_chunk_size, progress_bar
from jaxrel.studies._sweep.points import Points, points_of
from jaxrel.studies._sweep.result import InvalidPointWarning, Sweep, describe_invalid

_ROUND_BYTES = 2**26
_ROUND_CHUNKS_PER_WORKER = 32


def smallest(number: int) -> int:
    """The least of the processes' numbers."""
    if jax.process_count() == 1:
        return number
    return int(process_allgather(np.int32(min(number, 2**31 - 1))).min())


def require_same(value: Any, fault: str) -> None:
    """Raise in every process unless `value` has the same repr in all."""
    digest = np.frombuffer(hashlib.sha256(repr(value).encode()).digest(), np.uint8)
    if (process_allgather(digest) != digest).any():
        raise ValueError(fault)


def share(
    run: Callable[[list[Span]], None],
    spans: Iterator[Span],
    results: Sequence[np.ndarray],
    chunk_size: int,
    workers: int,
    on_received: Callable[[int], None],
) -> None:
    """Deal out the spans, and exchange results after each round, so that every process has all.

    Rounds bound both the memory of an exchange and the time for which a process waits in one.
    """
    count, own = jax.process_count(), jax.process_index()
    chunk_bytes = chunk_size * sum(result[:1].nbytes for result in results)
    fitting = _ROUND_BYTES // max(1, count * chunk_bytes)
    each = smallest(max(workers, min(fitting, _ROUND_CHUNKS_PER_WORKER * workers)))
    while dealt := list(itertools.islice(spans, each * count)):
        hands = [dealt[process::count] for process in range(count)]
        run(hands[own])
        for result in results:
            sent = np.zeros((len(hands[0]), chunk_size, *result.shape[1:]), result.dtype)
            for rows, (first, stop) in zip(sent, hands[own], strict=False):
                rows[: stop - first] = result[first:stop]
            for hand, received in zip(hands, process_allgather(sent), strict=True):
                for rows, (first, stop) in zip(received, hand, strict=False):
                    result[first:stop] = rows[: stop - first]
        on_received(sum(stop - first for first, stop in set(dealt) - set(hands[own])))


def sweep(
    f: Callable[[Any], Any],
    grid: Any = None,
    *,
    points: Any = None,
    gradient: bool | str | Sequence[Any] = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Sweep:
    """Evaluate `f` on a Cartesian grid, or at sampled points.

    Args:
        f: takes the parameters of one point; returns a measure, or a pytree of measures.
        grid: a dict, which may be nested, from each name to its axis of values. The results have
            one axis for each, in the order given. A single value is fixed and adds no axis.
            A list of points or a DataFrame is taken as `points`.
        points: instead of a grid, a pytree of columns with one row for each point, a list of
            points, or a DataFrame. The results have one axis.
        gradient: True for the derivatives by every swept parameter, or the names of some.
        checkpoint: a folder that keeps each finished chunk. Repeat the call to resume.
        progress: whether to show a bar. By default, long work shows one in a terminal or notebook.
        devices: the local devices to use; by default all of them. After
            `jax.distributed.initialize`, every process makes the same call and gets all results.
        chunk_size: the points evaluated at once; by default, what suits the cache or the device.

    A point where a measure is NaN spoils no other; one `InvalidPointWarning` counts them all.
    """
    if not callable(f):
        raise TypeError(f"sweep takes the function first, not a {type(f).__name__}.")
    if chunk_size is not None and operator.index(chunk_size) < 1:
        raise ValueError(f"chunk_size is {chunk_size}: it must be at least 1.")
    local = jax.local_devices() if devices is None else list(devices)
    if not local or any(device.process_index != jax.process_index() for device in local):
        raise ValueError("devices must hold one or more of jax.local_devices().")
    sample = points_of(grid, points)
    job = Job(f, sample, _differentiated(sample, gradient))
    workers = assign_workers(local)
    if jax.process_count() > 1:
        require_same(
            (job.describe_grid(), job.describe_arrays(), job.program.inventory()),
            "The processes were given different grids or functions. Each must make the same "
            "call to sweep: seed any random sample alike.",
        )
    own_points = -(-sample.count // jax.process_count())
    size = chunk_size or choose_chunk_size(own_points, job.program.largest_array(), workers)
    size = smallest(min(int(size), sample.count))
    workers = workers[: -(-sample.count // size)]
    folder = None if checkpoint is None else Checkpoint(checkpoint, job.results)
    with contextlib.nullcontext() if folder is None else contextlib.closing(folder):
        done = [] if folder is None else _resume(job, folder, workers[0], size)
        _compute(job, done, folder, workers, size, progress)
    result = Sweep(job)
    if complaint := describe_invalid(job):
        warnings.warn(complaint, InvalidPointWarning, stacklevel=2)
    return result


def _differentiated(points: Points, gradient: Any) -> list[int]:
    if isinstance(gradient, bool):
        return list(range(len(points.names))) if gradient else []
    names = [gradient] if isinstance(gradient, str) else gradient
    return sorted({column for name in names for column in points.select(name, "gradient")})


def _resume(job: Job, folder: Checkpoint, device: Any, size: int) -> list[Span]:
    folder.claim(job.describe_grid(), job.describe_arrays(), job.program.inventory())
    done = folder.load()
    if jax.process_count() > 1:
        require_same(
            done, "The processes see different checkpoints: use one folder that all hosts share."
        )
    if done and not job.reproduces(done, job.program.compile(device, size), size):
        raise folder.refusal("is from a different function: its values are not this one's")
    return done


def _compute(
    job: Job,
    done: list[Span],
    folder: Checkpoint | None,
    workers: Sequence[Any],
    size: int,
    progress: bool | None,
) -> None:
    count, finished = job.points.count, sum(stop - first for first, stop in done)
    if finished == count:
        return
    executables = {device: job.program.compile(device, size) for device in dict.fromkeys(workers)}
    lock = threading.Lock()

    def advance(points: int) -> None:
        with lock:
            bar.update(points)

    def work(device: Any, span: Span) -> None:
        first, stop = span
        outputs = job.evaluate(executables[device], size, job.points.between(first, stop))
        for result, output in zip(job.results, outputs, strict=True):
            result[first:stop] = output
        if folder is not None:
            folder.save(first, stop)
        advance(stop - first)

    spans = _chunks_left(done, count, size)
    with progress_bar(count, finished, progress) as bar:
        if jax.process_count() == 1:
            run_all(work, spans, workers)
        else:
            share(
                lambda own: run_all(work, own, workers),
                spans,
                job.results,
                size,
                len(workers),
                advance,
            )


def _chunks_left(done: list[Span], count: int, size: int) -> Iterator[Span]:
    reached = 0
    for first, stop in [*done, (count, count)]:
        yield from ((start, min(start + size, first)) for start in range(reached, first, size))
        reached = stop
