"""`read_prism`: continuous-time Markov chains from the files that PRISM and Storm export."""

from jaxrel.io._prism.reader import read_prism
