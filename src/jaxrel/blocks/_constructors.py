"""Block diagrams, which say when a system works, and fault trees, which say when it fails.

They are two vocabularies for one thing, and can be mixed. A part is a structure, or the name of
a component. A name that appears in several places is one component.
"""

from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral

from jaxrel.blocks._structure import Structure
from jaxrel.lifetimes import Lifetime


def series(*parts: Hashable) -> Structure:
    """Works if all its parts work."""
    return Structure("at_least", checked_parts(parts, "series"), len(parts))


def parallel(*parts: Hashable) -> Structure:
    """Works if any of its parts works."""
    return Structure("at_least", checked_parts(parts, "parallel"), 1)


def k_of_n(k: int, *parts: Hashable) -> Structure:
    """Works if at least `k` of its parts work."""
    return Structure("at_least", checked_parts(parts, "k_of_n"), _threshold(k, parts, "k_of_n"))


def or_gate(*events: Hashable) -> Structure:
    """Fails if any of its inputs has failed: the same as `series`."""
    return series(*checked_parts(events, "or_gate"))


def and_gate(*events: Hashable) -> Structure:
    """Fails if all its inputs have failed: the same as `parallel`."""
    return parallel(*checked_parts(events, "and_gate"))


def at_least_gate(k: int, *events: Hashable) -> Structure:
    """Fails if at least `k` of its n inputs have failed: the same as `k_of_n(n − k + 1)`."""
    checked_parts(events, "at_least_gate")
    return k_of_n(len(events) - _threshold(k, events, "at_least_gate") + 1, *events)


def not_gate(event: Hashable) -> Structure:
    """Fails if its input has not."""
    return Structure("not", checked_parts((event,), "not_gate"))


def xor_gate(*events: Hashable) -> Structure:
    """Fails if an odd number of its inputs have failed: of two, exactly one."""
    return Structure("xor", checked_parts(events, "xor_gate"))


def checked_parts(parts: Sequence[Hashable], where: str) -> tuple[Hashable, ...]:
    if not parts:
        raise ValueError(f"{where} needs at least one part.")
    for part in parts:
        if isinstance(part, Structure | str | Integral | tuple):
            continue
        if isinstance(part, Lifetime | float):
            remedy = "Name the component here, and give its value to the measure, by name."
        elif isinstance(part, Iterator | range) or not isinstance(part, Hashable):
            remedy = "To pass a collection of parts, unpack it with a star."
        else:
            continue
        raise TypeError(
            f"A part of {where} is a name or a structure, not a {type(part).__name__}. {remedy}"
        )
    return tuple(parts)


def _threshold(k: int, parts: Sequence[Hashable], where: str) -> int:
    if isinstance(k, bool) or not hasattr(k, "__index__"):
        raise TypeError(f"{where} takes a whole number k first, then the parts; not {k!r}.")
    if not 1 <= k <= len(parts):
        raise ValueError(f"k is {k}: {where} of {len(parts)} parts needs 1 ≤ k ≤ {len(parts)}.")
    return int(k)
