"""The entry point of fitting."""

from collections.abc import Mapping
from typing import Any

from jaxrel._precision import require_float64
from jaxrel.fitting._problem import pose
from jaxrel.fitting._result import Fit
from jaxrel.fitting._search import estimate


def fit(
    model: Any,
    data: Any,
    *,
    start: Any = None,
    fixed: Mapping[str, Any] | None = None,
    domains: Mapping[str, Any] | None = None,
    optimizer: Any = None,
) -> Fit:
    """Maximise `model.log_likelihood(data)`, or report that it has no maximum.

    It runs under `jit` and `vmap`, and the estimate is differentiable with respect to the data
    and the fixed values. The exception is `fit(markov.StructuralModel, log)`, where the log
    decides which parameters there are.

    Args:
        model: a subclass of `Model`, which needs no starting values; or a model, whose real
            leaves are the parameters and the start; or a function from a pytree of parameters
            to a model, which needs `start`.
        data: what the model's `log_likelihood` takes: any pytree of arrays.
        start: starting values by name; for a function, the whole pytree of parameters.
        fixed: parameters to hold, by name. Nested names have dots: "detection.shape".
        domains: `Positive`, `NonNegative`, `Probability` or `Real` by name, for parameters
            whose annotation does not say. The default is `Positive`.
        optimizer: an optax optimiser to run before the Newton steps. The default is L-BFGS for
            more than ten parameters, and none for fewer.
    """
    require_float64("Fitting")
    if hasattr(model, "_counted_fit") and (exact := model._counted_fit(data, fixed)) is not None:
        if not isinstance(model, type) or any(v is not None for v in (start, domains, optimizer)):
            raise TypeError(
                f"These estimates have closed forms: pass the class {type(exact.model).__name__}, "
                "with no start=, domains= or optimizer=. To fit a model of your own design, pass "
                "a function that builds it, with start=."
            )
        return exact
    problem = pose(model, start, fixed, domains)
    problem.family._check_data(data)
    if problem.is_customised:
        problem.family._check_free([slot.name for slot in problem.slots])
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}."
        )
    return Fit(data, problem, estimate(problem, data, optimizer), optimizer)
