"""A lifetime that cannot end before some age."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._numerics import arrays_for
from jaxrel.fitting import Guidance, NonNegative
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData
from jaxrel.lifetimes._gamma import Exponential, Lomax
from jaxrel.lifetimes._truncated import Truncated
from jaxrel.lifetimes._wrapper import (
    class_to_fit,
    failure_ages,
    log_moments,
    require_lifetime,
    template_of,
)

_STARTS = np.array([0.1, 0.6, 0.9, 0.99])
"""Thresholds, as shares of the age of the first failure."""


class Threshold(Lifetime):
    """T = threshold + X: no unit fails before the threshold, and R(t) = R_X(t − threshold).

    `Threshold.of(Weibull)` is the three-parameter Weibull family, for `jaxrel.fit`. Its
    likelihood is unbounded as the threshold nears the first failure, so the fit is the best local
    maximum and says so. If there is none, its status is `NO_MAXIMUM`.

    Args:
        lifetime: The law of X, the life beyond the threshold.
        threshold: A time ≥ 0.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.lifetimes import Threshold, Weibull
        >>> print(Threshold(Weibull(200, 2), threshold=50).reliability([40, 150]).round(4))
        [1.     0.7788]
    """

    lifetime: Lifetime
    threshold: NonNegative

    _scalar_parameters = True

    def __post_init__(self) -> None:
        require_lifetime(self.lifetime, "Threshold")
        super().__post_init__()

    @staticmethod
    @functools.cache
    def of(family: type[Lifetime]) -> type["Threshold"]:
        """The class to fit. Its parameters are "threshold" and those of "lifetime".

        Examples:
            >>> from jaxrel.lifetimes import Threshold, Weibull
            >>> Threshold.of(Weibull).__name__
            'Threshold.of(Weibull)'
        """
        template = Threshold._unchecked(lifetime=template_of(family), threshold=1.0)
        return class_to_fit(template, family.__name__)

    def _beyond(
        self, measure: Callable[[Array], Array], t: Array, early: Array, before: float
    ) -> Array:
        # Where it is not used, the measure is taken at a time that leaves its derivatives finite.
        unused = jax.lax.stop_gradient(self.threshold + (self.threshold == 0))
        return jnp.where(early, before, measure(jnp.where(early, unused, t - self.threshold)))

    def _cumulative_hazard(self, t: Array) -> Array:
        early = (t <= self.threshold) & (self.threshold > 0)
        return self._beyond(self.lifetime._cumulative_hazard, t, early, 0)

    def _log_cumulative_hazard(self, t: Array) -> Array:
        return self._beyond(self.lifetime._log_cumulative_hazard, t, t <= self.threshold, -np.inf)

    def _hazard(self, t: Array) -> Array:
        return self._beyond(self.lifetime._hazard, t, t < self.threshold, 0)

    def _log_hazard(self, t: Array) -> Array:
        return self._beyond(self.lifetime._log_hazard, t, t < self.threshold, -np.inf)

    def _log_density(self, t: Array) -> Array:
        return self._beyond(self.lifetime._log_density, t, t < self.threshold, -np.inf)

    def _log_probability(self, lower: Array | float, upper: Array) -> Array:
        opens = jnp.where(lower <= self.threshold, 0, lower - self.threshold)
        within = functools.partial(self.lifetime._log_probability, opens)
        return self._beyond(within, upper, upper <= self.threshold, -np.inf)

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return self.threshold + self.lifetime._time_at(cumulative_hazard)

    def _mean(self) -> Array:
        return self.threshold + self.lifetime._mean()

    def _kinks(self) -> tuple[Array, ...]:
        return self.threshold, *(self.threshold + kink for kink in self.lifetime._kinks())

    def _per(self, unit: Array | float) -> Self:
        return self._with(lifetime=self.lifetime._per(unit))

    def _stretched(self, log_factor: Array) -> Self | None:
        law = self.lifetime._stretched(log_factor)
        threshold = self.threshold * jnp.exp(log_factor)
        return None if law is None else self._with(lifetime=law, threshold=threshold)

    def _near(self, time: Array, spread: Array) -> Self:
        threshold = time * jnp.exp(-2 - 6 * spread)
        return self._with(lifetime=self.lifetime._near(time, spread), threshold=threshold)

    @classmethod
    def _template(cls) -> Self:
        raise TypeError("Name the family to fit, as in Threshold.of(lifetimes.Weibull).")

    @property
    def _starts_level(self) -> bool:
        """Whether the density just past the threshold is finite and above 0."""
        return isinstance(self.lifetime, Exponential | Lomax | Truncated)

    def _guidance(self, data: LifetimeData) -> Guidance:
        xp, failed = arrays_for(data), [g for g in (data._failures, data._intervals) if g]
        ends = [xp.where(group.counts > 0, group.latest, np.inf) for group in failed]
        first = xp.concatenate([*ends, np.array([np.inf])]).min()
        first = xp.where(first < np.inf, first, data._time_scale())

        def start(share: Array) -> Threshold:
            ages, counts = failure_ages(data)
            mean, spread = log_moments(ages - share * first, counts)
            # Survivors may far outlast the failures.
            time = jnp.maximum(jnp.exp(mean), data._time_scale() - share * first)
            spread = jnp.maximum(spread, jnp.log(time) - mean)
            return self._with(lifetime=self.lifetime._near(time, spread), threshold=share * first)

        return Guidance(
            starts=lambda: jax.vmap(start)(jnp.asarray(_STARTS)),
            ceilings={"threshold": first},
            attains_ceilings=self._starts_level,
            prefers_local=data._failures is not None and not self._starts_level,
        )

    def _caveat(self, data: LifetimeData) -> str:
        rows = data._rows()
        if self._starts_level or not np.any(rows.upper[rows.exact] == rows.upper.min()):
            return ""
        return (
            "With a free shape, the likelihood is unbounded as the threshold nears the first "
            "failure."
        )

    @classmethod
    def _advice(cls, data: LifetimeData) -> str:
        return Lifetime._advice(data) or (
            'Hold the threshold below the first failure, with fixed={"threshold": ...}, or give '
            "each failure as the interval to which it was rounded."
        )
