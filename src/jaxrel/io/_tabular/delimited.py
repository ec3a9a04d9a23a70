"""Tables in text: CSV, TSV, and columns aligned with spaces."""

import csv
import re
from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxrel.io._tabular import aligned, layout
from jaxrel.io._tabular.layout import Grid, Head, IsRecord, Known, is_unit, is_value
from jaxrel.io._tabular.numbers import is_number
from jaxrel.io._tabular.spans import Spans, are_filled
from jaxrel.io._tabular.table import Table

_ONE_COLUMN, _WIDE_SPACE, _SPACE = "\n", "  ", " "
# Of separators that fit equally well, the first wins.
_SEPARATORS = ("\t", ";", "|", ",", _ONE_COLUMN, _WIDE_SPACE, _SPACE)
_FIELDS = {_SPACE: re.compile(r'"[^"]*"|[^ \t]+'), _WIDE_SPACE: re.compile(r"[^ \t]+(?: [^ \t]+)*")}
_LINE = re.compile(".*\n?")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)


class _Fit(NamedTuple):
    """How well a separator explains the start of a file. Greater is better."""

    regular: bool = False
    header_agrees: bool = False
    digits_in_values: int = 0


def read_delimited(
    name: str,
    text: str,
    known: Known,
    separator: str | None,
    decimal: str | None,
    is_record: IsRecord,
) -> Table:
    """The table in a text. Without `separator`, the one that fits its first rows best is used."""
    if separator is not None and len(separator) != 1:
        raise ValueError(f"separator= is one character (' ' for any spaces), not {separator!r}.")
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    text = text.replace("\0", "")
    chosen = separator or _find_separator(name, text, known, decimal)
    if (
        separator is None
        and chosen in (_ONE_COLUMN, *_FIELDS)
        and not _is_headed(text, chosen, known)
    ):
        tabbed = aligned.with_tabs(text)
        text, chosen = (tabbed, "\t") if tabbed else (text, chosen)
    separator = chosen
    grid = _split(name, text, separator, checked=True)
    head = layout.find_head(grid, known)
    if head and head.header is not None and separator == _SPACE and _is_one_name(head.names, known):
        head = Head(head.start, None, [])
    if head is None:
        cause = "holds no row of numbers or dates" if len(grid.cells) else "is empty"
        raise ValueError(f"{name} {cause}. It needs a table with a row for each record.")
    rows = layout.body_rows(grid, head, is_record)
    width = grid.widths[head.start if head.header is None else head.header]
    if separator == _SPACE and head.header is not None and grid.widths[head.start] < width <= 20:
        cells = grid.widths[head.start]
        if names := _names_in(head.names[:width], cells, known):
            head, width = replace(head, names=names), cells
    # A surplus cell, or a missing one between spaces, puts values under the wrong name.
    ragged = are_filled(grid.cells[rows, width:]).any(axis=1)
    if separator in _FIELDS:
        ragged |= grid.widths[rows] < width
    if ragged.any():
        row = rows[ragged.argmax()]
        raise ValueError(
            f"{name}, line {grid.numbers[row]}: {grid.widths[row]} cells where the table has "
            f"{width} columns, with separator={separator!r}. Give each column a name and a value, "
            "put quotes around a cell that holds the separator, or pass another separator=."
        )
    table = layout.to_table(name, grid, head, rows, "line")
    return replace(table, comma_separated=separator == ",", decimal=decimal)


def _is_headed(text: str, separator: str, known: Known) -> bool:
    """Whether the first rows have a header, and a cell for each of its names."""
    grid = _split("", _beginning(text), separator)
    head = layout.find_head(grid, known)
    if head is None or head.header is None:
        return False
    # A cell such as "1 2024-01-03" is two, with only one space between.
    cells = [str(cell) for cell in grid.cells[head.start]]
    if any(is_number(cell.partition(" ")[0]) and not is_value(cell) for cell in cells):
        return False
    return bool((grid.widths[layout.body_rows(grid, head)] == grid.widths[head.header]).all())


def _names_in(words: list[str], count: int, known: Known) -> list[str] | None:
    """`count` expected names that the words of a header make up, longest first."""
    if not (count and words):
        return None if count or words else []
    for size in range(min(len(words), 5), 0, -1):
        name = " ".join(words[:size])
        if known(name) and (rest := _names_in(words[size:], count - 1, known)) is not None:
            return [name, *rest]
    return None


def _beginning(text: str) -> str:
    return "".join(line[0] for line in islice(_LINE.finditer(text), 2 * layout.HEAD_ROWS))


def _is_one_name(words: list[str], known: Known) -> bool:
    """Whether a line such as "Failure times" is a title, though it has a word for each column."""
    words = list(filter(None, words))
    return len(words) > 1 and known(" ".join(words)) and not is_unit(words[-1])


def _split(name: str, text: str, separator: str, *, checked: bool = False) -> Grid:
    if separator != _ONE_COLUMN and separator not in _FIELDS:
        # Unless quotes hide a separator, NumPy finds the cells, many times faster than the reader.
        spans, counts = Spans.split(text, separator)
        if (bare := spans.unquoted()) is not None:
            return Grid.from_spans(bare.stripped(), counts)
    lines = text.split("\n")
    flat: list[str] = []
    widths, numbers = [], []
    if separator == _ONE_COLUMN or separator in _FIELDS:
        for line in lines:
            cells = [line] if separator == _ONE_COLUMN else _FIELDS[separator].findall(line)
            if cells[1:] and cells[0] in ("#", "%"):
                # A comment without numbers may be the header, as numpy.savetxt writes it.
                cells = [line] if any(map(is_value, cells)) else [f"# {cells[1]}", *cells[2:]]
            flat += cells
            widths.append(len(cells))
        flat = [cell.strip().strip('"').strip() for cell in flat]
        return Grid.from_flat(flat, widths, range(1, len(lines) + 1))
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if checked and reader.line_num > done + 1:
                # A stray quote would swallow the rows below it.
                record = lines[done : reader.line_num]
                list(csv.reader(record, reader.dialect, strict=True))
            flat += cells
            widths.append(len(cells))
            numbers.append(done + 1)
            done = reader.line_num
    except csv.Error as error:
        if checked:
            raise ValueError(
                f"{name}, line {done + 1}: a quoted cell does not end properly ({error}). "
                "Close the quote, remove it, or shorten the cell."
            ) from None
    return Grid.from_flat(list(map(str.strip, flat)), widths, numbers)


def _find_separator(name: str, content: str, known: Known, decimal: str | None) -> str:
    text = _beginning(content)
    grids = {
        separator: _split(name, text, separator)
        for separator in _SEPARATORS
        if separator == _ONE_COLUMN or separator in text or (separator == _SPACE and "\t" in text)
    }
    fits = {separator: _fit(grid, separator, known) for separator, grid in grids.items()}
    best = max(fits, key=fits.__getitem__)
    # A line such as "1,5" or "1 500" is one number or two. Only the header can tell.
    whole, rival = grids[_ONE_COLUMN], "," if "," in fits else _SPACE
    head = layout.find_head(whole, known)
    if best not in (_ONE_COLUMN, rival) or head is None or rival not in fits:
        return best
    rows = layout.body_rows(whole, head)
    cells = list(map(str, whole.cells[rows, 0]))
    if not all(map(is_number, cells)):
        return best
    label = head.names[0] if head.names else ""
    before, _, after = label.partition(rival)
    one_name = (after[:1] == " " and is_unit(after[1:])) or before.count("(") > before.count(")")
    if rival == "," and after and not one_name:
        return rival
    if not all(rival in cell for cell in cells) or (rival == "," and decimal == ","):
        return _ONE_COLUMN
    counted = np.diff([int("0" + re.sub(r"\D", "", cell.split(rival)[0])) for cell in cells]) == 1
    if label and not (len(cells) > 2 and counted.all()):
        return _ONE_COLUMN
    one = "decimal=','" if rival == "," else "separator=';'"
    raise ValueError(
        f"{name}, line {whole.numbers[rows[0]]}: {cells[0]!r} could be one number or two. "
        f"Pass {one} for one, or separator={rival!r} for two."
    )


def _fit(grid: Grid, separator: str, known: Known) -> _Fit:
    head = layout.find_head(grid, known)
    if head is None:
        return _Fit()
    rows = layout.body_rows(grid, head)
    values = [[str(cell) for cell in grid.cells[row] if is_value(cell)] for row in rows]
    widths = Counter(grid.widths[row] for row, found in zip(rows, values, strict=True) if found)
    if not widths:
        return _Fit()
    width, count = widths.most_common(1)[0]
    if width == 1 and separator != _ONE_COLUMN:
        return _Fit()
    if separator not in _FIELDS:
        count = widths.total()
    agrees = head.header is not None and (
        grid.widths[head.header] == width
        or (separator not in _FIELDS and grid.widths[head.header] > 1)
    )
    digits = sum(sum(map(str.isdigit, cell)) for found in values for cell in found)
    return _Fit(2 * count > len(rows), bool(agrees), digits)
