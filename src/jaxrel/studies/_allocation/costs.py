"""The usual curves of cost against reliability. Each gives a function of the parameters."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, require, require_known, require_positive, require_probabilities
from jaxrel._labels import Axis, aligned, as_dict, labels_of
from jaxrel._numerics import arrays_for
from jaxrel._types import Numbers, PyTree
from jaxrel.studies._layout import by_name

Cost = Callable[[PyTree], Array]


def logarithmic_cost(current: PyTree, *, weight: PyTree = 1.0) -> Cost:
    """The cost Σ w·ln(λ₀/λ): each halving of a failure rate takes the same effort.

    It is 0 at λ₀ and negative above it, so bound each rate by λ₀.

    Args:
        current: λ₀ > 0 for each rate that has a cost, by name. Other parameters are free.
        weight: w ≥ 0, in units of cost: one number, or one for each of those names.

    Returns:
        A function from the parameters to their cost, one number.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.studies import logarithmic_cost
        >>> effort = logarithmic_cost({"pump": 0.04}, weight=3)
        >>> print(f"{effort({'pump': 0.01}):.4f}")  # 3 ln 4
        4.1589
    """

    def check(name: str, current: Array, weight: Array) -> None:
        require_positive(current, f"The current rate of {name!r}")

    return _summed(lambda x, x0, w: w * jnp.log(x0 / x), check, current, weight=weight)


def power_cost(current: PyTree, *, exponent: PyTree = 1.0, weight: PyTree = 1.0) -> Cost:
    """The cost Σ w·((λ₀/λ)^p − 1): each halving of a rate takes 2^p times the effort of the last.

    It is 0 at λ₀ and negative above it, so bound each rate by λ₀.

    Args:
        current: λ₀ > 0 for each rate that has a cost, by name. Other parameters are free.
        exponent: p > 0: one number, or one for each of those names.
        weight: w ≥ 0, in units of cost; given likewise.

    Returns:
        A function from the parameters to their cost, one number.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.studies import power_cost
        >>> effort = power_cost({"pump": 0.04}, exponent=2)
        >>> print(f"{effort({'pump': 0.01}):.4f}")  # 4² − 1
        15.0000
    """

    def check(name: str, current: Array, exponent: Array, weight: Array) -> None:
        require_positive(current, f"The current rate of {name!r}")
        require_positive(exponent, f"The exponent of {name!r}")

    def term(x: Array, x0: Array, p: Array, w: Array) -> Array:
        return w * ((x0 / x) ** p - 1)

    return _summed(term, check, current, exponent=exponent, weight=weight)


def mettas_cost(
    current: PyTree, *, maximum: PyTree, feasibility: PyTree = 0.5, weight: PyTree = 1.0
) -> Cost:
    """Mettas's cost of raising reliabilities r from r₀: Σ w·exp((1 − f)(r − r₀)/(r_max − r)).

    Each term is w at r₀, and infinite from r_max on.

    Args:
        current: r₀ for each reliability that has a cost, by name. Other parameters are free.
        maximum: r_max, above r₀ and at most 1: one number, or one for each of those names.
        feasibility: f in [0, 1), higher for a component that is easier to improve; given likewise.
        weight: w ≥ 0, in units of cost; given likewise.

    Returns:
        A function from the parameters to their cost, one number.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from jaxrel.studies import mettas_cost
        >>> effort = mettas_cost({"pump": 0.8}, maximum=1.0)
        >>> print(f"{effort({'pump': 0.9}):.4f}")  # exp(1/2)
        1.6487

    References:
        A. Mettas (2000). Reliability allocation and optimization for complex systems.
        Proceedings of the Annual Reliability and Maintainability Symposium, 216–221.
    """

    def check(name: str, current: Array, maximum: Array, feasibility: Array, weight: Array) -> None:
        require_probabilities(current, f"The current reliability of {name!r}")
        above = (maximum > current) & (maximum <= 1)
        remedy = "it must be above the current reliability, and at most 1."
        require(above, maximum, f"The maximum of {name!r}", remedy)
        within = (feasibility >= 0) & (feasibility < 1)
        require(within, feasibility, f"The feasibility of {name!r}", "it must lie in [0, 1).")

    def term(r: Array, r0: Array, most: Array, f: Array, w: Array) -> Array:
        return w * jnp.exp((1 - f) * (r - r0) / jnp.maximum(most - r, 0))

    return _summed(term, check, current, maximum=maximum, feasibility=feasibility, weight=weight)


def _summed(
    term: Callable[..., Array], check: Callable[..., None], current: PyTree, **settings: PyTree
) -> Cost:
    """The sum of term(x, current, *settings) over the names of `current`."""
    columns = [by_name(current)]
    names = list(columns[0])
    for keyword, setting in settings.items():
        if labels := labels_of(current):
            setting = aligned(setting, keyword, Axis("parameter", labels, named=True))
        elif isinstance(current, Mapping) and labels_of(setting):
            setting = as_dict(setting, keyword)
        given = by_name(setting) if isinstance(setting, Mapping) else dict.fromkeys(names, setting)
        for name in given:
            require_known(name, names, "parameter", keyword)
        if missing := [name for name in names if name not in given]:
            raise ValueError(
                f"{keyword} lacks {missing[0]!r}: give one for each name, or a number."
            )
        columns.append(given)
    rows = {}
    for name in names:
        rows[name] = _broadcast([column[name] for column in columns], name)
        check(name, *rows[name])
        weight = rows[name][-1]
        require(weight >= 0, weight, f"The weight of {name!r}", "it must be at least 0.")

    def cost(params: PyTree) -> Array:
        values = by_name(params)
        for name in names:
            require_known(name, values, "parameter", "The cost")
        # One vector keeps the compiled program small, however many components there are.
        spread = [_broadcast([values[name], *row], name) for name, row in rows.items()]
        columns = [
            arrays_for(parts).concatenate(parts, axis=None) for parts in zip(*spread, strict=True)
        ]
        return term(*map(jnp.asarray, columns)).sum()

    return cost


def _broadcast(values: Sequence[Numbers], name: str) -> list[Array]:
    arrays = [as_real(value, f"Each value for {name!r}") for value in values]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [arrays_for(array).broadcast_to(array, shape) for array in arrays]
