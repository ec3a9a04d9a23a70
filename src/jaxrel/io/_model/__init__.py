"""`read_model`: chains with named parameters, from PRISM, JANI and Galileo sources.

Storm, in a process of its own, turns the PRISM language into JANI and a fault tree into states.
JANI is explored here, because Storm's parametric builder knows only rational functions, which
rules out `min(down, crews) * mu`, and keeps only each state's mean transition reward.
"""

from jaxrel.io._model.reader import read_model
