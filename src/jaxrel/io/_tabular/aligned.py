"""Text whose columns are told by their alignment, since names and cells hold spaces themselves."""

import re
from itertools import pairwise

import numpy as np

from jaxrel.io._tabular.layout import HEAD_ROWS, is_value
from jaxrel.io._tabular.numbers import is_number

# Rules, comments, and the line with which pandas ends a table.
_NO_ROW = re.compile(r"[-=_+| ]*|#( .*)?|\[\d+ rows x \d+ columns\]")
_TITLES = 10


def with_tabs(text: str) -> str | None:
    """The text with tabs between its cells, if each column lines up with its name on one side."""
    if "\t" in text or " " not in text:
        return None
    lines = text.split("\n")
    first = [i for i, line in enumerate(lines[:HEAD_ROWS]) if not _NO_ROW.fullmatch(line)]
    # A title may hold a number too, and so may a name.
    for top, header in enumerate(first[:-1][:_TITLES]):
        table = [lines[i] for i in first[top:]]
        if all(map(is_value, table[0].split())):
            break
        if any(map(is_value, table[1].split())) and (cuts := _cuts(table)):
            rows = [i for i in range(header, len(lines)) if not _NO_ROW.fullmatch(lines[i])]
            if any(lines[i][cut - 1 : cut].strip() for i in rows for cut in cuts[1:]):
                return None
            for i in rows:
                lines[i] = "\t".join(lines[i][a:b] for a, b in pairwise([*cuts, None]))
            return "\n".join("" if _NO_ROW.fullmatch(line) else line for line in lines)
    return None


def _cuts(lines: list[str]) -> list[int] | None:
    """Where each column begins, for a header and the rows below it."""
    width = max(map(len, lines))
    ink = np.array([[c != " " for c in line.ljust(width)] for line in lines])
    edges = np.flatnonzero(np.diff(ink.any(axis=0), prepend=False, append=False))
    strips = [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]

    def is_whole(start: int, stop: int) -> bool:
        return bool(ink[0, start:stop].any() and ink[1:, start:stop].any())

    def lines_up(start: int, stop: int, side: int) -> bool:
        cells = ink[:, start:stop]
        return bool(cells[cells.any(axis=1), side].all())

    # A strip with a name but no cells, or the reverse, is a word of the column beside it.
    columns = strips[:1]
    for (_, before), (start, stop) in pairwise(strips):
        last = columns[-1]
        trails = not is_whole(start, stop) and lines_up(*last, 0)
        if trails and lines_up(*last, -1):  # Either side would do, so the next column decides.
            following = next((s for s in strips if s[0] > start and is_whole(*s)), None)
            trails = following is None or not lines_up(*following, -1) or lines_up(*following, 0)
        is_index = len(columns) == 1 and not ink[0, :before].any()
        if start == before + 1 and (trails or not is_whole(*last)) and not (is_index and trails):
            columns[-1] = last[0], stop
        else:
            columns.append((start, stop))
    for start, stop in columns:
        name, *cells = (line[start:stop].strip() for line in lines)
        several = any(" " in cell and all(map(is_number, cell.split())) for cell in cells)
        aligned = lines_up(start, stop, 0) or lines_up(start, stop, -1)
        if several or is_value(name) or not aligned or not (name or start == columns[0][0]):
            return None
    return [0, *(start for start, _ in columns[1:])] if len(columns) > 1 else None
