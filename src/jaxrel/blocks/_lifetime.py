"""A structure whose components have lifetimes is itself a lifetime."""

import functools
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._numerics import Scaled, exp_of_minus, largest_argument, one_minus_exp, sum_of_products
from jaxrel._numerics.circuit import Arithmetic, Loading, run
from jaxrel._pytree import static
from jaxrel.blocks._bdd import Compiled
from jaxrel.blocks._inputs import describe, for_each, models_by_name, require_monotone
from jaxrel.blocks._standby import Composite, prepared, vouched_hazard
from jaxrel.lifetimes import Lifetime

if TYPE_CHECKING:
    from jaxrel.blocks._structure import Structure


class SystemLifetime(Composite):
    """The time to failure of a structure, from the independent `lifetimes` of its components.

    R(t) is the structure's reliability at the Rᵢ(t). The hazard is Σ Bᵢ Rᵢ hᵢ / R, where Bᵢ is
    Birnbaum's importance. Both stay accurate long after R has underflowed.
    """

    structure: Any = static()
    lifetimes: dict[Hashable, Lifetime]

    def __init__(self, structure: "Structure", lifetimes: Mapping[Any, Lifetime]) -> None:
        instead = "Give unreliability() each component's unreliability(t) instead."
        require_monotone(structure._compiled, "A lifetime", instead)
        lifetimes = models_by_name(
            structure._compiled,
            lifetimes,
            "lifetime",
            lambda model: isinstance(model, Lifetime),
            "lifetimes.Exponential(rate)",
        )
        self._set(structure=structure, lifetimes=lifetimes)

    def __repr__(self) -> str:
        return describe(self, self.lifetimes)

    def _parts(self) -> list[Lifetime]:
        return list(self.lifetimes.values())

    def _cumulative_hazard(self, t: Array) -> Array:
        parts = for_each(lambda part: part._cumulative_hazard(t), self._parts())
        return _cumulative_hazard(self.structure._compiled, parts)

    def _vouched_hazard(self, t: Array) -> tuple[Array, Array]:
        parts, rates, accurate = for_each(
            lambda part: (part._cumulative_hazard(t), *vouched_hazard(part, t)), self._parts()
        )
        weights, in_range = _weights(self.structure._compiled.critical_and_works, parts)
        hazard = jnp.where(in_range, _weighted(weights, parts, rates), jnp.nan)
        return hazard, jnp.all(accurate | (weights == 0), axis=0)

    def _kinks(self) -> tuple[Any, ...]:
        return tuple(kink for part in self._parts() for kink in part._kinks())

    def _prepared(self) -> Self:
        parts = OrderedDict((name, prepared(part)) for name, part in self.lifetimes.items())
        return self._with(lifetimes=parts)


def _constant(values: Array) -> Scaled:
    return Scaled(values, jnp.where(values == 0, -1e30, jnp.zeros_like(values)))


def _load(hazards: Array) -> tuple[Scaled, Scaled]:
    return exp_of_minus(hazards), Scaled(one_minus_exp(hazards), jnp.zeros_like(hazards))


_FROM_HAZARDS = Arithmetic(
    Loading.SCALED, _constant, _load, lambda x: ~jnp.isnan(x), sum_of_products
)


def _rows(numbers: Scaled, rows: Any) -> Scaled:
    return Scaled(numbers.mantissa[rows], numbers.exponent[rows])


def _is_in_range(cumulative_hazard: Array) -> Array:
    return ~(cumulative_hazard > largest_argument(cumulative_hazard.dtype) / 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cumulative_hazard(compiled: Compiled, parts: Array) -> Array:
    """−log R of the system, from the same for each component."""
    both = run(_FROM_HAZARDS, compiled.works_and_fails, parts)
    failed = _rows(both, 1).value()
    hazard = jnp.where(failed < 0.5, -jnp.log1p(-failed), -_rows(both, 0).log())
    return jnp.where(_is_in_range(hazard), hazard, jnp.inf)


@_cumulative_hazard.defjvp
def _(compiled: Compiled, primals: Any, tangents: Any) -> tuple[Array, Array]:
    weights, _ = _weights(compiled.critical_and_works, *primals)
    return _cumulative_hazard(compiled, *primals), _weighted(weights, *primals, *tangents)


@jax.jit
def _weights(circuit: Any, parts: Array) -> tuple[Array, Array]:
    """Bᵢ Rᵢ / R, the chance that a component is critical if the system works; and if R is held."""
    outputs = run(_FROM_HAZARDS, circuit, parts)
    critical, works = _rows(outputs, slice(-1)), _rows(outputs, slice(-1, None))
    return critical.over(works).value(), _is_in_range(-works.log()[0])


def _weighted(weights: Array, parts: Array, rates: Array) -> Array:
    # A component that is long dead has no weight, and a rate that may have overflowed.
    return jnp.sum(weights * jnp.where(_is_in_range(parts), rates, 0), axis=0)
