"""The result of a fit, and the inference that follows from it.

The outcome of a fit in words.
"""

import math
import operator
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import is_traced, require_known
from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel._numerics import arrays_for
from jaxrel._pytree import Pytree, static
from jaxrel.fitting._bootstrap import percentile_limits, refit
from jaxrel.fitting._domains import Real
from jaxrel.fitting._interval import Interval, as_level, normal_limit, wald_limits
from jaxrel.fitting._model import brief
from jaxrel.fitting._problem import Problem, as_domain
from jaxrel.fitting._profile import profile_limits
from jaxrel.fitting._search import Estimate, parameterization_of
from jaxrel.fitting._status import Status
from jaxrel.fitting._uncertainty import Measure, Spread, measured, normal_draws, spread


def explain(problem: Problem, data: Any, estimate: Estimate) -> str:
    status = Status(int(estimate.status))
    if status == Status.CONVERGED and estimate.identified:
        return "The likelihood has its maximum here."
    if status == Status.CONVERGED:
        return (
            "The maximum is not unique: the data do not identify the parameters whose standard "
            "error is infinite. Hold some of them with fixed={...}."
        )
    if status == Status.NOT_CONVERGED:
        return "The search stopped short of a maximum. Try another start=, or fix a parameter."
    advice = problem.family._advice(data)
    if status == Status.INVALID:
        return "The log-likelihood is not finite at any start. " + (
            advice or "Check the data and the model, or give start=."
        )
    trends = _trends(problem, data, estimate)
    if status == Status.BOUNDARY:
        free = problem.free(estimate.values)
        ends = " and ".join(f"{name} = {brief(free[name])}" for name in trends)
        return (
            f"The maximum lies on the boundary{', at ' * bool(ends)}{ends}. "
            "Standard errors do not apply there; profile intervals do."
        )
    course = " and ".join(f"{name} {trend}" for name, trend in trends.items())
    return (
        f"{advice}{' ' * bool(advice)}The likelihood keeps rising{' as ' * bool(course)}{course}: "
        "the log-likelihood is its supremum, if that is finite, and the parameters are only a "
        "point on the way."
    )


def _trends(problem: Problem, data: Any, estimate: Estimate) -> dict[str, str]:
    """Which way each parameter that runs away is going."""
    if estimate.point is None:
        return {}
    before, after = jax.device_get(_last_stretch(problem, data, estimate.point, estimate.heading))
    floors, trends = problem.family._floors(data), {}
    for slot in problem.slots:
        old, new = (np.ravel(v[slot.name]) - floors.get(slot.name, 0) for v in (before, after))
        room = np.minimum(np.abs(old), np.abs(slot.domain.upper - old))
        moving = np.abs(new - old) > 0.02 * room
        if moving.any():
            trends[slot.name] = "grows" if (new > old)[moving][0] else "falls"
    return trends


@jax.jit
def _last_stretch(problem: Problem, data: Any, point: Any, heading: Any) -> Any:
    parameters = parameterization_of(problem, data).parameters
    return problem.free(parameters(point - heading / 2)), problem.free(parameters(point))


class Fit(Tabulated, Pytree):
    """A maximum-likelihood estimate. Look at `status` before using it.

    A *measure* is a function from a model to a number or an array, such as
    `lambda model: model.mttf()`. Code is compiled for each such function, so reuse it.
    """

    data: Any
    _problem: Problem
    _estimate: Estimate
    _optimizer: Any = static()

    @property
    def model(self) -> Any:
        """The fitted model."""
        return self._problem.model(self._estimate.values)

    @property
    def parameters(self) -> dict[str, Array]:
        """The free parameters by name, in the order of `covariance`."""
        return self._problem.free(self._estimate.values)

    @property
    def log_likelihood(self) -> Array:
        """The maximum, or the supremum where there is none."""
        return self._estimate.log_likelihood

    @property
    def status(self) -> Any:
        """A `Status`; an array of its integers if the fit is traced or a batch."""
        code = self._estimate.status
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    @property
    def message(self) -> str:
        """The status in words, with its cause and remedy."""
        self._require_single("message")
        return explain(self._problem, self.data, self._estimate)

    @property
    def n_parameters(self) -> Any:
        """The number of free parameters, k."""
        return self._estimate.n_parameters

    @property
    def aic(self) -> Any:
        """2k − 2 log L. Smaller is better."""
        return self._penalised(2)

    @property
    def bic(self) -> Any:
        """k log n − 2 log L, with n the data's `n_observations`, or else their length."""
        if self.data is None:
            raise ValueError("BIC needs the data, which bootstrap fits do not keep.")
        batch = np.shape(self._estimate.status)
        runs = self.data if isinstance(self.data, list | tuple) else [self.data]
        if all(hasattr(run, "n_observations") for run in runs):
            counts = (run.n_observations for run in runs)
            size = sum(arrays_for(n).reshape(n, (*batch, -1)).sum(-1) for n in counts)
        else:
            size = np.shape(jax.tree.leaves(self.data)[0])[len(batch)]
        xp = arrays_for(size)
        return self._penalised(xp.log(xp.maximum(xp.asarray(size), 1)))

    @property
    def covariance(self) -> Array:
        """The inverse of the observed information, over `parameters` raveled end to end.

        It is NaN unless the fit converged. An unidentified parameter has an infinite variance.
        """
        return self._spread(None).covariance

    @property
    def standard_errors(self) -> dict[str, Array]:
        """The standard error of each free parameter."""
        return self._by_parameter(self._spread(None).standard_error)

    def standard_error(self, measure: Measure) -> Array:
        """The standard error of a measure, by the delta method."""
        return self._spread(measure).standard_error.reshape(self._shape_of(measure))

    def model_at(self, parameters: Mapping[str, Any]) -> Any:
        """The model with some of its free parameters replaced. The values are not checked."""
        estimates = self.parameters
        for name in parameters:
            require_known(name, estimates, "free parameter", "parameters")
        return self._problem.model(self._problem.filled({**estimates, **parameters}))

    def interval(
        self,
        of: str | Measure | None = None,
        /,
        *,
        level: float = 0.95,
        method: Literal["profile", "wald", "bootstrap"] = "profile",
        domain: Any = Real,
        key: Array | None = None,
        replicates: int = 1999,
    ) -> Any:
        """A two-sided `Interval` for a named parameter or a measure; by default, a dict of all.

        Args:
            method: "profile" inverts the likelihood-ratio test. "wald" is symmetric on the log
                or logit scale of the parameter's domain, or of `domain` for a measure.
                "bootstrap" takes percentiles of `replicates` fits, and needs a random `key`.
        """
        require_known(method, ("profile", "wald", "bootstrap"), "method", "interval")
        if isinstance(of, str):
            require_known(of, self.parameters, "free parameter", "interval")
        elif of is not None and not callable(of):
            raise TypeError("interval takes a parameter's name, or a function of the model.")
        self._require_single("interval")
        self._require_smooth()
        measure, level = of if callable(of) else None, as_level(level)
        self._require_status(Status.CONVERGED if method == "wald" else Status.BOUNDARY, method)
        if method == "bootstrap":
            if key is None:
                raise TypeError("The bootstrap needs a random key: pass key=jax.random.key(0).")
            fits = self.bootstrap(key, replicates=replicates)._estimate
            limits = percentile_limits(self._problem, fits, measure, level)
            limits = jnp.where(self._estimate.status <= Status.BOUNDARY, limits, jnp.nan)
        elif method == "profile":
            limits = self._profile(measure, level)
        else:
            limits = self._wald(measure, level, domain)
        if measure is not None:
            return Interval(*limits.reshape(2, *self._shape_of(measure)))
        lower, upper = map(self._by_parameter, limits)
        intervals = {name: Interval(lower[name], upper[name]) for name in lower}
        return intervals[of] if isinstance(of, str) else intervals

    def bootstrap(self, key: Array, *, replicates: int = 1999) -> "Fit":
        """Fits to `model.resample(key, data)`, as one batch along a first axis, without data."""
        self._require_single("bootstrap")
        if operator.index(replicates) < 1:
            raise ValueError(f"replicates is {replicates}: it must be at least 1.")
        data = self.data._with_room() if hasattr(self.data, "_with_room") else self.data
        values = self._estimate.values
        fits = refit(self._problem, data, values, key, int(replicates), self._optimizer)
        batched = self._problem._with(values=fits.values)
        return Fit(None, batched, fits, self._optimizer)

    def to_pandas(self, *, level: float | None = None) -> Any:
        """A DataFrame of each parameter's estimate and standard error, by name.

        With a `level`, such as 0.95, it also has the `lower` and `upper` limits of `interval`.
        """
        pandas = optional("pandas", "to_pandas")
        names, columns = self._columns(level)
        return pandas.DataFrame(columns, index=pandas.Index(names, name="parameter"))

    def __repr__(self) -> str:
        if is_traced(self):
            return "Fit(traced)"
        if np.ndim(self.status):
            codes, counts = np.unique(self.status, return_counts=True)
            tally = (f"{n} {Status(code)}" for code, n in zip(codes, counts, strict=True))
            return f"Fit(batch: {', '.join(tally)})"
        named = ", ".join(f"{name}={brief(value)}" for name, value in self.parameters.items())
        text = (
            f"Fit({named if self._problem.build else self.model}, {self.status}, "
            f"log_likelihood={float(self.log_likelihood):.8g}, aic={float(self.aic):.8g})"
        )
        plain = self.status == Status.CONVERGED and self._estimate.identified
        return text if plain or self.data is None else f"{text}\n{self.message}"

    def _tables(self) -> list[Table]:
        regular = isinstance(self.status, Status) and self.status == Status.CONVERGED
        if not regular or self.data is None or self._estimate.point is None:
            return [Table(line) for line in repr(self).splitlines()]
        return self._report(level=None, remark=not self._estimate.identified)

    def _report(self, *, level: float | None, remark: Any) -> list[Table]:
        names, columns = self._columns(level)
        caption = (
            f"Fit of {type(self.model).__name__}: {self.status}, "
            f"log_likelihood={float(self.log_likelihood):.8g}, aic={float(self.aic):.8g}"
        )
        header = ["parameter", "estimate", "standard error"]
        header += [f"{level:.0%} lower", f"{level:.0%} upper"] if level else []
        table = Table(caption, header, list(zip(names, *columns.values(), strict=True)))
        return [table, Table(self.message)] if remark else [table]

    def _columns(self, level: float | None) -> tuple[list[str], dict[str, np.ndarray]]:
        """A row for each number: an array's entries are named as in "rates[0]"."""
        found: dict[str, Any] = {"estimate": self.parameters.values()}
        found["standard_error"] = self.standard_errors.values()
        if level is not None:
            limits = zip(*self.interval(level=level).values(), strict=True)
            found |= zip(("lower", "upper"), limits, strict=True)
        names = [
            slot.name + str(list(index)) * bool(index)
            for slot in self._problem.slots
            for index in np.ndindex(slot.shape)
        ]
        return names, {
            key: np.concatenate([np.asarray(value).ravel() for value in values])
            for key, values in found.items()
        }

    def _draws(self, key: Array, count: int) -> dict[str, Array]:
        """Plausible `parameters`, along a first axis of length `count`.

        They are normal on each parameter's log or logit scale; NaN unless the fit converged, and
        for a parameter that the data do not identify.
        """
        return normal_draws(self._problem, self.data, self._spread(None), key, count)

    def _penalised(self, price: Any) -> Any:
        xp = arrays_for(self._estimate, price)
        return price * xp.asarray(self.n_parameters) - 2 * xp.asarray(self.log_likelihood)

    def _spread(self, measure: Measure | None) -> Spread:
        self._require_single("A standard error")
        self._require_smooth()
        return spread(self._problem, self.data, self._estimate, measure)

    def _profile(self, measure: Measure | None, level: Any) -> Array:
        drop = normal_limit(level) ** 2 / 2
        return profile_limits(self._problem, self.data, self._estimate, measure, drop)

    def _wald(self, measure: Measure | None, level: Any, domain: Any) -> Array:
        found, z = self._spread(measure), normal_limit(level)
        if measure is not None:
            scale = as_domain(domain)
            estimate = scale.checked(found.estimate, "The measure")
            return wald_limits(estimate, found.standard_error, z, scale)
        values, errors = self.parameters, self._by_parameter(found.standard_error)
        floors = self._problem.family._floors(self.data)
        limits = [
            floors.get(name, 0)
            + wald_limits(values[name] - floors.get(name, 0), errors[name], z, scale).reshape(2, -1)
            for name, _, _, scale, _ in self._problem.slots
        ]
        return jnp.concatenate(limits, axis=1)

    def _by_parameter(self, vector: Any) -> dict[str, Array]:
        parts, used = {}, 0
        for slot in self._problem.slots:
            size = math.prod(slot.shape)
            parts[slot.name], used = vector[used : used + size].reshape(slot.shape), used + size
        return parts

    def _shape_of(self, measure: Measure) -> tuple[int, ...]:
        return measured.eval_shape(self._problem, self._estimate.values, measure).shape

    def _require_single(self, task: str) -> None:
        if self.data is None:
            raise ValueError(f"{task} needs the data, which bootstrap fits do not keep.")
        if np.ndim(self._estimate.status):
            raise ValueError(f"{task} needs one fit, and this is a batch: use it inside jax.vmap.")

    def _require_smooth(self) -> None:
        if self._estimate.point is None:
            raise ValueError(
                f"{self._problem.family.__name__} has no fixed set of parameters, so no standard "
                "errors or intervals: fit a parametric model for those."
            )

    def _require_status(self, worst: Status, method: str) -> None:
        if isinstance(self.status, Status) and self.status > worst:
            raise ValueError(f'This fit ({self.status}) has no "{method}" interval. {self.message}')
