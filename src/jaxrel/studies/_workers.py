"""How to share work among the local cores or devices, and the bar that shows its progress."""

import importlib.util
import sys
from collections.abc import Sequence
from typing import Any

import jax

from jaxrel._core import cores

# The bytes of the largest array in a chunk, and the most points in one.
_CPU_LIMITS = (2**23, 2**17)
_ACCELERATOR_LIMITS = (2**28, 2**20)
_CHUNKS_PER_WORKER = 4
_QUIET_SECONDS = 2.0


def assign_workers(devices: Sequence[Any]) -> list[Any]:
    """The device of each thread: one a core, or two an accelerator so that copies overlap."""
    count = max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)
    return [devices[index % len(devices)] for index in range(count)]


def choose_chunk_size(points: int, point_bytes: int, workers: Sequence[Any]) -> int:
    """A power of two, so that grids of about the same size share a compilation."""
    budget, most = _CPU_LIMITS if workers[0].platform == "cpu" else _ACCELERATOR_LIMITS
    share = points // (_CHUNKS_PER_WORKER * len(workers))
    return 1 << max(1, min(most, budget // point_bytes, share)).bit_length() - 1


def progress_bar(total: int, done: int, wanted: bool | None) -> Any:
    """By default it appears after two seconds, and only where someone can watch it."""
    notebook = "ipykernel" in sys.modules
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if wanted is None else wanted) and jax.process_index() == 0
    return tqdm(
        total=total,
        initial=done,
        unit=" points",
        unit_scale=True,
        delay=0 if wanted else _QUIET_SECONDS,
        disable=not shown,
    )
