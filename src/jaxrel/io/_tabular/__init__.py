"""From a file or a DataFrame to columns of numbers, flags and dates."""

from jaxrel.io._tabular.dates import (
    DAY,
    UNITS,
    Dates,
    add_clock,
    clock,
    coded_dates,
    duration,
    is_date,
    read_dates,
)
from jaxrel.io._tabular.layout import UNIT, is_value
from jaxrel.io._tabular.numbers import flag_values, is_number, read_numbers
from jaxrel.io._tabular.sources import read_table
from jaxrel.io._tabular.table import Column, Table, squash
