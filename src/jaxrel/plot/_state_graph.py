"""The states of a Markov model, and the moves between them."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel._checks import is_traced
from jaxrel.markov import Chain, FailureProcess, StructuralModel
from jaxrel.plot import _drawing, _layers
from jaxrel.plot._axes import picture, require_type, wrapped
from jaxrel.plot._drawing import GREY, SMALL_FONT_SIZE, Mark, Piece, line, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES, _MOST_MOVES = 40, 160
_PORT_SPACING, _LOOP_HEIGHT, _RADIUS = 7.0, 18.0, 7.0
_FAILURE: dict[str, Any] = {"linestyle": (0, (3, 2)), "color": "firebrick"}
_START: dict[str, Any] = {"linewidth": 2.4}


class _Move(NamedTuple):
    source: int
    target: int
    rate: float
    is_failure: bool


@picture
def state_graph(
    model: StructuralModel | FailureProcess | Chain,
    *,
    shaded: Any = None,
    rates: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The states, from the start on the left, with an arrow for each rate above 0.

    A counted failure is a dashed arrow, a state without service is grey, and a state in which
    the model may start has a heavy outline. The limits are 40 states and 160 arrows.

    Args:
        shaded: the states to draw in grey instead: names, a mask, or a label of a `Chain`.
        rates: whether to write its rate on each arrow.
    """
    from jaxrel.plot._canvas import show

    kinds = StructuralModel | FailureProcess | Chain
    require_type(model, kinds, "state_graph", "a StructuralModel, a FailureProcess or a Chain")
    if is_traced(model) or np.ndim(model.start) != 1:
        raise ValueError("This model is traced or a batch: draw one, outside jit and vmap.")
    _require_few(model.size if isinstance(model, Chain) else len(model.states), _MOST_STATES)
    moves, start, grey = _read(model)
    _require_few(len(moves), _MOST_MOVES, "arrows")
    meaning = "down"
    if shaded is not None:
        grey = _mask(model, shaded)
        meaning = wrapped(shaded) if isinstance(shaded, str) else "marked"
    key = [(_drawing.swatch(radius=3, **_START), "start")]
    if grey.any():
        key.append((_drawing.swatch(radius=3, facecolor=GREY), meaning))
    if any(move.is_failure for move in moves):
        key.append((Piece(24, marks=(line((0, 0), (24, 0), arrow=True, **_FAILURE),)), "failure"))
    return show(_drawing.with_key(_graph(model.states, moves, start, grey, rates), key), ax)


def _require_few(count: int, most: int, things: str = "states") -> None:
    if count > most:
        raise ValueError(
            f"A state graph takes {most} {things}, and this model has {count:,}. "
            "Draw a part of it, or a smaller model of the same shape."
        )


def _read(model: Any) -> tuple[list[_Move], np.ndarray, np.ndarray]:
    """The moves, the probability of each start, and the states without service."""
    if isinstance(model, Chain):
        silent, failures = np.zeros((2, model.size, model.size))
        np.add.at(silent, (model.sources, model.targets), np.asarray(model.rates))
        down = np.zeros(model.size, bool)
    else:
        model = model.failure_process() if isinstance(model, StructuralModel) else model
        silent, failures = np.array(model.transitions), np.asarray(model.failures)
        down = np.asarray(model.up) == 0
    np.fill_diagonal(silent, 0)
    if not (np.all(silent >= 0) and np.all(failures >= 0)):
        raise ValueError("This model has rates that are negative or NaN. Is it a gradient?")
    moves = [
        _Move(i, j, matrix[i, j], matrix is failures)
        for matrix in (silent, failures)
        for i, j in np.argwhere(matrix).tolist()
    ]
    return moves, np.asarray(model.start), down


def _mask(model: Any, states: Any) -> np.ndarray:
    """A chain already knows every way to name a set of states."""
    if not isinstance(model, Chain):
        model = Chain(np.zeros((len(model.states),) * 2), model.states[0], states=model.states)
    return model.with_labels({"shaded=": states}).labels["shaded="]


def _graph(
    names: Sequence[Hashable], moves: list[_Move], start: np.ndarray, grey: np.ndarray, rates: bool
) -> Piece:
    def label(move: _Move) -> Piece:
        return words(f"{move.rate:.4g}", SMALL_FONT_SIZE, margin=2) if rates else Piece()

    loops = {move.source: label(move) for move in moves if move.source == move.target}
    moves = [move for move in moves if move.source != move.target]
    edges = [_layers.Edge(move.source, move.target, label(move)) for move in moves]
    steps = _layers.distances(len(names), [e[:2] for e in edges], np.flatnonzero(start).tolist())
    ranks = _layers.separated(steps, edges)
    ports = Counter(
        (one, ranks[other] > ranks[one])
        for edge in edges
        for one, other in itertools.permutations(edge[:2])
    )
    nodes = []
    for i, name in enumerate(names):
        height = _PORT_SPACING * max(ports[i, False], ports[i, True]) + _RADIUS
        node = _drawing.boxed(
            wrapped(name, 14) + f"\n(start {start[i]:.3g})" * bool(0 < start[i] < 1),
            least=(loops[i].width if i in loops else 0, height),
            radius=_RADIUS,
            facecolor=GREY if grey[i] else "white",
            **_START if start[i] else {},
        )
        nodes.append(_with_loop(node, loops[i]) if i in loops else node)
    layout = _layers.lay_out(nodes, ranks, edges, spacing=9, port_spacing=_PORT_SPACING)
    assert layout is not None  # separated ranks have no upright edges
    marks = []
    for move, route, place in zip(moves, layout.routes, layout.labels, strict=True):
        marks += _arrow(route, place, _FAILURE if move.is_failure else {})
    return layout.piece(marks)


def _with_loop(node: Piece, label: Piece) -> Piece:
    """A failure that leaves the state as it is."""
    turn, middle = np.linspace(0, np.pi, 24), node.width / 2
    arc = np.c_[middle - 7 * np.cos(turn), node.above + 7 + (_LOOP_HEIGHT - 7) * np.sin(turn)]
    feet = (middle - 7, node.above), (middle + 7, node.above)
    top = node.above + _LOOP_HEIGHT + 1 + label.below
    marks = [line(feet[0], *arc, feet[1], arrow=True, **_FAILURE)]
    marks += label.at(middle - label.width / 2, top)
    return Piece(node.width, top + label.above, node.below, node.marks).plus(marks)


def _arrow(route: list[_layers.Place], label: _layers.Place, style: dict[str, Any]) -> list[Mark]:
    """Level within each column, an S between columns, and broken for its label."""
    forward = route[-1].column > route[0].column
    share = np.linspace(0, 1, 16)
    ease = share**2 * (3 - 2 * share)

    def sides(place: _layers.Place) -> tuple[float, float]:
        """Where the arrow meets the piece, and where it leaves it."""
        left, right = place.x, place.x + place.piece.width
        return (left, right) if forward else (right, left)

    marks, points = [], [(sides(route[0])[1], route[0].y + route[0].ports[route[1]])]
    for one, other in itertools.pairwise(route):
        x0, x1 = (one.right, other.left) if forward else (one.left, other.right)
        x1 -= (7 if forward else -7) * other.is_node  # a level run for the arrowhead
        y0, y1 = one.y + one.ports[other], other.y + other.ports[one]
        points += [*zip(x0 + (x1 - x0) * share, y0 + (y1 - y0) * ease, strict=True)]
        points.append((sides(other)[0], y1))
        if other is label and label.piece.width:
            marks.append(line(*points, **style))
            points = [(sides(other)[1], y1)]
    return [*marks, line(*points, arrow=True, **style)]
