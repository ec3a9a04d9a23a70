"""Binary decision diagrams (BDDs): from the gates of a structure to circuits for its measures.

`logic` splits a graph of `gate`s into independent modules. `synthesis` builds the `bdd` of each,
with `frontier` for networks; `modular` joins them; and `compiled` derives the circuits.
"""

from jaxrel.blocks._bdd.bdd import BDD, FALSE, MAX_NODES, TRUE, TooLargeError, read_bdd, too_large
from jaxrel.blocks._bdd.compiled import Compiled
from jaxrel.blocks._bdd.frontier import Graph, Link
from jaxrel.blocks._bdd.gate import Gate, postorder, substituted, walk
