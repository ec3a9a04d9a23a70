"""Makes a user's override of one public method the definition of the whole model.

The library computes with private hooks, which a built-in family fills with closed forms. For a
class that defines `cumulative_hazard` or `expected_failures`, `adopt` makes that function the
core hook, and puts the general formulas back in place of the inherited closed forms.

The user's function may call `super()`, which would now lead back to itself. So it runs on a
*view*: a copy of the model, in a subclass that has the parent's hooks and that hands its own
public methods back to the model.
"""

import functools
import inspect
import itertools
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
import numpy as np

from jaxrel._checks import is_traced
from jaxrel._pytree import Pytree
from jaxrel.lifetimes._arguments import as_times

# What a model inherits whatever its law; and shortcuts that no base class has a formula for.
_KEPT = {"_check_data", "_check_free", "_repr_html_", "_scalar_parameters", "_template", "resample"}
_SHORTCUTS = ("_estimate", "variance")

Method = Callable[..., object]


class Interface(NamedTuple):
    """A base class, the `public` method and private `hook` that define it, and its `measures`."""

    base: type
    public: str
    hook: str
    measures: tuple[str, ...]


def adopt(cls: type, interface: Interface) -> None:
    """Derive everything in a new subclass from its definition of `interface.public`, if any."""
    if "_view_of" in vars(cls):
        return
    _, public, hook, measures = interface
    if _is_adopted(cls.__mro__, interface):
        changes = {"_as_written": dict(vars(cls))} | _attributes(cls.__mro__, interface)
        for name, value in changes.items():
            if inspect.getattr_static(cls, name, None) is not value:
                setattr(cls, name, value)
    elif public not in vars(cls) and any(map(_is_built_in, _definers(cls.__mro__, interface))):
        remedy = f"To change them all, override {public}(t) alone."
        warn_of_overrides(cls, (hook, *measures), remedy, stacklevel=4)


def warn_of_overrides(cls: type, names: Iterable[str], remedy: str, stacklevel: int) -> None:
    """Warn if a user's class overrides one of `names`, which the other measures do not follow."""
    if not _is_built_in(cls) and (found := [name for name in names if name in vars(cls)]):
        problem = f"{cls.__name__} overrides {found[0]}, but other measures keep its parent's law."
        warnings.warn(f"{problem} {remedy}", stacklevel=stacklevel)


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("jaxrel.")


def _written(cls: type) -> Mapping[str, Method]:
    return vars(cls).get("_as_written", vars(cls))


def _definers(classes: Sequence[type], interface: Interface) -> list[type]:
    """Those of an MRO that define a law. The one in force is first."""
    derived = itertools.takewhile(lambda cls: cls is not interface.base, classes)
    names = {interface.public, interface.hook}
    return sorted((cls for cls in derived if names & _written(cls).keys()), key=_is_built_in)


def _is_adopted(classes: Sequence[type], interface: Interface) -> bool:
    """Whether a public method without a hook defines this MRO's law, or that of an ancestor."""
    lines = [classes, *(cls.__mro__ for cls in classes if issubclass(cls, interface.base))]
    owners = (owner for line in lines for owner in _definers(line, interface)[:1])
    return any(interface.hook not in _written(owner) for owner in owners)


def _attributes(classes: Sequence[type], interface: Interface) -> dict[str, object]:
    """The measures and hooks that a class with this MRO should have."""
    base, public, hook, measures = interface
    names = [name for name in dir(base) if not name.startswith("__") and name not in _KEPT]
    if not _is_adopted(classes, interface):
        return {name: ChainMap(*map(dict, map(_written, classes)))[name] for name in names}
    owner, *parents = _definers(classes, interface)

    def is_outdated(cls: type) -> bool:
        if _is_built_in(cls) or cls is object:
            return cls not in base.__mro__
        # A base class without a law of its own has only general formulas.
        return cls in older and (not issubclass(cls, base) or bool(laws(cls)))

    def laws(cls: type) -> list[type]:
        return _definers(cls.__mro__, interface)

    later = classes[classes.index(owner) + 1 :]
    older = list(itertools.dropwhile(lambda cls: not (issubclass(cls, base) and laws(cls)), later))
    kept = ChainMap(*(dict(_written(cls)) for cls in classes if not is_outdated(cls)))
    found: dict[str, object] = {name: kept[name] for name in names} | {"_is_redefined": True}
    found |= {name: kept.get(name, _ABSENT) for name in _SHORTCUTS if hasattr(classes[0], name)}
    own = _written(owner)
    found[hook] = _on_parent(owner, hook if hook in own else public, interface)
    if hook in own:
        return found
    for name, value in own.items() if parents else ():
        calls_super = "super" in getattr(getattr(value, "__code__", None), "co_names", ())
        is_helper = calls_super and not name.startswith("__") and not hasattr(base, name)
        if kept[name] is value and (is_helper or (name in measures and callable(value))):
            found[name] = _on_parent(owner, name, interface)
    return found | {public: _with_checks(owner, interface)}


class _Absent:
    """Hides an inherited attribute."""

    def __get__(self, model: object, cls: type) -> NoReturn:
        raise AttributeError(f"{cls.__name__} has its own law, for which this has no formula.")


_ABSENT = _Absent()


@functools.cache
def _view_class(cls: type[Pytree], start: int, interface: Interface) -> type[Pytree]:
    """A subclass with the hooks that `cls` would have without the user's classes before `start`."""
    classes = [c for i, c in enumerate(cls.__mro__) if i >= start or _is_built_in(c)]

    def of_model(name: str) -> property:
        return property(lambda view: getattr(cls._unchecked(**vars(view)), name))

    found = _attributes(classes, interface)
    found |= {
        name: of_model(name) for name in found if name in dir(interface.base) and name[0] != "_"
    }
    return type(cls.__name__, (cls,), found | {"_view_of": cls, "__init__": cls.__init__})


def _view(model: Pytree, owner: type, interface: Interface, *, parent: bool) -> Pytree:
    """The model with the law of `owner`, or of its parent."""
    cls = vars(type(model)).get("_view_of", type(model))
    start = cls.__mro__.index(owner) + parent
    # `super()` enters a plain mixin without a view of its own, so the mixin shares this one.
    while parent and not issubclass(cls.__mro__[start], interface.base):
        start += 1
    return _view_class(cls, start, interface)._unchecked(**vars(model))


@functools.cache
def _on_parent(owner: type, name: str, interface: Interface) -> Method:
    """A method of `owner` in which `super()` has the parent's law."""
    method = _written(owner)[name]

    @functools.wraps(method)
    def on_parent(self: Pytree, *args: object, **kwargs: object) -> object:
        return method.__get__(_view(self, owner, interface, parent=True))(*args, **kwargs)

    return on_parent


@functools.cache
def _with_checks(owner: type, interface: Interface) -> Method:
    """The public method of `owner`, with checked times that go by its name for them or by `t`."""
    method = _on_parent(owner, interface.public, interface)
    name = [*inspect.signature(method).parameters, "t"][1]

    @functools.wraps(method)
    def measure(self: Pytree, *args: object, **kwargs: object) -> object:
        if not args and not {name, "t"} & kwargs.keys():
            return method(self, **kwargs)
        t, *rest = args or [kwargs.pop(name if name in kwargs else "t")]
        times = as_times(t)
        if rest or kwargs or (not is_traced(times) and np.isfinite(times).all()):
            return method(self, jnp.asarray(times), *rest, **kwargs)
        # The base class knows the limit at ∞.
        view = _view(self, owner, interface, parent=False)
        return getattr(interface.base, interface.public)(view, times)

    return measure
