"""Rules of thumb for the order of a diagram's variables. Each is the best on some real trees."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any

from jaxrel.blocks._gate import parts_first

# Past these sizes, the rules that take quadratic time are cut short.
_MAX_RANKED_PARTS = 100
_MAX_WEIGHING_WORK = 2_000_000


def candidate_orders(
    inputs: dict[int, list[int]], variables: list[int], fixed: Collection[int]
) -> list[tuple[int, ...]]:
    """Distinct orders of `variables`.

    `inputs` lists each node after its parts. The parts of `fixed` nodes are in a good order.
    """
    users = Counter(part for parts in inputs.values() for part in parts)
    bit = {variable: 1 << index for index, variable in enumerate(variables)}
    support: dict[int, int] = {}
    leaves: dict[int, int] = {}
    for node, parts in inputs.items():
        support[node] = bit.get(node, 0)
        for part in parts:
            support[node] |= support[part]
        leaves[node] = min(sum(leaves[part] for part in parts), 2**200) or 1
    size = {node: max(mask.bit_count(), 1) for node, mask in support.items()}

    def depth_first(priority: Callable[[int, int], Any]) -> tuple[int, ...]:
        """`priority` sees a part and how many of its variables are placed. The least goes first."""
        placed = 0

        def key(part: int) -> Any:
            return priority(part, (support[part] & placed).bit_count())

        def parts_of(node: int) -> Iterator[int]:
            nonlocal placed
            placed |= bit.get(node, 0)
            parts = list(inputs[node])
            if node in fixed or len(parts) > _MAX_RANKED_PARTS:
                yield from parts if node in fixed else sorted(parts, key=key)
                return
            while parts:
                parts.remove(best := min(parts, key=key))
                yield best

        return tuple(node for node in parts_first(next(reversed(inputs)), parts_of) if node in bit)

    orders = [
        depth_first(lambda x, placed: (size[x] - placed, -users[x])),
        depth_first(lambda x, placed: (-placed / size[x], -users[x], leaves[x])),
        depth_first(lambda x, _: (-leaves[x] / size[x], -users[x])),
    ]
    if fixed:
        orders.append(depth_first(lambda x, _: x not in fixed))
    elif len(variables) * users.total() <= _MAX_WEIGHING_WORK:
        orders.append(_by_weight(inputs, variables))
    return list(dict.fromkeys(orders))


def _by_weight(inputs: dict[int, list[int]], variables: list[int]) -> tuple[int, ...]:
    """Share a unit weight down the gates, take out the heaviest variable, and do it again."""
    gates = {node: list(parts) for node, parts in reversed(inputs.items()) if parts}
    users: dict[int, list[int]] = {node: [] for node in inputs}
    for node, parts in gates.items():
        for part in parts:
            users[part].append(node)
    order, left = [], dict.fromkeys(variables)
    while left:
        weight = dict.fromkeys(inputs, 0.0)
        weight[next(reversed(inputs))] = 1.0
        for node, parts in gates.items():
            share = weight[node] / len(parts)
            for part in parts:
                weight[part] += share
        order.append(max(left, key=weight.__getitem__))
        del left[order[-1]]
        spent = order[-1:]
        for part in spent:
            for node in users[part]:
                gates[node].remove(part)
                if not gates[node]:
                    del gates[node]
                    spent.append(node)
    return tuple(order)
