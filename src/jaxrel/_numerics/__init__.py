"""Numerical algorithms. Nothing here knows about reliability.

The modules are shared tools. Each folder is one engine: `expm` for dense chains, `sparse` for large
ones, `ode` for time-inhomogeneous ones, and `circuit` for sums of products.
"""

from jaxrel._numerics import gth, loops
from jaxrel._numerics.arrays import (
    arrays_for,
    batch_max,
    capacity_for,
    distinct,
    host_or_jit,
    matmul,
    on_numpy,
    padded,
    run_starts,
)
from jaxrel._numerics.barrier import Slopes, maximum_within
from jaxrel._numerics.gth import reachable, with_sink
from jaxrel._numerics.kernel import points_of, solve
from jaxrel._numerics.local_call import off_mesh
from jaxrel._numerics.loops import map_rows, while_loop
from jaxrel._numerics.newton import (
    FAINT,
    FLAT,
    Ascent,
    Derivatives,
    Outcome,
    ascend,
    derivatives,
    derivatives_in_turn,
    is_flat,
    principal_axes,
)
from jaxrel._numerics.quadrature import (
    average,
    gauss_legendre,
    log_convolution,
    trailing,
)
from jaxrel._numerics.roots import find_root, invert, slope, with_implicit_derivative
from jaxrel._numerics.scaled import Scaled, exp_of_minus, largest_argument, sum_of_products
from jaxrel._numerics.special import (
    HALF_LOG_TWO_PI,
    gamma_tail_ratio,
    log,
    log1p,
    log_gamma_kernel,
    log_gamma_tails,
    log_mills,
    log_minus_log_upper,
    log_one_minus_exp,
    log_one_minus_exp_exp,
    one_minus_exp,
    onset,
    polynomial,
    reciprocal,
    saturating_exp,
    softplus,
)
