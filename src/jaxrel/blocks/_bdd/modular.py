"""The diagrams of all the modules of a structure, in one table."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrel.blocks._bdd.compose import module_diagram
from jaxrel.blocks._bdd.diagram import BDD, FALSE, TRUE, at_least_diagram, too_large
from jaxrel.blocks._bdd.gate import Gate
from jaxrel.blocks._bdd.logic import Logic, node_of


@dataclass(frozen=True, eq=False)
class ModularBDD:
    """Node i tests `variable[i]`, and goes on to `children[c, i]` if that has the value c.

    The first variables say that a component works. Variable `components + m` is the value of
    module m, whose diagram starts at `roots[m]`; the last module says that the system works.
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
        return len(self.variable)


def build_forest(top: Gate, components: Sequence[Hashable], max_nodes: int) -> ModularBDD:
    logic, count = Logic(top, components), len(components)
    variable_of = {node: count + index for index, node in enumerate(logic.modules)}
    modules = len(logic.modules) + 1
    owner, rank = np.full(count + modules - 1, modules - 1), np.ones(count + modules - 1, int)
    tables, roots, size = [np.array([[0, 0], [FALSE, TRUE], [FALSE, TRUE]])], [], 2
    is_negated = np.zeros(len(owner), bool)
    for index, module in enumerate([*logic.modules, None]):
        if module is None:
            diagram, literals = at_least_diagram(1, 1), [logic.top]
        else:
            diagram, literals = module_diagram(logic, module, variable_of, max_nodes)
        variables = np.array([variable_of.get(node_of(x), node_of(x)) for x in literals], int)
        owner[variables], rank[variables] = index, np.arange(len(variables))
        diagram = _with_negated(diagram, (np.array(literals, int) < 0) != is_negated[variables])
        if module is not None and _value_if_all_true(diagram) == FALSE:
            diagram, is_negated[count + index] = _negation(diagram), True
        ranks, children = diagram.rank[2:], np.stack([diagram.low[2:], diagram.high[2:]])
        children = np.where(children > TRUE, children + size - 2, children)
        tables.append(np.vstack([variables[ranks], children]))
        roots.append(diagram.root + (size - 2) * (diagram.root > TRUE))
        size += len(ranks)
        if size - 3 > max_nodes:
            raise too_large(max_nodes, "Analyse its independent subsystems apart.")
    table = np.concatenate(tables, axis=1)
    return ModularBDD(count, table[0], table[1:], np.array(roots), owner, rank)


def _with_negated(diagram: BDD, by_rank: np.ndarray) -> BDD:
    """The diagram over the negations of some of its variables."""
    swapped = np.append([False, False], by_rank[diagram.rank[2:]])
    high, low = np.where(swapped, [diagram.low, diagram.high], [diagram.high, diagram.low])
    return diagram._replace(high=high, low=low)


def _negation(diagram: BDD) -> BDD:
    high, low, root = (np.where(x > TRUE, x, TRUE - x) for x in diagram[1:])
    return BDD(diagram.rank, high, low, int(root))


def _value_if_all_true(diagram: BDD) -> int:
    node = diagram.root
    while node > TRUE:
        node = diagram.high[node]
    return node
