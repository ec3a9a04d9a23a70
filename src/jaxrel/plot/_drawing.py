"""A diagram as plain geometry, in points. Nothing here draws."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.plot._axes import Style

FONT_SIZE = 10.0
SMALL_FONT_SIZE = 8.5
LINE_SPACING = 1.2
GREY = "0.85"


class Mark(NamedTuple):
    """A "line" or an "arrow" along `points`; a "box" between two corners; "text" at a centre."""

    kind: str
    points: np.ndarray
    style: Style


@dataclasses.dataclass(frozen=True)
class Piece:
    """Marks that reach from x = 0 to `width`, and `above` and `below` their wire at y = 0."""

    width: float = 0.0
    above: float = 0.0
    below: float = 0.0
    marks: tuple[Mark, ...] = ()

    def at(self, x: float, y: float) -> list[Mark]:
        return [mark._replace(points=mark.points + np.array([[x, y]])) for mark in self.marks]


def line(*points: tuple[float, float] | np.ndarray, arrow: bool = False, **style: object) -> Mark:
    return Mark("arrow" if arrow else "line", np.array(points, float), style)


def box(left: float, bottom: float, right: float, top: float, **style: object) -> Mark:
    return Mark("box", np.array([[left, bottom], [right, top]], float), style)


def text_piece(text: str, size: float = FONT_SIZE, margin: float = 0.0) -> Piece:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, rows = FontProperties(size=size), text.split("\n")
    widths = [text_to_path.get_text_width_height_descent(row, font, False)[0] for row in rows]
    # Hinting can widen the text on a screen.
    width, half = 1.05 * max(widths) + 2 * margin, len(rows) * size * LINE_SPACING / 2
    mark = Mark("text", np.array([[width / 2, 0]]), {"text": text, "size": size})
    return Piece(width, half, half, (mark,))


def boxed(
    text: str, *, least: tuple[float, float] = (0, 0), size: float = FONT_SIZE, **style: object
) -> Piece:
    """Text in a box of at `least` that width and height."""
    inner = text_piece(text, size)
    width, half = max(inner.width + 14, 26, least[0]), max(inner.above + 6, least[1] / 2)
    marks = box(0, -half, width, half, **style), *inner.at((width - inner.width) / 2, 0)
    return Piece(width, half, half, marks)


def dot() -> Piece:
    return Piece(5, 2.5, 2.5, (box(0, -2.5, 5, 2.5, radius=2.5, facecolor="black"),))


def in_a_row(pieces: Iterable[Piece], gap: float, *, wired: bool) -> Piece:
    marks, x, above, below = [], -gap, 0.0, 0.0
    for index, piece in enumerate(pieces):
        marks += [line((x, 0), (x + gap, 0))] * (wired and index > 0) + piece.at(x + gap, 0)
        x, above, below = x + gap + piece.width, max(above, piece.above), max(below, piece.below)
    return Piece(x, above, below, tuple(marks))


def with_key(diagram: Piece, key: list[tuple[Piece, str]]) -> Piece:
    """The diagram, over a row that gives the meaning of each sample."""
    if not key:
        return diagram
    entries = [
        in_a_row([sample, text_piece(meaning, SMALL_FONT_SIZE)], 4, wired=False)
        for sample, meaning in key
    ]
    row = in_a_row(entries, 16, wired=False)
    width, depth = max(diagram.width, row.width), diagram.below + 16 + row.above
    marks = diagram.at((width - diagram.width) / 2, 0) + row.at((width - row.width) / 2, -depth)
    return Piece(width, diagram.above, depth + row.below, tuple(marks))


def swatch(**style: object) -> Piece:
    return Piece(16, 5, 5, (box(0, -5, 16, 5, **style),))
