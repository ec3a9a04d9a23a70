"""The mean of a lifetime that is known only by its cumulative hazard."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics.quadrature import average
from jaxrel._precision import real_dtype

_LEVELS = np.concatenate([np.logspace(-15, -3, 7), 2.0 ** np.arange(-8, 9.5, 0.75)])


def mean_lifetime(lifetime: Any) -> Array:
    """The integral of R(t) over log t, on panels that follow both the quantiles and the decades.

    Quantiles resolve a sharp distribution, and decades one that spans many scales. The panels
    are constants to differentiation, which passes under the integral sign.
    """
    frozen = jax.lax.stop_gradient(lifetime)
    largest = float(np.finfo(real_dtype()).max) ** 0.9
    # A system may be down from the start, in which case its hazard does not begin at 0.
    at_birth = jnp.nan_to_num(frozen._cumulative_hazard(jnp.zeros(())), nan=0.0)
    quantiles = jnp.log(
        jnp.clip(frozen._time_at(at_birth + _LEVELS.astype(real_dtype())), 1 / largest, largest)
    )
    first, last = jnp.maximum(quantiles[0], quantiles[16] - 40), quantiles[-1]
    kinks = jnp.log(jnp.array(frozen._kinks(), float))
    knots = jnp.concatenate([quantiles, jnp.linspace(first, last, 48), kinks])
    knots = jnp.sort(jnp.clip(knots, first, last))

    def integrand(log_t: Array) -> Array:
        return jnp.exp(log_t - lifetime._cumulative_hazard(jnp.exp(log_t)))

    widths = jnp.diff(knots)
    body = jnp.sum(widths * average(integrand, knots[:-1], widths, 16))
    # Past the last knot R is taken to fall as a power of t, which is exact for a heavy tail.
    head, before, end = integrand(jnp.stack([first, last - 1, last]))
    heavy = end > 1e-18 * body
    decay = jnp.log(jnp.where(heavy, before, 2) / jnp.where(heavy, end, 1))
    diverges = decay < 1e3 * np.finfo(decay.dtype).eps * last
    tail = jnp.where(heavy, end, 0) / jnp.where(diverges, 1, decay)
    return jnp.where(diverges, jnp.inf, head + body + tail)
