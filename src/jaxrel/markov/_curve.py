"""A failure rate that follows a growth model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._pytree import Pytree, static
from jaxrel.markov._names import Name

# A fitted step function has a row for each failure, and few real jumps. In a short one, equal
# neighbours stay apart, so that each has a derivative of its own.
_FEW_STEPS = 32


class Curve(Pytree):
    """The rate of one kind of failure of one component."""

    model: Any
    age: Array
    kind: str = static()
    component: Name = static()

    def rate(self, times: Array, passed: Array | None = None) -> Array:
        """`passed` marks the jumps before these times, which rounding could put on either side."""
        if passed is None or not passed.size:
            return self.model.intensity(self.age + times)
        row = jnp.where(passed, np.arange(1, len(passed) + 1), 0).max()
        return self._steps()[1][row] + 0 * times

    def jumps(self) -> Array:
        """The times at which the rate steps; ∞ in place of those at which it stays the same."""
        ends, rates = self._steps()
        real = (rates[1:] != rates[:-1]) | (len(rates) <= _FEW_STEPS)
        return jnp.where(real, ends[:-1], jnp.inf)

    def _steps(self) -> tuple[Array, Array]:
        """The end and rate of each step, if the growth model says that it has any."""
        if not hasattr(type(self.model), "_process"):
            return jnp.zeros(0), jnp.zeros(0)
        ends, rates = self.model._process._steps()
        return ends - self.age, rates
