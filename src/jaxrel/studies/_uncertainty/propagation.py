"""The entry point `propagate`: it checks the arguments, and chooses the method."""

import operator
import warnings
from typing import Literal

import numpy as np
from jax import Array

from jaxrel._checks import require_known
from jaxrel._precision import require_float64
from jaxrel._progress import progress_bar
from jaxrel._types import Measure, Parameters, PyTree
from jaxrel.fitting import Real, as_domain, as_level
from jaxrel.studies._program import require_function
from jaxrel.studies._sweep import InvalidPointWarning
from jaxrel.studies._uncertainty.delta import delta_method
from jaxrel.studies._uncertainty.draws import monte_carlo
from jaxrel.studies._uncertainty.fitted_inputs import FittedInputs
from jaxrel.studies._uncertainty.result import Propagation


def propagate(
    f: Measure[Parameters],
    fits: PyTree,
    *,
    level: float = 0.95,
    method: Literal["delta", "draws"] = "delta",
    domain: object = Real,
    key: Array | None = None,
    draws: int = 3999,
    progress: bool | None = None,
) -> Propagation:
    """The value of `f`, with its standard error, its interval and each fit's share of the variance.

    It needs float64, and cannot be inside `jit`, `grad` or `vmap`. Draws that give NaN widen the
    interval; one `InvalidPointWarning` counts them all.

    Args:
        f: Takes `fits` with each fit replaced by its model; returns a measure, or a pytree of
            measures.
        fits: A `Fit`, or a pytree of fits to independent data. Other leaves reach `f` unchanged.
        level: The confidence level of the two-sided interval.
        method: "delta", the delta method, takes the variance as the sum of gᵀΣg over the fits,
            with g the gradient of `f` and Σ a fit's covariance. "draws", Monte Carlo, takes
            percentiles of `f` at random parameters; its shares are total-effect Sobol indices,
            by Jansen's estimator, scaled to sum to 1.
        domain: The range of the measure, from `jaxrel.fitting`. The delta interval is symmetric on
            the log scale for `Positive` or `NonNegative`, and on the logit scale for `Probability`.
        key: A JAX random key, which "draws" needs.
        draws: The number of random sets of parameters.
        progress: Whether to show a bar. By default, long work shows one in a terminal or notebook.

    Returns:
        A `Propagation`, whose numbers have the shape and the units of the measure.

    Raises:
        ValueError: If a fit has no estimate or is a batch, or the value lies outside `domain`.

    Examples:
        With 25 failures in 1000 hours, the MTTF is 40 hours, and its error 40/√25.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> import jaxrel
        >>> from jaxrel.growth import FailureData, HomogeneousPoisson
        >>> pump = jaxrel.fit(HomogeneousPoisson, FailureData.from_counts(500, [7, 9]))
        >>> valve = jaxrel.fit(HomogeneousPoisson, FailureData.from_counts(500, [5, 4]))
        >>> def mttf(models):
        ...     return 1 / (models["pump"].rate + models["valve"].rate)
        >>> result = jaxrel.propagate(mttf, {"pump": pump, "valve": valve})
        >>> print(result.value.round(2), result.standard_error.round(2))
        40.0 8.0

    References:
        J. M. Ver Hoef (2012). Who invented the delta method? The American Statistician 66(2),
        124–127. https://doi.org/10.1080/00031305.2012.687494

        M. J. W. Jansen (1999). Analysis of variance designs for model output. Computer Physics
        Communications 117(1–2), 35–43. https://doi.org/10.1016/S0010-4655(98)00154-4
    """
    require_function(f, "propagate")
    require_float64("propagate")
    require_known(method, ("delta", "draws"), "method", "propagate")
    if method == "draws" and key is None:
        raise TypeError("Draws need a random key: pass key=jax.random.key(0).")
    inputs, level, scale = FittedInputs(f, fits), float(as_level(level)), as_domain(domain)
    if method == "delta" or key is None:
        with progress_bar(2 + len(inputs.sources), "steps", progress) as bar:
            found = delta_method(inputs, level, scale, bar.update)
    else:
        found = monte_carlo(inputs, level, scale, key, operator.index(draws), progress)
    if found.draws is not None and np.isnan(found.draws).any():
        warnings.warn(found.notes[0], InvalidPointWarning, stacklevel=2)
    return Propagation(inputs, found, level, method)
