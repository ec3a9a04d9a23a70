"""Timing, agreement checks and the report, shared by the benchmarks.

Every benchmark takes `--quick`, which shrinks the work to a check that the answers agree, and
`--one-core`, which pins us and the peers to one core.
"""

import argparse
import datetime
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrel._core import backend, cores

TURN_SECONDS = 0.4


@dataclass(frozen=True)
class Timing:
    """The result of some work, the seconds of its first call, and those of its fastest."""

    result: Any
    first: float
    best: float

    @property
    def compile(self) -> float:
        return max(self.first - self.best, 0.0)


def start(description: str | None, **folders: str) -> argparse.Namespace:
    """Parse the command line, turn float64 on and name the machine.

    Each keyword adds an option for a folder of data, with that help text.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="check agreement on small inputs")
    parser.add_argument("--one-core", action="store_true", help="run on a single core")
    for name, meaning in folders.items():
        parser.add_argument(f"--{name}", type=Path, help=meaning)
    options = parser.parse_args()
    if options.one_core and cores() > 1:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        os.execv(sys.executable, sys.orig_argv)  # so that no thread is left on another core
    jax.config.update("jax_enable_x64", True)
    print(
        f"{datetime.date.today()}, {platform.machine()}, {cores()} cores, "
        f"{jax.devices()[0].device_kind} ({backend()}), "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    return options


def race(work: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, Timing]:
    """Time the contenders in turns, so that a busy spell on the machine hits them all.

    Quick work is repeated within its turn, since the one before may still be freeing its memory.
    """
    results: dict[str, Any] = {}
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(1 + rounds):
        for name, run in work.items():
            end = time.perf_counter() + TURN_SECONDS
            while (began := time.perf_counter()) < end:
                results[name] = jax.block_until_ready(run())
                seconds[name].append(time.perf_counter() - began)
    return {name: Timing(results[name], times[0], min(times)) for name, times in seconds.items()}


def check(ours: Any, theirs: Any, tolerance: float) -> float:
    """The largest relative difference. Beyond `tolerance` the benchmark stops."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    scale = np.maximum(np.abs(theirs), np.finfo(float).tiny)
    difference = float(np.max(np.abs(ours - theirs) / scale))
    if not difference <= tolerance:
        sys.exit(f"The answers differ by {difference:.1e}, more than {tolerance:.0e}.")
    return difference


def report(work: str, ours: Timing, peer: str, theirs: Timing, difference: float) -> None:
    print(
        f"{work}: {ours.best * 1e3:.4g} ms (compile {ours.compile:.2f} s); "
        f"{peer} {theirs.best * 1e3:.4g} ms; ratio {theirs.best / ours.best:.3g}; "
        f"difference {difference:.0e}",
        flush=True,
    )


def peak_megabytes() -> float:
    """The most host memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)
