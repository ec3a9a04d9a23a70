"""Questions asked of any function from named parameters to measures."""

from typing import TYPE_CHECKING

from jaxrel._lazy import on_first_use
from jaxrel.studies._allocation_result import Allocation
from jaxrel.studies._costs import logarithmic_cost, mettas_cost, power_cost
from jaxrel.studies._inverse import solve_for
from jaxrel.studies._requirements import Requirement, at_least, at_most
from jaxrel.studies._sensitivity import Sensitivity, sensitivity
from jaxrel.studies._sweep import sweep
from jaxrel.studies._sweep_result import InvalidPointWarning, Sweep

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
    from jaxrel.studies._allocate import allocate
    from jaxrel.studies._frontier import Frontier, frontier
    from jaxrel.studies._propagate import propagate
    from jaxrel.studies._propagation import Propagation
else:
    __getattr__ = on_first_use(
        __name__,
        {
            "allocate": "_allocate",
            "frontier": "_frontier",
            "Frontier": "_frontier",
            "propagate": "_propagate",
            "Propagation": "_propagation",
        },
    )


def __dir__() -> list[str]:
    return __all__
