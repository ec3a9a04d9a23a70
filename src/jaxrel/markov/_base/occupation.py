"""Where a chain is at a time, and has been up to it, on either engine."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxrel._checks import is_traced
from jaxrel._numerics import arrays_for, expm, points_of, solve
from jaxrel._numerics.expm import AtOneTime, BlockToeplitz, Entries, Mean, Readout, transient
from jaxrel._numerics.sparse import Pattern, observe
from jaxrel.markov._base.engine import Route


class Generator(NamedTuple):
    """A chain in both forms, each built only if its engine may run."""

    matrix: Callable[[], Array]
    entries: Callable[[], tuple[Pattern, Array]]
    uniformization_rate: Callable[[], Array]
    start: Array
    route: Route
    constant_times: bool  # whether no derivative is taken in them

    def _dense(self, times: Array, readout: Readout, integrand: Array | None, *own: Array) -> Array:
        column = arrays_for(self.start).zeros_like(self.start) if integrand is None else integrand
        toeplitz = BlockToeplitz(len(self.start), 1, counts=False)
        # Where the sparse engine is a choice too, a batch of full matrices would be large.
        by_entries = self.route.sparse_steps and is_traced(self.start)
        pattern, rates = self.entries() if by_entries else (None, self.matrix())
        inputs = rates, column, self.start, *own
        return transient(toeplitz, readout, inputs, times, self.constant_times, pattern)

    def _sparse(self, times: Array, weights: Array | None, integrate: bool, steps: int) -> Array:
        chain = *self.entries(), self.start
        return observe(*chain, times, weights=weights, integrate=integrate, max_steps=steps)

    def distribution(self, times: Array) -> Array:
        def sparse(steps: int) -> Array:
            masses = self._sparse(times, None, False, steps)
            return masses / masses.sum(-1, keepdims=True)

        dense = partial(self._dense, times, Entries(0, len(self.start)), None)
        return self.route.run(times, self.uniformization_rate, dense, sparse)

    def probability(self, states: Array, times: Array) -> Array:
        def sparse(steps: int) -> Array:
            both = self._sparse(times, arrays_for(states).stack([states, 1 - states]), False, steps)
            return expm.share(both[..., :1], both[..., 1:])

        dense = partial(self._dense, times, Mean(len(states), indicator=True), None, states)
        return self.route.run(times, self.uniformization_rate, dense, sparse)[..., 0]

    def mean(self, rewards: Array, times: Array) -> Array:
        dense = partial(self._dense, times, Mean(len(rewards)), None, rewards)
        sparse = partial(self._sparse, times, rewards[None], False)
        return self.route.run(times, self.uniformization_rate, dense, sparse)[..., 0]

    def integral(self, rewards: Array, times: Array) -> Array:
        dense = partial(self._dense, times, Entries(len(rewards), len(rewards) + 1), rewards)
        sparse = partial(self._sparse, times, rewards[None], True)
        return self.route.run(times, self.uniformization_rate, dense, sparse)[..., 0]

    def times_in_states(self, times: Array) -> Array:
        xp, size, flat = arrays_for(self.start, times), len(self.start), times.reshape(-1, 1)

        def dense() -> Array:
            # The integral is linear in the rewards, so one pullback yields every state's share.
            total = AtOneTime(BlockToeplitz(size, 1, counts=False), Entries(size, size + 1))
            shared = self.matrix(), xp.zeros_like(self.start), self.start
            points = points_of(shared, xp.concatenate([flat, xp.ones_like(flat)], 1))
            slopes = solve(total, points, gradient=True)
            return slopes[:, size**2 : size**2 + size].reshape(*times.shape, size)

        sparse = partial(self._sparse, times, None, True)
        return self.route.run(times, self.uniformization_rate, dense, sparse)
