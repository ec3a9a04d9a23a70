"""Several laws in one population: each unit follows one of them, or runs the risks of all."""

import functools
from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import (
    as_real,
    is_distribution,
    is_traced,
    nan_unless,
    require_distribution,
    require_shape,
)
from jaxrel._numerics import arrays_for, log, log1p, one_minus_exp, trailing
from jaxrel._types import Numbers
from jaxrel.fitting import Guidance, Probability, brief
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._gamma import Exponential, Lomax
from jaxrel.lifetimes._wrapper import (
    class_to_fit,
    each,
    failure_ages,
    log_moments,
    require_lifetime,
    template_of,
)

_CUTS = np.array([-1.5, -0.8, -0.3, 0.3, 0.8, 1.3])
"""Where starts divide the failures, in standard deviations of log t from an even division."""


class _Several(Lifetime):
    """A law made of parts, of which those of one family are interchangeable."""

    def _parts(self) -> tuple[Lifetime, ...]:
        raise NotImplementedError

    def _from(self, parts: tuple[Lifetime, ...], weights: Array) -> Self:
        raise NotImplementedError

    def _weights(self) -> Array:
        return jnp.ones(len(self._parts()))

    def _ranks(self, time: Array) -> Array:
        """What puts the parts in order, at a typical age of failure."""
        raise NotImplementedError

    def _kinks(self) -> tuple[Array, ...]:
        return tuple(kink for part in self._parts() for kink in part._kinks())

    def _near(self, time: Array, spread: Array) -> Self:
        size = len(self._parts())
        times = time * jnp.exp(spread * np.linspace(-0.7, 0.7, size))
        return self._start(times, jnp.full(size, spread), jnp.full(size, 1 / size))

    def _start(self, times: Array, spreads: Array, weights: Array) -> Self:
        parts = (part._near(times[i], spreads[i]) for i, part in enumerate(self._parts()))
        return self._from(tuple(parts), weights)

    def _divisions(self, data: LifetimeData) -> tuple[Array, Array, Array]:
        """Ways to share out the failures: log time, spread and weight, by start and part."""
        size, (ages, counts) = len(self._parts()), failure_ages(data)
        mean, spread = log_moments(ages, counts)
        z = (jnp.log(ages) - mean) / spread
        even = np.r_[-np.inf, np.linspace(-2, 2, size + 1)[1:-1], np.inf]
        cuts = _CUTS[:, None] + even[None]
        held = counts[None, None] * (z[None, None] > cuts[:, :-1, None])
        held *= z[None, None] <= cuts[:, 1:, None]
        # Each part holds a trace of all, so that none is empty or a point.
        held += counts[None, None] * (0.05 / counts.sum())
        means, spreads = jax.vmap(jax.vmap(log_moments, (None, 0)), (None, 0))(ages, held)
        weights = held.sum(2) / held.sum((1, 2))[:, None]
        # The last part may also hold the survivors, and so lie beyond the failures.
        failed = jnp.clip(counts.sum() / sum(g.counts.sum() for g in data._observed()), 0, 0.9)
        last = np.arange(size)[None] == size - 1
        beyond = jnp.maximum(jnp.log(data._time_scale()), mean) + spread * np.array([[0.5], [3]])
        late = (
            jnp.where(last, beyond, means[-2:]),
            jnp.where(last, spread * np.array([[0.3], [1]]), spreads[-2:]),
            weights[-2:] * failed + last * (1 - failed),
        )
        # Or a narrow part may stand on a wide one.
        narrow = np.arange(size)[None] == np.array([[0], [0], [size - 1]])
        nested = (
            mean
            + spread * np.where(narrow, [[-0.5], [0.1], [0.7]], np.linspace(-0.2, 0.2, size)[None]),
            spread * np.where(narrow, 0.25, 1.2),
            jnp.full(narrow.shape, 1 / size),
        )
        means, spreads, weights = map(
            jnp.concatenate, zip((means, 1.3 * spreads, weights), late, nested, strict=True)
        )
        return means, spreads, weights

    def _guidance(self, data: LifetimeData) -> Guidance:
        kinds: list[object] = [jax.tree.structure(part) for part in self._parts()]
        mixed = any(kind != kinds[0] for kind in kinds)

        def starts() -> _Several:
            columns = self._divisions(data)
            if mixed:  # any family may be the early one
                means, spreads, weights = (jnp.concatenate([x, x[:, ::-1]]) for x in columns)
            else:
                means, spreads, weights = columns
            return jax.vmap(self._start)(jnp.exp(means), spreads, weights)

        def ordered(model: _Several) -> tuple[_Several, Array]:
            ranks = model._ranks(jnp.exp(log_moments(*failure_ages(data))[0]))
            parts, weights, moved = list(model._parts()), list(model._weights()), jnp.array(False)
            for kind in dict.fromkeys(kinds):
                places = np.flatnonzero([other == kind for other in kinds])
                order = jnp.argsort(ranks[places])
                alike = jax.tree.map(
                    lambda *x: jnp.stack(x), *((parts[i], weights[i]) for i in places)
                )
                for i, place in enumerate(places):
                    parts[place], weights[place] = jax.tree.map(lambda x, j=order[i]: x[j], alike)
                moved |= (order != np.arange(len(places))).any()
            # A part that is vanishing stays where the search left it.
            moved &= model._weights().min() > 1e-7
            return model._from(tuple(parts), jnp.stack(weights)), moved

        return Guidance(
            starts=starts,
            ordered=ordered if len(set(kinds)) < len(kinds) else None,
            prefers_local=data._failures is not None and self._can_be_narrow,
        )

    @property
    def _can_be_narrow(self) -> bool:
        return not all(isinstance(part, Exponential | Lomax) for part in self._parts())

    @classmethod
    def _template(cls) -> Self:
        raise TypeError(f"Name the families to fit, as in {cls.__name__}.of(Weibull, Weibull).")

    @classmethod
    def _advice(cls, data: LifetimeData) -> str:
        return Lifetime._advice(data) or "The data do not settle so many parts: try fewer."


class Mixture(_Several):
    """A population of several kinds of unit: R(t) = Σ wᵢ Rᵢ(t).

    To fit one, name the families: `Mixture.of(Weibull, Weibull)`. The likelihood is unbounded as
    a component narrows onto one failure, so the fit is the best local maximum and says so.

    Args:
        components: The law of each kind, at least two.
        weights: The probability wᵢ of each kind. They sum to 1.

    Attributes:
        shares: The parameters that stand for the weights: the share of each component but the
            last, among itself and those after it. With two components, `shares[0]` is w₁.

    Examples:
        One unit in ten is weak.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Exponential, Mixture
        >>> law = Mixture([Exponential(1 / 10), Exponential(1 / 1000)], weights=[0.1, 0.9])
        >>> round(float(law.mttf()), 4)
        901.0
    """

    components: tuple[Lifetime, ...]
    shares: Probability

    def __init__(self, components: Iterable[Lifetime], weights: Numbers) -> None:
        if not isinstance(components, Iterable):
            raise TypeError("Mixture takes a list of lifetimes, and then a list of their weights.")
        laws, values = _as_parts(components, "Mixture"), as_real(weights, "weights")
        require_shape(values, (len(laws),), "weights", "one for each component")
        require_distribution(values, "weights")
        values = nan_unless(values, is_distribution(values)) if is_traced(values) else values
        self._set(components=laws, shares=_shares(values))

    @staticmethod
    @functools.cache
    def of(*families: type[Lifetime]) -> type["Mixture"]:
        """The class to fit. Its parameters are "shares", "components.0.scale" and so on.

        Of two components of one family, the fit puts first the one that fails earlier.

        Examples:
            >>> from jaxrel.lifetimes import LogNormal, Mixture, Weibull
            >>> Mixture.of(Weibull, LogNormal).__name__
            'Mixture.of(Weibull, LogNormal)'
        """
        laws = _as_parts(map(template_of, families), "Mixture")
        template = Mixture._unchecked(components=laws, shares=np.full(len(laws) - 1, 0.5))
        return class_to_fit(template, ", ".join(family.__name__ for family in families))

    @property
    def weights(self) -> Array:
        """The probability of each component, shape (components,)."""
        xp = arrays_for(self.shares)
        shares = xp.asarray(self.shares)
        one = xp.ones_like(shares[..., :1])
        left = xp.concatenate([one, xp.cumprod(1 - shares, -1)], -1)
        return left * xp.concatenate([shares, one], -1)

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, weights={brief(self.weights)})"

    def _parts(self) -> tuple[Lifetime, ...]:
        return self.components

    def _weights(self) -> Array:
        return jnp.asarray(self.weights)

    def _from(self, parts: tuple[Lifetime, ...], weights: Array) -> Self:
        return self._with(components=parts, shares=_shares(weights))

    def _per(self, unit: Array | float) -> Self:
        return self._with(components=tuple(law._per(unit) for law in self.components))

    def _stretched(self, log_factor: Array) -> Self | None:
        laws = tuple(law._stretched(log_factor) for law in self.components)
        return self._with(components=laws) if all(laws) else None

    def _ranks(self, time: Array) -> Array:
        return -each(lambda law: law._log_cumulative_hazard(time), self.components)

    def _cumulative_hazard(self, t: Array) -> Array:
        parts = each(lambda law: law._cumulative_hazard(t), self.components)
        failed = jnp.sum(trailing(self._weights(), t) * one_minus_exp(parts), 0)
        early = failed < 0.5
        late = _log_sum(-parts, self._weights())
        return -jnp.where(early, log1p(-jnp.where(early, failed, 0)), late)

    def _hazard(self, t: Array) -> Array:
        parts = each(lambda law: law._cumulative_hazard(t), self.components)
        hazards = each(lambda law: law._hazard(t), self.components)
        alive, _ = _terms(-parts, self._weights())
        total = alive.sum(0)
        mean = jnp.sum(alive * jnp.where((alive == 0) & (hazards == jnp.inf), 0, hazards), 0)
        # In the end, only the kind with the least hazard is left.
        least = jnp.where(trailing(self._weights(), t) == 0, jnp.inf, hazards).min(0)
        return jnp.where(total == 0, least, mean / jnp.where(total == 0, 1, total))

    def _log_density(self, t: Array) -> Array:
        return _log_sum(each(lambda law: law._log_density(t), self.components), self._weights())

    def _log_probability(self, lower: Array | float, upper: Array) -> Array:
        parts = each(lambda law: law._log_probability(lower, upper), self.components)
        return _log_sum(parts, self._weights())

    def _mean(self) -> Array:
        means, weights = each(lambda law: law._mean(), self.components), self._weights()
        return jnp.sum(weights * jnp.where((weights == 0) & (means == jnp.inf), 0, means))

    def _caveat(self, data: LifetimeData) -> str:
        if not (self._can_be_narrow and data._rows().exact.any()):
            return ""
        return "With a free shape, the likelihood is unbounded as a component narrows to a failure."


class CompetingRisks(_Several):
    """A unit fails by the first of several independent modes: R(t) = Π Rᵢ(t).

    To fit one where the mode of each failure is unknown, name the families:
    `CompetingRisks.of(Weibull, Weibull)`. Where it is known, fit each mode alone, with the
    failures of the others as censored, and join the models here.

    Args:
        *modes: The law of the time to failure by each mode, at least two.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import CompetingRisks, Exponential, Weibull
        >>> law = CompetingRisks(Exponential(0.001), Weibull(scale=200, shape=2))
        >>> round(float(law.hazard(100.0)), 4)
        0.006
    """

    modes: tuple[Lifetime, ...]

    def __init__(self, *modes: Lifetime) -> None:
        self._set(modes=_as_parts(modes, "CompetingRisks"))

    @staticmethod
    @functools.cache
    def of(*families: type[Lifetime]) -> type["CompetingRisks"]:
        """The class to fit. Its parameters are "modes.0.scale" and so on.

        Of two modes of one family, the fit puts first the one whose hazard rises less steeply.

        Examples:
            >>> from jaxrel.lifetimes import CompetingRisks, Exponential, Weibull
            >>> CompetingRisks.of(Exponential, Weibull).__name__
            'CompetingRisks.of(Exponential, Weibull)'
        """
        template = CompetingRisks(*map(template_of, families))
        return class_to_fit(template, ", ".join(family.__name__ for family in families))

    def __repr__(self) -> str:
        return f"CompetingRisks({', '.join(map(repr, self.modes))})"

    def _parts(self) -> tuple[Lifetime, ...]:
        return self.modes

    def _from(self, parts: tuple[Lifetime, ...], weights: Array) -> Self:
        return self._with(modes=parts)

    def _per(self, unit: Array | float) -> Self:
        return self._with(modes=tuple(law._per(unit) for law in self.modes))

    def _stretched(self, log_factor: Array) -> Self | None:
        laws = tuple(law._stretched(log_factor) for law in self.modes)
        return self._with(modes=laws) if all(laws) else None

    def _ranks(self, time: Array) -> Array:
        return each(
            lambda law: law._log_hazard(time) - law._log_cumulative_hazard(time), self.modes
        )

    def _divisions(self, data: LifetimeData) -> tuple[Array, Array, Array]:
        """Each mode is steeper than the one before, and all have their effect at the same ages."""
        mean, spread = log_moments(*failure_ages(data))
        late = jnp.maximum(mean + spread / 2, jnp.log(data._time_scale()))
        rarity = jnp.log(sum(g.counts.sum() for g in data._observed()) / (data._n_failed + 1e-3))
        # The first mode's and the last's spread, and how many of them each lies beyond `late`.
        table = np.array(
            [
                (1.5, 0.5, 0.7, 0.5),
                (1.5, 0.2, 0.7, 1),
                (3, 0.6, 1.5, 0),
                (3, 1, 3, 0),
                (1.1, 0.3, 0, 3),
                (1, 0.1, 0, 6),
                (1, 0.1, 1, 0),
            ]
        )
        size = len(self.modes)
        spreads = spread * np.geomspace(table[:, 0], table[:, 1], size, axis=1)
        beyond = np.linspace(table[:, 2], table[:, 3], size, axis=1) + 0.7 * rarity
        return late + spreads * beyond, spreads, jnp.ones(spreads.shape)

    def _cumulative_hazard(self, t: Array) -> Array:
        return each(lambda law: law._cumulative_hazard(t), self.modes).sum(0)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return _log_sum(
            each(lambda law: law._log_cumulative_hazard(t), self.modes), self._weights()
        )

    def _hazard(self, t: Array) -> Array:
        return each(lambda law: law._hazard(t), self.modes).sum(0)

    def _log_hazard(self, t: Array) -> Array:
        return _log_sum(each(lambda law: law._log_hazard(t), self.modes), self._weights())

    def _caveat(self, data: LifetimeData) -> str:
        rows = data._rows()
        if not (self._can_be_narrow and np.any(rows.lower[rows.exact] == rows.lower.max())):
            return ""
        return (
            "With a free shape, the likelihood is unbounded as a mode narrows to the last failure, "
            "which no unit outlived."
        )


def _as_parts(laws: Iterable[Lifetime], wrapper: str) -> tuple[Lifetime, ...]:
    parts = tuple(laws)
    for law in parts:
        require_lifetime(law, wrapper)
    if len(parts) < 2:
        raise ValueError(f"{wrapper} needs at least two lifetimes.")
    return parts


def _shares(weights: Array) -> Array:
    xp = arrays_for(weights)
    left = xp.cumsum(weights[::-1])[::-1]
    return (weights / xp.where(left == 0, 1, left))[:-1]


def _terms(logs: Array, weights: Array) -> tuple[Array, Array]:
    """Each weight × exp(logarithm − top), and top, the largest logarithm that has a weight."""
    weights = trailing(weights, logs[0])
    top = jax.lax.stop_gradient(jnp.where(weights == 0, -jnp.inf, logs).max(0))
    top = jnp.where(jnp.isinf(top), 0, top)
    excess = logs - top[None]
    faint = (excess < -700) | ((weights == 0) & (excess > 80))
    return weights * jnp.where(faint, 0, jnp.exp(jnp.where(faint, 0, excess))), top


def _log_sum(logs: Array, weights: Array) -> Array:
    """log Σ weight × exp(logarithm) over the first axis, with derivatives at a weight of 0."""
    terms, top = _terms(logs, weights)
    total = terms.sum(0)
    return jnp.where(total == 0, -jnp.inf, top + log(jnp.where(total == 0, 1, total)))
