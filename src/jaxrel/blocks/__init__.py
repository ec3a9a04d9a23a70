"""Block diagrams, networks and fault trees: exact and differentiable, by decision diagrams."""

from jaxrel.blocks._bdd import Gate, Graph, TooLargeError, walk
from jaxrel.blocks._constructors import (
    and_gate,
    at_least_gate,
    k_of_n,
    network,
    not_gate,
    or_gate,
    parallel,
    series,
    xor_gate,
)
from jaxrel.blocks._importance import Importance
from jaxrel.blocks._lifetime import SystemLifetime
from jaxrel.blocks._minimal_sets import MinimalSets
from jaxrel.blocks._repairable import RepairableSystem
from jaxrel.blocks._standby import ColdStandby
from jaxrel.blocks._structure import Structure

__all__ = [
    "ColdStandby",
    "Importance",
    "MinimalSets",
    "RepairableSystem",
    "Structure",
    "SystemLifetime",
    "TooLargeError",
    "and_gate",
    "at_least_gate",
    "k_of_n",
    "network",
    "not_gate",
    "or_gate",
    "parallel",
    "series",
    "xor_gate",
]


def __dir__() -> list[str]:
    return __all__
