"""Checks on the arguments of measures, and the wrapper that compiles a measure."""

import functools
from collections.abc import Callable

from jax import Array

from jaxrel._checks import as_real, checked, is_positive, is_rate
from jaxrel._tracing import jit
from jaxrel._types import Numbers, Tree


def as_times(t: object) -> Array:
    return checked(t, "t", lambda t: t >= 0, "a time must be at least 0.")


def as_durations(t: object, name: str) -> Array:
    return checked(t, name, is_rate, "a time must be finite and at least 0.")


def as_positive(value: object, name: str) -> Array:
    return checked(value, name, is_positive, "it must be finite and above 0.")


def as_vector(value: object, name: str) -> Array:
    values = as_real(value, name)
    if values.ndim != 1:
        raise ValueError(
            f"{name} has shape {values.shape}, but must be a flat list of numbers. "
            "For many data sets at once, build each one, then use stack and jax.vmap."
        )
    return values


def of_time(method: Callable[[Tree, Array], Array]) -> Callable[..., Array]:
    """A method of `t` that checks its times and runs compiled."""
    compiled = jit()(method)

    @functools.wraps(method)
    def measure(self: Tree, t: Numbers) -> Array:
        return compiled(self, as_times(t))

    return measure
