"""Cold standby: the sum of independent lifetimes.

Lifetimes that are made of other lifetimes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._checks import nan_unless
from jaxrel.blocks._convolution import Sum, Table, landmarks
from jaxrel.blocks._inputs import for_each
from jaxrel.lifetimes import Lifetime, of_time


class Composite(Lifetime):
    """A lifetime that has work to do before it can be evaluated at any time.

    Quantiles and means evaluate it again and again, so they do that work once, first.
    """

    @of_time
    def hazard(self, t: Array) -> Array:
        """h(t) = f(t) / R(t); NaN where it rests on a standby past a cumulative hazard of 1e4."""
        return nan_unless(*self._vouched_hazard(t))

    def _hazard(self, t: Array) -> Array:
        return self._vouched_hazard(t)[0]

    def _vouched_hazard(self, t: Array) -> tuple[Array, Array]:
        """The hazard, and whether every convolution that it depends on is accurate."""
        raise NotImplementedError

    def _prepared(self) -> Lifetime:
        """The same law, with that work done."""
        raise NotImplementedError

    def _time_at(self, cumulative_hazard: Array) -> Array:
        return Lifetime._time_at(self._prepared(), cumulative_hazard)

    def _mean(self) -> Array:
        return Lifetime._mean(self._prepared())


def prepared(lifetime: Lifetime) -> Lifetime:
    return lifetime._prepared() if isinstance(lifetime, Composite) else lifetime


def vouched_hazard(lifetime: Lifetime, t: Array) -> tuple[Array, Array]:
    if isinstance(lifetime, Composite):
        return lifetime._vouched_hazard(t)
    hazard = lifetime._hazard(t)
    return hazard, jnp.ones_like(hazard, bool)


_MOST_RESOLVED = 1e4


class ColdStandby(Composite):
    """T = T₁ + … + Tₙ: each unit starts, as new, at the instant when the one before it fails.

    It is a lifetime like any other, so it can be that of a component. The mean is exact, and the
    other measures come from a numerical convolution.
    """

    units: tuple[Lifetime, ...]

    def __init__(self, *units: Lifetime) -> None:
        if not units:
            raise ValueError("ColdStandby needs at least one lifetime.")
        for unit in units:
            if not isinstance(unit, Lifetime):
                raise TypeError(
                    f"ColdStandby takes lifetimes, such as lifetimes.Exponential(rate), not "
                    f"{unit!r}. In a structure it is one component, with this as its lifetime."
                )
        self._set(units=units)

    def __repr__(self) -> str:
        return f"ColdStandby({', '.join(map(repr, self.units))})"

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws of T, differentiable with respect to the parameters."""
        keys = jax.random.split(key, len(self.units))
        first, *rest = (u.sample(k, shape) for u, k in zip(self.units, keys, strict=True))
        return sum(rest, first)

    def _cumulative_hazard(self, t: Array) -> Array:
        return self._prepared()._cumulative_hazard(t)

    def _vouched_hazard(self, t: Array) -> tuple[Array, Array]:
        if len(self.units) == 1:
            return vouched_hazard(self.units[0], t)
        total = self._prepared()
        return total._hazard(t), total._cumulative_hazard(t) <= _MOST_RESOLVED

    def _log_density(self, t: Array) -> Array:
        return self._prepared()._log_density(t)

    def _mean(self) -> Array:
        return jnp.sum(for_each(lambda unit: unit._mean(), self.units))

    def _flat_units(self) -> list[Any]:
        nested = (u._flat_units() if isinstance(u, ColdStandby) else [u] for u in self.units)
        return [unit for units in nested for unit in units]

    def _prepared(self) -> Lifetime:
        """Each partial sum is tabulated, or the cost would be exponential in the units."""
        units = [prepared(unit) for unit in self._flat_units()]
        quantiles = for_each(landmarks, units)
        total, marks = units[0], quantiles[0]
        for count, unit in enumerate(units[1:], 2):
            if isinstance(total, Sum):
                total = Table.of(total, marks)
            total = Sum._unchecked(parts=(total, unit), landmarks=(marks, quantiles[count - 1]))
            marks = jnp.append(quantiles[:count], quantiles[:count].sum(axis=0))
        return total
