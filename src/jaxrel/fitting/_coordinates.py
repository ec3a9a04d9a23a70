"""One unconstrained coordinate for each free number, and starting points in them."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._types import PyTree
from jaxrel.fitting._domains import PROBABILITY, Domain
from jaxrel.fitting._model import Data, Guidance, Model, Parameterization
from jaxrel.fitting._problem import Problem, Slot

_GUESSES, _SEARCHES = 5, 6
_MOST_GUESSES = 256


class Coordinates:
    """Logarithms of positive parameters, logits of probabilities, and the arsinh of real ones."""

    def __init__(self, problem: Problem, data: Data) -> None:
        self.problem, self.data = problem, data
        self.floors = problem.family._floors(data)
        self.time = data._time_scale() if hasattr(data, "_time_scale") else 1e3
        self.guidance = Guidance() if problem.family is Model else problem.values._guidance(data)

    def span(self, slot: Slot) -> tuple[float | Array, float | Array, Domain]:
        """The data allow a parameter the values origin + width × x, for x in a domain."""
        if slot.name in self.guidance.ceilings:
            return 0, self.guidance.ceilings[slot.name], PROBABILITY
        return self.floors.get(slot.name, 0), 1, slot.domain

    def centred(self, free: dict[str, Array], sign: float) -> dict[str, Array]:
        if self.guidance.centred is None:
            return free
        return self.problem.free(self.guidance.centred(self.problem.filled(free), sign))

    def values(self, u: Array) -> PyTree:
        """The pytree of parameters at these coordinates."""
        free = self.problem.split(u)
        for slot in self.problem.slots:
            origin, width, domain = self.span(slot)
            above = _from_line(domain, free[slot.name]) * (width * self._unit(slot))
            if slot.name in self.guidance.ceilings and not self.guidance.attains_ceilings:
                # Rounding hides a lesser gap, and would keep a search going for long.
                above *= jnp.where(free[slot.name] < 25, 1, jnp.nan)
            free[slot.name] = origin + above
        return self.problem.filled(self.centred(free, -1))

    def log_likelihood(self, u: Array) -> Array:
        return self.log_likelihood_at(self.values(u))

    def log_likelihood_at(self, values: PyTree) -> Array:
        model = self.problem.model(values)
        if not hasattr(model, "log_likelihood"):
            raise TypeError(f"A {type(model).__name__} has no log_likelihood(data) to maximise.")
        value = jnp.asarray(model.log_likelihood(self.data))
        if value.shape:
            raise ValueError(f"log_likelihood returned shape {value.shape}: sum it to one number.")
        return value

    def of(self, values: PyTree) -> Array:
        """The coordinates of a pytree of parameters."""
        free, lines = self.centred(self.problem.free(values), 1), []
        for slot in self.problem.slots:
            origin, width, domain = self.span(slot)
            lines.append(_to_line(domain, (free[slot.name] - origin) / (width * self._unit(slot))))
        return jnp.concatenate([jnp.ravel(line) for line in lines])

    def parameterization(self) -> Parameterization:
        """With the user's start and the family's own starts, or else with guesses."""
        slots = self.problem.slots
        own = self.problem.family._parameterization(self.data)
        given, started = self.of(self.problem.values), self._each([s.has_start for s in slots])
        guidance, searches = self.guidance, _SEARCHES
        if own is not None:
            starts = jax.vmap(lambda u: self.of(own.parameters(u)))(jnp.asarray(own.starts))
            if started.any():
                starts = jnp.concatenate([jnp.where(started, given, starts[0])[None], starts])
        elif guidance.starts is not None and not started.all():
            starts = jnp.where(started[None], given[None], jax.vmap(self.of)(guidance.starts()))
            searches = len(starts)
        else:
            starts = given[None] if started.all() else self._guesses(given, started)
        closed = self._each([slot.domain.closed or slot.name in self.floors for slot in slots])
        capped = [
            guidance.attains_ceilings if s.name in guidance.ceilings else s.domain.upper == 1
            for s in slots
        ]
        closed_above = closed & self._each(capped)
        orders = guidance.ordered is not None and not self.problem.is_customised
        return Parameterization(
            starts,
            self.values,
            self.log_likelihood,
            searches=searches,
            closed_below=closed,
            closed_above=closed_above,
            prefers_local=guidance.prefers_local or (own is not None and own.prefers_local),
            canonical=self._in_order if orders else None,
        )

    def _in_order(self, u: Array) -> tuple[Array, Array]:
        assert self.guidance.ordered is not None
        values, moved = self.guidance.ordered(self.values(u))
        ordered = self.of(values)
        return jnp.where(moved & jnp.isfinite(ordered).all(), ordered, u), jnp.array(False)

    def _each(self, per_slot: list[bool] | list[int]) -> np.ndarray:
        return np.repeat(per_slot, self.problem.sizes, axis=0)

    def _unit(self, slot: Slot) -> float | Array:
        if slot.name in self.guidance.units:
            return self.guidance.units[slot.name]
        if slot.domain.timed:
            return self.time
        if slot.domain.is_real and slot.has_start:
            return jnp.maximum(jnp.abs(self.problem.free(self.problem.values)[slot.name]), 1)
        return 1

    def _guesses(self, given: Array, started: np.ndarray) -> Array:
        """Each parameter as a pure number, a count, a rate or a time, in every combination."""
        slots = self.problem.slots
        log_time = jnp.log(self.time)
        log_count = jnp.log(jnp.maximum(getattr(self.data, "n_observations", 30), 1.0))
        positive = jnp.array([0, log_count, 1 - log_time, log_count - log_time, log_time - 1])
        real = jnp.array([0, 1, -1, log_time, -log_time])
        logits = jnp.array([0.0, 2, -2, 5, -5])
        by_upper = {1.0: logits, np.inf: positive}
        options = jnp.stack([real if s.domain.is_real else by_upper[s.domain.upper] for s in slots])
        choices = [1 if slot.has_start else _GUESSES for slot in slots]
        if math.prod(choices) <= _MOST_GUESSES:
            picks = np.array(list(itertools.product(*map(range, choices))))
        else:
            picks = np.random.default_rng(0).integers(choices, size=(_MOST_GUESSES, len(slots)))
        owner = self._each(list(range(len(slots))))
        return jnp.where(started[None], given[None], options[owner[None], picks[:, owner]])


def _from_line(domain: Domain, u: Array) -> Array:
    return jnp.sinh(u) if domain.is_real else domain.from_line(u)


def _to_line(domain: Domain, value: Array) -> Array:
    return jnp.arcsinh(value) if domain.is_real else domain.to_line(value)
