"""Cells as positions in their text, so that a million rows need no million strings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeAlias, overload

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxrel.markov import Coded, coded

_Part: TypeAlias = slice | np.ndarray
# What `str.strip` removes. The last entry stands for all higher characters.
_IS_SPACE = np.strings.isspace(np.arange(0x3002, dtype=np.uint32).view("U1"))
_WIDEST_PACKED = 128


@dataclass(frozen=True, eq=False)
class Spans:
    """It is indexed and iterated like an array of strings, and makes only those that are read."""

    text: str
    characters: np.ndarray
    """The code of each character of the text, and then zeros."""
    starts: np.ndarray
    stops: np.ndarray
    dtype: ClassVar[np.dtype] = np.dtype(object)

    @classmethod
    def split(cls, text: str, separator: str) -> tuple[Spans, np.ndarray]:
        """All the cells of a text end to end, and how many each line has."""
        ended = text + "\n" * (not text.endswith("\n")) + "\0" * _WIDEST_PACKED
        if text.isascii():
            characters = np.frombuffer(ended.encode(), np.uint8)
        else:
            characters = np.frombuffer(ended.encode("utf-32-le", "surrogatepass"), "<u4")
        breaks = characters == ord("\n")
        breaks[: len(text)] |= characters[: len(text)] == ord(separator)
        stops: np.ndarray = np.flatnonzero(breaks).astype("i4" if len(ended) < 2**31 else "i8")
        starts = np.zeros_like(stops)
        starts[1:] = stops[:-1] + 1
        widths = np.diff(np.flatnonzero(characters[stops] == ord("\n")), prepend=-1)
        return cls(text, characters, starts, stops), widths

    def between(self, starts: np.ndarray, stops: np.ndarray) -> Spans:
        """Other parts of the same text."""
        return Spans(self.text, self.characters, starts, stops)

    def unquoted(self) -> Spans | None:
        """Without the quotes around whole cells. None if there is any other quote."""
        if '"' not in self.text:
            return self
        quoted = self.stops - self.starts > 1
        for end in self.starts, self.stops - 1:
            quoted &= self.characters[end] == ord('"')
        if 2 * quoted.sum() != self.text.count('"'):
            return None
        return self.between(self.starts + quoted, self.stops - quoted)

    def stripped(self) -> Spans:
        """Without white space at either end."""
        starts, stops = self.starts, self.stops
        filled = starts < stops
        leading = filled & _is_space(self.characters[starts])
        trailing = filled & _is_space(self.characters[stops - 1])
        if not (leading.any() or trailing.any()):
            return self
        edges = np.flatnonzero(np.diff(_is_space(self.characters), prepend=False))
        starts, stops = starts.copy(), stops.copy()
        starts[leading] = edges[np.searchsorted(edges, starts[leading], "right")]
        stops[trailing] = edges[np.searchsorted(edges, stops[trailing]) - 1]
        return self.between(np.minimum(starts, stops), stops)

    def packed(self) -> np.ndarray | None:
        """A column as NumPy strings of one width, in bytes if it is ASCII. None if too wide."""
        lengths = self.stops - self.starts
        width = int(lengths.max(initial=1))
        if width > _WIDEST_PACKED:
            return None
        block = sliding_window_view(self.characters, width)[self.starts]
        block *= np.tri(width + 1, width, -1, block.dtype).take(lengths, 0)
        if block.max(initial=0) < 128:
            return block.astype(np.uint8, copy=False).view(f"S{width}")[:, 0]
        return block.view(f"<U{width}")[:, 0]

    def coded(self) -> Coded:
        """A column as positions in a list of its distinct texts."""
        packed = self.packed()
        codes, texts = coded(np.array(self.tolist(), object) if packed is None else packed)
        return Coded(codes, [text.decode() if isinstance(text, bytes) else text for text in texts])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts.shape

    def __len__(self) -> int:
        return len(self.starts)

    @overload
    def __getitem__(self, index: int | np.integer) -> Spans | str: ...
    @overload
    def __getitem__(self, index: _Part | tuple[_Part, _Part | int]) -> Spans: ...
    def __getitem__(
        self, index: int | np.integer | _Part | tuple[_Part, _Part | int]
    ) -> Spans | str:
        starts, stops = self.starts[index], self.stops[index]
        return self.between(starts, stops) if starts.ndim else self.text[starts:stops]

    def __iter__(self) -> Iterator[Spans | str]:
        if self.starts.ndim > 1:
            return map(self.between, self.starts, self.stops)
        return map(self.text.__getitem__, map(slice, self.starts.tolist(), self.stops.tolist()))

    def tolist(self) -> list[Spans | str]:
        return list(self)


Cells: TypeAlias = np.ndarray | Spans


def are_filled(cells: Cells) -> np.ndarray:
    return cells.starts < cells.stops if isinstance(cells, Spans) else cells != ""


def _is_space(characters: np.ndarray) -> np.ndarray:
    if characters.itemsize > 1:
        characters = np.minimum(characters, len(_IS_SPACE) - 1)
    return _IS_SPACE[characters]
