"""Structures on 10,000 probability vectors, beside RePyability and relibmss.

Needs `pip install repyability relibmss`. With --trees, the folder of the Aralia fault trees in
Open-PSA XML, it adds three of them and times every one from its file to a first answer.
"""

import itertools
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import harness
import jax
import numpy as np
import relibmss
import repyability

from jaxrel import blocks, io

TREES = ("baobab1", "das9207", "edfpa15b")
ON_ONE_CORE = ("6×6 grid", "baobab1", "das9207")
# relibmss takes one vector at a time, so it is timed on this many and scaled up.
RELIBMSS_VECTORS = 50
# It has no networks. Past this many edges, deriving one from Boolean operations takes minutes.
RELIBMSS_EDGES = 60
# All importances take a table for each vector, so they are timed on fewer.
IMPORTANCE_VECTORS = 1000

Gates = dict[str, tuple[int, list[str]]]
"""For each gate, how many of its inputs must fail, and those inputs. The top gate is first."""


@dataclass
class Case:
    """One system, as each library builds it. The peers return the probability of failure."""

    name: str
    ours: Callable[[], blocks.Structure]
    repyability: Callable[[dict[Hashable, Any]], Any]
    relibmss: Callable[[Any], Any] | None


class Column:
    """A RePyability model whose "times" number the vectors: its way to evaluate many at once."""

    def __init__(self, failed: np.ndarray) -> None:
        self.failed, self.working = failed, 1 - failed

    def ff(self, times: np.ndarray) -> np.ndarray:
        return self.failed[: np.size(times)]

    def sf(self, times: np.ndarray) -> np.ndarray:
        return self.working[: np.size(times)]


def network_case(name: str, edges: dict[str, Any], source: Hashable, sink: Hashable) -> Case:
    def with_repyability(models: dict[Hashable, Any]) -> Any:
        links = {edge: (*ends, models[edge]) for edge, ends in edges.items()}
        return repyability.Network(links, source, sink)

    def with_relibmss(manager: Any) -> Any:
        failed = {edge: manager.defvar(edge) for edge in edges}
        cut_off = {node: manager.const(node != source) for e in edges.values() for node in e}
        before = None
        while before != (before := [node.get_id() for node in cut_off.values()]):
            for edge, ends in itertools.chain(edges.items(), reversed(edges.items())):
                for a, b in (ends, ends[::-1]):
                    cut_off[b] = manager.And([cut_off[b], manager.Or([cut_off[a], failed[edge]])])
        return cut_off[sink]

    peer = with_relibmss if len(edges) <= RELIBMSS_EDGES else None
    return Case(name, lambda: blocks.network(edges, source, sink), with_repyability, peer)


def grid_case(n: int) -> Case:
    nodes = itertools.product(range(n), repeat=2)
    pairs = [((i, j), b) for i, j in nodes for b in ((i, j + 1), (i + 1, j)) if max(b) < n]
    edges = {f"e{index}": pair for index, pair in enumerate(pairs)}
    return network_case(f"{n}×{n} grid", edges, (0, 0), (n - 1, n - 1))


def tree_case(name: str, ours: Callable[[], blocks.Structure], gates: Gates) -> Case:
    def with_repyability(models: dict[Hashable, Any]) -> Any:
        spelled = {
            gate: ("or", x) if k == 1 else ("and", x) if k == len(x) else ("vote", k, x)
            for gate, (k, x) in gates.items()
        }
        return repyability.FaultTree(spelled, models)

    def with_relibmss(manager: Any) -> Any:
        made: dict[str, Any] = {}

        def make(event: str) -> Any:
            if event not in made and event not in gates:
                made[event] = manager.defvar(event)
            elif event not in made:
                k, inputs = gates[event][0], [make(x) for x in gates[event][1]]
                plain = {1: manager.Or, len(inputs): manager.And}
                made[event] = plain[k](inputs) if k in plain else manager.kofn(k, inputs)
            return made[event]

        return make(next(iter(gates)))

    return Case(name, ours, with_repyability, with_relibmss)


def vote_case(k: int, n: int) -> Case:
    names = [f"c{index}" for index in range(n)]
    return tree_case(f"{k}-of-{n}", lambda: blocks.k_of_n(k, *names), {"top": (n - k + 1, names)})


def file_case(path: Path) -> Case:
    gates: Gates = {}
    for gate in ElementTree.parse(path).iter("define-gate"):
        inputs = [child.attrib["name"] for child in gate[0]]
        k = {"or": 1, "and": len(inputs)}.get(gate[0].tag) or int(gate[0].attrib["min"])
        gates[gate.attrib["name"]] = k, inputs
    (top,) = set(gates).difference(*(inputs for _, inputs in gates.values()))
    return tree_case(path.stem, lambda: io.read_open_psa(path)[0], {top: gates[top]} | gates)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def compare(case: Case, vectors: int) -> None:
    system, seconds = timed(lambda: case.ours().build())
    print(f"\n{case.name}: {system.diagram_size:,} nodes, built in {seconds:.3f} s")
    names = system.components
    columns = np.random.default_rng(0).uniform(0.01, 0.6, (len(names), vectors))
    while system.reliability(1 - columns[:, 0]) < 1e-3:
        columns /= 4  # a system that always fails would agree with any peer
    q = dict(zip(names, columns, strict=True))

    times = np.arange(float(vectors))
    peer, seconds = timed(lambda: case.repyability({name: Column(q[name]) for name in names}))
    seconds += timed(lambda: peer.ff(times[:1]))[1]
    print(f"RePyability built in {seconds:.3f} s")
    on_device, compiled = jax.device_put(q), jax.jit(system.unreliability)
    work = {
        "plain call": lambda: system.unreliability(q),
        "under jit": lambda: compiled(on_device),
        "RePyability": lambda: peer.ff(times),
    }
    sample = min(RELIBMSS_VECTORS, vectors)
    if case.relibmss is not None:
        top, seconds = timed(lambda: case.relibmss(relibmss.BDD()))
        print(f"relibmss built in {seconds:.3f} s; timed on {sample} vectors and scaled")
        rows = [dict(zip(names, row, strict=True)) for row in columns.T[:sample].tolist()]
        work["relibmss"] = lambda: [top.prob(row) for row in rows]
    timings = harness.race(work, rounds=2 if system.diagram_size > 50_000 else 6)
    for name, peer_name in itertools.product(list(work)[:2], list(work)[2:]):
        ours, theirs = timings[name], timings[peer_name]
        count = len(theirs.result)
        difference = harness.check(ours.result[:count], theirs.result, 1e-11)
        scaled = harness.Timing(theirs.result, theirs.first, theirs.best * vectors / count)
        harness.report(f"{vectors} vectors, {name}", ours, peer_name, scaled, difference)
    time_importances(system, columns.T[0].copy())
    ours = time_importances(system, columns.T[:IMPORTANCE_VECTORS].copy())
    time_birnbaum(ours, peer, times[:IMPORTANCE_VECTORS])


def time_importances(system: blocks.Structure, q: np.ndarray) -> harness.Timing:
    work = {"value": lambda: system.unreliability(q), "all": lambda: system.importance(q)}
    value, everything = harness.race(work, rounds=4).values()
    harness.check(everything.result.unreliability, value.result, 1e-13)
    print(
        f"all importances, shape {q.shape}: {everything.best * 1e3:.4g} ms (build and compile "
        f"{everything.compile:.2f} s), or {everything.best / value.best:.1f} evaluations"
    )
    return everything


def time_birnbaum(ours: harness.Timing, peer: Any, times: np.ndarray) -> None:
    """RePyability's one measure beside our five. It can take minutes, so it runs once."""
    by_name, seconds = timed(lambda: peer.birnbaum_importance(times))
    found = ours.result.birnbaum
    theirs = np.column_stack([by_name[name] for name in found])
    # It subtracts, so only its absolute error is small.
    harness.check(1 + found.array, 1 + theirs, 1e-13)
    difference = harness.check(found.array, theirs, np.inf)
    timing = harness.Timing(theirs, seconds, seconds)
    harness.report("all importances", ours, "RePyability's Birnbaum", timing, difference)


def time_files(paths: list[Path]) -> None:
    """Nothing is kept from one tree to the next, so each pays for its own compilation."""
    print("\nFrom file to first answer")
    spent = []
    for path in paths:
        jax.clear_caches()
        began = time.perf_counter()
        tree, q = io.read_open_psa(path)
        answer = float(tree.unreliability(q))
        spent.append(time.perf_counter() - began)
        print(f"{path.stem:9} {tree.diagram_size:8,} nodes {answer:.15e} {spent[-1]:6.2f} s")
    print(
        f"{sum(seconds < 2 for seconds in spent)} of {len(spent)} under 2 s; slowest "
        f"{max(spent):.1f} s; peak memory {harness.peak_megabytes():.0f} MB"
    )


def main() -> None:
    options = harness.start(__doc__, trees="folder of the Aralia fault trees")
    bridge = {"a": (0, 1), "b": (0, 2), "c": (1, 2), "d": (1, 3), "e": (2, 3)}
    cases = [network_case("bridge", bridge, 0, 3)]
    if options.quick:
        cases += [vote_case(5, 10), grid_case(3)]
    else:
        cases += [vote_case(50, 100), grid_case(4), grid_case(6), grid_case(8)]
    if options.trees:
        names = ("chinese",) if options.quick else TREES
        cases += [file_case(options.trees / f"{name}.xml") for name in names]
    if options.one_core:
        cases = [replace(case, relibmss=None) for case in cases if case.name in ON_ONE_CORE]
    elif options.trees:
        time_files(sorted(options.trees.glob("chinese.xml" if options.quick else "*.xml")))
    for case in cases:
        compare(case, 20 if options.quick else 10_000)


if __name__ == "__main__":
    main()
