"""Run the batched workloads on a GPU: check them against the CPU, and time both.

    python -m pip install ".[cuda]"
    python examples/benchmarks/gpu_check.py

It stops with an error if an answer differs. Without a GPU, --quick compares the programs that one
would get, run on the CPU, with the compiled core.
"""

import os
import pickle
import subprocess
import sys
from functools import partial

import harness
import jax
import numpy as np
from gpu_workloads import WORKLOADS

TOLERANCE = 1e-9
QUICK_POINTS = 8


def run(quick: bool) -> dict[str, harness.Timing]:
    """Each workload on the default device, with its inputs already there."""
    timings = {}
    for work in (make() for make in WORKLOADS.values()):
        size = QUICK_POINTS if quick else work.size
        call = partial(jax.jit(work.function), jax.device_put(work.inputs(size)))
        (timing,) = harness.race({"": call}, rounds=0 if quick else 2).values()
        result = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(timing.result)])
        timings[f"{work.title}, {size:,} points"] = harness.Timing(
            result, timing.first, timing.best
        )
    return timings


def on_the_cpu(quick: bool) -> dict[str, harness.Timing]:
    """In a process of its own, since some choices are made for the default device."""
    script = (
        "import pickle, sys, jax, gpu_check; jax.config.update('jax_enable_x64', True); "
        f"pickle.dump(gpu_check.run({quick}), sys.stdout.buffer)"
    )
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAXREL_BACKEND": ""}
    command, folder = [sys.executable, "-c", script], os.path.dirname(os.path.abspath(__file__))
    done = subprocess.run(command, cwd=folder, env=settings, stdout=subprocess.PIPE, check=True)
    return pickle.loads(done.stdout)


if __name__ == "__main__":
    if imitated := jax.default_backend() == "cpu":
        os.environ["JAXREL_BACKEND"] = "accelerator"
    options = harness.start(__doc__)
    if imitated and not options.quick:
        sys.exit('JAX sees no GPU. Install ".[cuda]", or pass --quick to check on the CPU alone.')
    references = on_the_cpu(options.quick)
    for title, timing in run(options.quick).items():
        difference = harness.check(timing.result, references[title].result, TOLERANCE)
        harness.report(title, timing, "CPU", references[title], difference)
