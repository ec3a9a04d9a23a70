"""From the columns of a table to failure data."""

from jaxrel.io._failures.read import read_failures
