"""The modular BDD of a structure: one BDD for each independent module, all in one table."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrel.blocks._bdd.bdd import BDD, FALSE, TRUE, at_least_bdd, too_large, with_terminals
from jaxrel.blocks._bdd.gate import Gate
from jaxrel.blocks._bdd.logic import Logic, node_of
from jaxrel.blocks._bdd.synthesis import module_bdd


@dataclass(frozen=True, eq=False)
class ModularBDD:
    """Node i tests `variable[i]`, and goes on to `children[c, i]` if that has the value c.

    The first variables say that a component works. Variable `components + m` is the value of
    module m, whose BDD starts at `roots[m]`; the last module says that the system works.
    Only the module `owner[v]` tests variable v, as its `rank[v]`-th. A component that nothing
    tests is owned by the last module, at a rank of its own. Every other module is true when all
    components work. So without "not" and "xor" gates, each is increasing in its variables.

    Nodes 0 and 1 are FALSE and TRUE. A node comes after its children, and after the nodes of a
    module that it tests.
    """

    components: int
    variable: np.ndarray
    children: np.ndarray
    roots: np.ndarray
    owner: np.ndarray
    rank: np.ndarray

    @property
    def size(self) -> int:
        """The number of nodes, with the terminals and the one node of the last module."""
        return len(self.variable)

    def modules(self) -> Iterator[tuple[BDD, list[int]]]:
        """The BDD of each module, and the variables that it owns, by rank."""
        limits = np.arange(len(self.roots) + 1)
        ends = (np.searchsorted(self.owner[self.variable[2:]], limits) + 2).tolist()
        order = np.lexsort([self.rank, self.owner])
        owned = np.split(order, np.searchsorted(self.owner[order], limits[1:-1]))
        for module, root in enumerate(self.roots.tolist()):
            nodes, shift = slice(*ends[module : module + 2]), ends[module] - 2
            low, high = self.children[:, nodes] - shift * (self.children[:, nodes] > TRUE)
            rank, root = self.rank[self.variable[nodes]], root - shift * (root > TRUE)
            yield with_terminals(rank, high, low, root), owned[module].tolist()


def modular_bdd(top: Gate, components: Sequence[Hashable], max_nodes: int) -> ModularBDD:
    """Split the logic under `top` into modules, and build the BDD of each."""
    logic, count = Logic(top, components), len(components)
    variable_of = {node: count + index for index, node in enumerate(logic.modules)}
    modules = len(logic.modules) + 1
    owner, rank = np.full(count + modules - 1, modules - 1), np.ones(count + modules - 1, int)
    tables, roots, size = [np.array([[0, 0], [FALSE, TRUE], [FALSE, TRUE]])], [], 2
    is_negated = np.zeros(len(owner), bool)
    for index, module in enumerate([*logic.modules, None]):
        if module is None:
            bdd, literals = at_least_bdd(1, 1), [logic.top]
        else:
            bdd, literals = module_bdd(logic, module, variable_of, max_nodes)
        variables = np.array([variable_of.get(node_of(x), node_of(x)) for x in literals], int)
        owner[variables], rank[variables] = index, np.arange(len(variables))
        bdd = bdd.with_negated((np.array(literals, int) < 0) != is_negated[variables])
        if module is not None and bdd.value_if_all(TRUE) == FALSE:
            bdd, is_negated[count + index] = bdd.negation(), True
        ranks, children = bdd.rank[2:], np.stack([bdd.low[2:], bdd.high[2:]])
        children = np.where(children > TRUE, children + size - 2, children)
        tables.append(np.vstack([variables[ranks], children]))
        roots.append(bdd.root + (size - 2) * (bdd.root > TRUE))
        size += len(ranks)
        if size - 3 > max_nodes:
            raise too_large(max_nodes, "Analyse its independent subsystems apart.")
    table = np.concatenate(tables, axis=1)
    return ModularBDD(count, table[0], table[1:], np.array(roots), owner, rank)
