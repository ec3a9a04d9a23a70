"""The BDD of a two-terminal network, by frontier-based search (the boundary-set method).

Links are decided one at a time. All that the future needs from the past is who reaches whom
among the vertices that still have undecided links, so equal histories share a node. A state is
one bit mask for each such vertex: what it reaches. A failed vertex does not even reach itself.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel._numerics import run_starts
from jaxrel.blocks._bdd.bdd import BDD, FALSE, TRUE, TooLargeError, too_large

# The first two columns of a state, and bits of a mask, stand for the terminals throughout.
_SOURCE, _SINK = 0, 1
_MAX_COLUMNS = 64
_ADVICE = "Its size grows exponentially with the width of the network: model it in sections."


class Link(NamedTuple):
    """An edge. `part` is its position among the gate's parts, or None if it never fails."""

    tail: int
    head: int
    two_way: bool
    part: int | None


class Graph(NamedTuple):
    """Vertex 0 is the source and 1 the sink. `vertex_parts` is None where one never fails."""

    links: tuple[Link, ...]
    vertex_parts: tuple[int | None, ...]


def network_bdd(graph: Graph, max_nodes: int) -> tuple[BDD, list[int]]:
    """The BDD of "the source reaches the sink", and the part that each rank tests."""
    neighbours: list[set[int]] = [set() for _ in graph.vertex_parts]
    for tail, head, _, _ in graph.links:
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    orders = [list(range(len(neighbours)))] + [
        _narrow_order(neighbours, start, greedy)
        for start in (_SOURCE, _SINK)
        for greedy in (False, True)
    ]
    plans = [_plan(graph, order) for order in reversed(orders) if {_SOURCE, _SINK} <= set(order)]
    plan = min(plans, key=lambda steps: sum(3**step.columns for step in steps))
    columns = max(step.columns for step in plan)
    if columns > _MAX_COLUMNS:
        raise TooLargeError(f"The network is {columns - 2} nodes wide, over 62. {_ADVICE}")
    layers, size = [], 0
    for layer in _sweep(plan, columns):
        layers.append(layer)
        size += layer.shape[1]
        # A wide state costs more to handle, and a sweep that has many will not narrow again.
        if size > max_nodes or layer.shape[1] * columns > max_nodes:
            raise too_large(max_nodes, _ADVICE)
    return _reduce(plan, layers), [step.part for step in plan if step.part is not None]


def _narrow_order(neighbours: list[set[int]], start: int, greedy: bool) -> list[int]:
    """Breadth first from `start`; if `greedy`, first the vertices with fewest new neighbours."""
    found = {start: 0}
    placed: dict[int, None] = {}
    queue = [(0, 0, start)]
    unplaced = [len(near) for near in neighbours]
    while queue:
        vertex = heapq.heappop(queue)[2]
        if vertex not in placed:
            placed[vertex] = None
            for other in sorted(neighbours[vertex] - placed.keys()):
                unplaced[other] -= 1
                growth = 2 * unplaced[other] - len(neighbours[other]) if greedy else 0
                heapq.heappush(queue, (growth, found.setdefault(other, len(found)), other))
    return list(placed)


class _Step(NamedTuple):
    """If `part` works, `entering` columns come alive and `arcs` join columns. Then some leave."""

    part: int | None
    entering: list[int]
    arcs: list[tuple[int, int]]
    leaving: list[int]
    terminal: int | None
    columns: int


def _plan(graph: Graph, order: list[int]) -> list[_Step]:
    """Bring in each vertex in turn, followed by its links to earlier ones."""
    position = {vertex: index for index, vertex in enumerate(order)}
    arriving: dict[int, list[Link]] = {vertex: [] for vertex in order}
    undecided = dict.fromkeys(order, 0)
    for link in graph.links:
        if link.tail in position and link.tail != link.head:
            arriving[max(link[:2], key=position.__getitem__)].append(link)
            undecided[link.tail] += 1
            undecided[link.head] += 1
    column: dict[int, int] = {}
    free: list[int] = []
    steps = []

    def add(
        part: int | None, ends: list[int], arcs: list[tuple[int, int]], terminal: int | None
    ) -> None:
        entering, width = [] if arcs else [column[ends[0]]], len(column) + 2
        leaving = [column.pop(end) for end in ends if not undecided[end]]
        free.extend(leaving)
        steps.append(_Step(part, entering, arcs, leaving, terminal, width))

    for vertex in order:
        column[vertex] = free.pop() if free else len(column) + 2
        add(graph.vertex_parts[vertex], [vertex], [], vertex if vertex <= _SINK else None)
        for link in sorted(arriving[vertex], key=lambda e: position[e.tail] + position[e.head]):
            undecided[link.tail] -= 1
            undecided[link.head] -= 1
            arc = column[link.tail], column[link.head]
            add(link.part, [link.tail, link.head], [arc, arc[::-1]][: 1 + link.two_way], None)
    return steps


def _sweep(plan: list[_Step], columns: int) -> Iterator[np.ndarray]:
    """For each step, where each state goes if the part works (first row) and fails (last row).

    Entries are FALSE, TRUE, or 2 + the number of a state of the next step.
    """
    bits = (1 << np.arange(columns, dtype=np.uint64)).astype(np.min_scalar_type(2**columns - 1))
    states = np.zeros((columns, 1), bits.dtype)
    entered = set()
    for step in plan:
        count = states.shape[1]
        if step.part is not None:
            states = np.concatenate([states, states], axis=1)
        _apply(step, states[:, :count], bits)
        entered.add(step.terminal)
        states[step.leaving] = 0
        states &= ~np.bitwise_or.reduce(bits[step.leaving])
        joined = states[_SOURCE] & bits[_SINK] != 0
        undecided = ~joined
        if _SOURCE in entered:
            undecided &= states[_SOURCE] != 0
        if _SINK in entered:
            undecided &= (states & bits[_SINK]).any(axis=0)
        states, index = _distinct(states[:, undecided])
        targets = np.where(joined, TRUE, FALSE)
        targets[undecided] = index + 2
        yield targets.reshape(1 if step.part is None else 2, count)


def _apply(step: _Step, states: np.ndarray, bits: np.ndarray) -> None:
    """Let the part of `step` work, in place."""
    for column in step.entering:
        states[column] = bits[_SINK if step.terminal == _SINK else column]
        if step.terminal == _SOURCE:
            states[_SOURCE] = bits[column]
    for tail, head in step.arcs:
        states |= (states & bits[tail] != 0) * states[head][None]
    # Forget what can no longer matter: the ways into and out of a vertex that the source
    # reaches, and all else about one that reaches the sink.
    vertices = states[2:]
    reached = states[_SOURCE][None]
    reaching = vertices & bits[_SINK] != 0
    settled = np.bitwise_or.reduce(reaching * bits[2:, None], axis=0) | reached & ~bits[_SINK]
    vertices &= ~settled
    vertices[reaching] = bits[_SINK]
    vertices[reached & bits[2:, None] != 0] = 0


def _distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct states, and the number of each state among them."""
    per_word = 8 // states.itemsize
    rows = np.zeros((states.shape[1], -(-len(states) // per_word) * per_word), states.dtype)
    rows[:, : len(states)] = states.T
    words = rows.view(np.uint64)
    order = np.lexsort(words.T)
    first = run_starts(words[order])
    index = np.empty_like(order)
    index[order] = np.cumsum(first) - 1
    return np.ascontiguousarray(states[:, order[first]]), index


def _reduce(plan: list[_Step], layers: list[np.ndarray]) -> BDD:
    """From the last step up, merge equal nodes and drop those whose test changes nothing."""
    terminals = np.array([FALSE, TRUE])
    nodes, size = terminals, 2
    rank = sum(step.part is not None for step in plan)
    table = [np.stack([terminals] * 3)]
    for step, layer in zip(reversed(plan), reversed(layers), strict=True):
        high, low = nodes[layer[0]], nodes[layer[-1]]
        if step.part is not None:
            rank -= 1
            tested = high != low
            keys, index = np.unique(high[tested] * size + low[tested], return_inverse=True)
            table.append(np.stack([np.full_like(keys, rank), *np.divmod(keys, size)]))
            high[tested] = size + index
            size += len(keys)
        nodes = np.concatenate([terminals, high])
    ranks, highs, lows = np.concatenate(table, axis=1)
    return BDD(ranks, highs, lows, int(nodes[2]))
