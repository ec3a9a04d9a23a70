"""Non-homogeneous Poisson processes, from their mean value function."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp, xlogy
from jax.typing import ArrayLike

from jaxrel._checks import nan_unless
from jaxrel._numerics import (
    average,
    invert,
    log,
    log_gamma_kernel,
    log_gamma_tails,
    loops,
    onset,
    slope,
)
from jaxrel._types import AnyArray
from jaxrel.fitting import Parameterization, brief
from jaxrel.growth._counting import ROUNDING, GrowthModel
from jaxrel.growth._fleet import Fleet, Histories, require_histories
from jaxrel.lifetimes import adopt

_DECADES = np.linspace(-1, 1, 2049)
_MEASURES = ("intensity", "count_pmf", "count_cdf", "count_sf")


class NHPP(GrowthModel):
    """A non-homogeneous Poisson process: its intensity λ(t) depends on time alone.

    A subclass lists its parameters as fields and defines `expected_failures(t)`, the mean value
    function m(t), elementwise in JAX, with m(0) = 0. It then has every measure and the checks on
    times, and can be fitted to times or to counts. In a subclass of a built-in model, an override
    changes that method alone, and warns.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.growth import NHPP
        >>> from jaxrel.fitting import Positive
        >>> class Hyperbolic(NHPP):
        ...     faults: Positive
        ...     half_time: Positive
        ...     def expected_failures(self, t):
        ...         return self.faults * t / (t + self.half_time)
        >>> round(float(Hyperbolic(faults=10, half_time=100).intensity(100.0)), 4)
        0.025
    """

    _depends_on_failures: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        adopt(cls, NHPP, "expected_failures", "_mean_value", _MEASURES)

    def _mean_value(self, t: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define expected_failures(t).")

    def resample(self, key: Array, data: Histories) -> Histories:
        """One replicate for the parametric bootstrap: times or counts, in the form of `data`."""
        if not data.grouped:
            if isinstance(data, Fleet):
                return self._resampled_fleet(key, data)
            return super().resample(key, data)
        used = (data._widths if isinstance(data, Fleet) else data._lengths) > 0
        lower, upper = _ends(data, used)
        means = jnp.where(used, jnp.exp(self._log_increment(lower, upper)), 0)
        return data._with(_counts=jax.random.poisson(key, means) + 0 * means)

    def _resampled_fleet(self, key: Array, fleet: Fleet) -> Fleet:
        """The systems' mean values laid end to end are the axis of one process of unit rate."""
        means = fleet._weights * jnp.exp(self._log_increment(fleet._entries, fleet._ends))
        totals = jnp.cumsum(means)
        arrivals = jnp.cumsum(jax.random.exponential(key, fleet._times.shape))
        seen = arrivals < totals[-1]
        owners = jnp.where(seen, jnp.searchsorted(totals, arrivals), 0)
        left = jnp.where(seen, totals[owners] - arrivals, means[0] / 2)
        entries, ends = jnp.asarray(fleet._entries)[owners], jnp.asarray(fleet._ends)[owners]
        times = jnp.clip(self._time_at(self._mean_value(ends) - left), entries, ends)
        times = jnp.where(seen, times, fleet.end)
        order = jnp.argsort(times)
        return fleet._with(
            _times=times[order],
            _counts=nan_unless(1.0 * seen, ~seen[-1]),
            _owners=1.0 * owners[order],
        )

    @classmethod
    def _check_data(cls, data: object) -> None:
        require_histories(data)

    # A subclass overrides any of the following for which it has a better formula.

    def _intensity(self, t: Array) -> Array:
        return slope(self._mean_value, t)

    def _log_intensity(self, t: Array) -> Array:
        return log(self._intensity(t))

    def _log_increment(self, lower: Array | float, upper: Array) -> Array:
        """log(m(upper) − m(lower)) for 0 ≤ lower < upper."""
        # Many formulas have no derivative at 0, where the value is known anyway.
        before = jnp.where(lower == 0, 0, self._mean_value(jnp.where(lower == 0, upper, lower)))
        return log(self._mean_value(upper) - before)

    def _remaining(self, t: Array) -> Array:
        """m(∞) − m(t)."""
        late, later = lax.stop_gradient(self)._mean_value(jnp.array([1e30, 1e36]))
        bounded = later - late <= 1e-9 * late
        total = self._mean_value(jnp.where(bounded, 1e30, 1))
        return jnp.where(bounded, total - self._mean_value(t), jnp.inf)

    def _final_intensity(self) -> Array | float:
        """λ(∞), or NaN if it is not known."""
        return jnp.where(lax.stop_gradient(self)._total() < jnp.inf, 0, jnp.nan)

    def _time_at(self, mean: Array) -> Array:
        return invert(type(self)._mean_value, self, mean)

    def _time_unit(self) -> Array | float:
        return 1.0

    # The rest holds for every Poisson process.

    def _total(self) -> Array:
        return self._remaining(jnp.zeros(()))

    def _increment(self, start: Array, length: Array) -> Array:
        """m(start + length) − m(start), with relative accuracy however short the length."""
        start, length = jnp.broadcast_arrays(start, length)
        short = (length < 1e-4 * start) | (length == 0)
        apart = jnp.exp(self._log_increment(start, start + jnp.where(short, start + 1, length)))
        somewhere = jnp.where(start > 0, start, self._time_unit())
        near = length * average(self._intensity, somewhere, jnp.where(short, length, 0), 4)
        # Neither formula has a derivative by an end that lies at time 0.
        initial = lax.stop_gradient(self)._intensity(jnp.zeros(()))
        first = jnp.where(short, 0 * near + onset(length, jnp.where(start == 0, initial, 0)), apart)
        first += onset(start, jnp.where(short, 0, -initial))
        return jnp.where(short & (start > 0), near, first)

    def _log_likelihood(self, data: Histories) -> Array:
        if isinstance(data, Fleet):
            expected = jnp.exp(self._log_expected(data))
        else:
            expected = self._mean_value(jnp.asarray(data.end))
        return self._log_terms(data) - expected + minus_log_factorials(data)

    def _log_expected(self, fleet: Fleet) -> Array:
        """The log of the expected number of failures in all the time observed."""
        logs = self._log_increment(jnp.asarray(fleet._entries), jnp.asarray(fleet._ends))
        return logsumexp(jnp.where(fleet._weights > 0, logs, -jnp.inf))

    def _log_terms(self, data: Histories, offset: ArrayLike = 0.0) -> Array:
        """The sum over failures of log λ, or of the log of the mean count, less `offset`."""
        seen = data._counts != 0
        if data.grouped:
            terms = self._log_increment(*_ends(data, seen))
        else:
            terms = self._log_intensity(data._times)
        return jnp.sum(jnp.where(seen, data._counts * (terms - offset), 0))

    def _after(self, time: Array, failures: Array) -> GrowthModel:
        return Resumed(self, time)

    def _times_of(self, exponentials: Array) -> Array:
        return self._time_at(jnp.cumsum(exponentials))

    def _conditional_intensity(self, t: Array, failures: Array | float) -> Array:
        forever = t == jnp.inf
        rate = self._intensity(jnp.where(forever, self._time_unit(), t))
        return jnp.where(forever, self._final_intensity() + 0 * rate, rate)

    def _first_means(self, t: Array) -> tuple[Array, Array]:
        return self._mean_value(t), self._mean_value(t)

    def _first_cumulative_hazard(self, t: Array) -> Array:
        return self.expected_failures(t)

    def _log_count_pmf(self, t: Array, k: Array, stages: int) -> Array:
        mean = self._mean_value(t)
        positive = jnp.where(mean == 0, 1, mean)
        value = log_gamma_kernel(k + 1, positive) - log(positive)
        return jnp.where(k == 0, -mean, jnp.where(mean == 0, -jnp.inf, value))

    def _log_count_tails(self, t: Array, k: Array, stages: int) -> tuple[Array, Array]:
        return _log_poisson_tails(self._mean_value(t), k)

    def _log_never(self, n: int) -> Array:
        return _log_poisson_tails(self._total(), jnp.asarray(n - 1.0))[0]

    def _mean_time_to(self, n: int, by_quadrature: Callable[[], Array]) -> Array:
        return jnp.where(self._total() < jnp.inf, jnp.inf, by_quadrature())

    def _testing_needed(self, target: Array, mission: Array) -> Array:
        # The intensity may rise before it falls, so only its last crossing counts.
        last = _last_excess(*lax.stop_gradient((self, target, mission)))
        time = invert(_shortfall, (self, mission, last), -target)
        time = jnp.where((last > 0) | jnp.isnan(target + _sum_of_parameters(self)), time, 0)
        return time + jnp.where(self._final_intensity() > target * ROUNDING, jnp.inf, 0)


class Proportional(NHPP):
    """A Poisson process with a parameter that multiplies m(t), which a fit profiles out.

    At the maximum as many failures are expected as were seen, so only the shape of m is sought.
    """

    _scalar_parameters = True
    _starts: ClassVar[tuple[tuple[float, ...], ...]]
    _can_overflow: ClassVar[bool] = False
    """Whether the factor can pass the largest float on the way to the supremum."""

    @classmethod
    def _at(cls, u: Array, unit: Array | float, factor: Array | float) -> Self:
        """The model whose m(t) is `factor` times a function of t / `unit` that u selects."""
        raise NotImplementedError

    @classmethod
    def _starts_for(cls, data: Histories) -> AnyArray:
        """Starting points for data that end at time 1."""
        return np.array(cls._starts, float)

    @classmethod
    def _summarised(cls, data: Histories) -> Callable[..., Array] | None:
        """Σ log λ(tᵢ) as a function of the model, through sufficient statistics."""
        return None

    @classmethod
    def _parameterization(cls, data: Histories) -> Parameterization | None:
        n, scaled = data._counts.sum(), data._in_units_of_end()
        constant = (
            xlogy(n, n)
            - n
            + (minus_log_factorials(data) if data.grouped else -n * jnp.log(data.end))
        )
        starts = cls._starts_for(scaled)
        size = starts.shape[1]
        summarised = None if data.grouped else cls._summarised(scaled)

        def log_total(u: Array) -> Array:
            if isinstance(scaled, Fleet):
                return cls._at(u, 1.0, 1.0)._log_expected(scaled)
            return cls._at(u, 1.0, 1.0)._log_increment(0.0, jnp.ones(()))

        def log_likelihood(u: Array) -> Array:
            shape, total = cls._at(u, 1.0, 1.0), log_total(u)
            terms = summarised(shape) - n * total if summarised else shape._log_terms(scaled, total)
            # Beyond this the terms cancel to rounding, which a search would mistake for gain.
            resolved = jnp.abs(total) < (1e6 if data.grouped else 1e7)
            return jnp.where(resolved, terms + constant, jnp.nan)

        def parameters(u: Array) -> NHPP:
            u, extra = u[:size], u[size:]
            return cls._at(u, data.end, n * jnp.exp(extra.sum() - log_total(u)))

        return Parameterization(
            starts,
            parameters,
            log_likelihood,
            has_maximum=n > 0,
            usable=(lambda u: log_total(u) > -500) if cls._can_overflow else None,
            failures=n,
        )


class Resumed(NHPP):
    """A Poisson process on a clock that starts at `time`."""

    model: NHPP
    time: Array

    def __repr__(self) -> str:
        return f"{self.model!r} from time {brief(self.time)}"

    def _mean_value(self, t: Array) -> Array:
        return self.model._increment(self.time, t)

    def _intensity(self, t: Array) -> Array:
        return self.model._intensity(self.time + t)

    def _increment(self, start: Array, length: Array) -> Array:
        return self.model._increment(self.time + start, length)

    def _remaining(self, t: Array) -> Array:
        return self.model._remaining(self.time + t)

    def _steps(self) -> tuple[Array, Array]:
        ends, rates = self.model._steps()
        return ends - self.time, rates

    def _final_intensity(self) -> Array | float:
        return self.model._final_intensity()

    def _time_unit(self) -> Array | float:
        return jnp.where(self.time > 0, self.time, 1)


def minus_log_factorials(data: Histories) -> Array | float:
    """−Σ log k! for counts k, and 0 for times."""
    return -jnp.sum(gammaln(data._counts + 1)) if data.grouped else 0.0


def _ends(data: Histories, wanted: Array) -> tuple[Array, Array]:
    """The ends of each wanted interval, and those of the whole test in place of the others."""
    if isinstance(data, Fleet):
        lower = data._times - data._widths
    else:
        lower = jnp.concatenate([jnp.zeros(1), data._times[:-1]])
    return jnp.where(wanted, lower, 0), jnp.where(wanted, data._times, data.end)


def _log_poisson_tails(mean: Array, k: Array) -> tuple[Array, Array]:
    none, endless = mean == 0, mean == jnp.inf
    more, at_most = log_gamma_tails(k + 1, jnp.where(none | endless, 1, mean))
    at_most = jnp.where(none, 0, jnp.where(endless, -jnp.inf, at_most))
    more = jnp.where(none, -jnp.inf, jnp.where(endless, 0, more))
    return jnp.where(k == 0, -mean, at_most), more


def _mean_intensity(model: NHPP, start: Array, mission: Array) -> Array:
    length = jnp.where(mission > 0, mission, start)
    return jnp.where(mission > 0, model._increment(start, length) / length, model._intensity(start))


def _last_excess(model: NHPP, target: Array, mission: Array) -> Array:
    """The last time found at which the target is missed, or 0.

    The first pass spans 36 decades. The others close in on the peak, which may be narrow.
    """

    def look(state: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        centre, last = state
        times = centre * 10 ** (reach * _DECADES)
        rates = jnp.nan_to_num(_mean_intensity(model, times, mission), nan=0.0)
        missed = jnp.where(rates > target * ROUNDING, times, 0)
        return (times[jnp.argmax(rates)], jnp.maximum(last, missed.max())), None

    start = 1e6 * model._time_unit() + jnp.zeros(()), jnp.zeros(())
    return loops.scan(look, start, 18 / 1024.0 ** jnp.arange(3))[0][1]


def _shortfall(problem: tuple[NHPP, Array, Array], t: Array) -> Array:
    model, mission, last = problem
    return jnp.where(t < last, -jnp.inf, -_mean_intensity(model, t, mission))


def _sum_of_parameters(model: NHPP) -> Array:
    """NaN exactly when a parameter is."""
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(model)) + jnp.zeros(())
