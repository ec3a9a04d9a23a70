"""Minimal cut and path sets, held as a zero-suppressed diagram and so counted without listing."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from jaxrel._display import Table
from jaxrel.blocks._bdd import (
    BDD,
    FALSE,
    TRUE,
    Compiled,
    TooLargeError,
    read_diagram,
    rows_of,
    too_large,
)

# Making a diagram monotone can take time quadratic in its size, and cannot be interrupted.
_NEGATION_COST = 50
_NAMES_SHOWN = 12

_Node = tuple[int, int, int]
"""The sets of a node are those of its first times those of its second, and those of its third.
A first of ~i stands for component i alone. Node FALSE has no set, and TRUE the empty one."""


class MinimalSets:
    """The minimal cut sets or path sets of a structure. The order of a set is its size.

    `count` and `count_by_order` list nothing. Iteration yields frozensets of names one at a
    time, from the lowest order up, so it is safe to stop early however many there are.
    """

    def __init__(self, compiled: Compiled, cuts: bool) -> None:
        self._components, self._kind = compiled.components, "cut" if cuts else "path"
        if compiled.has_negation and compiled.forest.size * _NEGATION_COST > compiled.max_nodes:
            raise TooLargeError(
                f"With not or xor gates, minimal {self._kind} sets are found for diagrams of up "
                f"to max_nodes / {_NEGATION_COST} nodes, and this has {compiled.forest.size:,}. "
                "Analyse a lower gate, or raise the budget with structure.build(max_nodes=...)."
            )
        try:
            self._nodes, self._root = _families(compiled, TRUE if cuts else FALSE)
        except DDMemoryError:
            advice = f"The minimal {self._kind} sets need a larger one than probabilities do."
            raise too_large(compiled.max_nodes, advice) from None

    @functools.cached_property
    def count(self) -> int:
        """How many sets there are."""
        return self._weigh(0)

    @functools.cached_property
    def count_by_order(self) -> dict[int, int]:
        """How many sets there are of each order that has any."""
        # With a weight of 2^bits for each component, the counts are the digits of the total.
        bits = max(self.count.bit_length(), 1)
        total = self._weigh(bits)
        return {n: (total >> bits * n) % 2**bits for n in _set_bits(self._orders[self._root])}

    def of_order(self, order: int) -> Iterator[frozenset[Hashable]]:
        """The sets of exactly `order` components."""

        # A state has the names chosen, and a linked list of the nodes that remain to be expanded,
        # each with the orders that it and the rest can reach together. No branch is a dead end.
        def pushed(node: int, rest: Any) -> Any:
            return node, _sums(self._orders[node], rest[1] if rest else 1), rest

        stack: list[tuple[tuple[Hashable, ...], Any]] = [((), pushed(self._root, None))]
        while stack:
            names, (node, orders, rest) = stack.pop()
            if len(names) > order or not orders >> (order - len(names)) & 1:
                continue
            if len(names) == order:
                yield frozenset(names)
            elif node == TRUE:
                stack.append((names, rest))
            else:
                first, second, third = self._nodes[node]
                stack.append((names, pushed(third, rest)))
                if first < 0:
                    stack.append(((*names, self._components[~first]), pushed(second, rest)))
                else:
                    stack.append((names, pushed(first, pushed(second, rest))))

    def __iter__(self) -> Iterator[frozenset[Hashable]]:
        for order in _set_bits(self._orders[self._root]):
            yield from self.of_order(order)

    def __repr__(self) -> str:
        orders = _set_bits(self._orders[self._root])
        span = " to ".join(map(str, dict.fromkeys(orders[:1] + orders[-1:])))
        plural = "s" * (self.count != 1)
        return (
            f"<{self.count:,} minimal {self._kind} set{plural}{f' of order {span}' * bool(span)}>"
        )

    def _repr_html_(self) -> str:
        rows = [
            [str(order), f"{count:,}", self._example(order)]
            for order, count in self.count_by_order.items()
        ]
        return Table(repr(self)[1:-1], ["order", "sets", "for example"], rows).html()

    def _example(self, order: int) -> str:
        if order > _NAMES_SHOWN:
            return ""
        names = next(self.of_order(order))
        return ", ".join(str(name) for name in self._components if name in names)

    @functools.cached_property
    def _orders(self) -> list[int]:
        """For each node, a mask of the orders of its sets."""
        masks = [0, 1]
        for first, second, third in self._nodes[2:]:
            masks.append(_sums(2 if first < 0 else masks[first], masks[second]) | masks[third])
        return masks

    def _weigh(self, bits: int) -> int:
        """The sum over the sets of 2^(bits × order)."""
        totals = [0, 1]
        for first, second, third in self._nodes[2:]:
            taken = totals[second] << bits if first < 0 else totals[second] * totals[first]
            totals.append(taken + totals[third])
        return totals[self._root]


def _set_bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def _sums(first: int, second: int) -> int:
    """The mask of all sums of a member of each mask."""
    total = 0
    while first:
        lowest = first & -first
        total, first = total | second * lowest, first ^ lowest
    return total


def _families(compiled: Compiled, usual: int) -> tuple[list[_Node], int]:
    """The least sets of components whose leaving the `usual` state turns the system from it.

    The same is found for each module, from the state that it has when no component has left.
    """
    forest = compiled.forest
    state = [usual] * forest.components
    family = [~index for index in range(forest.components)]
    nodes: list[_Node] = [(FALSE, FALSE, FALSE)] * 2
    members: list[dict[int, int]] = [{} for _ in forest.roots]
    for variable, (owner, rank) in enumerate(np.stack([forest.owner, forest.rank], 1).tolist()):
        members[owner][rank] = variable
    ends = np.searchsorted(forest.owner[forest.variable[2:]], np.arange(len(members) + 1)) + 2
    for module, root in enumerate(forest.roots.tolist()):
        first, end = ends[module : module + 2].tolist()
        variables = forest.variable[first:end]
        children = forest.children[:, first:end]
        children = np.where(children > TRUE, children - first + 2, children)
        stays = np.array([state[variable] for variable in variables.tolist()], bool)
        stay, leave = np.where(stays, children[::-1], children)
        root = root - first + 2 if root > TRUE else root
        value = root
        while value > TRUE:
            value = int(stay[value - 2])
        state.append(value)
        if module == len(members) - 1 and value != usual:
            return nodes, TRUE
        rows = np.stack([forest.rank[variables], leave, stay], axis=1).tolist()
        sets = _minimal(rows, root, value, len(members[module]), compiled)
        number = [FALSE, TRUE, *range(len(nodes), len(nodes) + len(sets.rank) - 2)]
        for rank, high, low in rows_of(sets):
            nodes.append((family[members[module][rank]], number[high], number[low]))
        family.append(number[sets.root])
    return nodes, family[-1]


def _minimal(rows: list[Any], root: int, usual: int, ranks: int, compiled: Compiled) -> BDD:
    """The minimal sets of variables that lead from `root` to the terminal that is not `usual`.

    `rows` give each node's rank, and its child with and without the variable. For a monotone f,
    the sets are x × (sets(f with x) − sets(f without x)), and sets(f without x).
    """
    capacity = min(max(64 * len(rows), 256), compiled.max_nodes)
    while True:
        try:
            if compiled.has_negation:
                rows, root, usual = _monotone_closure(rows, root, usual, ranks, capacity)
            manager = ZBDDManager(capacity + 4 * ranks, min(capacity, 2**20), 1)
            single = [manager.singleton(variable) for variable in manager.add_vars(ranks)]
            sets = [manager.empty(), manager.base()][:: -1 if usual == TRUE else 1]
            for rank, high, low in rows:
                sets.append(single[rank].make_node(sets[high] - sets[low], sets[low]))
            return read_diagram(sets[root])
        except DDMemoryError:
            if capacity == compiled.max_nodes:
                raise
            capacity = compiled.max_nodes


def _monotone_closure(
    rows: list[Any], root: int, usual: int, ranks: int, capacity: int
) -> tuple[list[Any], int, int]:
    """The diagram of "some subset of the variables leads away from `usual`"."""
    manager = BDDManager(capacity, min(capacity, 2**20), 1)
    variables = [manager.var(variable) for variable in manager.add_vars(ranks)]
    closed = [manager.false(), manager.true()][:: -1 if usual == TRUE else 1]
    for rank, high, low in rows:
        closed.append(variables[rank] & closed[high] | closed[low])
    diagram = read_diagram(closed[root])
    return rows_of(diagram), diagram.root, FALSE
