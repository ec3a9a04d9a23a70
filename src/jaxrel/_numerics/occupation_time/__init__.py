"""The distribution of the time that a dense chain spends in a set of its states.

`series` holds the mathematics, `truncation` the number of terms and the limits, `tails` the sum on
concrete and on traced values, and `quantiles` its inverse.
"""

from jaxrel._numerics.occupation_time.quantiles import quantile
from jaxrel._numerics.occupation_time.tails import tail
