"""Where a chain is at a time, and has been up to it, on either engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxrel._numerics import arrays_for, expm, points_of, solve
from jaxrel._numerics.expm import AtOneTime, BlockToeplitz, Entries, Mean, Readout, transient
from jaxrel._numerics.sparse import Pattern, observe
from jaxrel.markov._base.engine import Route


class Generator(NamedTuple):
    """A chain in both forms, each built only if its engine may run.

    In the methods, `constant` says that no derivative is taken in the times.
    """

    matrix: Callable[[], Array]
    entries: Callable[[], tuple[Pattern, Array]]
    fastest: Callable[[], Array]
    start: Array
    route: Route

    def _dense(
        self, readout: Readout, column: Array | None, own: tuple[Array, ...], *when: Any
    ) -> Array:
        column = arrays_for(self.start).zeros_like(self.start) if column is None else column
        inputs = (self.matrix(), column, self.start, *own)
        return transient(BlockToeplitz(len(self.start), 1, counts=False), readout, inputs, *when)

    def _sparse(self, times: Array, max_steps: int, **options: Any) -> Array:
        return observe(*self.entries(), self.start, times, max_steps=max_steps, **options)

    def distribution(self, times: Array, constant: bool) -> Array:
        return self.route.run(
            times,
            self.fastest,
            lambda: self._dense(Entries(0, len(self.start)), None, (), times, constant),
            lambda steps: _normalised(self._sparse(times, steps)),
        )

    def probability(self, states: Array, times: Array, constant: bool) -> Array:
        def sparse(steps: int) -> Array:
            both = self._sparse(
                times, steps, weights=arrays_for(states).stack([states, 1 - states])
            )
            return expm.share(both[..., :1], both[..., 1:])

        readout = Mean(len(states), indicator=True)
        return self.route.run(
            times,
            self.fastest,
            lambda: self._dense(readout, None, (states,), times, constant),
            sparse,
        )[..., 0]

    def mean(self, rewards: Array, times: Array, constant: bool) -> Array:
        return self.route.run(
            times,
            self.fastest,
            lambda: self._dense(Mean(len(rewards)), None, (rewards,), times, constant),
            lambda steps: self._sparse(times, steps, weights=rewards[None]),
        )[..., 0]

    def integral(self, rewards: Array, times: Array, constant: bool) -> Array:
        size = len(rewards)
        return self.route.run(
            times,
            self.fastest,
            lambda: self._dense(Entries(size, size + 1), rewards, (), times, constant),
            lambda steps: self._sparse(times, steps, weights=rewards[None], integrate=True),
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

        return self.route.run(
            times,
            self.fastest,
            dense,
            lambda steps: self._sparse(times, steps, integrate=True),
        )


def _normalised(distributions: Array) -> Array:
    return distributions / distributions.sum(-1, keepdims=True)
