"""Where a chain is at a time, and has been up to it, on either engine."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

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

    def _dense(
        self, readout: Readout, column: Array | None, own: tuple[Array, ...], times: Array
    ) -> Array:
        column = arrays_for(self.start).zeros_like(self.start) if column is None else column
        inputs = (self.matrix(), column, self.start, *own)
        exponential = BlockToeplitz(len(self.start), 1, counts=False)
        return transient(exponential, readout, inputs, times, self.constant_times)

    def _sparse(
        self, times: Array, steps: int, weights: Array | None = None, integrate: bool = False
    ) -> Array:
        chain = *self.entries(), self.start
        return observe(*chain, times, weights=weights, integrate=integrate, max_steps=steps)

    def _run(
        self, times: Array, dense: Callable[[], Array], sparse: Callable[[int], Array]
    ) -> Array:
        return self.route.run(times, self.uniformization_rate, dense, sparse)

    def distribution(self, times: Array) -> Array:
        return self._run(
            times,
            lambda: self._dense(Entries(0, len(self.start)), None, (), times),
            lambda steps: _normalised(self._sparse(times, steps)),
        )

    def probability(self, states: Array, times: Array) -> Array:
        def sparse(steps: int) -> Array:
            both = self._sparse(times, steps, arrays_for(states).stack([states, 1 - states]))
            return expm.share(both[..., :1], both[..., 1:])

        readout = Mean(len(states), indicator=True)
        return self._run(
            times,
            lambda: self._dense(readout, None, (states,), times),
            sparse,
        )[..., 0]

    def mean(self, rewards: Array, times: Array) -> Array:
        return self._run(
            times,
            lambda: self._dense(Mean(len(rewards)), None, (rewards,), times),
            lambda steps: self._sparse(times, steps, rewards[None]),
        )[..., 0]

    def integral(self, rewards: Array, times: Array) -> Array:
        size = len(rewards)
        return self._run(
            times,
            lambda: self._dense(Entries(size, size + 1), rewards, (), times),
            lambda steps: self._sparse(times, steps, rewards[None], integrate=True),
        )[..., 0]

    def times_in_states(self, times: Array) -> Array:
        xp, size, flat = arrays_for(self.start, times), len(self.start), times.reshape(-1, 1)

        def dense() -> Array:
            # The integral is linear in the rewards, so one pullback yields every state's share.
            total = AtOneTime(BlockToeplitz(size, 1, counts=False), Entries(size, size + 1))
            shared = self.matrix(), xp.zeros_like(self.start), self.start
            points = points_of(shared, xp.concatenate([flat, xp.ones_like(flat)], 1))
            slopes = solve(total, points, gradient=True)
            return slopes[:, size**2 : size**2 + size].reshape(*times.shape, size)

        return self._run(
            times,
            dense,
            lambda steps: self._sparse(times, steps, integrate=True),
        )


def _normalised(distributions: Array) -> Array:
    return distributions / distributions.sum(-1, keepdims=True)
