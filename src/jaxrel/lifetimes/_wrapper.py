"""What models made of other lifetimes share: the class to fit, and summaries to start from."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxrel.fitting import Model
from jaxrel.lifetimes._base import Lifetime
from jaxrel.lifetimes._data import LifetimeData

Wrapper = TypeVar("Wrapper", bound=Model)


def class_to_fit(template: Wrapper, arguments: str) -> type[Wrapper]:
    """A class that stands for the structure of `template`.

    It has no instances of its own, so models and fits pickle under the wrapper's name.
    """
    base = type(template)
    fields = {
        "_template": classmethod(lambda _: template),
        "__new__": lambda _, *args, **kwargs: base(*args, **kwargs),
        "__module__": base.__module__,
    }
    return cast(type[Wrapper], type(f"{base.__name__}.of({arguments})", (base,), fields))


def template_of(family: type[Lifetime]) -> Lifetime:
    if not (isinstance(family, type) and issubclass(family, Lifetime)):
        raise TypeError(f"of takes classes of lifetimes, such as Weibull, not {family!r}.")
    return family._template()


def require_lifetime(law: object, wrapper: str) -> None:
    if not isinstance(law, Lifetime):
        raise TypeError(
            f"{wrapper} takes lifetimes, such as Weibull(scale, shape), not {law!r}. "
            f"To fit one, give the classes to {wrapper}.of."
        )


def failure_ages(data: LifetimeData) -> tuple[Array, Array]:
    """The age of each row that has failed, by the middle of its interval, and its count."""
    ages, counts = [jnp.ones(1) * data._time_scale()], [jnp.full(1, 1e-9)]  # in case none has
    for group in data._failures, data._intervals:
        if group is not None:
            ages.append(jnp.reshape(group.times, (len(group.counts), -1)).mean(1))
            counts.append(jnp.asarray(group.counts))
    return jnp.concatenate(ages), jnp.concatenate(counts)


def log_moments(ages: Array, counts: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the logarithms of the ages above 0."""
    logs, shares = jnp.log(jnp.where(ages > 0, ages, 1)), counts * (ages > 0)
    shares /= shares.sum()
    mean = jnp.sum(shares * logs)
    return mean, jnp.sqrt(jnp.sum(shares * (logs - mean) ** 2) + 1e-6)


def each(function: Callable[[Lifetime], Array], laws: tuple[Lifetime, ...]) -> Array:
    return jnp.stack([function(law) for law in laws])
