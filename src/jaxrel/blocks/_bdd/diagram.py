"""Binary decision diagrams as arrays, and the limit on their size."""

import functools
import io
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FALSE, TRUE = 0, 1
MAX_NODES = 5_000_000


class TooLargeError(ValueError):
    """A decision diagram needs more nodes than its budget allows."""


class BDD(NamedTuple):
    """Node i tests variable `rank[i]`, and goes on to `high[i]` if it is true, else `low[i]`.

    Nodes 0 and 1 are FALSE and TRUE. A node comes after its children, whose ranks are greater.
    """

    rank: np.ndarray
    high: np.ndarray
    low: np.ndarray
    root: int


def too_large(max_nodes: int, advice: str) -> TooLargeError:
    return TooLargeError(
        f"The decision diagram needs more than {max_nodes:,} nodes. {advice} If you have the time "
        f"and memory, raise the budget first: structure.build(max_nodes={4 * max_nodes:_})."
    )


@functools.lru_cache(maxsize=64)
def at_least_diagram(k: int, n: int) -> BDD:
    """At least k of n variables are true: a lattice of (false so far, true so far)."""
    spare = n - k + 1
    if k == 0 or spare == 0:
        return _with_terminals([], [], [], TRUE if k == 0 else FALSE)
    node = np.full((spare + 1, k + 1), FALSE)
    node[:, k] = TRUE
    node[:spare, :k] = np.arange(spare * k + 1, 1, -1).reshape(spare, k)
    rank = np.add.outer(np.arange(spare), np.arange(k))
    rank, high, low = (x.ravel()[::-1] for x in (rank, node[:-1, 1:], node[1:, :-1]))
    return _with_terminals(rank, high, low, spare * k + 1)


def read_diagram(function: Any) -> BDD:
    """Copy a plain or zero-suppressed diagram out of oxidd, whose bulk export is a DDDMP file."""
    if function.node_level() is None:
        return _with_terminals([], [], [], TRUE if function.satisfiable() else FALSE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "diagram")
        function.manager.export_dddmp(path, [function], ascii=True)
        header, body = path.read_text().split(".nodes\n")
    fields = {key: values for key, *values in map(str.split, header.splitlines())}
    # Lines hold a number from 1, a place in the support, and two children. Terminals are first.
    lines = io.StringIO(body.removesuffix(".end\n"))
    labels = [line.split()[1] for line in body.split("\n", 2)[:2]]
    terminals = [FALSE if label in "FE" else TRUE for label in labels if label.isalpha()]
    _, place, high, low = np.loadtxt(lines, np.int64, skiprows=len(terminals), ndmin=2).T
    node = np.concatenate([[FALSE], terminals, np.arange(2, len(place) + 2)])
    rank = np.array(fields[".permids"], int)[place]
    return _with_terminals(rank, node[high], node[low], int(node[int(fields[".rootids"][0])]))


def rows_of(diagram: BDD) -> list[list[int]]:
    """The rank and children of each node but the terminals."""
    return np.stack(diagram[:3], axis=1)[2:].tolist()


def _with_terminals(rank: Any, high: Any, low: Any, root: int) -> BDD:
    rank, high, low = (np.append([FALSE, TRUE], x).astype(np.int64) for x in (rank, high, low))
    return BDD(rank, high, low, root)


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of equal keys, in order of the key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
