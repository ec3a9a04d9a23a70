"""The probability that a structure works or fails, with derivatives as accurate as the value."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel._checks import is_probability, is_traced
from jaxrel._numerics.arithmetic import Arithmetic, Rows, batch_shape, stacked
from jaxrel._numerics.interpreter import on_all_cores, run
from jaxrel.blocks._compiled import Compiled

_BULK = 10_000


def _sum_of_products(factors: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, factors[::2], factors[1::2]))


def _loading(load: Callable[[Array], Sequence[Array]], accepts: Any) -> Arithmetic:
    # Without `abs`, XLA rewrites (1 − x) + c as (1 + c) − x, which loses a small constant c.
    # It also turns −0 to 0, so that no ratio of probabilities is −∞.
    return Arithmetic(jnp.asarray, lambda x: [*map(abs, load(x))], accepts, _sum_of_products)


FROM_WORKING = _loading(lambda p: (p, 1 - p), is_probability)
FROM_FAILED = _loading(lambda q: (1 - q, q), is_probability)
FROM_BOTH = _loading(lambda x: (x,), lambda x: ~jnp.isnan(x))

_run = jax.jit(run, static_argnums=0)


def probability(compiled: Compiled, arithmetic: Arithmetic, failed: bool, given: Rows) -> Array:
    """P(system works), or P(it has `failed`). `given` has the rows that `arithmetic` loads."""
    return (_differentiable if is_traced(given) else _value)(compiled, arithmetic, failed, given)


def slopes(compiled: Compiled, arithmetic: Arithmetic, given: Rows) -> Array:
    """Birnbaum's importance of each component, of shape (components, ...)."""
    return _run(arithmetic, compiled.slopes, given)


def _value(compiled: Compiled, arithmetic: Arithmetic, failed: bool, given: Rows) -> Array:
    # Under a trace, a `vmap` may hide any number of cases.
    if is_traced(given) or math.prod(batch_shape(given)) >= _BULK:
        circuit = compiled.fails_in_bulk if failed else compiled.works_in_bulk
    else:
        circuit = compiled.fails if failed else compiled.works
    return on_all_cores(functools.partial(_only, arithmetic), circuit, given)


_differentiable = jax.custom_jvp(_value, nondiff_argnums=(0, 1, 2))


@_differentiable.defjvp
def _(
    compiled: Compiled, arithmetic: Arithmetic, failed: bool, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (given,), change = primals, stacked(*tangents)
    if arithmetic is FROM_BOTH:
        # The two changes are opposite, and that of the smaller probability is the more accurate.
        (working, down), (rise, fall) = jnp.split(given, 2), jnp.split(change, 2)
        change = jnp.where(working < down, rise, -fall) * (-1 if failed else 1)
    total = jnp.sum(slopes(compiled, arithmetic, given) * change, axis=0)
    return _differentiable(compiled, arithmetic, failed, given), total


@jax.jit(static_argnums=0)
def _only(arithmetic: Arithmetic, circuit: Any, given: Rows) -> Array:
    # Rounding can carry a sum of products just past 1.
    return jnp.minimum(run(arithmetic, circuit, given)[0], 1)
