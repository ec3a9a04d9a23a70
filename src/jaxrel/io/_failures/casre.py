"""The files of CASRE, which have a unit of time on their first line and no header."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxrel.io import _meaning as meaning
from jaxrel.io import _tabular as tabular
from jaxrel.io._tabular import Table

_UNITS = {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}
# For each column, its name and the argument that would choose it.
_LAYOUTS = {
    3: {"failure number": None, "time between failures": "gaps", "severity": None},
    4: {"interval number": None, "failures": "counts", "interval length": "gaps", "severity": None},
}


def with_names(table: Table, keys: Mapping[str, object]) -> Table:
    """The table with CASRE's names, if it has that layout and the user's columns agree with it."""
    layout = _LAYOUTS.get(len(table.columns), {})
    given = {name: key for name, key in keys.items() if key is not None and key is not False}
    places = {argument: place for place, argument in enumerate(layout.values()) if argument}
    titled = table.title.strip().lower() in _UNITS
    if not layout or any(column.name for column in table.columns):
        return table
    if given != places and (given or not titled):
        return table
    numbers, severities = (meaning.whole_numbers(table.columns[i]) for i in (0, -1))
    if numbers is None or severities is None or not np.isin(severities, range(1, 10)).all():
        return table
    steps = np.diff(numbers, prepend=0)
    if len(layout) == 3:
        # Times that never fall may be cumulative, whatever the format says.
        falls = (np.diff(tabular.loose_numbers(table.columns[1])) < 0).any()
        fits = titled and (steps == 1).all() and (given or falls)
    else:
        fits = np.isin(steps, (0, 1)).all()
    columns = [
        replace(column, name=name) for column, name in zip(table.columns, layout, strict=True)
    ]
    return replace(table, columns=columns) if fits else table
