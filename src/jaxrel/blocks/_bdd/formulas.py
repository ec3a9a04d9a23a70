"""From decision diagrams to circuits for probabilities and their slopes, with no subtraction.

A circuit's inputs are the probabilities that each component works, then that each has failed.
"""

import functools

import numpy as np

from jaxrel._numerics import distinct
from jaxrel._numerics.circuit import MINUS_ONE, ONE, ZERO, CircuitBuilder
from jaxrel.blocks._bdd.diagram import FALSE, TRUE, TooLargeError, groups
from jaxrel.blocks._bdd.modular import ModularBDD

_PAIRS_PER_NODE = 4


class Formulas:
    """`of_node[c]` and `of_variable[c]` are the probabilities of the value c, FALSE or TRUE."""

    def __init__(self, forest: ModularBDD, max_nodes: int) -> None:
        self.forest, self._max_nodes = forest, max_nodes
        self.circuit = circuit = CircuitBuilder(2 * forest.components)
        inner = circuit.reserve(2 * (forest.size - 2)).reshape(2, -1)
        self.of_node = np.hstack([[[ONE, ZERO], [ZERO, ONE]], inner])
        components = circuit.inputs.reshape(2, -1)[::-1]
        self.of_variable = np.hstack([components, self.of_node[:, forest.roots]])
        for values in self.of_node:
            self._branch(values[2:], forest.variable[2:], *values[forest.children[::-1, 2:]])
        self.fails, self.works = self.of_variable[:, -1]

    def slopes(self) -> np.ndarray:
        """For each component, P(system works | it works) − P(system works | it has failed)."""
        return self._slopes[: self.forest.components]

    def working_and_critical(self) -> np.ndarray:
        """For each component, the probability that it works and the system depends on that."""
        return self.circuit.add(self.slopes(), self.of_variable[TRUE, : self.forest.components])

    def failure_given(self, monotone: bool) -> np.ndarray:
        """P(system has failed | component has failed), and the same given that it works."""
        forest, circuit = self.forest, self.circuit
        module = forest.components + forest.owner
        given = np.array([np.append(circuit.reserve(len(module)), last) for last in (ONE, ZERO)])
        false = self._module_given(FALSE)
        if monotone:
            # No slope is negative, so adding one cancels nothing, and saves most of the work.
            slopes = self._slopes
            circuit.define(given[TRUE, :-1], false[TRUE], slopes[module], ONE, given[TRUE, module])
            circuit.define(given[FALSE, :-1], ONE, given[TRUE, :-1], ONE, slopes[:-1])
        else:
            true = self._module_given(TRUE)
            for state in (FALSE, TRUE):
                operands = false[state], given[FALSE, module], true[state], given[TRUE, module]
                circuit.define(given[state, :-1], *operands)
        return given[:, : forest.components]

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """Those of all variables, modules included."""
        forest, circuit = self.forest, self.circuit
        differences = self._differences()
        local = circuit.sums(forest.variable[2:], len(forest.owner), self._reach[2:], differences)
        slopes = np.append(circuit.reserve(len(local)), ONE)
        circuit.define(slopes[:-1], local, slopes[forest.components + forest.owner])
        return slopes

    def _branch(
        self, values: np.ndarray, variable: np.ndarray, high: np.ndarray, low: np.ndarray
    ) -> None:
        false, true = self.of_variable[:, variable]
        self.circuit.define(values, true, high, false, low, self.forest.rank[variable])

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        """The probability that the path from a module's root passes through each node."""
        forest, circuit = self.forest, self.circuit
        reach, starts = circuit.reserve(forest.size), np.full(len(forest.roots), ONE)
        child = np.append(forest.children[:, 2:], forest.roots)
        parent = np.concatenate([reach[2:], reach[2:], starts])
        chance = np.append(self.of_variable[:, forest.variable[2:]], starts)
        inner = child > TRUE
        circuit.define(reach, circuit.sums(child[inner], forest.size, chance[inner], parent[inner]))
        return reach

    def _differences(self) -> np.ndarray:
        """P(high) − P(low) at each node.

        Subtracting would cancel. Instead both children are followed together down to where they
        part for good, so that only the cases in which they differ are ever added up.
        """
        forest, size = self.forest, self.forest.size
        rank = forest.rank[forest.variable]
        rank[:2] = len(forest.rank)

        def is_open(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first != second) & (np.minimum(first, second) > TRUE)

        def descend(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            first, second = np.divmod(pairs, size)
            upper = np.where(rank[first] <= rank[second], first, second)
            first, second = (
                np.where(rank[x] == rank[upper], forest.children[:, x], x) for x in (first, second)
            )
            return forest.variable[upper], first, second

        waiting: dict[int, list[np.ndarray]] = {}
        found, count = [np.zeros(0, np.int64)], 0
        second, first = forest.children[:, 2:]
        while True:
            first, second = first[keep := is_open(first, second)], second[keep]
            ranks, pairs = np.minimum(rank[first], rank[second]), first * size + second
            for group in groups(ranks):
                waiting.setdefault(ranks[group[0]], []).append(pairs[group])
            if not waiting:
                break
            found.append(distinct(np.concatenate(waiting.pop(min(waiting)))))
            count += len(found[-1])
            self._require_affordable(count)
            _, first, second = descend(found[-1])

        pairs = np.concatenate(found)
        values, order = self.circuit.reserve(len(pairs)), np.argsort(pairs)
        known = pairs[order]
        false, true = self.of_node
        minus_false, minus_true = (self.circuit.add(MINUS_ONE, x) for x in self.of_node)

        def value(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            result = np.full(first.shape, ZERO, np.int32)
            for side, terminal, other, probability in (
                (first, FALSE, second, minus_true),
                (second, TRUE, first, minus_false),
                (first, TRUE, second, false),
                (second, FALSE, first, true),
            ):
                result[side == terminal] = probability[other[side == terminal]]
            inner = is_open(first, second)
            result[inner] = values[order[np.searchsorted(known, (first * size + second)[inner])]]
            return result

        start = 0
        for batch in found:
            variable, first, second = descend(batch)
            self._branch(values[start : start + len(batch)], variable, *value(first, second)[::-1])
            start += len(batch)
        return value(*forest.children[::-1, 2:])

    def _require_affordable(self, pairs: int) -> None:
        if pairs > _PAIRS_PER_NODE * self._max_nodes:
            raise TooLargeError(
                f"Exact derivatives of this structure need over {pairs - 1:,} pairs of nodes, and "
                f"the budget is {_PAIRS_PER_NODE} × max_nodes. Analyse subsystems apart, or raise "
                f"it first: structure.build(max_nodes={4 * self._max_nodes:_})."
            )

    def _module_given(self, value: int) -> list[np.ndarray]:
        """For each state of each variable, the probability that its owner has `value`.

        A path either tests the variable, or jumps over its rank.
        """
        forest, circuit = self.forest, self.circuit
        widths = np.ones(len(forest.roots), int)
        np.maximum.at(widths, forest.owner, forest.rank + 1)
        ends, total = np.cumsum(widths), widths.sum() + 1
        place = (ends - widths)[forest.owner] + forest.rank

        def landing(node: np.ndarray, module: np.ndarray) -> np.ndarray:
            return np.where(node > TRUE, place[forest.variable[node]], ends[module])

        tested = []
        entries = landing(forest.roots, np.arange(len(ends)))
        jumps = [(ends - widths, entries, self.of_node[value, forest.roots])]
        for state, child in enumerate(forest.children[:, 2:]):
            variable = forest.variable[2:]
            spans = variable * total + landing(child, forest.owner[variable])
            spans, span = np.unique(spans, return_inverse=True)
            flow = circuit.sums(span, len(spans), self._reach[2:], self.of_node[value, child])
            variable, end = np.divmod(spans, total)
            tested.append(circuit.sums(variable, len(place), ONE, flow))
            flow = circuit.add(self.of_variable[state, variable], flow)
            jumps.append((place[variable] + 1, end, flow))
        first, end, flow = map(np.concatenate, zip(*jumps, strict=True))
        skipped = _covering_sums(circuit, total, first, end, flow)[place]
        return [circuit.add(ONE, values, ONE, skipped) for values in tested]


def _covering_sums(
    circuit: CircuitBuilder, size: int, first: np.ndarray, end: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each place, the sum of the `values` whose range covers it, by a segment tree."""
    first, end = first + size, end + size
    segments, terms = [first[:0]], [values[:0]]
    while (pending := first < end).any():
        first, end, values = first[pending], end[pending], values[pending]
        left, right = first % 2 == 1, end % 2 == 1
        segments += [first[left], end[right] - 1]
        terms += [values[left], values[right]]
        first, end = (first + 1) // 2, end // 2
    own = circuit.sums(np.concatenate(segments), 2 * size, ONE, np.concatenate(terms))
    totals = circuit.reserve(2 * size)
    circuit.define(totals[1:], ONE, own[1:], ONE, totals[np.arange(1, 2 * size) // 2])
    return totals[size:]
