"""The logic of a structure as its user wrote it: an immutable graph of gates over names."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeVar, cast

from jaxrel.blocks._bdd.frontier import Graph

Node = TypeVar("Node", bound=Hashable)
AnyGate = TypeVar("AnyGate", bound="Gate")
Kind = Literal["at_least", "not", "xor", "network"]


@dataclass(frozen=True, eq=False, repr=False)
class Gate:
    """Says when a system works, from which of its parts work. A part is a gate or a name.

    An "at_least" gate needs `_k` working parts. A "xor" gate fails with an odd number of failed
    parts. The parts of a "network" are those that its `_graph` refers to by position.

    An "at_least" gate without parts is a constant, which has failed if `_k` is 1. A gate that
    `_replaces` an event keeps its name: a constant for a flag, else a common-cause member.
    """

    _kind: Kind
    _parts: tuple[Hashable, ...]
    _k: int = 0
    _graph: Graph | None = None
    _replaces: Hashable = None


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


def substituted(top: AnyGate, gates: Mapping[Hashable, Gate]) -> AnyGate:
    """`top` with these gates in the place of some components."""
    new: dict[Hashable, Hashable] = dict(gates)
    for gate in walk(top):
        if isinstance(gate, Gate) and any(part in new for part in gate._parts):
            new[gate] = replace(gate, _parts=tuple(new.get(part, part) for part in gate._parts))
    return cast(AnyGate, new.get(top, top))


def without_constants(top: Gate) -> Gate:
    """Constant folding: the same logic, less the constants and whatever they switch off."""
    order = [gate for gate in walk(top) if isinstance(gate, Gate)]
    if all(gate._parts for gate in order):
        return top
    new: dict[Hashable, Gate] = {}
    for gate in order:
        parts = [new.get(part, part) for part in gate._parts]
        failed = [part._k for part in parts if isinstance(part, Gate) and not part._parts]
        rest = tuple(part for part in parts if not isinstance(part, Gate) or part._parts)
        if gate._kind == "network" or (parts and not failed):
            new[gate] = Gate(gate._kind, tuple(parts), gate._k, gate._graph)
        elif gate._kind == "at_least":
            k = gate._k - failed.count(0)
            is_open = 0 < k <= len(rest)
            new[gate] = Gate("at_least", rest, k) if is_open else Gate("at_least", (), int(k > 0))
        else:
            is_negated = (sum(failed) + (gate._kind == "not")) % 2
            odd = Gate("xor", rest) if len(rest) > 1 else Gate("at_least", rest, 1)
            live = Gate("not", (odd,)) if is_negated else odd
            new[gate] = live if rest else Gate("at_least", (), is_negated)
    return new[top]
