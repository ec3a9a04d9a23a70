"""Questions asked of any function from named parameters to measures."""

from typing import TYPE_CHECKING

from jaxrel._imports import on_first_use
from jaxrel.studies._inverse import solve_for
from jaxrel.studies._sensitivity import Sensitivity, sensitivity
from jaxrel.studies._sweep import InvalidPointWarning, Sweep, sweep

__all__ = [
    "Allocation",
    "Frontier",
    "InvalidPointWarning",
    "Propagation",
    "Requirement",
    "Sensitivity",
    "Sweep",
    "allocate",
    "at_least",
    "at_most",
    "frontier",
    "logarithmic_cost",
    "mettas_cost",
    "power_cost",
    "propagate",
    "sensitivity",
    "solve_for",
    "sweep",
]

# SciPy's optimisers and the fitter are slow to import, and the other studies do without them.
if TYPE_CHECKING:
    from jaxrel.studies._allocation import (
        Allocation,
        Frontier,
        Requirement,
        allocate,
        at_least,
        at_most,
        frontier,
        logarithmic_cost,
        mettas_cost,
        power_cost,
    )
    from jaxrel.studies._uncertainty import Propagation, propagate
else:
    _LAZY = dict.fromkeys(set(__all__) - set(globals()), "_allocation")
    __getattr__ = on_first_use(
        __name__, _LAZY | dict.fromkeys(("Propagation", "propagate"), "_uncertainty")
    )


def __dir__() -> list[str]:
    return __all__
