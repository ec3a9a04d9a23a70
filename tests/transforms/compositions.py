"""The compositions of transforms, and the check of one on a measure. It needs four devices."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import grad, jacfwd, jacrev, lax, shard_map, vmap
from jax.sharding import AxisType
from numpy.testing import assert_allclose

from tests.transforms.measures import MEASURES

POINTS = np.linspace(0.9, 1.1, 8)
SPLIT = jax.P("points")


def both(f):
    return vmap(jax.value_and_grad(f))


def backwards(batched):
    """The values and the slopes, with the derivative outside the batch."""

    def run(x):
        values, pull = jax.vjp(batched, x)
        return values, pull(jnp.ones_like(values))[0]

    return run


def forwards(f):
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))


def mapped(f):
    return shard_map(f, in_specs=SPLIT, out_specs=SPLIT)


def beside_a_constant(f):
    """The points vary among the devices, and the number that the derivative is by does not."""

    each = shard_map(lambda x, y: vmap(f)(x + y), in_specs=(SPLIT, jax.P()), out_specs=SPLIT)

    def run(x):
        values, pull = jax.vjp(functools.partial(each, x), jnp.zeros(()))
        return values, vmap(lambda point: pull(1.0 * (x == point))[0])(POINTS)

    return run


def inside_another_batch(f):
    return lambda x: jax.tree.map(lambda y: y[1], vmap(both(f))(jnp.stack([x / 2, x])))


# Each row has the type of the mesh's axes, and takes f to a function of the points. That returns
# the values and the slopes, or the slopes and the curvatures.
FIRST_ORDER = {
    "vmap of grad": (None, both),
    "grad of vmap": (None, lambda f: backwards(vmap(f))),
    "jvp of vmap": (None, lambda f: forwards(vmap(f))),
    "grad of a loop": (None, lambda f: backwards(lambda x: lax.map(jax.checkpoint(f), x))),
    "vmap of vmap": (None, inside_another_batch),
    "shard_map": (AxisType.Auto, lambda f: mapped(both(f))),
    "shard_map on explicit axes": (AxisType.Explicit, lambda f: mapped(both(f))),
    "grad of shard_map": (AxisType.Auto, lambda f: backwards(mapped(vmap(f)))),
    "grad by a shared value": (AxisType.Auto, beside_a_constant),
    "explicit": (AxisType.Explicit, both),
    "grad of explicit": (AxisType.Explicit, lambda f: backwards(vmap(f))),
    "explicit, inside a vmap": (AxisType.Explicit, inside_another_batch),
    "automatic": (AxisType.Auto, both),
    "grad of automatic": (AxisType.Auto, lambda f: backwards(vmap(f))),
    "automatic, inside a vmap": (AxisType.Auto, inside_another_batch),
}
SECOND_ORDER = {
    "forward over reverse": (None, lambda f: vmap(forwards(grad(f)))),
    "reverse over forward": (None, lambda f: both(jacfwd(f))),
    "reverse over reverse": (None, lambda f: both(jacrev(f))),
    "shard_map of a Hessian": (AxisType.Auto, lambda f: mapped(vmap(forwards(grad(f))))),
    "explicit Hessian": (AxisType.Explicit, lambda f: vmap(forwards(grad(f)))),
    "automatic Hessian": (AxisType.Auto, lambda f: vmap(forwards(grad(f)))),
}
COMPOSITIONS = FIRST_ORDER | SECOND_ORDER


@functools.cache
def by_differences(measure):
    """The values, slopes and curvatures, from plain calls, and how far each can be trusted."""
    step = 2e-3
    far_low, low, value, high, far_high = (
        np.array([MEASURES[measure](x + i * step) for x in POINTS]) for i in range(-2, 3)
    )
    slope = (8 * (high - low) - (far_high - far_low)) / (12 * step)
    curvature = (16 * (high + low) - (far_high + far_low) - 30 * value) / (12 * step**2)
    assert np.isfinite(curvature).all()
    size = abs(value).max()
    return (value, 1e-11, 0), (slope, 1e-6, 1e-9 * size), (curvature, 1e-5, 1e-6 * size)


def check(measure, composition, compile):
    """Without `compile`, only that JAX accepts the types and that products keep their precision."""
    axes, compose = COMPOSITIONS[composition]
    # One axis of the mesh splits nothing. A solve on the host is split over all devices regardless.
    shape = (1, 4) if measure.startswith(("large", "stiff")) else (2, 2)
    mesh = axes and jax.make_mesh(shape, ("spare", "points"), (axes, axes))
    expected = by_differences(measure)[composition in SECOND_ORDER :] if compile else ()
    with jax.set_mesh(mesh):
        points = jax.device_put(POINTS, SPLIT if mesh else None)
        lowered = jax.jit(compose(MEASURES[measure])).lower(points)
        products = re.findall(r"stablehlo\.(?:dot|convolution).*", lowered.as_text())
        assert [line for line in products if "HIGHEST" not in line] == []
        if not compile:
            return
        program = lowered.compile()
        results = program(points)
    assert re.findall(r".*(?:all-gather|all-to-all).*", program.as_text()) == []
    for result, (right, relative, absolute) in zip(results, expected, strict=False):
        assert_allclose(result, right, relative, absolute)
    assert results[0].addressable_shards[0].data.size == len(POINTS) // (shape[1] if mesh else 1)
