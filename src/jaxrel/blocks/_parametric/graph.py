"""A graph of expressions, evaluated with one call for all like operations of one depth.

So the size of a traced program follows the kinds of expression, and not their number.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxrel._checks import is_traced
from jaxrel._numerics import arrays_for
from jaxrel._tracing import jit
from jaxrel.blocks._parametric.operations import operation

_NUMBER, _COPY = "number", "copy"


@dataclass(eq=False, repr=False)
class ExpressionGraph:
    """Nodes are numbered, each after its arguments. A reader adds them, and then none changes.

    A node with a name can be given a value, which replaces its own. `numbers` is NaN but for
    constants, and `places` says where each node was written.
    """

    operations: list[str] = field(default_factory=list)
    arguments: list[tuple[int, ...]] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    places: list[str] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)

    def apply(self, name: str, arguments: Iterable[int], place: str) -> int:
        self.operations.append(name)
        self.arguments.append(tuple(arguments))
        self.numbers.append(math.nan)
        self.places.append(place)
        return len(self.operations) - 1

    def number(self, value: float, place: str) -> int:
        node = self.apply(_NUMBER, (), place)
        self.numbers[node] = value
        return node

    def named(self, name: str, node: int) -> int:
        """A new node with this name, and the value of `node`."""
        self.names[name] = self.apply(_COPY, [node], self.places[node])
        return self.names[name]

    def behind(self, node: int) -> int:
        """The first node that is not a named copy."""
        while self.operations[node] == _COPY:
            (node,) = self.arguments[node]
        return node

    def depending_on(self, nodes: Iterable[int]) -> list[bool]:
        """For each node, whether one of these is among its arguments, at any depth."""
        chosen, depends = set(nodes), list[bool]()
        for arguments in self.arguments:
            depends.append(any(x in chosen or depends[x] for x in arguments))
        return depends

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_steps"}

    @cached_property
    def _steps(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """An operation, its nodes, and their arguments, of shape (arity, nodes)."""
        depths, groups = list[int](), defaultdict(list)
        for node, arguments in enumerate(self.arguments):
            depths.append(max((depths[x] + 1 for x in arguments), default=0))
            if arguments:
                groups[depths[node], self.operations[node], len(arguments)].append(node)
        return [
            (name, np.array(nodes), np.array([self.arguments[node] for node in nodes]).T)
            for (_, name, _), nodes in sorted(groups.items())
        ]

    def evaluate(self, given: Mapping[int, Array | float], wanted: Sequence[int]) -> Array:
        """The `wanted` nodes, of shape (nodes, ...), where the `given` values broadcast together.

        If none is traced this runs on NumPy. Otherwise so does all that depends on none of them.
        """
        kinds = defaultdict(list)
        for node, value in given.items():
            kinds[is_traced(value), np.shape(value)].append(node)
        groups = tuple(map(tuple, kinds.values()))
        arrays = [arrays_for(given[x[0]]).asarray([given[node] for node in x]) for x in groups]
        return (_compiled if is_traced(arrays) else _evaluate)(self, groups, tuple(wanted), arrays)

    def gradient(
        self, given: Mapping[int, Array | float], wanted: Sequence[int], weights: Array
    ) -> Array:
        """That of the weighted sum of the `wanted` nodes by the `given` numbers, as one vector."""
        point = arrays_for(given).asarray(list(given.values()))
        return _gradient(self, tuple(given), tuple(wanted), point, weights)

    def fault(self, node: int, values: np.ndarray, given: Iterable[int]) -> str:
        """Why this node is NaN, from the `values` of all nodes in one case."""
        stops = set(given)
        while node not in stops:
            arguments = self.arguments[node]
            if self.operations[node] == "ite" and not math.isnan(values[arguments[0]]):
                arguments = arguments[1:2] if values[arguments[0]] else arguments[2:]
            if not (bad := [x for x in arguments if math.isnan(values[x])]):
                break
            node = bad[0]
        if node in stops or not self.arguments[node]:
            return f"{self.places[node]}: a value is NaN"
        name, arguments = self.operations[node], self.arguments[node]
        tag = "define-CCF-group" if name.startswith("share") else name.split()[0]
        listed = ", ".join(f"{values[x]:g}" for x in arguments[:12])
        needs = operation(name, len(arguments)).needs
        return f"{self.places[node]}: <{tag}> has the arguments {listed}, but needs {needs}"


def _evaluate(
    graph: ExpressionGraph,
    groups: tuple[tuple[int, ...], ...],
    wanted: tuple[int, ...],
    arrays: list[Array],
) -> Array:
    """Each array has a row for each node of its group."""
    ndim = max((array.ndim for array in arrays), default=1)
    values = _Values(graph.numbers, ndim)
    for group, array in zip(groups, arrays, strict=True):
        padding = (1,) * (ndim - array.ndim)
        values.put(np.array(group), array.reshape(len(group), *padding, *array.shape[1:]))
    with np.errstate(all="ignore"):
        for name, nodes, arguments in graph._steps:
            is_open, traced = values.block[nodes] == 0, values.traced[arguments].any(axis=0)
            if name == _COPY:
                values.copy(nodes[is_open], arguments[0, is_open])
                continue
            function = operation(name, len(arguments)).function
            for chosen in (is_open & ~traced, is_open & traced):
                if chosen.any():
                    values.put(nodes[chosen], function(*map(values.take, arguments[:, chosen])))
    return values.take(np.array(wanted, int))


_compiled = jit(0, 1, 2)(_evaluate)


@jit(0, 1, 2)
def _gradient(
    graph: ExpressionGraph,
    nodes: tuple[int, ...],
    wanted: tuple[int, ...],
    point: Array,
    weights: Array,
) -> Array:
    return jax.grad(lambda x: (_evaluate(graph, (nodes,), wanted, [x]) * weights).sum())(point)


class _Values:
    """The value of node i is row `row[i]` of the array `block[i]`. Array 0 holds the constants."""

    def __init__(self, numbers: list[float], ndim: int) -> None:
        self._arrays = [cast(Array, np.reshape(numbers, (len(numbers), *(1,) * (ndim - 1))))]
        self.block, self.row = np.zeros(len(numbers), int), np.arange(len(numbers))
        self.traced = np.zeros(len(numbers), bool)

    def put(self, nodes: np.ndarray, array: Array) -> None:
        self.block[nodes], self.row[nodes] = len(self._arrays), np.arange(len(nodes))
        self.traced[nodes] = is_traced(array)
        self._arrays.append(array)

    def copy(self, nodes: np.ndarray, sources: np.ndarray) -> None:
        for column in (self.block, self.row, self.traced):
            column[nodes] = column[sources]

    def take(self, nodes: np.ndarray) -> Array:
        block, row = self.block[nodes], self.row[nodes]
        pieces = [_rows(self._arrays[b], row[block == b]) for b in np.unique(block)]
        if len(pieces) < 2:
            return pieces[0] if pieces else self._arrays[0][:0]
        xp, batch = arrays_for(pieces), np.broadcast_shapes(*(x.shape[1:] for x in pieces))
        joined = xp.concatenate([xp.broadcast_to(x, (len(x), *batch)) for x in pieces])
        return _rows(joined, np.argsort(np.argsort(block, kind="stable")))


def _rows(array: Array, rows: np.ndarray) -> Array:
    return array if np.array_equal(rows, np.arange(len(array))) else array[rows]
