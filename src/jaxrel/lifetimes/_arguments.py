"""Checks on the arguments of measures, and the wrapper that compiles a measure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrel._checks import as_real, checked


def as_times(t: Any, name: str = "t") -> Any:
    return checked(t, name, lambda t: t >= 0, "a time must be at least 0.")


def as_durations(t: Any, name: str) -> Any:
    remedy = "a time must be finite and at least 0."
    return checked(t, name, lambda t: (t >= 0) & (t < float("inf")), remedy)


def as_vector(values: Any, name: str) -> Any:
    values = as_real(values, name)
    if values.ndim != 1:
        raise ValueError(
            f"{name} has shape {values.shape}, but must be a flat list of numbers. "
            "For many data sets at once, build each one, then use stack and jax.vmap."
        )
    return values


def of_time(method: Callable[[Any, Array], Array]) -> Callable[..., Array]:
    """A method of `t` that checks its times and runs compiled."""
    compiled = jax.jit(method)

    @functools.wraps(method)
    def measure(self: Any, t: Any) -> Array:
        return compiled(self, as_times(t))

    return measure
