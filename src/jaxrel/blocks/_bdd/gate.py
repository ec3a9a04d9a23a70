"""The logic of a structure as its user wrote it: an immutable graph of gates over names."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal, TypeVar

from jaxrel.blocks._bdd.frontier import Graph

Node = TypeVar("Node", bound=Hashable)
Kind = Literal["at_least", "not", "xor", "network"]


@dataclass(frozen=True, eq=False, repr=False)
class Gate:
    """Says when a system works, from which of its parts work. A part is a gate or a name.

    An "at_least" gate needs `_k` working parts. A "xor" gate fails with an odd number of failed
    parts. The parts of a "network" are those that its `_graph` refers to by position.
    """

    _kind: Kind
    _parts: tuple[Hashable, ...]
    _k: int = 0
    _graph: Graph | None = None


def postorder(root: Node, parts_of: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """Everything under `root`, once, depth first, each after its parts. It does not recurse."""
    order, seen, stack = [], {root}, [(root, iter(parts_of(root)))]
    while stack:
        for part in stack[-1][1]:
            if part not in seen:
                seen.add(part)
                stack.append((part, iter(parts_of(part))))
                break
        else:
            order.append(stack.pop()[0])
    return order


def walk(top: Gate) -> list[Hashable]:
    """The gates and names under `top`, each after its parts."""
    root: Hashable = top
    return postorder(root, lambda part: part._parts if isinstance(part, Gate) else ())
