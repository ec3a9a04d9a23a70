"""Tables in JSON, as issue trackers and pandas write them."""

import json
import re
from collections.abc import Iterator

import numpy as np

from jaxrel.io._tabular.table import Column, Table

_OPENING = re.compile(r'\s*(?:\[\s*)?\{\s*"|\s*\[[-+\d\s.,eE]*\]\s*$')
_SPACE = re.compile(r"\s*")
_LISTS = ("issues", "bugs", "items", "data", "records", "results", "value", "values", "nodes")


def is_json(text: str) -> bool:
    return bool(_OPENING.match(text))


def read_records(name: str, text: str) -> Table:
    """A row for each object of a list. The field b of the field a is the column "a.b"."""
    try:
        documents = list(_documents(text))
        records = [dict(_flat(record)) for part in documents for record in _records(name, part)]
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {error.lineno}: the JSON is damaged or cut short ({error.msg}). "
            "Export it again."
        ) from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply. It needs a list of records.") from None
    keys = dict.fromkeys(key for record in records for key in record)
    if not keys:
        raise ValueError(f"{name} holds no records.")
    columns = [
        Column(key, position, np.array([record.get(key, "") for record in records], object))
        for position, key in enumerate(keys)
    ]
    return Table(name, columns, np.arange(1, len(records) + 1), "record")


def _documents(text: str) -> Iterator[object]:
    """JSON Lines has a document for each record, and a paged export one for each page."""
    decoder, position = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        document, position = decoder.raw_decode(text, space.end())
        yield document


def _records(name: str, document: object) -> list[object]:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    fields = list(document.values())
    for key in _LISTS:
        if isinstance(rows := document.get(key), list) and all(isinstance(r, dict) for r in rows):
            return rows
    if all(isinstance(field, dict) for field in fields):  # By column and then by row.
        rows = dict.fromkeys(row for field in fields for row in field)
        return [{key: field.get(row) for key, field in document.items()} for row in rows]
    lists = {key: field for key, field in document.items() if isinstance(field, list) and field}
    nested = [key for key, field in lists.items() if isinstance(field[0], dict)]
    # The lists in an issue, such as its labels, are not the table.
    if any(re.search("creat|date|time", key, re.IGNORECASE) for key in document.keys() - lists):
        return [document]
    if len(nested) == 1:
        return lists[nested[0]]
    if nested or len({len(field) for field in lists.values()}) > 1:
        raise ValueError(
            f"{name} holds several lists: {', '.join(map(repr, lists))}. Load it with json, and "
            "pass the one that is meant as a pandas DataFrame."
        )
    by_row = zip(*lists.values(), strict=True)
    return [dict(zip(lists, row, strict=True)) for row in by_row] or [document]


def _flat(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    if key == "pull_request":  # GitHub lists them among the issues, with this field alone to tell.
        yield key, "pull request" if value is not None else ""
    elif isinstance(value, dict):
        for field, inner in value.items():
            # Jira keeps all that matters in "fields".
            yield from _flat(inner, field if key in ("", "fields") else f"{key}.{field}")
    elif isinstance(value, list):
        names = (item.get("name", "") if isinstance(item, dict) else item for item in value)
        yield key, ", ".join(filter(None, map(str, names)))
    elif isinstance(value, str | bool):
        yield key, str(value).strip()
    else:
        yield key, "" if value is None else value
