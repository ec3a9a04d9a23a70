"""Sweeps that the tests run in processes of their own: python programs.py NAME ARGUMENTS..."""

import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel
from jaxrel.studies._sweep.job import Job

GRID = {"t": np.arange(1.0, 24.0), "rate": np.arange(1, 18) / 256}
WEIGHTS = np.array([0.25, 0.75])


def measures(p):
    up = jnp.exp(-p["rate"] * p["t"] * jnp.array([1.0, 2.0]))
    return {"mixed": up @ WEIGHTS, "each": up, "likely": up[0] > 0.5}


def watch_chunks(before):
    """Call `before(executable, points)` as each chunk is started."""
    evaluate, lock = Job.evaluate, threading.Lock()

    def watched(job, executable, size, columns):
        with lock:
            before(executable, len(columns[0]))
        return evaluate(job, executable, size, columns)

    Job.evaluate = watched


def run(**options):
    return jaxrel.sweep(measures, GRID, gradient=True, chunk_size=8, **options)


def save(path, result, **extra):
    np.savez(path, **result.values, slope=result.gradients["mixed"]["rate"], **extra)


def killed(folder, chunks):
    started = []

    def count(_, points):
        if len(started) == int(chunks):
            os.kill(os.getpid(), signal.SIGKILL)
        started.append(points)

    watch_chunks(count)
    run(checkpoint=folder, devices=jax.local_devices()[:1])


def four_devices_then_killed(folder, chunks):
    """Two programs in one, since starting a process takes most of their time."""
    jax.config.update("jax_num_cpu_devices", 4)
    used, all_busy = set(), threading.Barrier(4, timeout=60)
    evaluate = Job.evaluate

    def meet(job, executable, size, columns):
        (device,) = executable.output_shardings[0].device_set
        if device.id not in used:
            used.add(device.id)
            all_busy.wait()
        return evaluate(job, executable, size, columns)

    Job.evaluate = meet
    save(f"{folder}/devices.npz", run(), devices=sorted(used))
    Job.evaluate = evaluate
    killed(f"{folder}/killed", chunks)


def host(folder, port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(process),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    jaxrel.studies._sweep.run._ROUND_CHUNKS_PER_WORKER = 3
    points, refusals = [], []
    watch_chunks(lambda _, count: points.append(count))
    result, computed = run(checkpoint=f"{folder}/shared"), sum(points)
    resumed = run(checkpoint=f"{folder}/shared")
    for attempt in (
        lambda: jaxrel.sweep(lambda p: p["x"], {"x": [float(process)]}),
        lambda: run(checkpoint=f"{folder}/{'shared' if int(process) else 'private'}"),
    ):
        try:
            attempt()
        except ValueError as error:
            refusals.append(str(error))
    extra = {"computed": computed, "resumed": resumed.values["mixed"], "refusals": refusals}
    save(f"{folder}/{process}.npz", result, **extra)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
