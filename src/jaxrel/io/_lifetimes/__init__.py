"""From the columns of a table to the lifetimes of units."""

from jaxrel.io._lifetimes.read import read_lifetimes
