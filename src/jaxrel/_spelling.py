"""Warnings of misspelt names, where mentioning a name is enough to introduce it.

A name that is misspelt once is left with no way in or no way out. Where such names are ordinary,
only a twin, a name that is all but the same, is evidence of a slip.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from inspect import currentframe

from jaxrel._checks import nearest, require_known
from jaxrel._precision import warn

_MOST_SHOWN = 4
# Between digits a mark tells names apart, as in "1_11" and "11_1", and so does a minus sign.
_MARKS = re.compile(r"""['"]|(?<!\d)[\s_]+|[\s_]+(?!\d)|(?<=[^\W\d])-(?=[^\W\d])""")
_WORD = re.compile(r"[A-Z]?[a-z]{2,}|[A-Z]{4,}")


def loose_ends(
    names: Iterable[Hashable], entered: Collection[Hashable], left: Collection[Hashable]
) -> dict[Hashable, str]:
    """The names that are never entered or never left, each with the words for that."""
    return {
        name: "has no way out" if name in entered else "has no way in"
        for name in names
        if name not in entered or name not in left
    }


def unintended(
    loose: Mapping[Hashable, str], dead_ends: object, names: Collection[Hashable], kind: str
) -> dict[Hashable, str]:
    """`loose`, less those that the user's `dead_ends` names: one name, or several."""
    is_one = isinstance(dead_ends, str) or (isinstance(dead_ends, tuple) and dead_ends in names)
    meant = list(dead_ends) if isinstance(dead_ends, Iterable) and not is_one else [dead_ends]
    for name in meant:
        require_known(name, names, kind, "dead_ends")
    return {name: fault for name, fault in loose.items() if name not in meant}


def twins(suspects: Collection[Hashable], names: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """The twin among `names` of each suspect that has exactly one.

    Twins differ in case, spaces or type, or by a slip within a word. Several twins are a
    convention, such as "AB", "Ab", "aB" and "ab" for two units.
    """
    if not suspects:
        return {}
    spelt, slipped = defaultdict(list), defaultdict(list)
    for name in suspects:
        spelt[_plain(str(name))].append(name)
        for slip in _slips(name):
            slipped[slip].append(name)
    found: dict[Hashable, set[Hashable]] = defaultdict(set)
    for name in names:
        plain = _plain(str(name))
        near = [*spelt.get(plain, ()), *slipped.get(plain, ())]
        near += [suspect for slip in _slips(name) for suspect in spelt.get(slip, ())]
        for suspect in near:
            if suspect != name:
                found[suspect].add(name)
    return {name: found[name].pop() for name in suspects if len(found[name]) == 1}


def near_matches(
    suspects: Collection[Hashable], names: Collection[Hashable]
) -> dict[Hashable, Hashable]:
    """For the first few suspects a twin, or else the nearest other name, if any is near."""
    matches = twins(suspects, names)
    for name in [name for name in suspects if name not in matches][:_MOST_SHOWN]:
        for other in nearest(name, [other for other in names if other != name], 0.6):
            matches[name] = other
    return matches


def describe(kind: str, faults: Mapping[Hashable, str], near: Mapping[Hashable, Hashable]) -> str:
    """A sentence for each of the first few faults, those with a near match first."""
    sentences = [
        f"The {kind} {name!r} {faults[name]}"
        + (f": is it the same as {near[name]!r}?" if name in near else ".")
        for name in sorted(faults, key=lambda name: name not in near)[:_MOST_SHOWN]
    ]
    more = len(faults) - len(sentences)
    return " ".join(sentences) + f" There are {more} more." * (more > 0)


def warn_of_twins(
    kind: str, faults: Mapping[Hashable, str], names: Iterable[Hashable], remedy: str
) -> None:
    """Warn of those `faults` whose name has a twin. `remedy` says how to keep both."""
    near = twins(faults, names)
    # Two loose ends of opposite kinds are evidence enough where they differ by a last letter.
    for name, fault in faults.items():
        if (
            isinstance(name, str)
            and len(name) > 3
            and name[-1].islower()
            and faults.get(name[:-1], fault) != fault
        ):
            near.setdefault(name, name[:-1])
    if near:
        found = describe(kind, {name: faults[name] for name in near}, near)
        warn_once(f"{found} If so, spell them alike. If not, {remedy}.")


def warn_once(message: str) -> None:
    """Warn once in a call into this package, however often a study builds the user's model."""
    frame, outermost = currentframe(), None
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == "jaxrel":
            outermost = frame
        frame = frame.f_back
    # Kept with that call's own variables, the record ends when the call does.
    given = outermost.f_locals.setdefault("<warnings>", set()) if outermost else set()
    if message not in given:
        given.add(message)
        warn(message)


def _plain(text: str) -> str:
    return (text if text.isalnum() else _MARKS.sub("", text)).casefold()


def _slips(name: Hashable) -> Iterator[str]:
    """The name with two neighbouring letters swapped, or one dropped from inside a long word."""
    text = str(name)
    for word in _WORD.finditer(text):
        # A word of few distinct letters may be a code, such as "uud" beside "udu".
        if len(set(word[0])) < (4 if word[0].isupper() else 3):
            continue
        before, letters, after = _plain(text[: word.start()]), word[0].lower(), text[word.end() :]
        after = _plain(after)
        for i in range(1, len(letters)):
            yield f"{before}{letters[: i - 1]}{letters[i]}{letters[i - 1]}{letters[i + 1 :]}{after}"
            if i < len(letters) - 1 and len(letters) > 4:
                yield f"{before}{letters[:i]}{letters[i + 1 :]}{after}"
