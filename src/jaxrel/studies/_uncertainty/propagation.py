"""How sure a measure is, given the fits that it is computed from."""

import operator
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jax import Array

from jaxrel._checks import require_known
from jaxrel._precision import require_float64
from jaxrel.fitting import Real, as_domain, as_level
from jaxrel.studies._sweep import InvalidPointWarning
from jaxrel.studies._uncertainty.delta import by_delta
from jaxrel.studies._uncertainty.draws import by_draws
from jaxrel.studies._uncertainty.fitted_inputs import FittedInputs
from jaxrel.studies._uncertainty.result import Propagation


def propagate(
    f: Callable[[Any], Any],
    fits: Any,
    *,
    level: float = 0.95,
    method: Literal["delta", "draws"] = "delta",
    domain: Any = Real,
    key: Array | None = None,
    draws: int = 3999,
) -> Propagation:
    """The value of `f`, with its standard error, its interval and each fit's share of the variance.

    Args:
        f: takes `fits` with each fit replaced by its model; returns a measure, or a pytree of
            measures.
        fits: a `Fit`, or a pytree of fits to independent data. Other leaves reach `f` unchanged.
        method: "delta" takes the variance as Σ gᵀΣg over the fits, with g the slopes of `f` and
            Σ a fit's covariance. "draws" takes percentiles of `f` at `draws` random sets of
            parameters, and needs a random `key`.
        domain: the range of the measure. The delta interval is symmetric on the log scale for
            `Positive` or `NonNegative`, and on the logit scale for `Probability`.

    Draws that give NaN widen the interval; one `InvalidPointWarning` counts them all.
    """
    if not callable(f):
        raise TypeError(f"propagate takes the function first, not a {type(f).__name__}.")
    require_float64("propagate")
    require_known(method, ("delta", "draws"), "method", "propagate")
    if method == "draws" and key is None:
        raise TypeError("Draws need a random key: pass key=jax.random.key(0).")
    inputs, level, scale = FittedInputs(f, fits), float(as_level(level)), as_domain(domain)
    if method == "delta" or key is None:
        found = by_delta(inputs, level, scale)
    else:
        found = by_draws(inputs, level, scale, key, operator.index(draws))
    if found.draws is not None and np.isnan(found.draws).any():
        warnings.warn(found.notes[0], InvalidPointWarning, stacklevel=2)
    return Propagation(inputs, found, level, method)
