"""Systems whose components fail and are repaired independently of one another."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import one_minus_exp
from jaxrel._pytree import Pytree, static
from jaxrel.blocks._inputs import describe, for_each, models_by_name, require_monotone
from jaxrel.blocks._probability import FROM_BOTH, probability, slopes
from jaxrel.lifetimes import Exponential, Repairable, as_times

if TYPE_CHECKING:
    from jaxrel.blocks._structure import Structure

_MEASURES = ("availability", "unavailability", "intensity")


class RepairableSystem(Pytree):
    """A structure of `units`, each with a repairer of its own. They age while the system is down.

    A unit is a `lifetimes.Repairable`, which starts in working order, or any model with the
    first six measures below, such as a Markov model or another repairable system.
    """

    structure: Any = static()
    units: dict[Hashable, Any]

    def __init__(self, structure: "Structure", units: Mapping[Any, Any]) -> None:
        example = "lifetimes.Repairable(Exponential(failure_rate), Exponential(repair_rate))"
        units = models_by_name(structure._compiled, units, "repairable unit", _is_unit, example)
        self._set(structure=structure, units=units)

    def __repr__(self) -> str:
        return describe(self, self.units)

    def availability(self, t: Any) -> Array:
        """The probability that the system works at time t."""
        return _measure(self, "availability", as_times(t))

    def unavailability(self, t: Any) -> Array:
        """The probability that it is down at time t, to full relative accuracy."""
        return _measure(self, "unavailability", as_times(t))

    def intensity(self, t: Any) -> Array:
        """The failure frequency Σ Bᵢ(t) wᵢ(t): Birnbaum's importance times the unit's intensity."""
        return _measure(self, "intensity", as_times(t))

    def long_run_availability(self) -> Array:
        """The share of time at work."""
        return _measure(self, "availability", None)

    def long_run_unavailability(self) -> Array:
        """The share of time spent down."""
        return _measure(self, "unavailability", None)

    def long_run_intensity(self) -> Array:
        """The mean number of system failures per unit of time."""
        return _measure(self, "intensity", None)

    def mtbf(self) -> Array:
        """The long-run mean time between failures, which is the mean up plus down time."""
        return 1 / self.long_run_intensity()

    def mean_up_time(self) -> Array:
        """The long-run mean length of a spell at work. It is not the time to the first failure."""
        return self.long_run_availability() / self.long_run_intensity()

    def mean_down_time(self) -> Array:
        """The long-run mean length of an outage."""
        return self.long_run_unavailability() / self.long_run_intensity()


def _is_unit(unit: Any) -> bool:
    methods = [prefix + measure for prefix in ("", "long_run_") for measure in _MEASURES]
    return isinstance(unit, Repairable) or all(hasattr(unit, method) for method in methods)


def _has_constant_rates(unit: Repairable) -> bool:
    return isinstance(unit.lifetime, Exponential) and isinstance(unit.repair, Exponential)


@jax.jit(static_argnums=1)
def _measure(system: RepairableSystem, measure: str, t: Array | None) -> Array:
    """At time `t`, or in the long run if that is None."""
    compiled = system.structure._compiled
    if measure == "intensity":
        require_monotone(compiled, "A failure frequency", "Availability has no such limit.")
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
        return jnp.sum(slopes(compiled, FROM_BOTH, both) * rates[0], axis=0)
    return probability(compiled, FROM_BOTH, measure == "unavailability", both)


def _of_unit(unit: Any, measures: tuple[str, ...], t: Array | None) -> list[Array]:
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
