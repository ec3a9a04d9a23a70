"""The distribution of the time that a chain spends in a set of states."""

from jaxrel.markov._chain.labelled import LabelledChain


class TimeIn(LabelledChain):
    pass
