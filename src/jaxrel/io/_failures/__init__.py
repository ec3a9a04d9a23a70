"""From the columns of a table to failure data."""

from jaxrel.io._failures.clock import Window, are_whole_days, durations
from jaxrel.io._failures.columns import clock_beside, holds_dates, holds_numbers
from jaxrel.io._failures.read import read_failures
