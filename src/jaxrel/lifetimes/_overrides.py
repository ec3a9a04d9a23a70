"""Lets a user define a model by a public method, where the library computes with a private hook."""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np

from jaxrel._checks import is_traced
from jaxrel._precision import warn
from jaxrel.lifetimes._arguments import as_times

_Method = Callable[..., object]


def adopt(cls: type, base: type, public: str, hook: str, measures: Iterable[str]) -> None:
    """Make the `public` method of a new subclass of `base` its `hook`, if nothing else fills that.

    A built-in family has closed forms that no override reaches, so its subclass gets a warning.
    """
    derived = [c for c in cls.__mro__ if not issubclass(base, c)]
    owners = [c for c in derived if hook in vars(c) and "_adopted" not in vars(c)]
    own, checked = getattr(cls, public), getattr(base, public)
    remedy = f"{base.__name__} and define {public}"
    if any(map(_is_built_in, owners)):
        warn_of_overrides(cls, (public, hook, *measures), remedy)
    elif owners and cls not in owners:
        warn_of_overrides(cls, [public], remedy)
    elif cls in owners and own is getattr(cls, "_adopted", None):
        setattr(cls, public, checked)  # in place of the parent's own method
    elif not owners and own not in (checked, getattr(cls, "_adopted", None)):
        measure = _with_checks(own, checked, hook)
        for name, value in {hook: own, public: measure, "_adopted": measure}.items():
            setattr(cls, name, value)


def warn_of_overrides(cls: type, names: Iterable[str], remedy: str) -> None:
    """Warn if a user's subclass of a built-in model overrides one of `names`."""
    if _is_built_in(cls):
        return
    inherited = {
        c for parent in cls.__bases__ if hasattr(parent, "_unchecked") for c in parent.__mro__
    }
    new = [vars(c) for c in cls.__mro__ if c not in inherited]
    if found := [name for name in names if any(name in body for body in new)]:
        warn(
            f"{cls.__name__} overrides {found[0]}, but other measures keep its parent's law. "
            f"To change them all, subclass {remedy}(t)."
        )


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("jaxrel.")


def _with_checks(method: _Method, checked: _Method, hook: str) -> _Method:
    """The user's method, with the checks on times that the base class makes."""

    @functools.wraps(method)
    def measure(self: object, *args: object, **kwargs: object) -> object:
        # Called through `super()`, it is no longer the hook.
        if len(args) + len(kwargs) != 1 or getattr(type(self), hook) is not method:
            return method(self, *args, **kwargs)
        times = as_times(*args, *kwargs.values())
        if is_traced(times) or not np.isfinite(times).all():
            return checked(self, times)
        return method(self, jnp.asarray(times))

    return measure
