"""BDD synthesis: the BDD of one module, built gate by gate with oxidd's apply and ITE.

The variable order decides the size, and each ordering heuristic is the best on some real fault
trees. So several orders race: whichever has made the fewest nodes takes the next step.

An operation cannot be interrupted, and may visit every pair of its operands' nodes while it makes
none. So a large one is taken in pieces, and an order that stalls in them is charged for the time.
Nothing else depends on the clock.
"""

import math
import operator
import time
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterable, Iterator

from oxidd.bdd import BDDFunction, BDDManager
from oxidd.util import DDMemoryError

from jaxrel.blocks._bdd.bdd import BDD, at_least_bdd, read_bdd, too_large
from jaxrel.blocks._bdd.frontier import network_bdd
from jaxrel.blocks._bdd.gate import postorder
from jaxrel.blocks._bdd.logic import Formula, Logic, node_of

# Past these sizes, the ordering heuristics that take quadratic time are cut short.
_MAX_RANKED_PARTS = 100
_MAX_WEIGHING_WORK = 2_000_000
# Every order is first tried with room for this many nodes, which is quick to allocate.
_SMALL = 2**15
# With a smaller cache, one operation on a BDD near the budget can take half a minute.
_CACHE_ENTRIES = 2**21
# An operation is taken in pieces if its operands have more pairs of nodes than this.
_MANY_PAIRS = 2**25
_FEW_NODES = 100  # with an operand this small, the time is about linear in the other
_PATHS = 2
_TERMINAL_LEVEL = 2**32
# A piece has stalled if it took this much longer than its new nodes explain. Both are over ten
# times what the Aralia trees need.
_STALL_SECONDS, _SECONDS_PER_NODE = 0.25, 5e-6
_NODES_PER_STALLED_SECOND = 4_000_000
_ADVICE = "Components shared between distant parts make it grow: analyse subsystems apart."


_Progress = tuple[int, float]
"""The nodes made so far, and the seconds that were just lost in a stall, if any."""
_Attempt = Generator[_Progress, None, BDDFunction]
_Operands = tuple[BDDFunction, ...]


def module_bdd(
    logic: Logic, module: int, modules: Collection[int], max_nodes: int
) -> tuple[BDD, list[int]]:
    """The BDD of a module over its components and inner modules, and these by rank."""

    def parts(node: int) -> list[int]:
        return logic.parts(node) if node == module or node not in modules else []

    def is_variable(node: int) -> bool:
        return node != module and (node in modules or node not in logic.formulas)

    formula, direct = logic.formulas[module], parts(module)
    if formula.kind != "odd" and len(set(direct)) == len(direct) and all(map(is_variable, direct)):
        return _formula_bdd(formula, max_nodes)
    nodes = postorder(module, parts)
    formulas = {node: logic.formulas[node] for node in nodes if not is_variable(node)}
    networks = {node: _formula_bdd(f, max_nodes) for node, f in formulas.items() if f.graph}
    inputs = {node: parts(node) for node in nodes}
    for node, (_, literals) in networks.items():
        inputs[node] = list(dict.fromkeys([*map(node_of, literals), *inputs[node]]))
    variables = [node for node in nodes if is_variable(node)]
    orders = _candidate_orders(inputs, variables, networks)
    for capacity in sorted({min(_SMALL, max_nodes), max_nodes}):
        attempts = {i: _attempt(formulas, networks, o, capacity) for i, o in enumerate(orders)}
        # Near its capacity oxidd collects garbage in the background, which is slow and erratic.
        if finished := _race(attempts, 0.9 * max_nodes, capacity == max_nodes):
            best = min(finished, key=lambda index: finished[index].node_count())
            return read_bdd(finished[best]), list(orders[best])
    raise too_large(max_nodes, _ADVICE)


def _formula_bdd(formula: Formula, max_nodes: int) -> tuple[BDD, list[int]]:
    """The BDD of one formula, as if its literals were independent, and these by rank."""
    literals, count = formula.literals, len(formula.literals)
    if formula.graph is not None:
        bdd, parts = network_bdd(formula.graph, max_nodes)
        return bdd, [literals[part] for part in parts]
    k = count if formula.kind == "and" else formula.k
    if k * (count - k + 1) > max_nodes:
        raise too_large(max_nodes, f"A {k}-of-{count} structure takes k(n - k + 1).")
    return at_least_bdd(k, count), literals


def _race(attempts: dict[int, _Attempt], budget: float, is_last: bool) -> dict[int, BDDFunction]:
    """The results of the first attempt to finish, and of any that finish soon after.

    When they hold more than `budget` nodes together, the one that has got least far drops out.
    So does one that stalls, unless this race `is_last`.
    """
    work, steps, penalty, turn = (dict.fromkeys(attempts, 0) for _ in range(4))
    finished = {}
    limit = math.inf
    while work and turn[runner := min(work, key=turn.__getitem__)] <= limit:
        try:
            work[runner], stalled = next(attempts[runner])
            steps[runner] += not stalled
            penalty[runner] += int(stalled * _NODES_PER_STALLED_SECOND)
            turn[runner] = work[runner] + penalty[runner]
            if is_last or not stalled:
                if sum(work.values()) <= budget:
                    continue
                runner = min(work, key=lambda other: (steps[other], -work[other]))
        except StopIteration as stop:
            finished[runner] = stop.value
            limit = min(limit, work[runner] + min(2 * work[runner], 2 * _SMALL))
        except DDMemoryError:
            pass
        del work[runner], attempts[runner]
    return finished


def _attempt(
    formulas: dict[int, Formula],
    networks: dict[int, tuple[BDD, list[int]]],
    order: tuple[int, ...],
    capacity: int,
) -> _Attempt:
    """Build the last of `formulas`, yielding its progress after each step."""
    manager = BDDManager(capacity, min(capacity, _CACHE_ENTRIES), 1)
    variables = dict(zip(order, manager.add_vars(len(order)), strict=True))
    # By literal. A negation is a whole new BDD, so it is made only when it is needed.
    functions = {node: manager.var(variable) for node, variable in variables.items()}

    def function(literal: int) -> BDDFunction:
        if literal not in functions:
            functions[literal] = ~functions[~literal]
        return functions[literal]

    false, true, nodes = manager.false(), manager.true(), 0
    for node, formula in formulas.items():
        if node in networks:
            bdd, literals = networks[node]
            made = [false, true]
            for rank, high, low in bdd.rows():
                made.append(function(literals[rank]).ite(made[high], made[low]))
                if len(made) % 1024 == 0:
                    yield manager.approx_num_inner_nodes(), 0
            functions[node] = made[bdd.root]
            continue
        literals, count = formula.literals, len(formula.literals)
        k = count if formula.kind == "and" else formula.k
        gates = [x for x in literals if node_of(x) not in variables]
        dual = formula.kind != "odd" and 2 * sum(x in functions for x in gates) < len(gates)
        if dual:
            literals, k = [~x for x in literals], count - k + 1
        # Adding parts from the bottom of the order up leaves most of the result untouched.
        parts = sorted(map(function, literals), key=lambda part: -(part.node_level() or 0))
        parity, at_least = false, [true] + [false] * k
        for seen, part in enumerate(parts, 1):
            size = part.node_count() if seen > 1 and nodes * nodes > _MANY_PAIRS else 0
            is_large = size * nodes > _MANY_PAIRS and size > _FEW_NODES
            if formula.kind == "odd":
                if is_large:
                    yield from _prepare(operator.xor, (part, parity), size)
                parity ^= part
            for j in range(min(k, seen), max(k - count + seen, 1) - 1, -1):
                operation: Callable[..., BDDFunction]
                operands: _Operands
                if j == 1:
                    operation, operands = operator.or_, (part, at_least[j])
                elif j == seen:
                    operation, operands = operator.and_, (part, at_least[j - 1])
                else:
                    operation, operands = BDDFunction.ite, (part, at_least[j - 1], at_least[j])
                if is_large:
                    yield from _prepare(operation, operands, size)
                at_least[j] = operation(*operands)
            nodes = manager.approx_num_inner_nodes()
            yield nodes, 0
        functions[~node if dual else node] = parity if formula.kind == "odd" else at_least[k]
    return function(node)


def _prepare(
    operation: Callable[..., BDDFunction], operands: _Operands, size: int
) -> Iterator[_Progress]:
    """Do a large operation on ever larger cofactors, and yield whenever that stalls.

    oxidd caches the results, which the whole operation needs anyway. `size` is that of the first
    operand.
    """
    if size * max(operand.node_count() for operand in operands[1:]) <= _MANY_PAIRS:
        return
    manager = operands[0].manager
    for piece in _descent(operands)[::2][::-1]:
        nodes, wall, cpu = manager.approx_num_inner_nodes(), time.monotonic(), time.process_time()
        operation(*piece)
        # Waiting for a core inflates one clock, and other threads the other.
        seconds = min(time.monotonic() - wall, time.process_time() - cpu)
        made = max(manager.approx_num_inner_nodes() - nodes, 0)
        if seconds > _STALL_SECONDS + made * _SECONDS_PER_NODE:
            yield nodes + made, seconds


def _descent(operands: _Operands) -> list[_Operands]:
    """The operands, and their joint cofactors along a few of the longest paths, from the top."""
    pieces: list[_Operands] = []
    waiting: list[tuple[list[int], list[int], _Operands]] = []
    branches: Iterable[_Operands] = [operands]
    while True:
        for branch in branches:
            levels = [_TERMINAL_LEVEL if (x := f.node_level()) is None else x for f in branch]
            entry = sorted(levels), levels, branch
            if max(levels[0], entry[0][1]) < _TERMINAL_LEVEL and entry not in waiting:
                waiting.append(entry)
        if not waiting:
            return pieces
        waiting.sort(key=operator.itemgetter(0))
        ((top, *_), levels, piece), *waiting = waiting[:_PATHS]
        pieces.append(piece)
        sides = [(x == top and f.cofactors()) or (f, f) for f, x in zip(piece, levels, strict=True)]
        branches = zip(*sides, strict=True)


def _candidate_orders(
    inputs: dict[int, list[int]], variables: list[int], fixed: Collection[int]
) -> list[tuple[int, ...]]:
    """Distinct orders of `variables`, from depth-first heuristics and from weights.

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

    def depth_first(priority: Callable[[int, int], tuple[float, ...]]) -> tuple[int, ...]:
        """`priority` sees a part and how many of its variables are placed. The least goes first."""
        placed = 0

        def key(part: int) -> tuple[float, ...]:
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

        return tuple(node for node in postorder(next(reversed(inputs)), parts_of) if node in bit)

    orders = [
        depth_first(lambda x, placed: (size[x] - placed, -users[x])),
        depth_first(lambda x, placed: (-placed / size[x], -users[x], leaves[x])),
        depth_first(lambda x, _: (-leaves[x] / size[x], -users[x])),
    ]
    if fixed:
        orders.append(depth_first(lambda x, _: (x not in fixed,)))
    elif len(variables) * users.total() <= _MAX_WEIGHING_WORK:
        orders.append(_by_weight(inputs, variables))
    return list(dict.fromkeys(orders))


def _by_weight(inputs: dict[int, list[int]], variables: list[int]) -> tuple[int, ...]:
    """Dynamic weight assignment: share a weight down the gates, take the heaviest, and repeat."""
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
