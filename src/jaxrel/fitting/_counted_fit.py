"""A fit whose estimates and their uncertainty have closed forms."""

import functools
import math
from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._display import Table
from jaxrel._pytree import static
from jaxrel._tracing import jit
from jaxrel._types import Measure
from jaxrel.fitting._cells import Cells, LikelihoodRegion, Solution
from jaxrel.fitting._model import Data
from jaxrel.fitting._problem import Build, Problem, Slot
from jaxrel.fitting._result import AT_MAXIMUM, Fit
from jaxrel.fitting._search import Estimate
from jaxrel.fitting._status import Status
from jaxrel.fitting._uncertainty import Linearization

_Slope = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MOST_STEPS = 200
_TOLERANCE = 1e-7
"""Of a limit, relative to its distance from the estimate."""


class CountedFit(Fit):
    """Its problem's `build` takes all the numbers of a `Solution`, as a list or as a vector."""

    _cells: Cells = static()
    _remarks: str = static()

    @classmethod
    def of(cls, data: Data, solution: Solution, build: Build, remarks: str) -> Self:
        cells, values, numbers = Cells(solution), list(solution.values), solution.numbers
        slots = (
            Slot(numbers[i].name, i, (), numbers[i].domain, True) for i in solution.free.tolist()
        )
        status = Status.BOUNDARY if cells.at_an_end.any() else Status.CONVERGED
        scalars = np.float64(solution.log_likelihood), np.int32(status), np.int32(0)
        value, code, steps = cast(tuple[Array, ...], scalars)
        estimate = Estimate(values, value, code, steps, cells.n_parameters, not cells.unknown.any())
        return cls(data, Problem(values, tuple(slots), build, True), estimate, None, cells, remarks)

    @property
    def message(self) -> str:
        """Which counts are 0, which parameters have no data, and what was assumed."""
        sentences = [
            f"{lead} {names}: {consequence}."
            for chosen, lead, consequence in (
                (self._cells.at_an_end, "A count is 0 for", "use the bound from interval()"),
                (self._cells.unknown, "The data say nothing of", "hold that with fixed={...}"),
            )
            if (names := self._named(chosen))
        ]
        return " ".join([*sentences, self._remarks]).strip() or AT_MAXIMUM

    @property
    def covariance(self) -> Array:
        """The inverse information, in closed form. A count of 0 has the variance of one event."""
        return cast(Array, self._cells.covariance())

    @property
    def standard_errors(self) -> dict[str, Array]:
        """√diag `covariance` by name; ∞ for a parameter of which the data say nothing."""
        return self._problem.split(np.sqrt(self._cells.variances()))

    def bootstrap(self, key: Array, *, replicates: int = 1999, progress: bool | None = None) -> Fit:
        """Raise ValueError, since resampling cannot bound an event that was never seen."""
        raise ValueError(
            "This fit has no bootstrap, which would never see an event that the data lack. "
            'Use the default method, "profile".'
        )

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    def _tables(self) -> list[Table]:
        remark = self.status != Status.CONVERGED or bool(self._remarks)
        return self._report(level=0.95, remark=remark)

    def _draws(self, key: Array, count: int) -> dict[str, Array]:
        """Gamma and beta draws, which are right for small counts and for none. Not traceable."""
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
        return dict(zip(self.parameters, self._cells.draws(random, count).T, strict=True))

    def _require_smooth(self) -> None:
        """Closed forms need no search."""

    def _require_status(self, worst: Status, method: str) -> None:
        """Each method has the exact bound for a count of 0."""

    def _delta_method(self, measure: Measure | None) -> Linearization:
        assert measure is not None
        cells, entries = self._cells, range(math.prod(self._shape_of(measure)))
        pairs = (self._slope(measure, entry, cells.weights) for entry in entries)
        values, slopes = map(np.array, zip(*pairs, strict=True))
        unknown = (slopes[:, : cells.size][:, cells.unknown] != 0).any(axis=1)
        unknown |= np.isinf(values)  # Its slopes may be 0, which does not make it certain.
        return Linearization(*map(jnp.asarray, (values, slopes * cells.deviations, unknown)))

    def _wald(self, measure: Measure | None, level: Array, domain: object) -> Array:
        if measure is None:
            return cast(Array, self._cells.wald_limits(float(level)))
        return super()._wald(measure, level, domain)

    def _profile(self, of: str | Measure | None, level: Array, progress: bool | None) -> Array:
        cells, measure = self._cells, of if callable(of) else None
        if measure is None:
            return cast(Array, cells.profile_limits(float(level)))
        region, limits = LikelihoodRegion(cells, float(level)), []
        for entry in range(math.prod(self._shape_of(measure))):
            slope = functools.partial(self._slope, measure, entry)
            if names := self._named(cells.unknown & (slope(region.inside())[1][: cells.size] != 0)):
                raise ValueError(
                    f"The measure depends on {names}, of which the data say nothing. "
                    "Fit again, and hold that with fixed={...}."
                )
            centre = slope(cells.weights)[0]
            lower, upper = (_frank_wolfe(slope, region, side) for side in (-1, 1))
            limits.append((np.minimum(lower, centre), np.maximum(upper, centre)))
        return cast(Array, np.array(limits).T)

    def _slope(self, measure: Measure, entry: int, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """One entry of a measure, and its gradient in the weights of the cells."""
        free = [slot.leaf for slot in self._problem.slots]
        values = np.array(self._estimate.values)
        values[free] = self._cells.parameters(weights)
        value, gradient = _value_and_gradient(values, entry, self._problem.build, measure)
        with np.errstate(invalid="ignore", over="ignore"):  # where the measure is infinite
            return float(value), self._cells.pull_back(weights, np.asarray(gradient)[free])

    def _named(self, chosen: np.ndarray) -> str:
        names = [self._problem.slots[i].name for i in np.flatnonzero(chosen)]
        return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


@jit(2, 3)
@jax.value_and_grad
def _value_and_gradient(values: Array, entry: Array, build: Build, measure: Measure) -> Array:
    return jnp.asarray(measure(build(values)), float).ravel()[entry]


def _frank_wolfe(slope: _Slope, region: LikelihoodRegion, side: int) -> float:
    """The greatest value over the region, or the least, by the Frank–Wolfe method.

    Each step heads for the point of the region where the linearised measure is most extreme.

    References:
        M. Frank and P. Wolfe (1956). An algorithm for quadratic programming. Naval Research
        Logistics Quarterly 3(1–2), 95–110. https://doi.org/10.1002/nav.3800030109
    """
    weights = region.inside()
    value, gradient = slope(weights)
    first = value
    for _ in range(_MOST_STEPS):
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return value if np.isinf(value) else np.nan
        direction = region.furthest(side * gradient) - weights
        gap = side * gradient @ direction
        if gap <= _TOLERANCE * abs(value - first):
            break
        step, (reached, turned) = 1.0, slope(weights + direction)
        if reached == side * np.inf:
            return reached
        if np.isfinite(turned).all() and (late := side * turned @ direction) < 0:
            step = gap / (gap - late)
            reached, turned = slope(weights + step * direction)
        while not (side * (reached - value) > 0 and np.isfinite(turned).all()):
            if (step := step / 2) < 1e-6:
                return value
            reached, turned = slope(weights + step * direction)
        weights, value, gradient = weights + step * direction, reached, turned
    return value
