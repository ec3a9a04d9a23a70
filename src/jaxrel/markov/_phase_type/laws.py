"""Phase-type distributions, and their Coxian canonical form, which data can identify."""

import functools
import math
import operator
from typing import ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._checks import as_real, is_traced, nan_unless, require_shape
from jaxrel._display import model_html
from jaxrel._labels import Axis, aligned
from jaxrel._numerics import Scaled, arrays_for, expm, gth, loops
from jaxrel._precision import real_dtype
from jaxrel._tracing import jit
from jaxrel._types import AnyArray, Numbers
from jaxrel.fitting import Parameterization, Positive, Probability, brief
from jaxrel.lifetimes import Lifetime, LifetimeData
from jaxrel.markov import _base
from jaxrel.markov._phase_type import coxian_coordinates

_MAX_PHASES = 10
"""Of a free fit."""
_ONE_FOR_EACH_LINK = "one for each phase but the last"
_HOW_TO_FIT = (
    "fit PhaseType.with_phases(3), or a function that builds the law from a few parameters."
)


class _Phases(NamedTuple):
    """A law as plain arrays, in the order that the kernels take."""

    rates: Array  # (n, n), with a diagonal of 0
    exits: Array  # (n,)
    start: Array  # (n,)

    def is_beyond(self, t: Array) -> Array:
        """Whether a time is too late for floats to count the jumps before it."""
        uniformization_rate = (self.rates.sum(1) + self.exits).max()
        return t * uniformization_rate > np.finfo(t.dtype).max * np.finfo(t.dtype).eps


class PhaseType(Lifetime):
    """The time until a Markov chain leaves its phases: P(T > t) = start · exp(tG) · 1.

    It has every measure of a `lifetimes.Lifetime`. To estimate one, see `with_phases`.

    Args:
        start: The probability of starting in each phase, shape (n,).
        transitions: The rates between phases, shape (n, n), per unit of time.
        exits: The rate of ending from each phase, shape (n,). Without it, `transitions` is the
            sub-generator G, and the exits are what its rows lack to sum to 0.

    Raises:
        ValueError: If a rate is negative, `start` is no distribution, or a phase has no path to
            an exit. Traced values that are invalid give NaN measures instead.

    Examples:
        Two phases in series, of rates 1 and 2, have R(t) = 2·exp(−t) − exp(−2t).

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.markov import PhaseType
        >>> law = PhaseType([1, 0], [[-1, 1], [0, -2]])
        >>> print(f"{law.reliability(1.0):.3f} {law.mean():.3f}")
        0.600 1.500

    References:
        M. F. Neuts (1981). Matrix-Geometric Solutions in Stochastic Models: An Algorithmic
        Approach. Johns Hopkins University Press.
    """

    start: Array
    transitions: Array
    exits: Array

    def __init__(self, start: Numbers, transitions: Numbers, exits: Numbers | None = None) -> None:
        axis = Axis("phase")
        transitions = aligned(transitions, "transitions", axis, axis)
        transitions = _base.square_matrix(transitions, "transitions", "phase")
        start, exits = (
            as_real(aligned(start, "start", axis), "start"),
            aligned(exits, "exits", axis),
        )
        exits = _exits_of(transitions) if exits is None else as_real(exits, "exits")
        for name, vector in (("start", start), ("exits", exits)):
            require_shape(vector, transitions.shape[:1], name, "one entry for each phase")
        _checks.require_distribution(start, "start")
        _checks.require_rates(exits, "exits")
        transitions = _base.without_diagonal(transitions, "transitions", exits)
        _base.require_way_out(
            transitions, exits, "the delay", "give it an exit rate, or a path to a phase with one."
        )
        self._set(start=start, transitions=transitions, exits=exits)

    @classmethod
    def exponential(cls, rate: ArrayLike) -> Self:
        """The exponential distribution, as one phase: R(t) = exp(−rate · t).

        Args:
            rate: One number above 0, per unit of time.

        Returns:
            A law with mean 1 / rate.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> PhaseType.exponential(0.5)
            PhaseType(phases=1)
        """
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, phases: int, rate: ArrayLike) -> Self:
        """The Erlang distribution: phases in series, each left at the same rate.

        Args:
            phases: The number of phases. Static under `jax.jit`.
            rate: One number above 0, per unit of time.

        Returns:
            A law with mean phases / rate and variance phases / rate².

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> law = PhaseType.erlang(2, 4.0)
            >>> print(f"{law.mean():.3f} {law.variance():.3f}")
            0.500 0.125
        """
        phases, rate = _phase_count(phases), _positive_number(rate, "rate")
        return cls.coxian(rate * np.ones(phases), np.ones(phases - 1))

    @classmethod
    def hyperexponential(cls, probabilities: Numbers, rates: Numbers) -> Self:
        """A mixture of exponential distributions: R(t) = Σ pᵢ · exp(−λᵢt).

        Args:
            probabilities: The pᵢ, shape (n,). They sum to 1.
            rates: The λᵢ, shape (n,), above 0 and per unit of time.

        Returns:
            A law of n phases in parallel.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> law = PhaseType.hyperexponential([0.5, 0.5], [1.0, 0.5])
            >>> print(f"{law.mean():.3f} {law.variance():.3f}")
            1.500 2.750
        """
        axis = Axis("phase")
        probabilities = as_real(aligned(probabilities, "probabilities", axis), "probabilities")
        rates = _rate_vector(aligned(rates, "rates", axis))
        require_shape(probabilities, rates.shape, "probabilities", "one for each rate")
        _checks.require_distribution(probabilities, "probabilities")
        return cls(probabilities, np.zeros((len(rates), len(rates))), rates)

    @classmethod
    def coxian(cls, rates: Numbers, continuations: Numbers) -> Self:
        """The Coxian distribution: phases in series, after each of which it may end.

        Args:
            rates: The rate at which each phase is left, shape (n,), per unit of time.
            continuations: The probability of going on from each phase but the last to the next,
                shape (n − 1,).

        Returns:
            A law that starts in the first of n phases.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> law = PhaseType.coxian([2.0, 1.0], [0.5])
            >>> print(f"{law.mean():.3f} {law.variance():.3f}")
            1.000 1.000
        """
        rates, onward = _rate_vector(rates), as_real(continuations, "continuations")
        require_shape(onward, (len(rates) - 1,), "continuations", _ONE_FOR_EACH_LINK)
        _checks.require_probabilities(onward, "continuations")
        transitions, exits, start = _in_series(rates, onward, 1 - onward)
        return cls(start, transitions, exits)

    @classmethod
    def from_moments(cls, mean: ArrayLike, cv: ArrayLike, *, phases: int | None = None) -> Self:
        """A distribution of few phases that matches the first two moments.

        Below cv = 1 it mixes two Erlang laws of k − 1 and k phases, k = ⌈1/cv²⌉. From 1 on it is
        the Coxian law with rates 2/mean and 1/(mean·cv²).

        Args:
            mean: One number above 0, in units of time.
            cv: The coefficient of variation, σ / mean: one number above 0.
            phases: The number of phases, at least 2 and 1/cv². By default, the least such. A
                traced `cv` cannot set the size of arrays, so it needs this.

        Returns:
            A law with this mean and the variance (mean · cv)².

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> law = PhaseType.from_moments(3.0, cv=2.0)
            >>> print(f"{law.mean():.3f} {law.variance():.3f}")
            3.000 36.000

        References:
            H. C. Tijms (1994). Stochastic Models: An Algorithmic Approach. Wiley.
        """
        mean, cv = _positive_number(mean, "mean"), _positive_number(cv, "cv")
        xp, square = arrays_for(mean, cv), cv**2
        needed = arrays_for(cv).maximum(arrays_for(cv).ceil(1 / square - 1e-9), 2)
        if phases is None and is_traced(cv):
            raise TypeError("A traced cv needs phases=, at least 2 and 1/cv² for every value.")
        phases = _phase_count(math.ceil(needed) if phases is None else phases)
        _checks.require(needed <= phases, cv, "cv", f"it needs more than {phases} phases.")
        mean = nan_unless(mean, (needed <= phases) & (cv > 0)) if is_traced(cv) else mean

        narrow, place = square < 1, np.arange(phases)
        low = xp.where(narrow, square, 1 / needed)
        root = xp.sqrt(needed * (1 - (needed - 1) * low))
        skip = xp.where(narrow, (needed * low - root) / (1 + low), 0)
        skip = xp.where(skip < 0, skip - _constant(skip), skip)  # rounding, at an Erlang law
        start = (place == phases - needed) * (1 - skip) + (place == phases - needed + 1) * skip
        wide = xp.where(place == phases - 1, 1 / square, 2)
        rates = xp.where(narrow, needed - skip, wide) / mean
        onward = xp.where(narrow | (place[:-1] < phases - 2), 1, 0.5 / square)
        return cls(start, *_in_series(rates, onward, 1 - onward)[:2])

    @staticmethod
    def with_phases(phases: int) -> type["PhaseType"]:
        """The family of all acyclic laws with this many phases, for `jaxrel.fit`.

        Each is a Coxian law whose rates fall from one phase to the next. In that canonical form,
        which the fit gives, no two sets of parameters describe the same law of that many phases.

        Args:
            phases: From 1 to 10.

        Returns:
            A subclass of `PhaseType` whose parameters are the `rates` and `continuations` of
            `coxian`.

        Examples:
            One phase is the exponential law. More are fitted alike, and take longer to compile.

            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel import fit, lifetimes, markov
            >>> durations = lifetimes.LifetimeData([1.0, 2.0, 3.0, 4.0])
            >>> fit(markov.PhaseType.with_phases(1), durations).model
            PhaseType.coxian([0.4], [])

        References:
            A. Cumani (1982). On the canonical representation of homogeneous Markov processes
            modelling failure-time distributions. Microelectronics Reliability 22(3), 583–602.
        """
        return _family(_phase_count(phases))

    @property
    def phases(self) -> int:
        """The number of phases."""
        return self.exits.shape[-1]

    def variance(self) -> Array:
        """Var[T] = 2 · start · G⁻² · 1 − E[T]².

        Returns:
            One number, in squared units of time.

        Examples:
            >>> import jax
            >>> jax.config.update("jax_enable_x64", True)
            >>> from jaxrel.markov import PhaseType
            >>> print(f"{PhaseType.erlang(2, 4.0).variance():.3f}")
            0.125
        """
        return _moments(self)[1]

    def log_likelihood(self, data: LifetimeData) -> Array:
        """Σ log f(failure) + Σ log R(censored) + Σ log P(lower < T ≤ upper).

        The density is f(t) = start · exp(tG) · exits.

        Args:
            data: Durations, in the unit of time of the rates.

        Returns:
            One number, differentiable in the rates and in `start`.
        """
        self._check_data(data)
        return _log_likelihood(self, data)

    def __repr__(self) -> str:
        return f"PhaseType(phases={np.shape(self.exits)[-1:] and self.phases})"

    def _repr_html_(self) -> str | None:
        rates = {"onward_rate": self.transitions.sum(-1), "exit_rate": self.exits}
        return model_html(self, "phase", range(1, self.phases + 1), start=self.start, **rates)

    def _chain(self) -> _Phases:
        """The arrays, under a trace. Invalid values turn them to NaN."""
        _base.require_single(self)
        start, exits = (jnp.asarray(x, real_dtype()) for x in (self.start, self.exits))
        rates, total = _base.off_diagonal(jnp.asarray(self.transitions, float)), start.sum()
        ok = _base.all_true(
            _checks.is_rate(rates),
            _checks.is_rate(exits),
            _checks.is_distribution(start),
            _base.has_way_out(rates, exits),
        )
        return _Phases(*(nan_unless(x, ok) for x in (rates, exits, start / total)))

    def _cumulative_hazard(self, t: Array) -> Array:
        phases = self._chain()
        beyond = phases.is_beyond(t)
        return jnp.where(beyond, jnp.inf, 0 - expm.log_survival(*phases, jnp.where(beyond, 0, t)))

    def _hazard(self, t: Array) -> Array:
        phases = self._chain()
        beyond = phases.is_beyond(t)
        rates = expm.hazard(*phases, jnp.where(beyond, 0, t))
        limit = loops.cond(beyond.any(), lambda: expm.decay_rate(*phases), lambda: phases.exits[0])
        return jnp.where(beyond, limit, rates)

    def _mean(self) -> Array:
        return _moments(self)[0]

    @classmethod
    def _template(cls) -> Self:
        raise TypeError(f"Choose the number of phases: {_HOW_TO_FIT}")

    @classmethod
    def _check_free(cls, names: list[str]) -> None:
        raise ValueError(f"No data identify all the entries of a PhaseType. Instead, {_HOW_TO_FIT}")


class Coxian(PhaseType):
    """`PhaseType.coxian(rates, continuations)`, with those two as its parameters."""

    rates: Positive
    continuations: Probability

    # Derived here, so they are no fields.
    start: ClassVar[Array] = property(lambda self: _arrays(self).start)  # type: ignore
    transitions: ClassVar[Array] = property(lambda self: _arrays(self).rates)  # type: ignore
    exits: ClassVar[Array] = property(lambda self: _arrays(self).exits)  # type: ignore
    _size: ClassVar[int]

    def __repr__(self) -> str:
        onward = [] if self.continuations is None else self.continuations
        return f"PhaseType.coxian({brief(self.rates)}, {brief(onward)})"

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (self._size, self.rates, self.continuations)

    @classmethod
    def _template(cls) -> "Coxian":
        return _restored(cls._size, np.ones(cls._size), np.ones(cls._size - 1))

    @classmethod
    def _check_free(cls, names: list[str]) -> None:
        raise ValueError(
            "PhaseType.with_phases takes no start=, fixed= or domains=. For those, fit a function "
            "that calls PhaseType.coxian."
        )

    @classmethod
    def _parameterization(cls, data: LifetimeData) -> Parameterization:
        unit = data._time_scale()

        def law(u: Array) -> Coxian:
            return _restored(cls._size, *coxian_coordinates.parameters(u, unit))

        def log_likelihood(u: Array) -> Array:
            return _log_likelihood_of(_in_series(*coxian_coordinates.arrays(u, unit)), data)

        # A first phase that shrinks onto a duration of 0 has a density without bound.
        failures = data._failures
        at_zero = failures is not None and jnp.any((failures.times == 0) & (failures.counts > 0))
        bounded = cls._size == 1 or jnp.logical_not(at_zero)
        times = jnp.concatenate([group.times.ravel() for group in data._groups()])
        shortest = jnp.where(times > 0, times, unit).min() / unit
        return Parameterization(
            coxian_coordinates.starts(cls._size, shortest),
            law,
            log_likelihood,
            has_maximum=bounded,
            canonical=coxian_coordinates.canonical,
            finite_boundary=coxian_coordinates.finite_boundary,
        )

    @classmethod
    def _advice(cls, data: LifetimeData) -> str:
        if len(np.unique(data.failures)) != 1 and (advice := Lifetime._advice(data)):
            return advice
        return "The data do not settle so many phases: try fewer."


@functools.cache
def _family(phases: int) -> type[Coxian]:
    if phases > _MAX_PHASES:
        raise ValueError(
            f"{phases:,} phases are past the limit of {_MAX_PHASES} for a free fit. For a narrow "
            "law, fit a function such as lambda rate: PhaseType.erlang(phases, rate)."
        )
    return type("PhaseType", (Coxian,), {"_size": phases, "__module__": __name__})


def _restored(size: int, rates: AnyArray, continuations: AnyArray | None) -> Coxian:
    return _family(size)._unchecked(rates=rates, continuations=continuations if size > 1 else None)


def _arrays(law: Coxian) -> _Phases:
    onward = np.zeros(0) if law.continuations is None else law.continuations
    rates, onward = as_real(law.rates, "rates"), as_real(onward, "continuations")
    require_shape(rates, (law._size,), "rates", "one rate for each phase")
    require_shape(onward, (law._size - 1,), "continuations", _ONE_FOR_EACH_LINK)
    return _in_series(rates, onward, 1 - onward)


def _in_series(rates: Array, onward: Array, ending: Array) -> _Phases:
    """A Coxian law. `ending` is 1 − `onward`, which the caller may know without subtracting."""
    xp, size = arrays_for(rates, onward), len(rates)
    moves = np.eye(size, k=1) * (rates * xp.append(onward, 0))[:, None]
    return _Phases(moves, rates * xp.append(ending, 1), cast(Array, np.eye(size)[0]))


@jit()
def _log_likelihood(delay: PhaseType, data: LifetimeData) -> Array:
    return _log_likelihood_of(delay._chain(), data)


def _log_likelihood_of(phases: _Phases, data: LifetimeData) -> Array:
    """A unit lasts until some time, and then ends at once, at any time, or within a span."""
    _base.require_small(len(phases.exits))
    groups = data._groups()
    ends = [jnp.reshape(group.times, (len(group.counts), -1)) for group in groups]
    table = expm.tabulate(phases.rates, phases.exits, jnp.stack([x.max() for x in ends]).max())
    rows = table.rows(phases.start, jnp.concatenate([x[:, 0] for x in ends]))

    def ending(group: object, times: Array) -> Array:
        if group is data._intervals:
            return table.absorbed(times[:, 1] - times[:, 0])
        column = phases.exits if group is data._failures else jnp.ones_like(phases.exits)
        return jnp.tile(column[:, None], (1, len(times)))

    masses = (rows.mantissa * jnp.concatenate(list(map(ending, groups, ends)), 1)).sum(0)
    counts = jnp.concatenate([group.counts for group in groups])
    return jnp.sum(counts * Scaled(jnp.where(counts == 0, 1, masses), rows.exponent).log())


@jit()
def _moments(delay: PhaseType) -> tuple[Array, Array]:
    rates, exits, start = delay._chain()
    steps = gth.eliminate(gth.with_sink(rates, exits))
    times, _ = gth.occupancy(steps, jnp.pad(start, (0, 1)))
    mean = times.sum()
    return mean, 2 * gth.occupancy(steps, times)[0].sum() - mean**2


def _constant(value: Array) -> Array:
    return lax.stop_gradient(value) if is_traced(value) else value


def _exits_of(generator: Array) -> Array:
    xp = arrays_for(generator)
    exits = -generator.sum(1)
    # A row that sums to 0 on paper leaves a rounding error of either sign.
    noise = 4 * np.finfo(generator.dtype).eps * abs(xp.diag(generator))
    exits = xp.where(abs(exits) <= noise, exits - _constant(exits), exits)
    _checks.require(
        exits >= 0,
        -exits,
        lambda i: f"The sum of row {i} of transitions",
        "the rows of a sub-generator sum to at most 0. Fill in its diagonal, or give exits.",
    )
    return exits


def _positive_number(value: object, name: str) -> Array:
    number = _base.as_number(value, name)
    _checks.require_positive(number, name)
    return number


def _rate_vector(value: object) -> Array:
    rates = as_real(value, "rates")
    length = max(rates.shape[-1:] or (1,), (1,))
    require_shape(rates, length, "rates", "one rate for each phase")
    _checks.require_positive(rates, "rates")
    return rates


def _phase_count(phases: int) -> int:
    try:
        count = operator.index(phases)
    except TypeError:
        raise TypeError(f"phases must be a concrete whole number, not {phases!r}.") from None
    if not 1 <= count <= _base.MAX_DENSE_STATES:
        raise ValueError(
            f"A delay takes 1 to {_base.MAX_DENSE_STATES:,} phases; this needs {count:,}."
        )
    return count
