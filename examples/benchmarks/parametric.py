"""A sweep of a PRISM model's failure rates, beside Storm building and solving each point.

--models is a folder with cluster.sm of the PRISM Benchmark Suite. Our time is that of one cold run:
reading the model, compiling, and all points, once as it is read and once lumped. Storm parses the
file once, untimed. It is timed on a sample of the points, at its default precision, which is
coarser than ours. The longest question has 20 points, and the others 1,000.
"""

import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import harness
import jax
import numpy as np
import stormpy

import jaxrel
from jaxrel.markov import Chain

QUESTIONS: dict[str, Callable[[Chain], jax.Array]] = {
    'P=? [F<=20 !"minimum"]': lambda chain: chain.reach_probability("low", 20.0),
    'P=? [F<=2000 !"minimum"]': lambda chain: chain.reach_probability("low", 2000.0),
    'S=? [!"minimum"]': lambda chain: chain.long_run_probability("low"),
    'T=? [F !"minimum"]': lambda chain: chain.mean_time_to("low"),
}


def ours(
    path: Path, size: int, question: str, points: dict[str, np.ndarray], lump: bool
) -> tuple[np.ndarray, float]:
    jax.clear_caches()
    began = time.perf_counter()
    model = jaxrel.io.read_model(path, {"N": size}, {"low": '!"minimum"'})
    model, measure = model.lumped() if lump else model, QUESTIONS[question]
    values = jaxrel.sweep(lambda p: measure(model(p)), points=points, progress=False).value
    return values, time.perf_counter() - began


def with_storm(path: Path, size: int, question: str) -> Callable[[float, float], float]:
    with tempfile.TemporaryDirectory() as folder:
        opened = Path(folder, path.name)
        opened.write_text(re.sub(r"(double (ws|switch)_fail) =[^;]*", r"\1", path.read_text()))
        program = stormpy.parse_prism_program(opened, prism_compatibility=True)
    asked = stormpy.parse_properties(question, program)

    def solve(ws_fail: float, switch_fail: float) -> float:
        values = {"N": size, "ws_fail": float(ws_fail), "switch_fail": float(switch_fail)}
        instance, (query,) = stormpy.instantiate_constants(program, values, asked)
        model = stormpy.build_model(instance, query)
        result = stormpy.model_checking(
            model, query, only_initial_states=True, environment=stormpy.Environment()
        )
        return float(result[model.initial_states[0]])

    return solve


def benchmark(path: Path, size: int, question: str, shape: tuple[int, int], stride: int) -> None:
    axes = np.geomspace(1 / 1000, 1 / 250, shape[0]), np.geomspace(1 / 8000, 1 / 2000, shape[1])
    ws_fail, switch_fail = (axis.ravel() for axis in np.meshgrid(*axes))
    solve = with_storm(path, size, question)
    began = time.perf_counter()
    sample = list(map(solve, ws_fail[::stride], switch_fail[::stride]))
    theirs = (time.perf_counter() - began) * len(ws_fail) / len(sample)
    print(f"cluster, N = {size}, {len(ws_fail):,} points of {question}: Storm {theirs:.3g} s")
    points = {"ws_fail": ws_fail, "switch_fail": switch_fail}
    for lump in False, True:
        values, seconds = ours(path, size, question, points, lump)
        difference = harness.check(values[::stride], sample, 1e-5)
        print(
            f"    {'lumped' if lump else 'as read'}: {seconds:.3g} s; "
            f"ratio {theirs / seconds:.3g}; difference {difference:.0e}",
            flush=True,
        )


def main() -> None:
    options = harness.start(__doc__, models="a folder with cluster.sm")
    if options.models is None:
        raise SystemExit("Pass --models with a folder that holds cluster.sm.")
    jax.config.update("jax_enable_compilation_cache", False)
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)
    for question in QUESTIONS:
        work = (16, (5, 4), 4) if "2000" in question else (16, (40, 25), 23)
        size, shape, stride = (2, (2, 2), 1) if options.quick else work
        benchmark(options.models / "cluster.sm", size, question, shape, stride)


if __name__ == "__main__":
    main()
