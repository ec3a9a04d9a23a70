"""Binary decision diagrams (BDDs): from gates to circuits for probabilities."""

from jaxrel.blocks._bdd.compiled import Compiled
from jaxrel.blocks._bdd.diagram import (
    BDD,
    FALSE,
    MAX_NODES,
    TRUE,
    TooLargeError,
    read_diagram,
    rows_of,
    too_large,
)
from jaxrel.blocks._bdd.frontier import Graph, Link
from jaxrel.blocks._bdd.gate import Gate, parts_first, walk
