"""Fault trees in Open-PSA files, each timed from its file to a first answer, and checked.

--models is a folder with an expected.json: a list of files, gates and reference values.
--trees is the folder of the Aralia trees. With --baseline, the `src` folder of another checkout,
each of those is timed there and here in turns, and the two answers must agree.
"""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import harness
import jax

import jaxrel
from jaxrel import io

ROUNDS = 3
WORKER = """
import json, sys, time
import jax
jax.config.update("jax_enable_x64", True)
from jaxrel.io import read_open_psa
for path in sys.stdin:
    began = time.perf_counter()
    tree, q = read_open_psa(path.strip())
    answer = float(tree.unreliability(q))
    print(json.dumps([time.perf_counter() - began, answer, tree.diagram_size]), flush=True)
"""


def time_models(folder: Path, quick: bool) -> None:
    spent = []
    for case in json.loads((folder / "expected.json").read_text())[: 1 if quick else None]:
        jax.clear_caches()
        began = time.perf_counter()
        files = [folder / name for name in case["files"]]
        tree, q = io.read_open_psa(files, top=case["question"], **case["constants"])
        answer = float(tree.unreliability(q))
        spent.append(time.perf_counter() - began)
        assert math.isclose(answer, case["value"], rel_tol=case["rtol"]), (case, answer)
        error = abs(answer - case["value"]) / (case["value"] or 1)
        print(
            f"{case['model']:24} {case['question']:26} {len(q):4} events {len(tree.folded):3} "
            f"folded {tree.diagram_size:8,} nodes, error {error:.0e} {spent[-1]:6.2f} s"
        )
    print(f"{len(spent)} values met; slowest {max(spent):.1f} s; {sum(spent):.1f} s in all")


def time_trees(paths: list[Path], sources: list[Path]) -> None:
    """The best of a few rounds for each tree, in one process for each of the `sources`."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": str(source)},
        )
        for source in sources
    ]

    def ask(worker: subprocess.Popen[str], path: Path) -> list[float]:
        print(path, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    print("tree", *sources, sep="; ")
    rows = []
    for path in paths:
        rounds = [[ask(worker, path) for worker in workers] for _ in range(ROUNDS)]
        rows.append([min(runs) for runs in zip(*rounds, strict=True)])
        harness.check(rows[-1][0][1], rows[-1][-1][1], 1e-14)
        print(f"{path.stem:9}", *(f"{s:7.3f} s {nodes:8,} nodes" for s, _, nodes in rows[-1]))
    totals = (sum(run[0] for run in column) for column in zip(*rows, strict=True))
    print("in all   ", *(f"{seconds:7.3f} s{'':15}" for seconds in totals))
    for worker in workers:
        worker.communicate()


def main() -> None:
    options = harness.start(
        __doc__,
        models="folder of Open-PSA models with an expected.json",
        trees="folder of the Aralia fault trees",
        baseline="src folder of another checkout",
    )
    if options.models:
        time_models(options.models, options.quick)
    if options.trees:
        paths = sorted(options.trees.glob("chinese.xml" if options.quick else "*.xml"))
        here = Path(jaxrel.__file__).parents[1]
        time_trees(paths, [here, options.baseline] if options.baseline else [here])


if __name__ == "__main__":
    main()
