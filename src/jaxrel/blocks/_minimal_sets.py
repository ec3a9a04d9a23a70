"""Minimal cut and path sets, held as a zero-suppressed BDD (ZDD), and counted without listing."""

import functools
from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np
from oxidd.bdd import BDDManager
from oxidd.util import DDMemoryError
from oxidd.zbdd import ZBDDManager

from jaxrel._display import Table
from jaxrel.blocks._bdd import BDD, FALSE, TRUE, Compiled, TooLargeError, read_bdd, too_large

# Making a BDD monotone can take time quadratic in its size, and cannot be interrupted.
_NEGATION_COST = 50
_NAMES_SHOWN = 12

_Node = tuple[int, int, int]
"""The sets of a node are those of its first times those of its second, and those of its third.
A first of ~i stands for component i alone. Node FALSE has no set, and TRUE the empty one."""

_Pending: TypeAlias = tuple[int, int, "_Pending | None"]
"""A linked list of the nodes that remain to be expanded, each with the mask of the orders that it
and the rest can reach together."""


class MinimalSets:
    """The minimal cut sets or path sets of a structure. The order of a set is its size.

    Get them from `Structure.minimal_cut_sets` or `Structure.minimal_path_sets`. They are held as
    a zero-suppressed decision diagram (ZDD), so `count` and `count_by_order` list nothing.
    Iteration yields frozensets of names one at a time, from the lowest order up, so it is safe
    to stop early however many there are.

    Examples:
        >>> from jaxrel import blocks
        >>> cuts = blocks.k_of_n(20, *range(40)).minimal_cut_sets()
        >>> cuts.count_by_order
        {21: 131282408400}
        >>> len(next(iter(cuts)))
        21

    References:
        A. Rauzy (1993). New algorithms for fault trees analysis. Reliability Engineering & System
        Safety 40(3), 203–211. https://doi.org/10.1016/0951-8320(93)90060-C

        S. Minato (1993). Zero-suppressed BDDs for set manipulation in combinatorial problems.
        30th Design Automation Conference, 272–277. https://doi.org/10.1145/157485.164890
    """

    def __init__(self, compiled: Compiled, cuts: bool) -> None:
        self._components, self._kind = compiled.components, "cut" if cuts else "path"
        if compiled.has_negation and compiled.bdd.size * _NEGATION_COST > compiled.max_nodes:
            raise TooLargeError(
                f"With not or xor gates, minimal {self._kind} sets are found for diagrams of up "
                f"to max_nodes / {_NEGATION_COST} nodes, and this has {compiled.bdd.size:,}. "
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
        """Yield the sets of exactly `order` components, one at a time.

        Examples:
            >>> from jaxrel import blocks
            >>> office = blocks.series("server", blocks.parallel("left", "right"))
            >>> [sorted(names) for names in office.minimal_cut_sets().of_order(2)]
            [['left', 'right']]
        """

        # A state has the names chosen and the nodes pending. No branch is a dead end.
        def pushed(node: int, rest: _Pending | None) -> _Pending:
            return node, _sums(self._orders[node], rest[1] if rest else 1), rest

        stack: list[tuple[tuple[Hashable, ...], _Pending]] = [((), pushed(self._root, None))]
        while stack:
            names, (node, orders, rest) = stack.pop()
            if len(names) > order or not orders >> (order - len(names)) & 1:
                continue
            if len(names) == order:
                yield frozenset(names)
            elif node == TRUE:
                assert rest is not None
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
    count, modules = compiled.bdd.components, len(compiled.bdd.roots)
    state, family = [usual] * count, [~index for index in range(count)]
    nodes: list[_Node] = [(FALSE, FALSE, FALSE)] * 2
    for module, (bdd, variables) in enumerate(compiled.bdd.modules(), 1):
        # From here on, a variable is true if it has left its state.
        bdd = bdd.with_negated(np.array([state[variable] == TRUE for variable in variables], bool))
        state.append(bdd.value_if_all(FALSE))
        if module == modules and state[-1] != usual:
            return nodes, TRUE
        zdd = _minimal(bdd.negation() if state[-1] == TRUE else bdd, len(variables), compiled)
        number = [FALSE, TRUE, *range(len(nodes), len(nodes) + len(zdd.rank) - 2)]
        for rank, high, low in zdd.rows():
            nodes.append((family[variables[rank]], number[high], number[low]))
        family.append(number[zdd.root])
    return nodes, family[-1]


def _minimal(bdd: BDD, ranks: int, compiled: Compiled) -> BDD:
    """The ZDD of the minimal solutions: the least sets of variables that make `bdd` true.

    For a monotone f, they are x × (sets(f with x) − sets(f without x)), and sets(f without x).
    """
    capacity = min(max(64 * (len(bdd.rank) - 2), 256), compiled.max_nodes)
    while True:
        try:
            if compiled.has_negation:
                bdd = _monotone_closure(bdd, ranks, capacity)
            manager = ZBDDManager(capacity + 4 * ranks, min(capacity, 2**20), 1)
            single = [manager.singleton(variable) for variable in manager.add_vars(ranks)]
            sets = [manager.empty(), manager.base()]
            for rank, high, low in bdd.rows():
                sets.append(single[rank].make_node(sets[high] - sets[low], sets[low]))
            return read_bdd(sets[bdd.root])
        except DDMemoryError:
            if capacity == compiled.max_nodes:
                raise
            capacity = compiled.max_nodes


def _monotone_closure(bdd: BDD, ranks: int, capacity: int) -> BDD:
    """The BDD of "some subset of the true variables makes `bdd` true"."""
    manager = BDDManager(capacity, min(capacity, 2**20), 1)
    variables = [manager.var(variable) for variable in manager.add_vars(ranks)]
    closed = [manager.false(), manager.true()]
    for rank, high, low in bdd.rows():
        closed.append(variables[rank] & closed[high] | closed[low])
    return read_bdd(closed[bdd.root])
