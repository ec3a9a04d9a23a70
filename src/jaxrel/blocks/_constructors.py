"""Block diagrams, which say when a system works, and fault trees, which say when it fails.

They are two vocabularies for one thing, and can be mixed. A part is a structure, or the name of
a component. A name that appears in several places is one component.

Two-terminal networks.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

from jaxrel._checks import require_known
from jaxrel.blocks._bdd import Graph, Link, parts_first
from jaxrel.blocks._structure import Structure
from jaxrel.lifetimes import Lifetime


def series(*parts: Hashable) -> Structure:
    """Works if all its parts work."""
    return Structure("at_least", checked_parts(parts, "series"), len(parts))


def parallel(*parts: Hashable) -> Structure:
    """Works if any of its parts works."""
    return Structure("at_least", checked_parts(parts, "parallel"), 1)


def k_of_n(k: int, *parts: Hashable) -> Structure:
    """Works if at least `k` of its parts work."""
    return Structure("at_least", checked_parts(parts, "k_of_n"), _threshold(k, parts, "k_of_n"))


def or_gate(*events: Hashable) -> Structure:
    """Fails if any of its inputs has failed: the same as `series`."""
    return series(*checked_parts(events, "or_gate"))


def and_gate(*events: Hashable) -> Structure:
    """Fails if all its inputs have failed: the same as `parallel`."""
    return parallel(*checked_parts(events, "and_gate"))


def at_least_gate(k: int, *events: Hashable) -> Structure:
    """Fails if at least `k` of its n inputs have failed: the same as `k_of_n(n − k + 1)`."""
    checked_parts(events, "at_least_gate")
    return k_of_n(len(events) - _threshold(k, events, "at_least_gate") + 1, *events)


def not_gate(event: Hashable) -> Structure:
    """Fails if its input has not."""
    return Structure("not", checked_parts((event,), "not_gate"))


def xor_gate(*events: Hashable) -> Structure:
    """Fails if an odd number of its inputs have failed: of two, exactly one."""
    return Structure("xor", checked_parts(events, "xor_gate"))


def checked_parts(parts: Sequence[Hashable], where: str) -> tuple[Hashable, ...]:
    if not parts:
        raise ValueError(f"{where} needs at least one part.")
    for part in parts:
        if isinstance(part, Structure | str | Integral | tuple):
            continue
        if isinstance(part, Lifetime | float):
            remedy = "Name the component here, and give its value to the measure, by name."
        elif isinstance(part, Iterator | range) or not isinstance(part, Hashable):
            remedy = "To pass a collection of parts, unpack it with a star."
        else:
            continue
        raise TypeError(
            f"A part of {where} is a name or a structure, not a {type(part).__name__}. {remedy}"
        )
    return tuple(parts)


def _threshold(k: int, parts: Sequence[Hashable], where: str) -> int:
    if isinstance(k, bool) or not hasattr(k, "__index__"):
        raise TypeError(f"{where} takes a whole number k first, then the parts; not {k!r}.")
    if not 1 <= k <= len(parts):
        raise ValueError(f"k is {k}: {where} of {len(parts)} parts needs 1 ≤ k ≤ {len(parts)}.")
    return int(k)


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
