"""Columns of numbers and of yes-or-no flags, in any locale's spelling."""

import re
import unicodedata
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxrel.io._tabular.spans import Cells, Spans
from jaxrel.io._tabular.table import Column, Table, squash


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BLOCK = 32_768  # rows that stay in the cache
_EXACT_DIGITS = 19 if np.finfo(np.longdouble).nmant == 63 else 15
_TENS = (10 ** np.arange(20, dtype=np.uint64)).astype(np.longdouble)
_FLAGS = {
    **dict.fromkeys(["true", "yes", "y", "t", "vrai", "oui", "wahr", "ja", "si", "sim"], 1.0),
    **dict.fromkeys(["false", "no", "n", "faux", "non", "falsch", "nein", "nao", "nee"], 0.0),
}


def is_number(cell: object) -> bool:
    return any(np.isfinite(_number(cell, decimal)) for decimal in ".,")


def read_numbers(table: Table, columns: Sequence[Column]) -> list[np.ndarray]:
    """Finite float64 values of columns that share one decimal mark.

    One cell that can be read in only one way settles the mark for all. If none does, and
    the mark matters, the error asks for it.
    """
    if (decimal := table.decimal) not in (None, ".", ","):
        raise ValueError(f"decimal= is '.' or ',', not {decimal!r}.")
    for mark in decimal or ".,":
        plain = [values for c in columns if (values := _plain(c.cells, mark)) is not None]
        settled = decimal or (table.comma_separated and mark == ".")
        if len(plain) == len(columns) and (settled or not _may_be_grouped(columns, mark)):
            return plain
    readings = {mark: [_spelled(c.cells, mark) for c in columns] for mark in decimal or ".,"}
    faults = {mark: sum((~np.isfinite(v)).sum() for v in readings[mark]) for mark in readings}
    mark = min(faults, key=faults.__getitem__)
    for column, values in zip(columns, readings[mark], strict=True):
        if not (ok := np.isfinite(values)).all():
            row = int(ok.argmin())
            message = "is not a number. Correct it, or remove the row."
            if is_number(column.cells[row]):
                why = f"decimal={mark!r}" if decimal else f"the decimal {mark!r} of other cells"
                message = f"does not go with {why}. Write all numbers in one way."
            raise table.cell_error(column, row, message)
    if not decimal and not any(faults.values()):
        for column, point, comma in zip(columns, readings["."], readings[","], strict=True):
            if (differ := point != comma).any():
                row = int(differ.argmax())
                message = f"is {point[row]:g} with decimal='.' and {comma[row]:g} with decimal=','."
                raise table.cell_error(column, row, f"{message} Pass the one that is meant.")
    return readings[mark]


def loose_numbers(column: Column) -> np.ndarray:
    """Good enough to tell what a column holds: either decimal mark, and NaN for other cells."""
    if (values := _plain(column.cells, ".")) is not None:
        return values
    codes, labels = column.coded
    point, comma = (np.array([_number(label, mark) for label in labels]) for mark in ".,")
    return np.where(np.isfinite(point), point, comma)[codes]


def flag_value(cell: object, words: dict[str, float]) -> float:
    """1 or 0 if the cell is a flag or one of `words`, and else NaN."""
    value = _number(str(cell).replace(",", "."), ".")
    return value if value in (0, 1) else (_FLAGS | words).get(squash(str(cell)), np.nan)


def flag_values(column: Column, words: dict[str, float]) -> np.ndarray:
    codes, labels = column.coded
    words = words | initials(column)
    return np.array([flag_value(label, words) for label in labels])[codes]


def initials(column: Column) -> dict[str, float]:
    """O for "oui" and J for "ja", which are flags only beside N."""
    labels = column.coded.labels
    letters = {squash(str(label)) for label in labels} - {""} if len(labels) < 8 else set()
    return {"o": 1.0, "j": 1.0} if letters in ({"o", "n"}, {"j", "n"}) else {}


def _plain(cells: Cells, decimal: str) -> np.ndarray | None:
    """The fast way, for numbers without marks between thousands."""
    if cells.dtype.kind not in "iufO":
        return None
    try:
        if isinstance(cells, Spans) and (packed := cells.packed()) is not None:
            codes = packed.view(np.uint8 if packed.dtype.kind == "S" else "<u4")
            if ord("_") in codes or (decimal == "," and ord(".") in codes):
                return None
            if decimal == ",":
                codes[codes == ord(",")] = ord(".")
            blocks = np.array_split(packed, 1 + len(packed) // _BLOCK)
            values = np.concatenate(list(map(_floats, blocks)))
        elif isinstance(cells, Spans) or cells.dtype == object:
            items = cast("list[str]", cells.tolist())  # or numbers, which `float` takes too
            text = "\n".join(map(str, items))
            if "_" in text or (decimal == "," and "." in text):
                return None
            if decimal == ",":
                items = text.replace(",", ".").split("\n")
            values = np.fromiter(map(float, items), np.float64)
        else:
            values = cells.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _floats(texts: np.ndarray) -> np.ndarray:
    """`float` of each text. Digits and a point take one division, of two exact long numbers."""
    whole = np.zeros(len(texts), np.uint64)
    digits, decimals, points, others = np.zeros((4, len(texts)), np.uint8)
    codes = texts.view(np.uint8 if texts.dtype.kind == "S" else "<u4").reshape(len(texts), -1)
    for code in np.ascontiguousarray(codes.T):
        digit, is_point = code - ord("0"), code == ord(".")
        is_digit = digit < 10
        whole *= is_digit * np.uint8(9) + 1
        whole += digit * is_digit
        digits += is_digit
        decimals += is_digit & (points > 0)
        points += is_point
        others += ~(is_digit | is_point | (code == 0))
    quotient = whole.astype(np.longdouble) / _TENS.take(decimals, mode="clip")
    values = quotient.astype(np.float64)
    # Rounding twice errs only from halfway between two floats.
    off = np.abs((quotient - values).astype(np.float64)) / np.spacing(values)
    rest = (off == 0.5) | (off == 0.25) | (others > 0) | (points > 1)
    rest |= (digits == 0) | (digits > _EXACT_DIGITS)
    values[rest] = list(map(float, texts[rest].tolist()))
    return values


def _may_be_grouped(columns: Sequence[Column], mark: str) -> bool:
    """Whether the mark occurs, and could stand between thousands wherever it does."""
    cells = (cell for c in columns if c.cells.dtype == object for cell in c.cells)
    marked = (cell for cell in cells if isinstance(cell, str) and mark in cell)
    return bool(_GROUPED.fullmatch(next(marked, ""))) and all(map(_GROUPED.fullmatch, marked))


def _spelled(cells: Cells, decimal: str) -> np.ndarray:
    if cells.dtype.kind in "mM":
        return np.full(len(cells), np.nan)
    return np.array([_number(cell, decimal) for cell in cells.tolist()])


def _number(cell: object, decimal: str) -> float:
    if isinstance(cell, str):
        if not cell.isascii():
            # Superscripts are left alone: 10³ must not become 103.
            cell = "".join(
                c if c.isdigit() else unicodedata.normalize("NFKC", c) for c in cell
            ).replace("−", "-")
        if not _SPELLINGS[decimal].fullmatch(cell):
            return np.nan
        cell = cell.translate(_TO_PYTHON[decimal])
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan
