"""Compile batched work for an A100, in float64, on a machine that has no GPU, and count its cost.

In a virtual environment of its own (no driver is needed, and its notices are harmless):

    python -m pip install jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12 .
    python examples/benchmarks/gpu_compile.py [workloads] [--tree] [--trips 12]

The temporary memory is the compiler's figure. The rest is read from the optimised program:

- A launch is any step that runs a kernel or a copy.
- The host waits at each conditional, and at each trip of a loop whose length depends on the data.
- Bytes are what the kernels read and write, with no credit for the cache. An update in place moves
  only what it updates.
- A conditional costs what its branch with the most launches does, among those that were taken.
- The trips of those loops are measured on the CPU, on a sample of the batch. With --trips, each
  innermost one is instead assumed to make so many, and each around it one.
"""

import argparse
import collections
import hashlib
import inspect
import math
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXREL_BACKEND": "accelerator"}

import jax
import numpy as np
from gpu_workloads import WORKLOADS, Workload
from jax.experimental import topologies

# The SXM card of 80 GB.
A100 = """platform_name: "CUDA" device_description_str: "A100" gpu_device_info {
    core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 l2_cache_size: 41943040
    device_memory_size: 80000000000 memory_bandwidth: 2039000000000
    threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
    registers_per_block_limit: 65536 registers_per_core_limit: 65536
    shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
    shared_memory_per_core: 167936 cuda_compute_capability: { major: 8 }
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 }"""
NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # and the operand that holds the new values
STEP = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(, .*)?$")
SAMPLE = 64
ASSUMED_TRIPS = 12  # of a loop in a branch that the sample does not take


class Step(NamedTuple):
    size: float
    opcode: str
    operands: list[str]
    attributes: str


Body = dict[str, Step]


class Loops:
    """Names each `while` loop of the library after the calls that lead to it, and counts trips."""

    def __init__(self) -> None:
        self.counting = False
        self.events: collections.Counter[tuple[str, str]] = collections.Counter()
        jax.lax.while_loop = self.named(jax.lax.while_loop, body=1)
        jax.lax.fori_loop = self.named(jax.lax.fori_loop, body=2)

    def named(self, loop: Callable[..., Any], body: int) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            # The frames that cut a batch into chunks depend on its size.
            calls = [
                (frame.filename, frame.lineno)
                for frame in inspect.stack(0)
                if re.search(r"jaxrel/(?!_core|.*/(kernel|evaluation)\.py)", frame.filename)
            ]
            name = "loop" + hashlib.sha1(repr(calls).encode()).hexdigest()[:8]

            def counted(*state: Any) -> Any:
                self.note(name, "trips")
                return arguments[body](*state)

            self.note(name, "starts")
            with jax.named_scope(name):
                return loop(*arguments[:body], counted, *arguments[body + 1 :], **options)

        return run

    def note(self, *event: str) -> None:
        if self.counting:
            jax.debug.callback(lambda: self.events.update([event]))

    def measure(self, work: Workload) -> dict[str, float]:
        """The mean trips of each loop that runs."""
        self.counting = True
        self.events.clear()
        jax.clear_caches()
        jax.block_until_ready(jax.jit(work.function)(work.inputs(SAMPLE)))
        jax.effects_barrier()
        self.counting = False
        jax.clear_caches()
        started = {name: count for (name, event), count in self.events.items() if event == "starts"}
        return {name: self.events[name, "trips"] / count for name, count in started.items()}


def parse(program: str) -> dict[str, Body]:
    bodies: dict[str, Body] = {}
    pattern = r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}"
    for entry, name, text in re.findall(pattern, program, re.S | re.M):
        body = bodies["ENTRY" if entry else name] = {}
        for line in filter(None, map(STEP.match, text.splitlines())):
            bits = sum(
                int(width or 8) * math.prod(map(int, re.findall(r"\d+", shape)))
                for width, shape in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", line[2])
            )
            body[line[1]] = Step(bits / 8, line[3], re.findall(r"%([^,]+)", line[4]), line[5] or "")
    return bodies


def bytes_read(body: Body, name: str) -> float:
    """How much of a value a fusion reads: less than all, if it only slices or overwrites it."""
    total = 0.0
    for user, step in body.items():
        if step.opcode == "bitcast" and name in step.operands:
            total += bytes_read(body, user)
        elif step.opcode in ("slice", "dynamic-slice", "gather") and name == step.operands[0]:
            total += step.size
        elif name in step.operands[step.opcode in UPDATES :]:
            total += body[name].size
    return min(total, body[name].size) if name != next(reversed(body)) else body[name].size


def bytes_written(body: Body, name: str) -> float:
    step = body[name]
    if step.opcode in ("tuple", "bitcast"):
        return sum(bytes_written(body, part) for part in step.operands)
    return body[step.operands[UPDATES[step.opcode]]].size if step.opcode in UPDATES else step.size


def bytes_moved(bodies: dict[str, Body], body: Body, step: Step) -> float:
    if step.opcode != "fusion":
        return step.size + sum(body[operand].size for operand in step.operands)
    inner = bodies[re.findall(r"calls=%([\w.-]+)", step.attributes)[0]]
    read = sum(bytes_read(inner, name) for name in inner if inner[name].opcode == "parameter")
    return read + bytes_written(inner, next(reversed(inner)))


def is_launch(step: Step) -> bool:
    allocates = '"AllocateBuffer"' in step.attributes
    return not (step.opcode in NO_KERNEL or step.opcode.endswith("-done") or allocates)


def survey(
    bodies: dict[str, Body], name: str, label: str, measured: dict[str, float], assumed: int
) -> tuple[np.ndarray, list[str]]:
    """The launches, waits and bytes of one pass through a computation, and its tree of loops."""
    body, own, nested, lines = bodies[name], np.zeros(3), np.zeros(3), []
    for step in body.values():
        called = re.findall(r"%([\w.-]+)", re.split("metadata=|control-pred", step.attributes)[0])
        if step.opcode == "while":
            totals, (head, *tree) = survey(bodies, called[1], "", measured, assumed)
            if known := re.findall(r'"known_trip_count":\{"n":"(\d+)"', step.attributes):
                trips, test, title = float(known[0]), np.zeros(3), "loop"
            else:
                scope = ["", *re.findall(r"loop[0-9a-f]{8}", step.attributes)][-1]
                trips = measured.get(scope, 1 if "waiting loop" in "".join(tree) else assumed)
                test = survey(bodies, called[0], "", measured, assumed)[0] + np.array([0, 1, 0])
                title = "waiting loop" + ", assumed" * (scope not in measured)
            nested += trips * totals + (trips + 1) * test
            lines += [f"{title} × {trips:.4g}{head}", *tree]
        elif step.opcode in ("conditional", "call"):
            ways = [survey(bodies, way, "branch", measured, assumed) for way in called]
            taken = [way for way in ways if "assumed" not in "".join(way[1])] if measured else []
            nested += max((way[0] for way in taken or ways), key=lambda totals: totals[0])
            nested[1] += step.opcode == "conditional"
            lines += [line for _, tree in ways for line in tree]
        elif is_launch(step):
            own += [1, 0, bytes_moved(bodies, body, step)]
    head = f"{label}: {own[0]:.0f} launches, {own[2] / 1e6:,.1f} MB"
    return own + nested, [head, *("  " + line for line in lines)]


def compiled_for_a100(work: Workload) -> jax.stages.Compiled:
    absent = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(absent.devices[0])
    inputs = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((work.size, *x.shape[1:]), x.dtype, sharding=sharding),
        work.inputs(1),
    )
    return jax.jit(work.function).lower(inputs).compile()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", default=WORKLOADS, help=", ".join(WORKLOADS))
    parser.add_argument("--trips", type=int, help="assume so many trips, and measure none")
    parser.add_argument("--tree", action="store_true", help="show one pass through each loop")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    loops = Loops()
    for name in options.workloads:
        work = WORKLOADS[name]()
        measured = {} if options.trips else loops.measure(work)
        compiled = compiled_for_a100(work)
        bodies, assumed = parse(compiled.as_text()), options.trips or ASSUMED_TRIPS
        (launches, waits, moved), tree = survey(bodies, "ENTRY", "program", measured, assumed)
        memory = compiled.memory_analysis().temp_size_in_bytes
        print(
            f"{work.title}, {work.size:,} points: {memory / 1e6:,.0f} MB, {launches:,.0f} "
            f"launches, {waits:,.0f} waits, {moved / 1e9:,.1f} GB moved",
            *(tree if options.tree else ()),
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
