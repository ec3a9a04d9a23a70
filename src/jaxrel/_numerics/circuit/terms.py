"""Sums of products as a table on the host, and the rewrites that always shorten it.

These are dead-code elimination, the folding of zeros, and copy propagation.

`terms[v]` defines the value v. It has `FAN_IN` rows (weight, operand), each naming two other
values to multiply. Rows of two ZEROs, which come last, fill it up.
"""

import numpy as np

from jaxrel._numerics.arrays import distinct

ZERO, ONE, MINUS_ONE = 0, 1, 2
CONSTANTS = 0, 1, -1
FAN_IN = 4
WEIGHT, OPERAND = 0, 1

_SIMPLIFICATIONS = 6
_SLICE = 2**16


def blank_terms(count: int) -> np.ndarray:
    return np.zeros((count, FAN_IN, 2), np.int32)


def as_words(terms: np.ndarray) -> np.ndarray:
    """A view in which each product is one number, and 0 if it is blank."""
    return terms.view(np.uint64)[..., 0]


def slices_of(size: int) -> list[slice]:
    """Parts of a table to work on in turn, since NumPy doubles the width of every index."""
    return [slice(first, first + _SLICE) for first in range(0, size, _SLICE)]


def _rename(terms: np.ndarray, names: np.ndarray) -> None:
    """Replace each value v by `names[v]`, in place."""
    for rows in slices_of(len(terms)):
        terms[rows] = names.take(terms[rows])


def lengths(terms: np.ndarray) -> np.ndarray:
    """The number of products in each sum."""
    return np.add.reduce([column != ZERO for column in terms[..., OPERAND].T], dtype=np.int8)


def pruned(
    terms: np.ndarray, outputs: np.ndarray, fixed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table and outputs, renumbered without the sums that no output needs; and which stay."""
    kept, found = np.arange(len(terms)) < fixed, outputs
    while len(found := distinct(found[~kept.take(found)])):
        kept[found] = True
        found = terms.take(found, axis=0).ravel()
    number = np.cumsum(kept, dtype=np.int32) - np.int32(1)
    terms = terms.compress(kept, axis=0)
    _rename(terms, number)
    return terms, number[outputs], kept


def simplify(terms: np.ndarray, outputs: np.ndarray, fixed: int) -> np.ndarray:
    """Drop products with 0 and bypass mere copies, in place. Returns the renamed outputs."""
    settled = np.arange(len(terms)) < fixed
    _drop_zeros(terms)
    for _ in range(_SIMPLIFICATIONS):
        weight, operand = terms[:, 0].T
        is_copy = (terms[:, 1, OPERAND] == ZERO) & (np.minimum(weight, operand) <= ONE)
        copies = np.flatnonzero(is_copy & ~settled)
        if not len(copies):
            break
        alias = np.arange(len(terms), dtype=np.int32)
        alias[copies] = np.maximum(weight[copies], operand[copies])
        while not np.array_equal(further := alias[alias[copies]], alias[copies]):
            alias[copies] = further
        settled[copies] = True
        _rename(terms, alias)
        outputs = alias[outputs]
        if not alias[copies].all():
            _drop_zeros(terms)
    return outputs


def _drop_zeros(terms: np.ndarray) -> None:
    products = as_words(terms)
    products[np.minimum(terms[..., WEIGHT], terms[..., OPERAND]) == ZERO] = 0
    products[:, ::-1].sort(axis=1)
