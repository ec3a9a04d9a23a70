"""Layered graph drawing by Sugiyama's method, in columns from left to right.

The steps are layer assignment (ranks, by breadth-first search), crossing reduction by the
barycenter heuristic, and coordinate assignment. Nodes take the even columns. Each edge takes a
dummy node in every column that it crosses, and its label fills one of them. So no label or edge can
overlap a node or another label.

References:
    K. Sugiyama, S. Tagawa and M. Toda (1981). Methods for visual understanding of hierarchical
    system structures. IEEE Transactions on Systems, Man, and Cybernetics 11(2), 109–125.
    https://doi.org/10.1109/TSMC.1981.4308636
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.plot._drawing import Mark, Piece

_ORDERING_SWEEPS, _HEIGHT_SWEEPS = 12, 40


class Edge(NamedTuple):
    tail: int
    head: int
    label: Piece


@dataclasses.dataclass(eq=False)
class Place:
    """A node or a dummy node: room for a piece at height `y`, from `left` to `right`."""

    piece: Piece
    column: int
    is_node: bool = False
    y: float = 0.0
    left: float = 0.0
    right: float = 0.0
    # The neighbours in the columns before and after, and the height of the port to each.
    ports: dict["Place", float] = dataclasses.field(default_factory=dict)

    @property
    def x(self) -> float:
        return (self.left + self.right - self.piece.width) / 2

    def side(self, step: int) -> list["Place"]:
        return [other for other in self.ports if other.column == self.column + step]


class Layout(NamedTuple):
    """`routes` has each edge's places from its tail to its head, and `labels` the labelled one."""

    nodes: list[Place]
    routes: list[list[Place]]
    labels: list[Place]

    def piece(self, marks: Iterable[Mark]) -> Piece:
        """The nodes and labels in their places, with the `marks` that join them."""
        places = [*self.nodes, *itertools.chain(*self.routes)]
        drawn = [m for p in self.nodes + self.labels for m in p.piece.at(p.x, p.y)]
        return Piece(
            max(p.right for p in places),
            max(p.y + p.piece.above for p in places),
            max(p.piece.below - p.y for p in places),
            (*marks, *drawn),
        )


def distances(count: int, pairs: Iterable[tuple[int, int]], roots: Iterable[int]) -> list[int]:
    """The fewest steps along `pairs` from a root. What none reaches is measured from itself."""
    onward: list[list[int]] = [[] for _ in range(count)]
    for tail, head in pairs:
        onward[tail].append(head)
    found: dict[int, int] = {}
    for seeds in (list(roots), *([node] for node in range(count))):
        queue = [node for node in seeds if node not in found]
        found |= dict.fromkeys(queue, 0)
        for node in queue:
            fresh = [other for other in dict.fromkeys(onward[node]) if other not in found]
            found |= dict.fromkeys(fresh, found[node] + 1)
            queue += fresh
    return [found[node] for node in range(count)]


def separated(ranks: Sequence[int], edges: Sequence[Edge]) -> list[int]:
    """Ranks in the same order, raised so that no edge joins two nodes of one rank."""
    turn = {node: i for i, node in enumerate(np.argsort(ranks, kind="stable").tolist())}
    pairs = [sorted((edge.tail, edge.head), key=turn.__getitem__) for edge in edges]
    raised = list(ranks)
    for first, second in sorted(pairs, key=lambda pair: turn[pair[0]]):
        raised[second] = max(raised[second], raised[first] + 1)
    return raised


def lay_out(
    nodes: Sequence[Piece],
    ranks: Sequence[int],
    edges: Sequence[Edge],
    *,
    spacing: float,
    port_spacing: float = 0.0,
) -> Layout | None:
    """An edge within a rank runs upright; the result is None if another place is in its way."""
    places = [Place(piece, 2 * rank, True) for piece, rank in zip(nodes, ranks, strict=True)]
    routes, labels = [], []
    for tail, head, label in edges:
        start, end = places[tail], places[head]
        step = 1 if end.column > start.column else -1
        crossed = range(start.column + step, end.column, step) or [start.column]
        route = [start, *(Place(Piece(), column) for column in crossed), end]
        odd = [place for place in route[1:-1] if place.column % 2] or route[1:2]
        labels.append(odd[(len(odd) - 1) // 2])
        labels[-1].piece = label
        routes.append(route)
        for one, other in itertools.pairwise(route):
            one.ports[other] = other.ports[one] = 0.0
    upright = [route for route in routes if route[0].column == route[-1].column]
    inner = [place for route in routes if route not in upright for place in route[1:-1]]
    columns: list[list[Place]] = [[] for _ in range(2 * max(ranks) + 1)]
    for place in places + inner:
        columns[place.column].append(place)
    columns = _reduce_crossings(columns)
    for start, label_place, end in upright:
        column = columns[start.column]
        first, second = sorted((column.index(start), column.index(end)))
        if second != first + 1:
            return None
        column.insert(second, label_place)
    _spread_ports(columns, port_spacing)
    _assign_heights(columns, spacing)
    for route in 3 * [route for route in routes if route not in upright]:
        _straighten(route, columns, spacing)
    _set_widths(columns)
    return Layout(places, routes, labels)


def _reduce_crossings(columns: list[list[Place]]) -> list[list[Place]]:
    """The order with the fewest crossings that sweeps of sorting by barycenter find."""
    row = {place: float(i) for column in columns for i, place in enumerate(column)}

    def crossings() -> int:
        total = 0
        for column in columns:
            ends = np.array([(row[a], row[b]) for a in column for b in a.side(1)]).reshape(-1, 2)
            gaps = ends[:, None] - ends[None, :]
            total += int((gaps[..., 0] * gaps[..., 1] < 0).sum())
        return total

    def barycenter(place: Place, step: int) -> float:
        rows = [row[other] for other in place.side(step)]
        return sum(rows) / len(rows) if rows else row[place]

    best, fewest = columns, np.inf
    for sweep in range(_ORDERING_SWEEPS):
        step = -1 if sweep % 2 else 1
        for column in columns[::step]:
            # Breaking ties the other way now and then escapes a local minimum.
            tied = column[::-1] if sweep % 4 == 2 else column
            column[:] = sorted(tied, key=lambda place: barycenter(place, -step))
            row |= {place: i - (len(column) - 1) / 2 for i, place in enumerate(column)}
        if (count := crossings()) < fewest:
            best, fewest = [list(column) for column in columns], count
        if not fewest:
            break
    return best


def _spread_ports(columns: list[list[Place]], spacing: float) -> None:
    row = {place: i for column in columns for i, place in enumerate(column)}
    for place, step in itertools.product(row, (-1, 1)):
        others = sorted(place.side(step), key=row.__getitem__)
        for index, other in enumerate(others):
            place.ports[other] = spacing * ((len(others) - 1) / 2 - index)


def _assign_heights(columns: list[list[Place]], spacing: float) -> None:
    """Move each place towards its neighbours, keeping the order and the gaps in its column."""
    from scipy.optimize import isotonic_regression

    for sweep in range(_HEIGHT_SWEEPS):
        for column in filter(None, columns[:: -1 if sweep % 2 else 1]):
            gaps = [a.piece.below + spacing + b.piece.above for a, b in itertools.pairwise(column)]
            depths = np.cumsum([0, *gaps])
            preferred, weights = np.array([_preferred_height(place) for place in column]).T
            tops = isotonic_regression(preferred + depths, weights=weights, increasing=False).x
            for place, y in zip(column, tops - depths, strict=True):
                place.y = float(y)


def _preferred_height(place: Place) -> tuple[float, float]:
    """The height that would straighten the edges of a place, and how much that matters."""
    total, weight = 1e-6 * place.y, 1e-6
    for other in place.side(-1) + place.side(1):
        pull = 1 if place.is_node or other.is_node else 4
        total += pull * (other.y + other.ports[place] - place.ports[other])
        weight += pull
    return total / weight, weight


def _straighten(route: list[Place], columns: list[list[Place]], spacing: float) -> None:
    """Bring each stretch of an edge to one height, as far as the room in its columns allows."""
    stretches: list[tuple[list[Place], float, float]] = []
    for place in route[1:-1]:
        column = columns[place.column]
        row = column.index(place)
        floors = [other.y + other.piece.above + spacing for other in column[row + 1 :]]
        ceilings = [other.y - other.piece.below - spacing for other in column[:row]]
        low = max(floors, default=-np.inf) + place.piece.below
        high = min(ceilings, default=np.inf) - place.piece.above
        if stretches and max(low, stretches[-1][1]) <= min(high, stretches[-1][2]) + 1e-6:
            earlier, lowest, highest = stretches.pop()
            stretches.append(([*earlier, place], max(low, lowest), min(high, highest)))
        else:
            stretches.append(([place], low, high))
    for places, low, high in stretches:
        y = min(max(sum(place.y for place in places) / len(places), low), high)
        for place in places:
            place.y = y


def _set_widths(columns: list[list[Place]]) -> None:
    x = 0.0
    for column in columns:
        width = max((place.piece.width for place in column), default=0)
        for place in column:
            place.left, place.right = x, x + width
        climb = max((abs(a.y - b.y) for a in column for b in a.side(1)), default=0)
        x += width + 14 + min(0.4 * climb, 90)
