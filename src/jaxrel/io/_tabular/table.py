"""A table whose cells are not yet interpreted, and which can say where each came from."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrel._checks import require_known
from jaxrel.io._tabular.spans import Cells

Key = str | int | None
"""A column's name or position. None leaves the choice to the reader."""


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    """Empty if the table has no header."""
    position: int
    cells: Cells
    """Trimmed text and workbook values as objects, or the typed array of a DataFrame."""

    @property
    def key(self) -> str:
        """What a user types to select this column."""
        return repr(self.name or self.position)


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    columns: Sequence[Column]
    rows: np.ndarray
    """Each row's number in the file, or the index of a DataFrame."""
    row_word: str = "row"
    title: str = ""
    """The text above the header."""
    comma_separated: bool = False
    decimal: str | None = None
    """The decimal mark, if the user has named it."""

    def column(self, key: str | int, argument: str) -> Column:
        """The column at a position, or of a name in any letter case."""
        if not isinstance(key, str | int | np.integer) or isinstance(key, bool):
            raise TypeError(f"{argument}= takes a column's name or position, not {key!r}.")
        if not isinstance(key, str):
            if not -len(self.columns) <= key < len(self.columns):
                raise self.error(f"{argument}={key}, but positions count from 0. {self.listing()}")
            return self.columns[key]
        found = [c for c in self.columns if c.name == key] or [
            c for c in self.columns if c.name and squash(c.name) == squash(key)
        ]
        if len(found) > 1:
            raise self.error(
                f"{len(found)} columns are named {key!r}. Pass a position: "
                + " or ".join(f"{argument}={c.position}" for c in found)
                + "."
            )
        if not found:
            try:
                names = [c.name or c.position for c in self.columns]
                require_known(key, names, "column", f"{argument}=")
            except ValueError as error:
                garbled = not all(c.name.isascii() for c in self.columns)
                advice = " If these look garbled, pass encoding=." * garbled
                raise self.error(f"{error}{advice}") from None
        return found[0]

    def listing(self) -> str:
        keys = ", ".join(c.key for c in self.columns[:20]) + ", ..." * (len(self.columns) > 20)
        return f"The columns are {keys}."

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.source}: {message}")

    def cell_error(self, column: Column, row: int, message: str) -> ValueError:
        """An error that quotes a cell and goes on with `message`."""
        text = str(column.cells[row])
        shown = repr(text if len(text) <= 40 else f"{text[:37]}...") if text else "an empty cell"
        place = f"{self.source}, {self.row_word} {self.rows[row]}, column {column.key}"
        return ValueError(f"{place}: {shown} {message}")

    def require(self, ok: np.ndarray, column: Column, message: str) -> None:
        """Refuse the first cell that is not `ok`."""
        if not ok.all():
            raise self.cell_error(column, int(ok.argmin()), message)


def squash(name: str) -> str:
    """A name without case, accents, spaces or punctuation. "#" is spelled "number"."""
    plain = unicodedata.normalize("NFKD", name.replace("#", "number").replace("°", "o"))
    return "".join(filter(str.isalnum, plain.casefold()))
