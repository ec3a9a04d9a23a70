"""Fault trees whose probabilities are expressions in named parameters.

A `tree` joins a structure to a `graph` of expressions. The graph's nodes are `operations`, among
them the failure `laws` and the means of `deviates`.
"""

from jaxrel.blocks._parametric.graph import ExpressionGraph
from jaxrel.blocks._parametric.operations import arity_of
from jaxrel.blocks._parametric.tree import ParametricTree
