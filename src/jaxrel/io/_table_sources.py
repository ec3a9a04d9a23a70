"""One way in to a table, from text, a workbook or pandas."""

import sys
from typing import Any

import numpy as np

from jaxrel.io._delimited import read_delimited
from jaxrel.io._layout import IsRecord, Known, is_total
from jaxrel.io._table import Column, Table
from jaxrel.io._text import decode, load
from jaxrel.io._workbook import read_workbook


def read_table(
    source: Any,
    known: Known,
    *,
    is_record: IsRecord = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """A table of at least one row. The content decides the format, not the file's name.

    `known` says which column names the caller expects. It tells the header from other text
    above the data, and a sheet of data from a sheet of notes.
    """
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame | pandas.Series):
        return _from_frame(pandas.DataFrame(source), is_record)
    name, content = load(source)
    if isinstance(content, bytes):
        if content.startswith(b"PK\x03\x04"):
            return read_workbook(name, content, known, sheet, is_record)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                f"{name} is an old .xls workbook, or has a password. Save it as plain .xlsx or CSV."
            )
    if sheet is not None:
        raise ValueError(f"{name} is text and has no sheets. Leave out sheet=.")
    return read_delimited(
        name, decode(name, content, encoding), known, separator, decimal, is_record
    )


def _from_frame(frame: Any, is_record: IsRecord) -> Table:
    """The columns, followed by the index if it has a name or holds dates."""
    dated = frame.index.dtype.kind == "M"
    if not dated:
        frame = frame.dropna(how="all")
    if len(frame) and is_total([frame.index[-1], *frame.iloc[-1]], is_record):
        frame = frame.iloc[:-1]
    if not len(frame):
        raise ValueError("The DataFrame has no rows.")
    series = list(frame.items())
    for level, name in enumerate(frame.index.names):
        if name is not None or dated:
            series.append((name, frame.index.get_level_values(level).to_series()))
    columns = [
        Column(_name(name), position, _cells(values))
        for position, (name, values) in enumerate(series)
    ]
    return Table("DataFrame", columns, frame.index)


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return " ".join(filter(None, map(_name, label)))
    return label.strip() if isinstance(label, str) else ""


def _cells(series: Any) -> np.ndarray:
    if series.dtype == np.float32:
        return series.to_numpy().astype(str).astype(np.float64)  # 0.1, not 0.10000000149
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series.to_numpy()
    cells = series.astype(object).where(series.notna(), "")
    return np.fromiter((c.strip() if isinstance(c, str) else c for c in cells), object, len(cells))
