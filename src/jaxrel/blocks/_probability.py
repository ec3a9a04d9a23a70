"""The probability that a structure works or fails, with derivatives as accurate as the value."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel import _core
from jaxrel._checks import is_probability, is_traced
from jaxrel._numerics.circuit import Arithmetic, Circuit, Loading, Rows, on_host, run, stacked
from jaxrel._types import Tree
from jaxrel.blocks._bdd import Compiled


def _sum_of_products(factors: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, factors[::2], factors[1::2]))


def _arithmetic(
    loading: Loading, load: Callable[[Array], Sequence[Array]], accepts: Callable[[Array], Array]
) -> Arithmetic[Array]:
    # Without `abs`, XLA rewrites (1 − x) + c as (1 + c) − x, which loses a small constant c.
    # It also turns −0 to 0, so that no ratio of probabilities is −∞.
    return Arithmetic(
        loading, jnp.asarray, lambda x: [*map(abs, load(x))], accepts, _sum_of_products
    )


FROM_WORKING = _arithmetic(Loading.WORKING, lambda p: (p, 1 - p), is_probability)
FROM_FAILED = _arithmetic(Loading.FAILED, lambda q: (1 - q, q), is_probability)
FROM_BOTH = _arithmetic(Loading.PLAIN, lambda x: (x,), lambda x: ~jnp.isnan(x))

_run = jax.jit(run, static_argnums=0)


def probability(compiled: Compiled, arithmetic: Arithmetic, failed: bool, given: Rows) -> Array:
    """P(system works), or P(it has `failed`). `given` has the rows that `arithmetic` loads."""
    return (_differentiable if is_traced(given) else _value)(compiled, arithmetic, failed, given)


def birnbaum(compiled: Compiled, arithmetic: Arithmetic, given: Rows) -> Array:
    """Birnbaum's importance of each component, of shape (components, ...)."""
    return _run(arithmetic, compiled.birnbaum, given)


def _value(compiled: Compiled, arithmetic: Arithmetic, failed: bool, given: Rows) -> Array:
    circuit = compiled.fails if failed else compiled.works
    if not _core.on_host(given):
        return in_xla(functools.partial(_only, arithmetic), circuit, given)
    (values,) = on_host(arithmetic.loading, circuit, given)
    return jax.device_put(np.minimum(values, 1, out=values).reshape(values.shape[1:]))


def in_xla(function: Callable[[Circuit, Rows], Tree], circuit: Circuit, given: Rows) -> Tree:
    """Call a jitted `function`, and wait for it if the inputs are concrete."""
    if is_traced(given):
        return function(circuit, given)
    # JAX may read the caller's arrays in place, and the caller may change them next.
    return jax.block_until_ready(function(circuit, stacked(given)))


_differentiable = jax.custom_jvp(_value, nondiff_argnums=(0, 1, 2))


@_differentiable.defjvp
def _(
    compiled: Compiled,
    arithmetic: Arithmetic,
    failed: bool,
    primals: tuple[Rows],
    tangents: tuple[Rows],
) -> tuple[Array, Array]:
    (given,), change = primals, stacked(*tangents)
    if arithmetic is FROM_BOTH:
        # The two changes are opposite, and that of the smaller probability is the more accurate.
        (working, down), (rise, fall) = jnp.split(stacked(given), 2), jnp.split(change, 2)
        change = jnp.where(working < down, rise, -fall) * (-1 if failed else 1)
    total = jnp.sum(birnbaum(compiled, arithmetic, given) * change, axis=0)
    return _differentiable(compiled, arithmetic, failed, given), total


@jax.jit(static_argnums=0)
def _only(arithmetic: Arithmetic, circuit: Circuit, given: Rows) -> Array:
    # Rounding can carry a sum of products just past 1.
    return jnp.minimum(run(arithmetic, circuit, given)[0], 1)
