"""Poisson weights and the checkpoint schedule of the sparse engine."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

from jaxrel._numerics.sparse import checkpoints, uniformization


def test_poisson_weights_for_any_mean():
    solve = jax.jit(uniformization.poisson_probability)
    for mean in (1e-9, 0.3, 14.0, 700.5, 1e5, 1e9):
        counts = np.floor(np.maximum(mean + np.linspace(-20, 20, 41) * max(mean, 1) ** 0.5, 0))
        with mpmath.workdps(50):
            m = mpmath.mpf(mean)
            expected = [float(mpmath.exp(-m) * m ** int(c) / mpmath.factorial(c)) for c in counts]
        np.testing.assert_allclose(solve(counts, np.full(41, mean)), expected, rtol=1e-12)
    assert solve(np.array([0.0, 1.0]), np.zeros(2)).tolist() == [1, 0]


@jax.jit
def _reverse(length):
    """The state is its own position, so each visit can be checked."""

    def visit(position, state, carry):
        expected, right = carry
        return expected - 1, right & (position == expected) & (state == position)

    stack = checkpoints.Stack.empty(jnp.int32(0)).push(jnp.int32(0), jnp.int32(0))
    return checkpoints.reverse(stack, length, lambda s: s + 1, visit, (length - 1, True))


def test_every_state_is_visited_once_in_reverse():
    for length in (1, 2, 127, 128, 129, 8256, 8257, 30_000):
        last, right = _reverse(jnp.int32(length))
        assert last == -1 and right
