"""A structure as a reliability block diagram."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.blocks import Gate, Graph, Structure, walk
from jaxrel.plot import _drawing
from jaxrel.plot._axes import picture, require_type, wrapped
from jaxrel.plot._drawing import GREY, SMALL_FONT_SIZE, Mark, Piece, boxed, dot, in_a_row, line
from jaxrel.plot._sugiyama import Edge, Place, distances, lay_out, separated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARTS = 200
_WIRE, _SPACING = 14.0, 9.0
_MEANINGS = {
    "k/n": "works if k of the n do",
    "not": "works if its part has failed",
    "xor": "fails if an odd number fail",
}


@picture
def block_diagram(structure: Structure, *, ax: Axes | None = None) -> Axes:
    """Draw a reliability block diagram: the system works if working blocks join its two ends.

    A fault tree is drawn as the same logic in blocks. A component that appears in several places
    is grey. The limit is 200 blocks, gates and perfect edges, counted each time they appear.

    Returns:
        The Axes. A new figure takes the size of the diagram.

    Examples:
        >>> from jaxrel import blocks, plot
        >>> ax = plot.block_diagram(blocks.series("power", blocks.k_of_n(2, "a", "b", "c")))
        >>> [text.get_text() for text in ax.texts]
        ['power', 'a', 'b', 'c', '2/3', 'k/n', 'works if k of the n do']
    """
    from jaxrel.plot._canvas import show

    require_type(structure, Structure, "block_diagram", "a structure from jaxrel.blocks")
    parts = walk(structure)
    uses = _appearances(parts)
    pieces: dict[Hashable, Piece] = {}
    for part in parts:
        if isinstance(part, Gate):
            pieces[part] = _gate(part, [pieces[inner] for inner in part._parts])
        else:
            pieces[part] = boxed(wrapped(part, 16), facecolor=GREY if uses[part] > 1 else "white")
    signs = {_sign(part) for part in parts if isinstance(part, Gate)}
    key = [(_junction(sign), meaning) for sign, meaning in _MEANINGS.items() if sign in signs]
    if any(count > 1 and not isinstance(part, Gate) for part, count in uses.items()):
        key.append((_drawing.swatch(facecolor=GREY), "one component, in several places"))
    whole = in_a_row([dot(), pieces[structure], dot()], _WIRE, wired=True)
    return show(_drawing.with_key(whole, key), ax)


def _appearances(parts: list[Hashable]) -> Counter[Hashable]:
    """How often each part is drawn. Shared gates can make that exponential, so count first."""
    uses, total = Counter(parts[-1:]), 0
    for part in reversed(parts):
        total += uses[part]
        if isinstance(part, Gate):
            for inner in part._parts:
                uses[inner] += uses[part]
            if part._graph:
                total += uses[part] * sum(link.part is None for link in part._graph.links)
        if total > _MOST_PARTS:
            raise ValueError(
                f"A block diagram takes {_MOST_PARTS} blocks and gates, and this structure has "
                "more. Draw one of its parts, or list its minimal_cut_sets()."
            )
    return uses


def _sign(gate: Gate) -> str:
    if gate._kind == "at_least":
        return "k/n" if 1 < gate._k < len(gate._parts) else ""
    return gate._kind


def _junction(text: str) -> Piece:
    return boxed(text, size=SMALL_FONT_SIZE, radius=11)


def _gate(gate: Gate, parts: list[Piece]) -> Piece:
    sign = _sign(gate)
    if gate._graph is not None:
        return _network(gate._graph, gate._parts, parts)
    if not sign:
        return in_a_row(parts, _WIRE, wired=True) if gate._k == len(parts) else _branches(parts)
    voted = _branches(parts, _junction(f"{gate._k}/{len(parts)}" if sign == "k/n" else sign))
    return voted if sign == "k/n" else _framed(voted)


def _branches(parts: list[Piece], junction: Piece | None = None) -> Piece:
    """Parts one above another. They meet again on a bar, or each runs to the `junction`."""
    if len(parts) == 1 and junction is not None:
        return in_a_row([*parts, junction], _WIRE, wired=True)
    depths = np.cumsum([0, *(a.below + _SPACING + b.above for a, b in itertools.pairwise(parts))])
    heights, width = depths[-1] / 2 - depths, max(part.width for part in parts) + 2 * _WIRE
    marks = [line((0, heights[0]), (0, heights[-1]))]
    for part, y in zip(parts, heights, strict=True):
        x = (width - part.width) / 2
        marks += [line((0, y), (x, y)), *part.at(x, y), line((x + part.width, y), (width, y))]
    if junction is None:
        marks.append(line((width, heights[0]), (width, heights[-1])))
    else:
        x = width + min(0.4 * heights[0], 60)
        marks += [line((width, y), (x + junction.width / 2, 0)) for y in heights]
        marks += junction.at(x, 0)
        width = x + junction.width
    return Piece(width, heights[0] + parts[0].above, parts[-1].below - heights[-1], tuple(marks))


def _framed(part: Piece) -> Piece:
    """A frame shows how far a part reaches, where wires alone would not."""
    inner = in_a_row([Piece(), part, Piece()], 7, wired=True)
    above, below = inner.above + 5, inner.below + 5
    style = {"facecolor": "none", "edgecolor": "0.45", "linestyle": ":", "zorder": 1}
    frame = _drawing.box(0, -below, inner.width, above, **style)
    return Piece(inner.width, above, below, (frame, *inner.marks))


def _network(graph: Graph, names: Sequence[Hashable], parts: list[Piece]) -> Piece:
    nested = {index for index, name in enumerate(names) if isinstance(name, Gate)}
    parts = [_framed(part) if index in nested else part for index, part in enumerate(parts)]
    nodes = [dot() if part is None else parts[part] for part in graph.vertex_parts]
    edges = [Edge(a, b, Piece() if p is None else parts[p]) for a, b, _, p in graph.links]
    # An edge from a node to itself joins nothing: it leads to a dead end of its own.
    for index, edge in enumerate(edges):
        if edge.tail == edge.head:
            edges[index] = edge._replace(head=len(nodes))
            nodes.append(dot())
    pairs = [pair for edge in edges for pair in itertools.permutations(edge[:2])]
    steps = distances(len(nodes), [(a, b) for a, b in pairs if 1 not in (a, b)], [0])
    ranks = _between_terminals(steps)
    # Only a plain block can be entered from above, as the middle of a bridge is.
    layout = None if nested else lay_out(nodes, ranks, edges, spacing=1.6 * _SPACING)
    if layout is None:
        ranks = _between_terminals(separated(ranks, edges))
        layout = lay_out(nodes, ranks, edges, spacing=_SPACING)
    assert layout is not None  # separated ranks have no upright edges
    source, sink = layout.nodes[:2]
    source.y = sink.y = level = (source.y + sink.y) / 2
    marks = []
    for link, route in zip(graph.links, layout.routes, strict=True):
        marks += _wires(route, one_way=not link.two_way)
    piece = layout.piece(marks)
    return Piece(piece.width, piece.above - level, piece.below + level, tuple(piece.at(0, -level)))


def _between_terminals(ranks: list[int]) -> list[int]:
    """The source alone in the first rank, and the sink alone in the last."""
    inner = [max(rank, 1) for rank in ranks[2:]]
    return [0, max(inner, default=0) + 1, *inner]


def _wires(route: list[Place], *, one_way: bool) -> list[Mark]:
    """The wires from piece to piece of an edge. A one-way edge has an arrowhead on the last."""
    marks = []
    for one, other in itertools.pairwise(route):
        if one.column == other.column:
            x, (low, high) = (one.left + one.right) / 2, sorted((one, other), key=lambda p: p.y)
            points = [(x, low.y + low.piece.above), (x, high.y - high.piece.below)]
            points = points[:: 1 if one is low else -1]
        else:
            a, b = sorted((one, other), key=lambda place: place.column)
            points = [(a.x + a.piece.width, a.y), (a.right, a.y), (b.left, b.y), (b.x, b.y)]
            points = points[:: 1 if one is a else -1]
        marks.append(line(*points))
    if one_way:
        before, after = np.array(points[len(points) // 2 - 1 :][:2])
        marks.append(line(before, before + 0.7 * (after - before), arrow=True))
    return marks
