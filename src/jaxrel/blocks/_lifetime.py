"""Lifetimes that are made of other lifetimes: their base class, and that of a structure."""

import functools
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Generic, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._checks import nan_unless
from jaxrel._numerics import Scaled, exp_of_minus, largest_argument, one_minus_exp, sum_of_products
from jaxrel._numerics.circuit import Arithmetic, Circuit, Loading, run
from jaxrel._pytree import static
from jaxrel._tracing import jit
from jaxrel.blocks._bdd import Compiled
from jaxrel.blocks._inputs import AnyStructure, Name, describe, for_each, models_by_name
from jaxrel.lifetimes import Lifetime, of_time


class Composite(Lifetime):
    """A lifetime that has work to do before it can be evaluated at any time.

    Quantiles and means evaluate it again and again, so they do that work once, first.
    """

    @of_time
    def hazard(self, t: Array) -> Array:
        """The hazard h(t) = f(t) / R(t), per unit of time, in the shape of `t`.

        It is NaN where it depends on a cold standby whose cumulative hazard is past 1e140.
        """
        return nan_unless(*self._flagged_hazard(t))

    def _hazard(self, t: Array) -> Array:
        return self._flagged_hazard(t)[0]

    def _flagged_hazard(self, t: Array) -> tuple[Array, Array]:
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
    """The same law, ready to be evaluated many times."""
    return lifetime._prepared() if isinstance(lifetime, Composite) else lifetime


def flagged_hazard(lifetime: Lifetime, t: Array) -> tuple[Array, Array]:
    """The hazard, and whether it is accurate."""
    if isinstance(lifetime, Composite):
        return lifetime._flagged_hazard(t)
    hazard = lifetime._hazard(t)
    return hazard, jnp.ones_like(hazard, bool)


class SystemLifetime(Composite, Generic[AnyStructure]):
    """The time to failure of a structure whose components have independent lifetimes.

    R(t) is the structure's reliability at the Rᵢ(t). The hazard is Σ Bᵢ Rᵢ hᵢ / R, where Bᵢ is
    Birnbaum's importance. Both the hazard and −log R stay accurate long after R has underflowed.

    Args:
        structure: A `Structure` without not or xor gates.
        lifetimes: A lifetime for each component, by name, all in one unit of time.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel import blocks
        >>> from jaxrel.lifetimes import Exponential
        >>> laws = {"a": Exponential(1.0), "b": Exponential(2.0)}
        >>> life = blocks.SystemLifetime(blocks.parallel("a", "b"), laws)
        >>> print(f"{life.reliability(1.0):.4f}")  # e⁻¹ + e⁻² − e⁻³
        0.4534
    """

    structure: AnyStructure = static()
    lifetimes: dict[Hashable, Lifetime]

    def __init__(self, structure: AnyStructure, lifetimes: Mapping[Name, Lifetime]) -> None:
        instead = "Give unreliability() each component's unreliability(t) instead."
        structure._compiled.require_monotone("A lifetime", instead)
        example = "lifetimes.Exponential(rate)"
        models = models_by_name(structure._compiled, lifetimes, "lifetime", _is_lifetime, example)
        self._set(structure=structure, lifetimes=models)

    def __repr__(self) -> str:
        return describe(self, self.lifetimes)

    def _parts(self) -> list[Lifetime]:
        return list(self.lifetimes.values())

    def _cumulative_hazard(self, t: Array) -> Array:
        parts = for_each(lambda part: part._cumulative_hazard(t), self._parts())
        return _cumulative_hazard(self.structure._compiled, parts)

    def _flagged_hazard(self, t: Array) -> tuple[Array, Array]:
        parts, rates, accurate = for_each(
            lambda part: (part._cumulative_hazard(t), *flagged_hazard(part, t)), self._parts()
        )
        weights, in_range = _weights(self.structure._compiled.critical_and_works, parts)
        hazard = jnp.where(in_range, _weighted(weights, parts, rates), jnp.nan)
        return hazard, jnp.all(accurate | (weights == 0), axis=0)

    def _kinks(self) -> tuple[Array, ...]:
        return tuple(kink for part in self._parts() for kink in part._kinks())

    def _prepared(self) -> Self:
        parts = OrderedDict((name, prepared(part)) for name, part in self.lifetimes.items())
        return self._with(lifetimes=parts)


def _is_lifetime(model: object) -> bool:
    return isinstance(model, Lifetime)


def _constant(values: Array) -> Scaled:
    return Scaled(values, jnp.where(values == 0, -1e30, jnp.zeros_like(values)))


def _load(hazards: Array) -> tuple[Scaled, Scaled]:
    return exp_of_minus(hazards), Scaled(one_minus_exp(hazards), jnp.zeros_like(hazards))


_FROM_HAZARDS = Arithmetic(
    Loading.SCALED, _constant, _load, lambda x: ~jnp.isnan(x), sum_of_products
)


def _rows(numbers: Scaled, rows: int | slice) -> Scaled:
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
def _(compiled: Compiled, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    weights, _ = _weights(compiled.critical_and_works, *primals)
    return _cumulative_hazard(compiled, *primals), _weighted(weights, *primals, *tangents)


@jit()
def _weights(circuit: Circuit, parts: Array) -> tuple[Array, Array]:
    """Bᵢ Rᵢ / R, which is P(i is critical | the system works); and whether R is in range."""
    outputs = run(_FROM_HAZARDS, circuit, parts)
    critical, works = _rows(outputs, slice(-1)), _rows(outputs, slice(-1, None))
    return critical.over(works).value(), _is_in_range(-works.log()[0])


def _weighted(weights: Array, parts: Array, rates: Array) -> Array:
    # A component that is long dead has no weight, and a rate that may have overflowed.
    return jnp.sum(weights * jnp.where(_is_in_range(parts), rates, 0), axis=0)
