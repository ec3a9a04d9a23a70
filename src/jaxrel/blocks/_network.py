"""Two-terminal networks."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

from jaxrel._checks import require_known
from jaxrel.blocks._constructors import checked_parts
from jaxrel.blocks._frontier import Graph, Link
from jaxrel.blocks._gate import parts_first
from jaxrel.blocks._structure import Structure

Pair = tuple[Hashable, Hashable]


def network(
    edges: Mapping[Any, Pair],
    source: Hashable,
    sink: Hashable,
    *,
    directed: bool | Collection[Hashable] = False,
    failing_nodes: Mapping[Any, Hashable] | Iterable[Hashable] = (),
    perfect_edges: Iterable[Pair] = (),
) -> Structure:
    """Works if a path of working edges and nodes leads from `source` to `sink`.

    Args:
        edges: from each part (a component's name, or a structure) to the two nodes it joins.
        directed: whether every edge runs only from its first node to its second; or else the
            keys of those `edges` that do.
        failing_nodes: the nodes that are components too, under their own names; or a dict from
            node to part. Other nodes never fail.
        perfect_edges: pairs of nodes joined by an edge that never fails.
    """
    if not isinstance(edges, Mapping):
        raise TypeError(
            "edges must be a dict from a component's name to a pair of nodes. Give edges that "
            "never fail as perfect_edges=[(node, node), ...]."
        )
    for name, value in (("directed", directed), ("failing_nodes", failing_nodes)):
        if isinstance(value, str):
            raise TypeError(f"{name} takes a collection of names: write [{value!r}].")
    one_way = set(directed) if isinstance(directed, Iterable) else set(edges if directed else ())
    for part in one_way:
        require_known(part, edges, "edge", "directed")
    all_one_way = not isinstance(directed, Iterable) and bool(directed)
    ends: list[tuple[Pair, bool, int | None]] = [
        (_pair(pair, f"The edge {part!r}"), part not in one_way, index)
        for index, (part, pair) in enumerate(edges.items())
    ]
    ends += [(_pair(pair, "A perfect edge"), not all_one_way, None) for pair in perfect_edges]
    nodes = dict.fromkeys(node for pair, _, _ in ends for node in pair)
    if not isinstance(failing_nodes, Mapping):
        failing_nodes = {node: node for node in failing_nodes}
        if clash := [node for node in failing_nodes if node in edges]:
            raise ValueError(
                f"{clash[0]!r} names both an edge and a failing node. Rename one; or, if they "
                "are one component, give failing_nodes as a dict from node to component."
            )
    for where, names in (("source", [source]), ("sink", [sink]), ("failing_nodes", failing_nodes)):
        for node in names:
            require_known(node, nodes, "node", where)
    if source == sink:
        raise ValueError(f"The source and the sink are both {source!r}: they must differ.")
    number = {node: index for index, node in enumerate(dict.fromkeys([source, sink, *nodes]))}
    links = tuple(Link(number[a], number[b], two_way, part) for (a, b), two_way, part in ends)
    if not _is_connected(links, len(number)):
        raise ValueError(
            f"No path leads from {source!r} to {sink!r}, even when everything works. "
            "Check the names of the nodes and the directions of the edges."
        )
    place = {node: index for index, node in enumerate(failing_nodes, len(edges))}
    parts = checked_parts([*edges, *failing_nodes.values()], "network")
    return Structure("network", parts, _graph=Graph(links, tuple(map(place.get, number))))


def _pair(nodes: Any, what: str) -> Pair:
    if isinstance(nodes, str) or not isinstance(nodes, Collection) or len(nodes) != 2:
        raise ValueError(f"{what} must be a pair of nodes, not {nodes!r}.")
    first, second = nodes
    return first, second


def _is_connected(links: Iterable[Link], count: int) -> bool:
    onward: list[list[int]] = [[] for _ in range(count)]
    for link in links:
        onward[link.tail].append(link.head)
        if link.two_way:
            onward[link.head].append(link.tail)
    return 1 in parts_first(0, onward.__getitem__)
