"""The usual curves of cost against reliability. Each gives a function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, require, require_known, require_positive, require_probabilities
from jaxrel._numerics import arrays_for
from jaxrel.studies._layout import flatten


def logarithmic_cost(current: Any, *, weight: Any = 1.0) -> Callable[[Any], Array]:
    """Σ w·ln(λ₀/λ): each halving of a failure rate takes the same effort.

    `current` gives λ₀ for each rate that has a cost, by name. `weight` is one number, or one for
    each of those names. The cost is 0 at λ₀ and negative above it, so bound each rate by λ₀.
    """

    def check(name: str, current: Any, weight: Any) -> None:
        require_positive(current, f"The current rate of {name!r}")

    return _summed(lambda x, x0, w: w * jnp.log(x0 / x), check, current, weight=weight)


def power_cost(current: Any, *, exponent: Any = 1.0, weight: Any = 1.0) -> Callable[[Any], Array]:
    """Σ w·((λ₀/λ)^p − 1): each halving of a failure rate takes 2^p times the effort of the last.

    The arguments are as in `logarithmic_cost`, with p the `exponent`.
    """

    def check(name: str, current: Any, exponent: Any, weight: Any) -> None:
        require_positive(current, f"The current rate of {name!r}")
        require_positive(exponent, f"The exponent of {name!r}")

    def term(x: Any, x0: Any, p: Any, w: Any) -> Array:
        return w * ((x0 / x) ** p - 1)

    return _summed(term, check, current, exponent=exponent, weight=weight)


def mettas_cost(
    current: Any, *, maximum: Any, feasibility: Any = 0.5, weight: Any = 1.0
) -> Callable[[Any], Array]:
    """Σ w·exp((1 − f)(r − r₀)/(r_max − r)), Mettas's cost of raising reliabilities from r₀.

    `current` gives r₀ by name. The cost is w there, and infinite from r_max, the `maximum`, on.
    The `feasibility` f lies in [0, 1), and is higher for a component that is easier to improve.
    Each keyword is one number, or one for each name.
    """

    def check(name: str, current: Any, maximum: Any, feasibility: Any, weight: Any) -> None:
        require_probabilities(current, f"The current reliability of {name!r}")
        above = (maximum > current) & (maximum <= 1)
        remedy = "it must be above the current reliability, and at most 1."
        require(above, maximum, f"The maximum of {name!r}", remedy)
        within = (feasibility >= 0) & (feasibility < 1)
        require(within, feasibility, f"The feasibility of {name!r}", "it must lie in [0, 1).")

    def term(r: Any, r0: Any, most: Any, f: Any, w: Any) -> Array:
        return w * jnp.exp((1 - f) * (r - r0) / jnp.maximum(most - r, 0))

    return _summed(term, check, current, maximum=maximum, feasibility=feasibility, weight=weight)


def _summed(
    term: Callable[..., Array], check: Callable[..., None], current: Any, **settings: Any
) -> Callable[[Any], Array]:
    """The sum of term(x, current, *settings) over the names of `current`."""
    columns = [_by_name(current)]
    names = list(columns[0])
    for keyword, setting in settings.items():
        given = _by_name(setting) if isinstance(setting, Mapping) else dict.fromkeys(names, setting)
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

    def cost(params: Any) -> Array:
        values = _by_name(params)
        for name in names:
            require_known(name, values, "parameter", "The cost")
        # One vector keeps the compiled program small, however many components there are.
        spread = [_broadcast([values[name], *row], name) for name, row in rows.items()]
        columns = [
            arrays_for(parts).concatenate(parts, axis=None) for parts in zip(*spread, strict=True)
        ]
        return term(*map(jnp.asarray, columns)).sum()

    return cost


def _by_name(tree: Any) -> dict[str, Any]:
    leaves, layout = flatten(tree, "x", lambda part: not isinstance(part, Mapping))
    return dict(zip(layout.names, leaves, strict=True))


def _broadcast(values: list[Any], name: str) -> list[Any]:
    arrays = [as_real(value, f"Each value for {name!r}") for value in values]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [arrays_for(array).broadcast_to(array, shape) for array in arrays]
