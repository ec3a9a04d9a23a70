"""From the columns of a table to failure data."""

from jaxrel.io._failures.fleet import read_fleet
from jaxrel.io._failures.read import read_failures
