"""One sweep shared between the processes of `jax.distributed`."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from jaxrel.studies._checkpoint import Span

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
