"""Continuous-time Markov chains with labels and rewards."""

from jaxrel.markov._chain.chain import Chain
from jaxrel.markov._chain.exploration import MAX_EXPLORED_STATES, Graph, search
from jaxrel.markov._chain.formulas import Formula, Formulas, Term, extreme, is_zero, logarithm
from jaxrel.markov._chain.inputs import pair_numbers
from jaxrel.markov._chain.parametric import ParametricChain
