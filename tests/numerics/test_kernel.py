"""The primitive behind every kernel, under each composition of transforms."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel._numerics.kernel import evaluate


def formula(x, outputs):
    return jnp.stack([jnp.sin(x[0] * x[1]), x[0] ** 3 * jnp.exp(x[1])][:outputs])


@dataclasses.dataclass(frozen=True)
class Toy:
    outputs: int
    shapes = ((1, 2),)
    in_core = None

    def for_accelerator(self):
        return self

    def footprint(self, gradient):
        return 2**10 // 6, 1  # six problems in a chunk

    def value(self, inputs):
        return formula(inputs[0][0], self.outputs)

    def pullback(self, inputs, cotangent):
        value, pull = jax.vjp(self.value, inputs)
        return value, pull(cotangent)[0]


MODES = {"f": jax.jacfwd, "r": jax.jacrev}
ORDERS = ["".join(modes) for n in range(3) for modes in itertools.product("fr", repeat=n)]


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("order", [*ORDERS, "rrr", "ffr", "rff"])
def test_derivatives_of_any_order(order, outputs):
    def derived(function):
        for mode in order:
            function = MODES[mode](function)
        return jax.jit(jax.vmap(function))(np.random.default_rng(0).normal(size=(7, 2)))

    found = derived(lambda x: evaluate(Toy(outputs), x))
    np.testing.assert_allclose(found, derived(lambda x: formula(x, outputs)), 1e-12, 1e-14)


@pytest.mark.parametrize("shape", [(0, 3), (1, 1), (1, 4), (2, 3), (5, 5)])
def test_batches_of_any_size(shape):
    points = np.random.default_rng(0).normal(size=(2, *shape))
    found = jax.vmap(jax.vmap(lambda x: evaluate(Toy(2), x), 1, 1), 2, 2)(points)
    np.testing.assert_allclose(found, formula(points, 2), rtol=1e-14)


def test_inside_other_control_flow():
    def total(measure, x):
        def step(carry, _):
            return jax.checkpoint(measure)(carry), None

        return jax.lax.scan(step, x, length=2)[0].sum()

    x = np.array([0.3, 0.4])
    found = jax.grad(lambda x: total(lambda y: evaluate(Toy(2), y), x))(x)
    np.testing.assert_allclose(found, jax.grad(lambda x: total(lambda y: formula(y, 2), x))(x))


def test_without_jit():
    x = np.array([0.3, 0.4])
    with jax.disable_jit():
        np.testing.assert_allclose(evaluate(Toy(2), x), formula(x, 2))
