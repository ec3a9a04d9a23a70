"""Block diagrams, networks and fault trees: exact and differentiable.

A `Structure` holds the logic of a system of independent components. Its measures come from a
binary decision diagram (BDD), and its minimal sets from a zero-suppressed one (ZDD).
"""

from jaxrel.blocks._bdd import Gate, Graph, TooLargeError, substituted, walk
from jaxrel.blocks._common_cause import CommonCause, factor_names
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
from jaxrel.blocks._importance import ByComponent, Importance
from jaxrel.blocks._lifetime import SystemLifetime
from jaxrel.blocks._minimal_sets import MinimalSets
from jaxrel.blocks._parametric import ExpressionGraph, ParametricTree, arity_of
from jaxrel.blocks._repairable import RepairableSystem
from jaxrel.blocks._standby import ColdStandby
from jaxrel.blocks._structure import Structure, TruthTable, flag

__all__ = [
    "ByComponent",
    "ColdStandby",
    "CommonCause",
    "Importance",
    "MinimalSets",
    "ParametricTree",
    "RepairableSystem",
    "Structure",
    "SystemLifetime",
    "TooLargeError",
    "TruthTable",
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
