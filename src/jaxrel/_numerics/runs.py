"""Runs of equal keys in a sorted array, on the host."""

import numpy as np


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values, sorted. For whole numbers, faster than `np.unique`."""
    values = np.sort(values, axis=None)
    return values[run_starts(values)]


def run_starts(keys: np.ndarray) -> np.ndarray:
    """Whether each key, which is a number or a row of them, differs from the one before."""
    first, differs = np.ones(len(keys), bool), keys[1:] != keys[:-1]
    first[1:] = differs if keys.ndim == 1 else differs.any(axis=1)
    return first


def place_in_run(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come just before each."""
    index = np.arange(len(keys))
    return index - np.maximum.accumulate(index * run_starts(keys))
