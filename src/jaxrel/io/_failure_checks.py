"""Checks of a table's numbers, each alone and against the others."""

import numpy as np

from jaxrel.io._dates import Dates
from jaxrel.io._failure_columns import FAILED_WORDS, Selection, holds_numbers
from jaxrel.io._numbers import flag_values
from jaxrel.io._table import Column, Table

Values = dict[Column, np.ndarray]


def failure_flags(table: Table, chosen: Selection) -> np.ndarray:
    """Whether each row ends in a failure."""
    column = chosen.failed or chosen.censored
    if column is None:
        return np.ones(len(table.rows), bool)
    # F is "failed" beside S for "suspended", and "false" beside T.
    letters = {str(cell).upper() for cell in set(column.cells.tolist())}
    words = FAILED_WORDS if chosen.failed and "T" not in letters else {"f": 0.0}
    flags = flag_values(column, words)
    table.require(
        np.isfinite(flags),
        column,
        f"is not a flag: 1 or 0, true or false. Correct it, pass counts={column.key} if the column "
        "counts failures, or pass failed=False to ignore it.",
    )
    return flags == (1 if chosen.failed else 0)


def interval_counts(
    table: Table, chosen: Selection, values: Values, order: np.ndarray
) -> np.ndarray:
    """The failures in each interval, for the rows taken in `order`."""
    for column in filter(None, (chosen.counts, chosen.cumulative_counts)):
        whole = (values[column] >= 0) & (values[column] % 1 == 0)
        table.require(whole, column, "is not a count, which is a whole number from 0 up.")
    if (totals := chosen.cumulative_counts) is None:
        assert chosen.counts
        return values[chosen.counts][order]
    counts = np.empty(len(order))
    counts[order] = np.diff(values[totals][order], prepend=0)
    if chosen.counts and (wrong := counts != values[chosen.counts]).any():
        row = int(order[wrong[order].argmax()])
        raise table.cell_error(
            totals,
            row,
            f"adds {counts[row]:.0f} to the total, but column {chosen.counts.key} has "
            f"{values[chosen.counts][row]:.0f}. Correct the row, or trust one column with "
            f"counts={chosen.counts.key} or cumulative_counts={totals.key}.",
        )
    table.require(
        counts >= 0,
        totals,
        f"is less than the total before it. Correct it, or pass counts={totals.key} if the column "
        "holds the failures of each interval.",
    )
    return counts[order]


def refuse_bare_intervals(
    table: Table, chosen: Selection, values: Values, dates: Dates | None
) -> None:
    """Evenly spaced rows beside unused numbers are intervals whose counts were not recognised."""
    column = chosen.gaps or chosen.times
    assert column
    axis = dates.moments.astype(np.int64) if dates else values[column]
    steps = axis if chosen.gaps else np.diff(axis)
    if len(axis) < 3 or np.ptp(steps) > 1e-9 * abs(steps[0]):
        return
    used = (*values, column, chosen.failed, chosen.censored)
    serial = [str(n) for n in range(1, len(axis) + 1)]
    for other in table.columns:
        if other not in used and holds_numbers(other) and list(map(str, other.cells)) != serial:
            raise table.error(
                f"column {column.key} is evenly spaced, like intervals and unlike failures. Name "
                "the failures in each interval with counts= or cumulative_counts=, or pass "
                f"counts=False if each row is one failure. {table.listing()}"
            )


def require_serial(table: Table, column: Column, numbers: np.ndarray) -> None:
    table.require(
        np.diff(numbers, prepend=numbers[0] - 1) == 1,
        column,
        "does not follow the number above it: a row is missing, repeated or out of order. Correct "
        "it, or name the times with gaps= or times= to read the rows as they are.",
    )


def require_agreement(table: Table, chosen: Selection, values: Values, start: float) -> None:
    """The gaps must add up to one of the columns of times, to the digits that are written."""
    assert chosen.gaps and chosen.times
    gaps = values[chosen.gaps]
    steps, wrong = {}, {}
    for column in (chosen.times, *chosen.other_times):
        times = values[column]
        digits = _last_digit(times), _last_digit(gaps)
        # Whole numbers are taken to be exact.
        slack = 0 if digits == (1, 1) else digits[0] + digits[1] / 2
        steps[column] = np.diff(times, prepend=start)
        wrong[column] = abs(steps[column] - gaps) > slack + 1e-12 * abs(times)
    column = min(wrong, key=lambda column: wrong[column].sum())
    if wrong[column].any():
        row = int(wrong[column].argmax())
        ratio = steps[column].sum() / (gaps.sum() or 1)
        scaled = len(gaps) > 1 and np.allclose(steps[column], ratio * gaps, rtol=1e-3)
        raise table.cell_error(
            column,
            row,
            f"makes a gap of {steps[column][row]:.12g}, but column {chosen.gaps.key} has "
            f"{gaps[row]:.12g}. "
            + (
                "The two seem to be in different units. Choose"
                if scaled
                else "Correct it, or trust"
            )
            + f" one column with gaps={chosen.gaps.key} or times={column.key}.",
        )


def _last_digit(values: np.ndarray) -> float:
    """The place of the last digit that any value uses."""
    return next((10.0**-d for d in range(12) if (values.round(d) == values).all()), 0.0)
