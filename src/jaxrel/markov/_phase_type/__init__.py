"""Phase-type distributions, and fitting them to durations."""

from jaxrel.markov._phase_type.laws import PhaseType
