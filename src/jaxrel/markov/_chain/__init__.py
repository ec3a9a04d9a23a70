"""Continuous-time Markov chains with labels and rewards."""

from jaxrel.markov._chain.chain import Chain
