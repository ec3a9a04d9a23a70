"""`read_failures`: the history of one system, from a table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from jaxrel.growth import FailureData
from jaxrel.io._failures import doubts, history
from jaxrel.io._failures.reading import Options, Reading
from jaxrel.io._failures.records import in_order
from jaxrel.io._failures.time_axis import Moment, Window
from jaxrel.io._meaning import Ignore, Keys
from jaxrel.io._tabular import Key, TableSource
from jaxrel.io._text import one_source


def read_failures(
    path: TableSource | None = None,
    *,
    source: TableSource | None = None,
    gaps: Key = None,
    times: Key = None,
    counts: Keys = None,
    cumulative_counts: Key = None,
    failed: Key = None,
    censored: Key = None,
    events: Mapping[Hashable, str | None] | None = None,
    ignore: Ignore = None,
    start: Moment | None = None,
    end: Moment | None = None,
    unit: str | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> FailureData:
    """Read failure times or counts from CSV, TSV, text, JSON, xlsx or a pandas DataFrame.

    Most files need no argument. Where a file can be read in two ways, the `ValueError` names
    the argument that settles it. So it does for an unused column that could change what the rows
    mean. Columns are given by name, or by position from 0. `describe_columns` tells what was used.

    Args:
        path: A path, an open file, a DataFrame or a Series. A file may be gzipped.
        source: Another name for `path`, which every reader takes.
        gaps: The column of times between failures or, with counts, of interval lengths.
        times: The column of times since the start, or of dates. With counts, the interval ends.
        counts: The column of failures per interval, or a list of columns to add up. False if each
            row is one failure.
        cumulative_counts: The column of failures so far.
        failed: The column that is 1 where a row ends in a failure, and 0 where it is
            failure-free time; or that says so in words. False to ignore such a column.
        censored: The same, with 1 and 0 the other way round.
        events: The meaning of that column's own words: "failure", "censored" for failure-free
            time, "start", or None to leave the row out.
        ignore: A column that changes nothing, or a list of them. True for all that are not needed.
        start: When observation began, as a number or a date like the column of times. For
            numbers the default is 0. For dates, the earliest one starts the clock, and its
            failures are not counted, since the wait for them is unknown.
        end: When observation ended, on the same clock. By default, at the last row.
        unit: What dates and durations become: "seconds", "minutes", "hours", "days" (the
            default), "weeks" or "years" of 365.25 days. Numbers keep the unit they have.
        day_first: Whether 01/02/2024 is 1 February.
        sheet: A workbook's sheet, by name or position.
        separator: The character between cells, or " " for any run of spaces.
        decimal: "." or ",".
        encoding: Needed only to name a column in a legacy code page other than Windows-1252.

    Returns:
        Counts per interval if the table has counts, and otherwise failure times. Time runs from
        the start of observation.

    Raises:
        ValueError: If the table is ambiguous, a cell is bad, or two columns contradict each other.
        TypeError: Unless exactly one of `path` and `source` is given.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import read_failures
        >>> text = "Failure no;Time between failures (h)\\n1;0,5\\n2;12\\n3;40,5\\n"
        >>> read_failures(StringIO(text), end=80).times.tolist()
        [0.5, 12.5, 53.0]

        Dates become days since `start`, and may come in any order.

        >>> bugs = StringIO("Key,Created\\nB-2,2024-01-08 12:00\\nB-1,2024-01-03 00:00\\n")
        >>> read_failures(source=bugs, start="2024-01-01").times.tolist()
        [2.0, 7.5]
    """
    options = Options(gaps=gaps, times=times, counts=counts, cumulative_counts=cumulative_counts)
    options |= {"failed": failed, "censored": censored, "events": events, "ignore": ignore}
    options |= {"unit": unit, "day_first": day_first, "sheet": sheet, "separator": separator}
    options |= {"decimal": decimal, "encoding": encoding}
    reading = Reading(one_source("read_failures", source, path, "path"), options)
    window = Window(start, end, unit, day_first)
    records = reading.records(window)
    doubts.refuse_several_systems(records)
    if failed is not False:
        doubts.refuse_marked_ends(records)
    if end is None:
        doubts.refuse_unread_end(records)
    records, window = history.with_start(in_order(records, reading.uses), window)
    return reading.recorded(history.failure_data(records, window))
