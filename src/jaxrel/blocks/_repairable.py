"""Systems whose components fail and are repaired independently of one another."""

import math
from collections.abc import Hashable, Mapping
from typing import Generic, Protocol

import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import one_minus_exp
from jaxrel._pytree import Pytree, static
from jaxrel._tracing import jit
from jaxrel._types import Numbers
from jaxrel.blocks._inputs import AnyStructure, Name, describe, for_each, models_by_name
from jaxrel.blocks._probability import FROM_BOTH, birnbaum, probability
from jaxrel.lifetimes import Exponential, Repairable, as_times

_MEASURES = ("availability", "unavailability", "intensity")


class Unit(Protocol):
    """A model that has the measures of a repairable component."""

    def availability(self, t: Array, /) -> Array: ...
    def unavailability(self, t: Array, /) -> Array: ...
    def intensity(self, t: Array, /) -> Array: ...
    def long_run_availability(self) -> Array: ...
    def long_run_unavailability(self) -> Array: ...
    def long_run_intensity(self) -> Array: ...


class RepairableSystem(Pytree, Generic[AnyStructure]):
    """A structure of units, each with a repairer of its own. They age while the system is down.

    Args:
        structure: A `Structure`. With not or xor gates it has availabilities, but no intensity
            and no mean times.
        units: A unit for each component, by name. A unit is a `lifetimes.Repairable`, which
            starts in working order; or any model with `availability`, `unavailability`,
            `intensity` and their `long_run_` forms, such as a Markov model or another system.

    Examples:
        Each unit is down a tenth of the time, and an outage ends at the rate 2 × 0.9.

        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import blocks
        >>> from jaxrel.lifetimes import Exponential, Repairable
        >>> unit = Repairable(Exponential(0.1), Exponential(0.9))
        >>> plant = blocks.RepairableSystem(blocks.parallel("a", "b"), {"a": unit, "b": unit})
        >>> print(f"{plant.long_run_availability():.6g}, {plant.mean_down_time():.4f}")
        0.99, 0.5556
    """

    structure: AnyStructure = static()
    units: dict[Hashable, Repairable | Unit]

    def __init__(self, structure: AnyStructure, units: Mapping[Name, Repairable | Unit]) -> None:
        example = "lifetimes.Repairable(Exponential(failure_rate), Exponential(repair_rate))"
        models = models_by_name(structure._compiled, units, "repairable unit", _is_unit, example)
        self._set(structure=structure, units=models)

    def __repr__(self) -> str:
        return describe(self, self.units)

    def availability(self, t: Numbers) -> Array:
        """A(t), the probability that the system works at time `t`.

        It is the structure's reliability at the units' availabilities Aᵢ(t).

        Args:
            t: Times ≥ 0, of any shape.

        Returns:
            Probabilities, in the shape of `t`.

        Raises:
            TypeError: If a `Repairable` unit has a law that is not `Exponential`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel import blocks
            >>> from jaxrel.lifetimes import Exponential, Repairable
            >>> unit = Repairable(Exponential(0.1), Exponential(0.9))
            >>> plant = blocks.parallel("a", "b").repairable({"a": unit, "b": unit})
            >>> print(f"{plant.availability(1.0):.4f}")  # 1 − (0.1 (1 − e⁻¹))²
            0.9960
        """
        return _measure(self, "availability", as_times(t))

    def unavailability(self, t: Numbers) -> Array:
        """1 − A(t), to full relative accuracy however small it is. See `availability`."""
        return _measure(self, "unavailability", as_times(t))

    def intensity(self, t: Numbers) -> Array:
        """The failure frequency w(t) = Σ Bᵢ(t) wᵢ(t), per unit of time, in the shape of `t`.

        Bᵢ is Birnbaum's importance of unit i, and wᵢ is its own intensity.

        Raises:
            ValueError: If the structure has a not or xor gate.
            TypeError: If a `Repairable` unit has a law that is not `Exponential`.

        Examples:
            >>> import jax; jax.config.update("jax_enable_x64", True)
            >>> from jaxrel import blocks
            >>> from jaxrel.lifetimes import Exponential, Repairable
            >>> unit = Repairable(Exponential(0.1), Exponential(0.9))
            >>> plant = blocks.parallel("a", "b").repairable({"a": unit, "b": unit})
            >>> print(f"{plant.intensity(1.0):.4f}")  # 2 × 0.1 Aᵢ (1 − Aᵢ)
            0.0118
        """
        return _measure(self, "intensity", as_times(t))

    def long_run_availability(self) -> Array:
        """A, the long-run share of time at work. The units may have any laws."""
        return _measure(self, "availability", None)

    def long_run_unavailability(self) -> Array:
        """1 − A, the long-run share of time spent down, to full relative accuracy."""
        return _measure(self, "unavailability", None)

    def long_run_intensity(self) -> Array:
        """w = Σ Bᵢ wᵢ, the long-run mean number of system failures per unit of time."""
        return _measure(self, "intensity", None)

    def mtbf(self) -> Array:
        """1 / w, the long-run mean time between failures: the mean up time plus down time."""
        return 1 / self.long_run_intensity()

    def mean_up_time(self) -> Array:
        """A / w, the long-run mean length of a spell at work; not the time to the first failure."""
        return self.long_run_availability() / self.long_run_intensity()

    def mean_down_time(self) -> Array:
        """(1 − A) / w, the long-run mean length of an outage."""
        return self.long_run_unavailability() / self.long_run_intensity()


def _is_unit(unit: object) -> bool:
    methods = [prefix + measure for prefix in ("", "long_run_") for measure in _MEASURES]
    return isinstance(unit, Repairable) or all(hasattr(unit, method) for method in methods)


def _has_constant_rates(unit: Repairable) -> bool:
    return isinstance(unit.lifetime, Exponential) and isinstance(unit.repair, Exponential)


@jit(1)
def _measure(system: RepairableSystem, measure: str, t: Array | None) -> Array:
    """At time `t`, or in the long run if that is None."""
    compiled = system.structure._compiled
    if measure == "intensity":
        compiled.require_monotone("A failure frequency", "Availability has no such limit.")
    for name, unit in system.units.items():
        if t is not None and isinstance(unit, Repairable) and not _has_constant_rates(unit):
            raise TypeError(
                f"The {measure} at a given time needs Exponential failure and repair times, which "
                f"{name!r} lacks. Use long_run_{measure}(), or give the unit as a Markov model."
            )
    wanted = _MEASURES if measure == "intensity" else _MEASURES[:2]
    up, down, *rates = for_each(lambda u: _of_unit(u, wanted, t), list(system.units.values()))
    both = jnp.concatenate([up, down])
    if rates:
        return jnp.sum(birnbaum(compiled, FROM_BOTH, both) * rates[0], axis=0)
    return probability(compiled, FROM_BOTH, measure == "unavailability", both)


def _of_unit(unit: Repairable | Unit, measures: tuple[str, ...], t: Array | None) -> list[Array]:
    if not isinstance(unit, Repairable):
        if t is None:
            return [getattr(unit, f"long_run_{measure}")() for measure in measures]
        return [getattr(unit, measure)(t) for measure in measures]
    if _has_constant_rates(unit):
        failure, repair = (law._mean_rate() for law in (unit.lifetime, unit.repair))
        up, down = _two_states(failure, repair, jnp.array(jnp.inf) if t is None else t)
        return [up, down, failure * up][: len(measures)]
    up, down = unit.long_run_availability(), unit.long_run_unavailability()
    return [up, down, unit.lifetime._mean_rate() * up][: len(measures)]


def _two_states(failure: Array, repair: Array, t: Array) -> tuple[Array, Array]:
    """P(up) and P(down) at time t, from up. Either rate may be 0."""
    forever = t == jnp.inf
    total, t = failure + repair, jnp.where(forever, 0, t)
    settled = forever & (total != 0)
    x = total * t
    # The integral of exp(−total × s) up to t. A series keeps its derivatives from cancelling.
    short = (x < 0.1) & ~settled
    terms = jnp.array([1 / math.factorial(n) for n in range(11, 0, -1)])
    series = t * jnp.polyval(terms, -jnp.where(short, x, 0))
    spent = jnp.where(short, series, jnp.where(settled, 1, one_minus_exp(x)))
    spent /= jnp.where(short, 1, total)
    return jnp.where(settled, 0, jnp.exp(-x)) + repair * spent, failure * spent
