"""From a modular BDD to circuits for probabilities and importances, with no subtraction.

A circuit's inputs are the probabilities that each component works, then that each has failed.
Each node is a Shannon decomposition: P(node) = p · P(high) + q · P(low).

References:
    A. Rauzy (1993). New algorithms for fault trees analysis. Reliability Engineering & System
    Safety 40(3), 203–211. https://doi.org/10.1016/0951-8320(93)90060-C
"""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np

from jaxrel._numerics import distinct
from jaxrel._numerics.circuit import MINUS_ONE, ONE, ZERO, Circuit, CircuitBuilder
from jaxrel.blocks._bdd.bdd import FALSE, MAX_NODES, TRUE, TooLargeError
from jaxrel.blocks._bdd.gate import Gate, walk, without_constants
from jaxrel.blocks._bdd.modular import ModularBDD, modular_bdd

_PAIRS_PER_NODE = 4
# BDDs and circuits are made anew after unpickling: another release would misread them.
_STORED = "top", "components", "has_negation", "max_nodes"


def _circuit(outputs: Callable[["_Formulas"], list[np.ndarray]]) -> cached_property[Circuit]:
    def build(compiled: "Compiled") -> Circuit:
        formulas = _Formulas(compiled)
        return formulas.circuit.finish(*outputs(formulas))

    return cached_property(build)


class Compiled:
    """A structure's modular BDD and circuits, each made when it is first needed and then kept."""

    works = _circuit(lambda f: [f.works])
    fails = _circuit(lambda f: [f.fails])
    works_and_fails = _circuit(lambda f: [f.works, f.fails])
    birnbaum = _circuit(lambda f: [f.birnbaum()])
    critical_and_works = _circuit(lambda f: [f.working_and_critical(), f.works])
    importances = _circuit(lambda f: [f.birnbaum(), *f.failure_given(), f.fails])

    def __init__(self, top: Gate) -> None:
        parts = walk(top)
        self.top = top
        self.components: tuple[Hashable, ...] = tuple(x for x in parts if not isinstance(x, Gate))
        if any(isinstance(x, Gate) and not x._parts for x in parts):
            parts = walk(without_constants(top))
        self.has_negation = any(isinstance(x, Gate) and x._kind in ("not", "xor") for x in parts)
        self.max_nodes = MAX_NODES

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in _STORED}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({name: state[name] for name in _STORED})

    @property
    def is_built(self) -> bool:
        return "bdd" in vars(self)

    @cached_property
    def bdd(self) -> ModularBDD:
        return modular_bdd(without_constants(self.top), self.components, self.max_nodes)

    @cached_property
    def replaced(self) -> dict[Hashable, Gate]:
        """The gates that stand for flags and for members of common-cause groups, by name."""
        gates = (x for x in walk(self.top) if isinstance(x, Gate))
        return {gate._replaces: gate for gate in gates if gate._replaces is not None}

    def require_monotone(self, measure: str, instead: str) -> None:
        if self.has_negation:
            raise ValueError(
                f"{measure} needs a structure without not or xor gates, since with them a failure "
                f"can bring the system back up. {instead}"
            )


class _Formulas:
    """`of_node[c]` and `of_variable[c]` are the probabilities of the value c, FALSE or TRUE."""

    works: np.ndarray
    fails: np.ndarray

    def __init__(self, compiled: Compiled) -> None:
        self.bdd = bdd = compiled.bdd
        self._max_nodes, self._monotone = compiled.max_nodes, not compiled.has_negation
        self.circuit = circuit = CircuitBuilder(2 * bdd.components)
        inner = circuit.reserve(2 * (bdd.size - 2)).reshape(2, -1)
        self.of_node = np.hstack([[[ONE, ZERO], [ZERO, ONE]], inner])
        components = circuit.inputs.reshape(2, -1)[::-1]
        self.of_variable = np.hstack([components, self.of_node[:, bdd.roots]])
        for values in self.of_node:
            self._shannon(values[2:], bdd.variable[2:], *values[bdd.children[::-1, 2:]])
        self.fails, self.works = self.of_variable[:, -1]

    def birnbaum(self) -> np.ndarray:
        """For each component, P(system works | it works) − P(system works | it has failed)."""
        return self._birnbaum[: self.bdd.components]

    def working_and_critical(self) -> np.ndarray:
        """For each component, the probability that it works and the system depends on that."""
        return self.circuit.add(self.birnbaum(), self.of_variable[TRUE, : self.bdd.components])

    def failure_given(self) -> np.ndarray:
        """P(system has failed | component has failed), and the same given that it works."""
        bdd, circuit = self.bdd, self.circuit
        module = bdd.components + bdd.owner
        given = np.array([np.append(circuit.reserve(len(module)), last) for last in (ONE, ZERO)])
        false = self._module_given(FALSE)
        if self._monotone:
            # No importance is negative, so adding one cancels nothing, and saves most of the work.
            birnbaum = self._birnbaum
            circuit.define(
                given[TRUE, :-1], false[TRUE], birnbaum[module], ONE, given[TRUE, module]
            )
            circuit.define(given[FALSE, :-1], ONE, given[TRUE, :-1], ONE, birnbaum[:-1])
        else:
            true = self._module_given(TRUE)
            for state in (FALSE, TRUE):
                operands = false[state], given[FALSE, module], true[state], given[TRUE, module]
                circuit.define(given[state, :-1], *operands)
        return given[:, : bdd.components]

    @cached_property
    def _birnbaum(self) -> np.ndarray:
        """Birnbaum's importance of every variable, modules included, by the chain rule."""
        bdd, circuit = self.bdd, self.circuit
        differences = self._differences()
        local = circuit.sums(bdd.variable[2:], len(bdd.owner), self._reach[2:], differences)
        birnbaum = np.append(circuit.reserve(len(local)), ONE)
        circuit.define(birnbaum[:-1], local, birnbaum[bdd.components + bdd.owner])
        return birnbaum

    def _shannon(
        self, values: np.ndarray, variable: np.ndarray, high: np.ndarray, low: np.ndarray
    ) -> None:
        false, true = self.of_variable[:, variable]
        self.circuit.define(values, true, high, false, low, self.bdd.rank[variable])

    @cached_property
    def _reach(self) -> np.ndarray:
        """The probability that the path from a module's root passes through each node."""
        bdd, circuit = self.bdd, self.circuit
        reach, starts = circuit.reserve(bdd.size), np.full(len(bdd.roots), ONE)
        child = np.append(bdd.children[:, 2:], bdd.roots)
        parent = np.concatenate([reach[2:], reach[2:], starts])
        chance = np.append(self.of_variable[:, bdd.variable[2:]], starts)
        inner = child > TRUE
        circuit.define(reach, circuit.sums(child[inner], bdd.size, chance[inner], parent[inner]))
        return reach

    def _differences(self) -> np.ndarray:
        """P(high) − P(low) at each node.

        Subtracting would cancel. Instead both children are followed together down to where they
        part for good, so that only the cases in which they differ are ever added up.
        """
        bdd, size = self.bdd, self.bdd.size
        rank = bdd.rank[bdd.variable]
        rank[:2] = len(bdd.rank)

        def is_open(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return (first != second) & (np.minimum(first, second) > TRUE)

        def descend(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            first, second = np.divmod(pairs, size)
            upper = np.where(rank[first] <= rank[second], first, second)
            first, second = (
                np.where(rank[x] == rank[upper], bdd.children[:, x], x) for x in (first, second)
            )
            return bdd.variable[upper], first, second

        waiting: dict[int, list[np.ndarray]] = {}
        found, count = [np.zeros(0, np.int64)], 0
        second, first = bdd.children[:, 2:]
        while True:
            first, second = first[keep := is_open(first, second)], second[keep]
            ranks, pairs = np.minimum(rank[first], rank[second]), first * size + second
            for group in _groups(ranks):
                waiting.setdefault(ranks[group[0]], []).append(pairs[group])
            if not waiting:
                break
            found.append(distinct(np.concatenate(waiting.pop(min(waiting)))))
            count += len(found[-1])
            if count > _PAIRS_PER_NODE * self._max_nodes:
                raise TooLargeError(
                    f"Exact derivatives of this structure need over {count - 1:,} pairs of nodes, "
                    f"and the budget is {_PAIRS_PER_NODE} × max_nodes. Analyse subsystems apart, "
                    f"or raise it first: structure.build(max_nodes={4 * self._max_nodes:_})."
                )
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
            self._shannon(values[start : start + len(batch)], variable, *value(first, second)[::-1])
            start += len(batch)
        return value(*bdd.children[::-1, 2:])

    def _module_given(self, value: int) -> list[np.ndarray]:
        """For each state of each variable, the probability that its owner has `value`.

        A path either tests the variable, or jumps over its rank.
        """
        bdd, circuit = self.bdd, self.circuit
        widths = np.ones(len(bdd.roots), int)
        np.maximum.at(widths, bdd.owner, bdd.rank + 1)
        ends, total = np.cumsum(widths), widths.sum() + 1
        place = (ends - widths)[bdd.owner] + bdd.rank

        def landing(node: np.ndarray, module: np.ndarray) -> np.ndarray:
            return np.where(node > TRUE, place[bdd.variable[node]], ends[module])

        tested = []
        entries = landing(bdd.roots, np.arange(len(ends)))
        jumps = [(ends - widths, entries, self.of_node[value, bdd.roots])]
        for state, child in enumerate(bdd.children[:, 2:]):
            variable = bdd.variable[2:]
            spans = variable * total + landing(child, bdd.owner[variable])
            spans, span = np.unique(spans, return_inverse=True)
            mass = circuit.sums(span, len(spans), self._reach[2:], self.of_node[value, child])
            variable, end = np.divmod(spans, total)
            tested.append(circuit.sums(variable, len(place), ONE, mass))
            mass = circuit.add(self.of_variable[state, variable], mass)
            jumps.append((place[variable] + 1, end, mass))
        first, end, mass = map(np.concatenate, zip(*jumps, strict=True))
        skipped = _covering_sums(circuit, total, first, end, mass)[place]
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


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of equal keys, in order of the key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
