"""All that the pictures read from private parts of the other packages."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxrel._checks import is_traced, require_known
from jaxrel.blocks import Gate, Graph, walk
from jaxrel.fitting import Fit
from jaxrel.studies import Sensitivity, Sweep

__all__ = ["Gate", "Graph", "walk"]


def elasticities(result: Sensitivity, measure: str | None) -> tuple[str, list[str], np.ndarray]:
    """The name of the measure, and its parameters and elasticities, the largest first."""
    if is_traced(result) or np.ndim(result._values) != 1:
        raise ValueError("This sensitivity is traced or a batch: draw one, outside jit and vmap.")
    measures = result._measure_names()
    measure = _chosen(measure, measures)
    rows = result._rows(measures.index(measure))
    return measure, [row[0] for row in rows], np.array([row[-1] for row in rows], float)


def grid_values(result: Sweep, measure: str | None) -> tuple[str, np.ndarray]:
    """The name and the values of one measure or derivative, named as in `to_pandas`."""
    if not result._crossed:
        raise ValueError("A heat map needs a sweep over a grid, and this one is over points.")
    names, arrays = result._names(), [array for _, array in result._arrays]
    count = len(result._measures) if measure is None else len(names)
    columns = result._columns(names[:count], arrays[:count])
    measure = _chosen(measure, list(columns))
    return measure, columns[measure].reshape(result.shape).astype(float)


def has_intervals(fit: Fit) -> bool:
    """Whether the model has a fixed set of parameters, as the antitonic estimator has not."""
    return fit._estimate.point is not None


def _chosen(measure: Any, known: list[str]) -> str:
    if measure is None and len(known) > 1:
        raise ValueError(f"There are several measures: name one, as in measure={known[0]!r}.")
    name: Hashable = known[0] if measure is None else measure
    require_known(name, known, "measure", "measure")
    return str(name)
