"""Modularization: rewrite a structure's logic so that most of it falls into independent modules.

Nodes are numbered, components first. A literal is a node, or its negation `~node`. An "or" is
kept as a negated "and" of negations, so that each rewrite needs one rule.

References:
    Y. Dutuit and A. Rauzy (1996). A linear-time algorithm to find modules of fault trees. IEEE
    Transactions on Reliability 45(3), 422–425. https://doi.org/10.1109/24.537011
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

from jaxrel.blocks._bdd.frontier import Graph
from jaxrel.blocks._bdd.gate import Gate, postorder, walk

# Wider products become trees, which keeps rounding errors and chains of dependence short.
_MAX_FAN_IN = 32
_ROUNDS = 4


@dataclass
class Formula:
    """A function of literals: "and", "at_least" `k`, "odd" (parity) or "network"."""

    kind: str
    literals: list[int]
    k: int = 0
    graph: Graph | None = None


def node_of(literal: int) -> int:
    return ~literal if literal < 0 else literal


class Logic:
    """`formulas` by node, the `top` literal, and `modules`, each after those inside it.

    A module is a formula whose components appear nowhere outside it.
    """

    def __init__(self, top: Gate, components: Sequence[Hashable]) -> None:
        self.formulas: dict[int, Formula] = {}
        self._first = len(components)
        literals = {name: index for index, name in enumerate(components)}
        known: dict[frozenset[int], int] = {}
        for gate in walk(top):
            if isinstance(gate, Gate):
                literals[gate] = self._translate(gate, [literals[p] for p in gate._parts], known)
        self.top = literals[top]
        for _ in range(_ROUNDS):
            self._flatten()
            if not self._extract_common():
                break
        visits = _Visits(self)
        for node, formula in self._in_use().items():
            if formula.kind == "and":
                self._split(node, formula, visits)
        visits = _Visits(self)
        self.modules = [n for n in self._in_use() if visits.encloses(n, visits.below[n])]

    def parts(self, node: int) -> list[int]:
        formula = self.formulas.get(node)
        return [node_of(literal) for literal in formula.literals] if formula else []

    def _in_use(self) -> dict[int, Formula]:
        nodes = postorder(node_of(self.top), self.parts)
        return {node: self.formulas[node] for node in nodes if node in self.formulas}

    def _add(self, formula: Formula) -> int:
        node = self._first + len(self.formulas)
        self.formulas[node] = formula
        return node

    def _all(self, literals: Iterable[int]) -> int:
        distinct = list(dict.fromkeys(literals))
        return distinct[0] if len(distinct) == 1 else self._add(Formula("and", distinct))

    def _translate(self, gate: Gate, literals: list[int], known: dict[frozenset[int], int]) -> int:
        if gate._kind == "not":
            return ~literals[0]
        if gate._kind == "xor":
            return ~self._add(Formula("odd", [~literal for literal in literals]))
        if gate._kind == "network" or gate._k not in (1, len(literals)):
            return self._add(Formula(gate._kind, literals, gate._k, gate._graph))
        sign = 0 if gate._k == len(literals) else -1
        literals = [literal ^ sign for literal in literals]
        key = frozenset(literals)
        if key not in known:
            known[key] = self._all(literals)
        return known[key] ^ sign

    def _flatten(self) -> None:
        """Coalesce gates: absorb each "and" into an "and" that is its only user."""
        formulas = self._in_use()
        users = Counter(part for node in formulas for part in self.parts(node))
        absorbed = set()
        for node, formula in reversed(formulas.items()):
            if formula.kind != "and" or node in absorbed:
                continue
            pending, flat = formula.literals[::-1], []
            while pending:
                literal = pending.pop()
                if users[literal] == 1 and literal in formulas and formulas[literal].kind == "and":
                    absorbed.add(literal)
                    pending += formulas[literal].literals[::-1]
                else:
                    flat.append(literal)
            formula.literals = list(dict.fromkeys(flat))

    def _extract_common(self) -> bool:
        """Make one node of literals that only ever appear together. Says whether any did."""
        formulas = self._in_use()
        users = defaultdict(list)
        for node, formula in formulas.items():
            for literal in formula.literals:
                users[literal].append(node)
        common = defaultdict(list)
        for literal, nodes in users.items():
            if len(nodes) > 1 and all(formulas[node].kind == "and" for node in nodes):
                common[tuple(nodes)].append(literal)
        merged: dict[int, int] = {}
        for literals in common.values():
            if len(literals) > 1:
                merged |= dict.fromkeys(literals, self._all(literals))
        for formula in formulas.values():
            if formula.kind == "and":
                formula.literals = list(dict.fromkeys(merged.get(x, x) for x in formula.literals))
        return bool(merged)

    def _split(self, node: int, formula: Formula, visits: "_Visits") -> None:
        """Group the parts of an "and" that share nothing with the rest of the system."""
        clusters: list[list[int]] = []
        spans: list[tuple[int, int]] = []
        for literal in sorted(formula.literals, key=lambda x: visits.span(node_of(x))):
            first, last = visits.span(node_of(literal))
            if spans and first <= spans[-1][1]:
                clusters[-1].append(literal)
                spans[-1] = spans[-1][0], max(last, spans[-1][1])
            else:
                clusters.append([literal])
                spans.append((first, last))
        private = [
            c for c, span in zip(clusters, spans, strict=True) if visits.encloses(node, span)
        ]
        if not private or len(clusters) == 1:
            return
        # Only the last part of an "and" is needed in one state alone, so the largest goes there.
        private.sort(key=lambda cluster: sum(visits.size(node_of(x)) for x in cluster))
        position = {literal: index for index, literal in enumerate(formula.literals)}
        modules = [self._all(sorted(cluster, key=position.__getitem__)) for cluster in private]
        while len(modules) > _MAX_FAN_IN:
            starts = range(0, len(modules), _MAX_FAN_IN)
            modules = [self._all(modules[start : start + _MAX_FAN_IN]) for start in starts]
        moved = {literal for cluster in private for literal in cluster}
        shared = [literal for literal in formula.literals if literal not in moved]
        formula.literals = [self._all(modules), *shared] if shared else modules


class _Visits:
    """When a depth-first walk meets each node, which reveals modules (Dutuit and Rauzy, 1996)."""

    def __init__(self, logic: Logic) -> None:
        self._entered: dict[int, int] = {}
        self._left: dict[int, int] = {}
        self._last: dict[int, int] = {}
        stack, clock = [node_of(logic.top)], 0
        while stack:
            node, clock = stack.pop(), clock + 1
            if node < 0:
                self._left[~node] = clock
            elif node not in self._entered:
                self._entered[node] = clock
                stack += [~node, *reversed(logic.parts(node))]
            self._last[node_of(node)] = clock
        self.below: dict[int, tuple[int, int]] = {}
        for node in self._left:
            spans = [self.span(part) for part in logic.parts(node)]
            self.below[node] = (
                min((first for first, _ in spans), default=clock + 1),
                max((last for _, last in spans), default=0),
            )

    def span(self, node: int) -> tuple[int, int]:
        """The first and last visit to the node or to anything under it."""
        first, last = self.below[node]
        return min(first, self._entered[node]), max(last, self._last[node])

    def size(self, node: int) -> int:
        """How long the walk stays under the node."""
        return self._left[node] - self._entered[node]

    def encloses(self, node: int, span: tuple[int, int]) -> bool:
        return self._entered[node] < span[0] and span[1] < self._left[node]
