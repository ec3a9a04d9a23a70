"""Reduced ordered binary decision diagrams (BDDs) as arrays, and the limit on their size.

References:
    R. E. Bryant (1986). Graph-based algorithms for Boolean function manipulation. IEEE
    Transactions on Computers C-35(8), 677–691. https://doi.org/10.1109/TC.1986.1676819
"""

import functools
import io
import tempfile
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from oxidd.bdd import BDDFunction
from oxidd.zbdd import ZBDDFunction

FALSE, TRUE = 0, 1
MAX_NODES = 5_000_000

_Function = TypeVar("_Function", BDDFunction, ZBDDFunction)


class TooLargeError(ValueError):
    """A decision diagram needs more nodes than its budget allows.

    The message says how to raise the budget, with `Structure.build`.

    Examples:
        >>> from jaxrel import blocks
        >>> try:
        ...     blocks.k_of_n(5, *range(10)).build(max_nodes=20)
        ... except blocks.TooLargeError as error:
        ...     print(error)
        The decision diagram needs more than 20 nodes. ...
    """


class BDD(NamedTuple):
    """Node i tests variable `rank[i]`, and goes on to `high[i]` if it is true, else `low[i]`.

    Nodes 0 and 1 are FALSE and TRUE. A node comes after its children, whose ranks are greater.
    """

    rank: np.ndarray
    high: np.ndarray
    low: np.ndarray
    root: int

    def rows(self) -> list[list[int]]:
        """The rank, high child and low child of each node but the terminals."""
        return np.stack(self[:3], axis=1)[2:].tolist()

    def value_if_all(self, value: int) -> int:
        """The terminal that is reached if every variable has this `value`."""
        node, child = self.root, self.high if value == TRUE else self.low
        while node > TRUE:
            node = child[node]
        return int(node)

    def negation(self) -> "BDD":
        high, low, root = (np.where(x > TRUE, x, TRUE - x) for x in self[1:])
        return BDD(self.rank, high, low, int(root))

    def with_negated(self, by_rank: np.ndarray) -> "BDD":
        """The BDD over the negations of some of its variables."""
        swapped = np.append([False, False], by_rank[self.rank[2:]])
        high, low = np.where(swapped, [self.low, self.high], [self.high, self.low])
        return self._replace(high=high, low=low)


def too_large(max_nodes: int, advice: str) -> TooLargeError:
    return TooLargeError(
        f"The decision diagram needs more than {max_nodes:,} nodes. {advice} If you have the time "
        f"and memory, raise the budget first: structure.build(max_nodes={4 * max_nodes:_})."
    )


@functools.lru_cache(maxsize=64)
def at_least_bdd(k: int, n: int) -> BDD:
    """At least k of n variables are true: a lattice of (false so far, true so far)."""
    spare = n - k + 1
    # A gate with no parts is a constant, such as a house event.
    if k == 0 or spare == 0:
        return with_terminals([], [], [], TRUE if k == 0 else FALSE)
    node = np.full((spare + 1, k + 1), FALSE)
    node[:, k] = TRUE
    node[:spare, :k] = np.arange(spare * k + 1, 1, -1).reshape(spare, k)
    rank = np.add.outer(np.arange(spare), np.arange(k))
    rank, high, low = (x.ravel()[::-1] for x in (rank, node[:-1, 1:], node[1:, :-1]))
    return with_terminals(rank, high, low, spare * k + 1)


def read_bdd(function: _Function) -> BDD:
    """Copy a BDD or a ZDD out of oxidd, whose bulk export is a DDDMP file."""
    if function.node_level() is None:
        return with_terminals([], [], [], TRUE if function.satisfiable() else FALSE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bdd")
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
    return with_terminals(rank, node[high], node[low], int(node[int(fields[".rootids"][0])]))


def with_terminals(rank: ArrayLike, high: ArrayLike, low: ArrayLike, root: int) -> BDD:
    """The BDD whose nodes from 2 on are these."""
    rank, high, low = (np.append([FALSE, TRUE], x).astype(np.int64) for x in (rank, high, low))
    return BDD(rank, high, low, root)
