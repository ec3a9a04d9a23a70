"""Tables in Excel workbooks."""

import io
import warnings
import zipfile
from typing import Any

from jaxrel._checks import require_known
from jaxrel._extras import optional
from jaxrel.io._layout import Grid, IsRecord, Known, body_rows, find_head, to_table
from jaxrel.io._table import Table


def read_workbook(
    name: str, content: bytes, known: Known, sheet: str | int | None, is_record: IsRecord
) -> Table:
    """The named sheet, or else the only visible one that holds a table."""
    openpyxl = optional("openpyxl", f"Reading {name}, unless you save it as CSV,")
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops. Only values matter here.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
            raise ValueError(
                f"{name} is not an .xlsx workbook, or is damaged. Save it as .xlsx or CSV."
            ) from None
        sheets = _chosen(name, book.worksheets, sheet)
        tables = {s.title: table for s in sheets if (table := _table(name, s, known, is_record))}
    if not tables:
        raise ValueError(
            f"{name}: no row of numbers or dates in {', '.join(repr(s.title) for s in sheets)}. "
            "If the cells are formulas, save the file from a spreadsheet to store their values."
        )
    # Notes with a date in them are not a rival to a table with the expected names.
    expected = [t for t in tables.values() if any(known(column.name) for column in t.columns)]
    longest = max(tables.values(), key=lambda table: len(table.rows))
    if len(tables) > 1 and expected != [longest]:
        raise ValueError(
            f"{name} has tables on {len(tables)} sheets. Pass sheet= with one of "
            f"{', '.join(map(repr, tables))}."
        )
    return longest


def _chosen(name: str, sheets: list[Any], sheet: str | int | None) -> list[Any]:
    if sheet is None:
        return [s for s in sheets if s.sheet_state == "visible"]
    if not isinstance(sheet, str):
        if not -len(sheets) <= sheet < len(sheets):
            raise ValueError(f"sheet={sheet}, but {name} has sheets 0 to {len(sheets) - 1}.")
        return [sheets[sheet]]
    found = [s for s in sheets if s.title.strip().casefold() == sheet.strip().casefold()]
    if not found:
        require_known(sheet, [s.title for s in sheets], "sheet", f"{name}: sheet=")
    return found[:1]


def _table(name: str, sheet: Any, known: Known, is_record: IsRecord) -> Table | None:
    sheet.reset_dimensions()  # Some writers state a wrong size, which would cut the table short.
    flat: list[Any] = []
    widths = []
    for row in sheet.iter_rows(values_only=True):
        flat += ("" if c is None else c.strip() if isinstance(c, str) else c for c in row)
        widths.append(len(row))
    grid = Grid.from_flat(flat, widths, range(1, len(widths) + 1))
    head = find_head(grid, known)
    if head is None:
        return None
    rows = body_rows(grid, head, is_record)
    return to_table(f"{name}, sheet {sheet.title!r}", grid, head, rows, "row")
