"""A function of fitted models, as a function of one vector that holds all their parameters."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel._checks import is_traced
from jaxrel._types import Measure, Parameters, PyTree
from jaxrel.fitting import Fit, Status
from jaxrel.studies._layout import Layout, Shapes, flatten, join, measures_of, split
from jaxrel.studies._program import ArrayFunction, Program

_UNDER_TRANSFORM = (
    "propagate runs on the host, so it cannot be inside jit, grad or vmap. "
    "Inside a transform, use the standard_error or interval of a fit."
)


class Source(NamedTuple):
    """One fit, and where its parameters lie in the vector."""

    name: str
    fit: Fit
    shapes: dict[str, tuple[int, ...]]
    columns: slice

    def model_at(self, vector: Array) -> PyTree:
        values = split(vector[self.columns], self.shapes.values())
        return self.fit.model_at(dict(zip(self.shapes, values, strict=True)))


class FittedInputs:
    """`measures` and `measure_shapes` describe the results of `f`, once it has been traced."""

    measures: Layout
    measure_shapes: Shapes

    def __init__(self, f: Measure[Parameters], fits: PyTree) -> None:
        self._f = f
        bare = "fit" if isinstance(fits, Fit) else "fits"
        self._leaves, self._layout = flatten(fits, bare, lambda node: isinstance(node, Fit))
        if is_traced(self._leaves):
            raise TypeError(_UNDER_TRANSFORM)
        self.sources: list[Source] = []
        estimates: list[float] = []
        for name, fit in zip(self._layout.names, self._leaves, strict=True):
            # A fit that is given twice has one error, not two independent ones.
            if isinstance(fit, Fit) and not any(fit is source.fit for source in self.sources):
                _require_usable(name, fit)
                first, parameters = len(estimates), fit.parameters
                estimates += [x for value in parameters.values() for x in np.ravel(value)]
                shapes = {key: np.shape(value) for key, value in parameters.items()}
                self.sources.append(Source(name, fit, shapes, slice(first, len(estimates))))
        if not self.sources:
            raise TypeError(
                "fits holds no Fit. Pass what jaxrel.fit returns, not its .model, or a dict of "
                "such results."
            )
        self.estimate = np.array(estimates, float)

    def at(self, vector: Array) -> Array:
        """All the results of `f`, end to end."""
        return self._of_models({id(s.fit): s.model_at(vector) for s in self.sources})

    def of_one(self, varied: Source) -> Measure[PyTree]:
        """The results as a function of one model, with the others at their estimates."""
        models = {id(source.fit): source.fit.model for source in self.sources}
        return lambda model: self._of_models({**models, id(varied.fit): model})

    def program(self, function: ArrayFunction) -> Program:
        program = Program(function, self.estimate)
        if program.closes_over_tracers:
            raise TypeError(_UNDER_TRANSFORM)
        return program

    def _of_models(self, models: dict[int, PyTree]) -> Array:
        tree = self._layout.build(models.get(id(leaf), leaf) for leaf in self._leaves)
        results, self.measures = measures_of(self._f(tree))
        self.measure_shapes = tuple(result.shape for result in results)
        return join(results).astype(float)


def _require_usable(name: str, fit: Fit) -> None:
    if np.ndim(fit.status):
        raise ValueError(f"{name!r} is a batch of fits, and propagate takes one at a time.")
    if fit.status > Status.BOUNDARY:
        raise ValueError(f"{name!r} has no estimate to propagate ({fit.status}). {fit.message}")
    try:
        fit._require_smooth()
    except ValueError as error:
        raise ValueError(f"{name!r} cannot be propagated. {error}") from None
