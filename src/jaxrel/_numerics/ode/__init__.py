"""The Kolmogorov equations of a time-inhomogeneous chain, with error control."""

from jaxrel._numerics.ode.adaptive import MOST_STEPS, RELATIVE_NOISE, UNDERFLOW, solve
from jaxrel._numerics.ode.collocation import Rates
