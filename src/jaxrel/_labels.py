"""The labels of a pandas Series or DataFrame, read as names. pandas is never imported here."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Self, TypeGuard, TypeVar, cast

import numpy as np

from jaxrel._checks import require_known
from jaxrel._precision import warn

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_Given = TypeVar("_Given")
Labels = Sequence[Hashable]


def is_pandas(value: object) -> "TypeGuard[Series | DataFrame]":
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labels_of(value: object, axis: int = 0) -> Labels | None:
    """The labels along an axis. None if it has none, or only pandas' default 0, 1, …."""
    if not is_pandas(value):
        return None
    labels = value.axes[axis].tolist()
    # The header of a CSV file holds the same numbers as text.
    return None if all(label in (i, str(i)) for i, label in enumerate(labels)) else labels


def as_dict(value: _Given, argument: str) -> _Given:
    """A Series as a dict by label, and a DataFrame as one of columns. All else stays as it is."""
    if not is_pandas(value):
        return value
    _require_distinct(value.axes[-1].tolist(), argument)
    return cast(_Given, dict(value.items()))


def warn_if_labelled(value: object, place: str) -> None:
    """For an array whose last axis has no names to match its labels with."""
    if any(isinstance(label, str) for label in labels_of(value, -1) or ()):
        warn(
            f"{place} loses its pandas labels, and is read as a plain array. "
            "Pass .to_dict() to keep the names, or .to_numpy() to go by position."
        )


class Axis:
    """What arrays run over, such as the states of a model. It puts labelled ones in its order.

    Args:
        kind: The word for one of its entries.
        orders: Each way in which the entries are known: their names, say, or their numbers.
        named: Whether the user has named them. If not, the first labels that are met are
            `adopted`, and later ones must agree with them.
    """

    def __init__(self, kind: str, *orders: Labels, named: bool = False) -> None:
        self._kind, self._orders, self._named = kind, list(orders), named
        self.adopted: Labels | None = None

    @classmethod
    def of_matrix(
        cls, kind: str, matrix: object, size: int, names: Iterable[Hashable] | None
    ) -> tuple[Self, Labels | None]:
        """The axis of a model's square matrix, and its names, which are None for 0, 1, …."""
        if names is not None:
            listed = list(names)
            # Names that are a column of a table share its index with the other columns.
            index = labels_of(names)
            return cls(kind, listed, *([index] if index else []), named=True), listed
        labels = labels_of(matrix) or labels_of(matrix, -1)
        if labels and set(labels) == set(range(len(labels))):
            return cls(kind, labels), labels
        return cls(kind, range(size)), None

    def positions(self, labels: Labels, argument: str, default: bool) -> list[int] | None:
        """Where each entry is among `labels`, or None if they are to be read as they stand."""
        for order in self._orders:
            if len(order) == len(labels):
                if list(order) == labels:
                    return None
                if (found := _positions(order, labels)) is not None:
                    if isinstance(order, range) and not self._named and found != list(order):
                        warn(
                            f"The pandas labels of {argument} are read as {self._kind} numbers, "
                            "which reorders it. If they are left from sorting, use .to_numpy()."
                        )
                    return found
        if default:
            self._orders = self._orders or [labels]
            return None
        if not self._named and self.adopted is None:
            self.adopted = labels
            self._orders.append(labels)
            return None
        names = self.adopted or self._orders[0]
        if all(isinstance(label, int) for label in labels) and not _has_numbers(names):
            warn(
                f"The pandas labels of {argument} are row numbers and not {self._kind} names, so "
                "it is read by position. Set the names as its index, or use .to_numpy()."
            )
            return None
        raise self._mismatch(labels, argument)

    def _mismatch(self, labels: Labels, argument: str) -> ValueError:
        names = dict.fromkeys(self.adopted or self._orders[0])
        try:
            _require_distinct(labels, argument)
            for label in labels:
                require_known(label, names, self._kind, argument)
            present = set(labels)
            missing = next((name for name in names if name not in present), None)
            cause = f"{argument} has no entry for the {self._kind} {missing!r}."
        except ValueError as error:
            cause = str(error)
        source = "" if self._named else ", and the first that were given set them"
        return ValueError(
            f"{cause} Labels are read as names{source}. To read by position, use .to_numpy()."
        )


def aligned(value: _Given, argument: str, *axes: Axis) -> _Given:
    """A Series or DataFrame as an array in the order of `axes`. All else stays as it is."""
    if not is_pandas(value) or value.ndim != len(axes):
        return value
    array = value.to_numpy()
    labels = [labels_of(value, i) for i in range(value.ndim)]
    if axes[0] is axes[-1] and len(set(array.shape)) == 1:
        # A square table with labels on one side only lists its other side in the same order.
        labels = [own or labels[0] or labels[-1] for own in labels]
    for i, (axis, own) in enumerate(zip(axes, labels, strict=True)):
        found = axis.positions(own or list(range(array.shape[i])), argument, own is None)
        if found is not None and own and not labels_of(value, i):
            warn(
                f"{argument} has labels on one side only, which reorder its other side too. "
                "Label both its rows and its columns."
            )
        array = array if found is None else np.take(array, found, i)
    return cast(_Given, array)


def _positions(names: Labels, labels: Labels) -> list[int] | None:
    """A file does not say whether 1 is a number or a name, so text matches too."""
    for wanted, given in (names, labels), (map(str, names), map(str, labels)):
        places = {label: i for i, label in enumerate(given)}
        found = [places.get(name, -1) for name in wanted]
        if -1 not in found and len(set(found)) == len(labels):
            return found
    return None


def _has_numbers(names: Labels) -> bool:
    return any(str(name).isdigit() for name in names)


def _require_distinct(labels: Labels, argument: str) -> None:
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise ValueError(f"{argument} has the label {label!r} {count} times. Keep one.")
