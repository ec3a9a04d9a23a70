"""The base class of reliability growth models."""

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import checked, is_positive, is_rate, is_traced, nan_unless, require_shape
from jaxrel._numerics import capacity_for
from jaxrel.fitting import Model
from jaxrel.growth._counting import Counting, Forecast
from jaxrel.growth._data import FailureData, require_failure_data, room_for
from jaxrel.growth._trend import laplace_statistic
from jaxrel.lifetimes import as_durations

ROUNDING = 1 + 1e-12
"""A rate within this factor of a target meets it, as 3 × 0.1 does 0.3."""

_MOST_SIMULATED = 2**24
_OF_FORECASTS = (
    "reliability",
    "unreliability",
    "hazard",
    "mttf",
    "remaining_faults",
    "testing_needed",
)


class GrowthModel(Counting, Model):
    """A process of failures, with time counted from the start of the test.

    Reliability and MTTF depend on how far the test has got, so they belong to `after(data)`.
    """

    _depends_on_failures: ClassVar[bool] = True

    @property
    def _process(self) -> "GrowthModel":
        if self._scalar_parameters and np.ndim(jax.tree.leaves(self)[0]):
            raise ValueError("This is a batch of models: take its measures with jax.vmap.")
        return self

    def after(
        self, data: FailureData | None = None, *, time: Any = None, failures: Any = None
    ) -> Forecast:
        """The forecast from the end of `data`, or from a `time` with that many `failures` seen.

        An `NHPP` does not depend on the failures seen, so there they may be left out.
        """
        if data is not None and time is None and failures is None:
            require_failure_data(data)
            return Forecast(self._process._after(data.end, data._counts.sum(-1)))
        if failures is None and not self._depends_on_failures:
            failures = 0
        if data is not None or time is None or failures is None:
            raise TypeError("after takes the data so far, or both time= and failures=.")
        time, remedy = as_durations(time, "time"), "a count must be finite and at least 0."
        failures = checked(failures, "failures", is_rate, remedy)
        require_shape(time, (), "time", "one time")
        require_shape(failures, (), "failures", "one count")
        return Forecast(self._process._after(time, failures))

    def log_likelihood(self, data: FailureData) -> Array:
        """Σ log λ(tᵢ) − ∫λ for times; for counts, Poisson terms with their factorials."""
        self._check_data(data)
        return _log_likelihood(self._process, data)

    def simulate(
        self,
        key: Array,
        *,
        end: Any = None,
        failures: int | None = None,
        capacity: int | None = None,
    ) -> FailureData:
        """A simulated test that stops at the time `end`, or at that many `failures`.

        With `end` under `jit` or `vmap`, `capacity` is a bound on the number of failures; it is
        needed if the model or `end` is traced. A traced test that exceeds it, or that runs out
        of faults before its `failures`, is NaN.
        """
        if (end is None) == (failures is None):
            raise TypeError("Say when the simulated test stops, with end= or with failures=.")
        if failures is not None:
            size = operator.index(failures)
            problem = "The system ran out of faults before that many failures: use end= instead."
        else:
            end = checked(end, "end", is_positive, "it must be finite and above 0.")
            require_shape(end, (), "end", "one time")
            size = self._room(end) if capacity is None else operator.index(capacity)
            problem = f"The test had more than {size} failures: raise capacity=, or use failures=."
        if not 1 <= size <= _MOST_SIMULATED:
            raise ValueError(f"A simulated test holds 1 to {_MOST_SIMULATED} failures, not {size}.")
        data = _simulate(self._process, key, end, size, capacity_for(size + (end is not None)))
        if not is_traced(data) and np.isnan(data.end):
            raise ValueError(problem)
        return data

    def resample(self, key: Array, data: FailureData) -> FailureData:
        """A simulated test of the same length as `data`, in the same form."""
        capacity = len(data._times)
        return _simulate(self, key, data.end, capacity - 1, capacity)

    def __getattr__(self, name: str) -> Any:
        hint = f" It depends on the test so far: use model.after(data).{name}."
        raise AttributeError(
            f"{type(self).__name__} has no attribute {name!r}." + hint * (name in _OF_FORECASTS)
        )

    def _room(self, end: Any) -> int:
        if is_traced(self, end):
            raise TypeError("A traced simulation needs capacity=, a bound on its failures.")
        with jax.ensure_compile_time_eval():
            mean = float(self._typical_count(end))
        return capacity_for(room_for(mean)) - 1 if math.isfinite(mean) else 2**16 - 1

    def _typical_count(self, end: Any) -> Array:
        return self.expected_failures(end)

    def _stages(self, most: int) -> int:
        """The static size that counts up to `most` need."""
        return 0

    def _steps(self) -> tuple[Array, Array]:
        """The end and rate of each step, for an intensity that is a step function; else none."""
        return jnp.zeros(0), jnp.zeros(0)

    def _after(self, time: Any, failures: Any) -> "GrowthModel":
        """The rest of the process, on a clock that starts at `time`."""
        raise NotImplementedError

    def _first_means(self, t: Array) -> tuple[Array, Array]:
        """The integrals up to t of the rate after no failure, and of the rate after one."""
        raise NotImplementedError

    def _times_of(self, exponentials: Array) -> Array:
        """Failure times from independent unit exponentials; ∞ for those that never come."""
        raise NotImplementedError

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        raise NotImplementedError

    @classmethod
    def _check_data(cls, data: Any) -> None:
        require_failure_data(data)

    @classmethod
    def _advice(cls, data: FailureData) -> str:
        if not data.n_failures:
            return "There are no failures: see HomogeneousPoisson.exact for what that shows."
        if not data.grouped and data.times[0] == 0:
            return "The first failure is at time 0, where some models have no finite intensity."
        if laplace_statistic(data) >= 0:
            return "The data show no reliability growth: try HomogeneousPoisson or Duane."
        return ""


@jax.jit
def _log_likelihood(model: Any, data: FailureData) -> Array:
    return model._log_likelihood(data)


@jax.jit(static_argnums=4)
def _simulate(model: GrowthModel, key: Array, end: Any, size: Any, capacity: int) -> FailureData:
    times = model._times_of(jax.random.exponential(key, (capacity,)))
    if end is None:
        end, seen = times[size - 1], jnp.arange(capacity) < size
        end = nan_unless(end, end < jnp.inf)
    else:
        seen = times <= end
        end = nan_unless(end, times[size] > end)
    times = jnp.where(seen, times, end)
    gaps = jnp.where(seen, jnp.diff(times, prepend=0.0), 0)
    return FailureData._unchecked(
        _times=times, _lengths=gaps, _counts=1.0 * seen, end=end, grouped=False
    )
