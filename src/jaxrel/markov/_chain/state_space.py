"""The names and labels of a chain's states."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from jaxrel import _checks
from jaxrel._checks import is_traced
from jaxrel._labels import Axis, aligned, as_dict, is_pandas
from jaxrel._numerics.sparse import Frozen
from jaxrel._types import AnyArray
from jaxrel.markov._base import Value

States = Hashable | Iterable[Hashable] | AnyArray | Callable[..., object]
"""A label, the name of a state, several of either, a boolean mask, or a predicate of a state."""


class StateSpace:
    """Compared by content, so that it can be static. Names are listed only when asked for.

    The states are the combinations of `factors`, or the entries of the only factor. They
    may have `aliases`, the labels of the pandas objects that they came from.
    """

    aliases: tuple[Hashable, ...] = ()  # older pickles have none

    def __init__(
        self,
        factors: tuple[Sequence[Hashable], ...],
        labels: Mapping[str, np.ndarray],
        aliases: Iterable[Hashable] = (),
    ) -> None:
        self.factors, self.aliases = factors, tuple(aliases)
        self.size = int(np.prod([len(factor) for factor in factors]))
        self._masks = Frozen(*labels.values())
        self.labels = dict(zip(labels, self._masks.arrays, strict=True))

    def __hash__(self) -> int:
        return hash((self.size, self._masks))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StateSpace)
            and (self.factors, self._masks) == (other.factors, other._masks)
            and (list(self.labels), self.aliases) == (list(other.labels), other.aliases)
        )

    @functools.cached_property
    def names(self) -> Sequence[Hashable]:
        if len(self.factors) == 1:
            return self.factors[0]
        return tuple(itertools.product(*self.factors))

    @functools.cached_property
    def _positions(self) -> list[Mapping[Hashable, int] | range]:
        return [
            names if isinstance(names, range) else {name: i for i, name in enumerate(names)}
            for names in self.factors
        ]

    def axis(self) -> Axis:
        """What puts a Series over the states in their order."""
        if not isinstance(self.names, range):
            return Axis("state", self.names, self.aliases, named=True)
        return Axis("state", self.aliases or self.names, self.names, named=bool(self.aliases))

    def find(self, name: object) -> int | None:
        """The number of the state with this name, if there is one."""
        parts = (name,) if len(self.factors) == 1 else name
        if not isinstance(parts, tuple) or len(parts) != len(self.factors):
            return None
        number = 0
        for part, positions in zip(parts, self._positions, strict=True):
            if isinstance(positions, range):
                part = int(part) if isinstance(part, np.integer) else part
                known = type(part) is int and part in positions
            else:
                known = is_hashable(part) and part in positions
            if not known:
                return None
            number = number * len(positions) + positions[part]
        return number

    def number(self, name: object, where: str, kind: str = "state") -> int:
        found = self.find(name)
        if found is None and isinstance(name, str) and name in self.aliases:
            return self.aliases.index(name)
        if found is None:
            some = itertools.islice(itertools.product(*self.factors), 1000)
            known = [parts[0] if len(parts) == 1 else parts for parts in some]
            labels = list(self.labels) if kind != "state" else []
            _checks.require_known(
                name,
                [*labels, *(a for a in self.aliases if isinstance(a, str)), *known],
                kind,
                where,
            )
            raise ValueError(f"{where} names {name!r}, which is not a {kind}.")
        return found

    def mask(self, states: States, where: str) -> np.ndarray:
        """A label, a name, several of either, a boolean mask or a predicate, as a mask."""
        if is_traced(states):
            raise TypeError(f"{where} cannot be traced. For traced weights, use a reward.")
        if isinstance(states, str) and states in self.labels:
            return self.labels[states]
        if callable(states) and self.find(states) is None:
            return np.fromiter((_truth(states(name), where) for name in self.names), bool)
        mask = np.zeros(self.size, bool)
        states = unboxed(states)
        if is_pandas(states) and _is_mask(states.to_numpy().tolist()):
            states = np.asarray(aligned(states, where, self.axis()), bool)
        if (
            isinstance(states, str)
            or not isinstance(states, Iterable)
            or self.find(states) is not None
        ):
            mask[self.number(states, where, "label or state")] = True
            return mask
        items = np.asarray(states) if hasattr(states, "dtype") else list(states)
        if _is_mask(items):
            mask = np.asarray(items)
            _checks.require_shape(mask, (self.size,), where, "True or False for each state")
            return mask
        if len(items) == self.size > 1 and all(_is_bit(item) for item in items):
            raise ValueError(
                f"{where} holds a 0 or a 1 for each state, so it could be a mask or a list of "
                "states. For a mask, convert it with .astype(bool)."
            )
        for item in items.tolist() if isinstance(items, np.ndarray) else items:
            if isinstance(item, str) and item in self.labels:
                mask |= self.labels[item]
            else:
                mask[self.number(item, where, "label or state")] = True
        return mask

    def labelled(self, labels: Mapping[str, States]) -> "StateSpace":
        """With more labels, each given as anything that `mask` takes."""
        masks = dict(self.labels)
        for label, states in as_dict(labels, "labels").items():
            if not isinstance(label, str):
                raise TypeError(f"A label must be a string, not {label!r}.")
            masks[label] = self.mask(states, f"labels[{label!r}]")
            same_name = self.find(label)
            if same_name is not None and np.flatnonzero(masks[label]).tolist() != [same_name]:
                raise ValueError(f"The label {label!r} is also the name of a state. Rename one.")
        return StateSpace(self.factors, masks, self.aliases)


def unboxed(value: Value) -> Value:
    """The Python scalar in an array of no dimensions; any other value as it is."""
    return np.asarray(value).item() if getattr(value, "ndim", 1) == 0 else value


def _truth(value: object, where: str) -> bool:
    if isinstance(value, int | np.bool_ | np.integer):
        return bool(value)
    if is_traced(value):
        raise TypeError(f"{where} cannot be traced. For traced weights, use a reward.")
    if isinstance(unboxed(value), bool):
        return bool(value)
    raise TypeError(f"{where} must give True or False for each state, not {value!r:.60}.")


def is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _is_mask(items: np.ndarray | list[Hashable]) -> bool:
    if isinstance(items, np.ndarray):
        return items.dtype == bool
    return bool(items) and all(isinstance(item, bool | np.bool_) for item in items)


def _is_bit(item: object) -> bool:
    return isinstance(item, int | float | np.number) and item in (0, 1)
