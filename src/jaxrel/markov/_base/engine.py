"""The choice between two engines, and the sizes past which each refuses.

The dense engine (scaling and squaring) takes a time of states³ · log(u·t), where u is the
uniformization rate. The sparse one (uniformization) takes transitions · u·t. Where both
would take long, a `Chain` first tries the methods for stiff chains, on the host.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxrel import _checks
from jaxrel._numerics import arrays_for, batch_max, loops
from jaxrel._numerics.sparse import expected_steps, stiff
from jaxrel._precision import real_dtype
from jaxrel._types import PyTree

MAX_LIKELIHOOD_STATES = 200
MAX_DENSE_STATES = 2_000
MAX_DENSE_COUNT_STATES = 20_000  # states × (k + 1)
MAX_DENSE_ENTRIES = 8_000_000  # states² × (k + 1)
MAX_SPARSE_STATES = 20_000_000
MAX_SPARSE_COUNT_STATES = 1_000_000  # states × (k + 1)
MAX_SPARSE_ENTRIES = 200_000_000
MAX_SPARSE_WORK = 10**12  # steps × (states + transitions), some tens of minutes on a CPU


def fits_dense(states: int, terms: int = 1) -> bool:
    return (
        states <= MAX_DENSE_STATES
        and states * terms <= MAX_DENSE_COUNT_STATES
        and states**2 * terms <= max(MAX_DENSE_ENTRIES, 3 * states**2)
    )


def require_small(states: int) -> None:
    if states > MAX_LIKELIHOOD_STATES:
        raise ValueError(
            f"{states:,} states are past the limit of {MAX_LIKELIHOOD_STATES} for the likelihood "
            "of observed times. Merge states."
        )


def require_dense(states: int, terms: int, task: str) -> None:
    if not fits_dense(states, terms):
        counts = f" with k = {terms - 1:,}" if terms > 1 else ""
        raise ValueError(
            f"{states:,} states{counts} are too many for {task}. The limits are "
            f"{MAX_DENSE_STATES:,} states, states × (k + 1) ≤ {MAX_DENSE_COUNT_STATES:,} and, "
            f"beyond k = 2, states² × (k + 1) ≤ {MAX_DENSE_ENTRIES:,}. "
            "Merge states, or ask about a smaller k."
        )


def require_sparse(states: int, entries: int) -> None:
    if states > MAX_SPARSE_STATES or entries > MAX_SPARSE_ENTRIES:
        raise ValueError(
            f"A chain of {states:,} states and {entries:,} transitions is past the limits of "
            f"{MAX_SPARSE_STATES:,} and {MAX_SPARSE_ENTRIES:,}. Merge states, or solve "
            "independent parts apart."
        )


def require_countable(states: int, terms: int) -> None:
    if states * terms > MAX_SPARSE_COUNT_STATES:
        raise ValueError(
            f"{states:,} states with k = {terms - 1:,} are past the limit of states × (k + 1) ≤ "
            f"{MAX_SPARSE_COUNT_STATES:,}. For so many failures, use the normal approximation "
            "from expected_failures and count_variance."
        )


# Rough seconds on a CPU. Only their ratios matter.
_DENSE_FLOP = 4e-11
_DENSE_PRODUCTS = 22
_SPARSE_ENTRY = 1e-9
_SPARSE_STEP = 2e-6
# Below this, a second engine would take longer to compile than it could save.
_CHEAP = 0.005
# The host takes over beyond these. The dense engine has more digits, so it keeps more.
_STIFF_STEPS, _STIFF_SPARSE_SECONDS, _STIFF_DENSE_SECONDS = 20_000, 1.0, 3.0

_MOST_STEPS = 2**30
# Each step can add a rounding error, and results are to keep 1e-4.
_FLOAT32_STEPS = 1_500


def _dense_seconds(states: int, terms: int) -> float:
    return _DENSE_PRODUCTS * 2 * terms**2 * states**3 * _DENSE_FLOP


class Route(NamedTuple):
    """The sparse engine runs up to `sparse_steps`; beyond, the dense one does, if allowed."""

    dense: bool
    sparse_steps: int

    def run(
        self,
        times: Array,
        uniformization_rate: Callable[[], Array],
        dense: Callable[[], Array],
        sparse: Callable[[int], Array],
    ) -> Array:
        if not self.sparse_steps:
            return dense()
        if not self.dense:
            return sparse(self.sparse_steps)
        jumps = uniformization_rate() * arrays_for(times).nanmax(times, initial=0)
        if not _checks.is_traced(jumps):
            too_long = expected_steps(jumps) > self.sparse_steps
            return dense() if too_long else sparse(2 * self.sparse_steps)
        too_long = batch_max(expected_steps(lax.stop_gradient(jumps)) > self.sparse_steps)
        return loops.cond(too_long, dense, lambda: sparse(2 * self.sparse_steps))

    def explain_refusal(
        self, result: PyTree, jumps: Callable[[], float], stiff: bool = False
    ) -> None:
        """For concrete input, say why the sparse engine did not start, if it gave NaN for that."""
        first = jax.tree.leaves(result)[0]
        if self.dense or not (_checks.is_traced(first) or np.isnan(first).any()):
            return
        with jax.ensure_compile_time_eval():
            steps = expected_steps(jumps())
        if steps > self.sparse_steps:
            tried = "The methods for stiff chains could not vouch for a result either. " * stiff
            raise ValueError(
                f"This takes about {steps:.3g} steps (the fastest exit rate × t), past the limit "
                f"of {self.sparse_steps:,} for a model of this size in {real_dtype()}. {tried}"
                "Use a shorter time or a long-run measure, slow down or merge the fastest states, "
                "or allow the work with with_engine(max_steps=...)."
            )


DENSE = Route(dense=True, sparse_steps=0)


@dataclasses.dataclass(frozen=True)
class Engine:
    """What the user asked for."""

    name: str = "auto"
    max_steps: int | None = None

    def __post_init__(self) -> None:
        _checks.require_known(self.name, ("auto", "dense", "sparse"), "engine", "with_engine")
        if self.max_steps is not None:
            steps = self.max_steps
            steps = int(steps) if isinstance(steps, float) else operator.index(steps)
            _checks.require(1 <= steps <= _MOST_STEPS, steps, "max_steps", "use 1 to 2**30.")
            object.__setattr__(self, "max_steps", steps)

    def changed(self, name: str | None, max_steps: int | None) -> "Engine":
        return Engine(
            self.name if name is None else name, self.max_steps if max_steps is None else max_steps
        )

    def route(self, states: int, terms: int, transitions: Callable[[], int]) -> Route:
        """The route for a chain of states × terms, with `transitions` for each term."""
        if self.name == "dense":
            require_dense(states, terms, "the dense engine")
            return DENSE
        may_be_dense = self.name == "auto" and fits_dense(states, terms)
        dense_cost = _dense_seconds(states, terms)
        if may_be_dense and dense_cost < _CHEAP:
            return DENSE
        entries = terms * (states + transitions())
        accurate = _MOST_STEPS if real_dtype() == np.float64 else _FLOAT32_STEPS
        if may_be_dense:
            break_even = int(dense_cost / (entries * _SPARSE_ENTRY + _SPARSE_STEP))
            break_even = min(break_even, self.max_steps or accurate)
            return Route(True, break_even) if break_even > expected_steps(10) else DENSE
        require_sparse(states * terms, entries)
        affordable = int(MAX_SPARSE_WORK / (entries + _SPARSE_STEP / _SPARSE_ENTRY))
        return Route(False, self.max_steps or min(affordable, accurate))

    def handover(self, route: Route, states: int, transitions: int) -> stiff.Handover | None:
        """When the methods for stiff chains come before this `route`; None means never."""
        dense = _dense_seconds(states, 1) if route.dense else np.inf
        if self.name != "auto" or dense < _STIFF_DENSE_SECONDS:
            return None
        step = ((states + transitions) * _SPARSE_ENTRY + _SPARSE_STEP) / 2  # in the core
        most = _MOST_STEPS if route.dense else route.sparse_steps
        # A little under the limit, since the steps exceed u·t.
        allowed = most if route.dense else max(2 * most - expected_steps(float(most)), 0)
        jumps = min(max(_STIFF_STEPS, _STIFF_SPARSE_SECONDS / step), allowed)
        return stiff.Handover(jumps, step, allowed, dense)
