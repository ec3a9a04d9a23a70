"""Evaluate a function at many points, on every core, device and host at hand."""

import contextlib
import operator
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxrel._threads import run_all
from jaxrel.studies import _hosts
from jaxrel.studies._checkpoint import Checkpoint, Span
from jaxrel.studies._job import Job
from jaxrel.studies._points import Points, points_of
from jaxrel.studies._sweep_result import InvalidPointWarning, Sweep, describe_invalid
from jaxrel.studies._workers import assign_workers, choose_chunk_size, progress_bar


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
        _hosts.require_same(
            (job.describe_grid(), job.describe_arrays(), job.program.inventory()),
            "The processes were given different grids or functions. Each must make the same "
            "call to sweep: seed any random sample alike.",
        )
    own_points = -(-sample.count // jax.process_count())
    size = chunk_size or choose_chunk_size(own_points, job.program.largest_array(), workers)
    size = _hosts.smallest(min(int(size), sample.count))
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
        _hosts.require_same(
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
            _hosts.share(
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
