"""What a model defines, and how a reference finds it: roles, scopes and qualified names.

A faulty definition is only noted here, and refused when something uses it.
"""

from collections.abc import Collection, Sequence
from functools import cached_property

from jaxrel._checks import require_known
from jaxrel.io._open_psa.files import CONTAINERS, Element

REFERENCES = ("gate", "basic-event", "house-event", "event")
_EVENTS = ("define-gate", "define-basic-event", "define-house-event")
_OTHERS = ("define-parameter", "define-CCF-group", "define-substitution")


class Namespace:
    """`by_name` has public definitions under their names, and private ones under their paths."""

    def __init__(self) -> None:
        self.by_name: dict[str, Element] = {}
        self.by_path: dict[str, Element] = {}

    def find(self, name: str, scope: str) -> Element | None:
        """In the same container; else public, or by its full path; else further out."""
        if "." in name and name in self.by_name and scope + name not in self.by_name:
            return self.by_name[name]
        found = self.by_path.get(scope + name) or self.by_name.get(name) or self.by_path.get(name)
        while found is None and scope:
            scope = scope[: scope.rfind(".", 0, -1) + 1]
            found = self.by_path.get(scope + name)
        return found

    @cached_property
    def by_last_part(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.by_name:
            names.setdefault(name.rpartition(".")[2], []).append(name)
        return names


class Definitions:
    """Gates, basic events and house events share the namespace `events`.

    `names` has the name by which users know each definition. `group_of` and `members` link
    common-cause groups to their basic events.
    """

    def __init__(self, roots: Sequence[Element]) -> None:
        self.events, self.parameters = Namespace(), Namespace()
        self.names: dict[Element, str] = {}
        self.group_of: dict[Element, Element] = {}
        self.members: dict[Element, list[Element]] = {}
        self.substitutions: list[Element] = []
        self._faults: dict[Element, ValueError] = {}
        self._unknown: list[Element] = []
        groups = []
        pending = [(root, "public") for root in reversed(roots)]
        while pending:
            element, role = pending.pop()
            role = element.get("role").lower() or role
            if element.tag in CONTAINERS:
                pending += [(child, role) for child in reversed(element.children)]
            elif element.tag in _EVENTS:
                self._define(self.events, element, role)
            elif element.tag == "define-parameter":
                self._define(self.parameters, element, role)
            elif element.tag == "define-CCF-group":
                groups.append((element, role))
            elif element.tag == "define-substitution":
                self.substitutions.append(element)
            else:
                self._unknown.append(element)
        for group, role in groups:
            self._define_group(group, role)

    def _define(self, space: Namespace, element: Element, role: str) -> Element:
        if not (name := element.get("name")):
            return element
        path = element.scope + name
        self.names[element] = name = path if role == "private" else name
        if role not in ("public", "private"):
            self._faults[element] = element.error(f"a role is public or private, not {role!r}.")
        for first in (
            space.by_name.setdefault(name, element),
            space.by_path.setdefault(path, element),
        ):
            if first is not element:
                fault = element.error(f"{name!r} is already defined ({first.place}).")
                self._faults[first] = self._faults[element] = fault
        return element

    def _define_group(self, group: Element, role: str) -> None:
        """A group defines its members, unless they are defined already."""
        self.names[group] = group.scope * (role == "private") + group.get("name")
        listed = [x for part in group.children if part.tag == "members" for x in part.children]
        self.members[group] = []
        if not listed:
            self._unknown.append(group)
        for reference in listed:
            name, scope = reference.get("name"), reference.scope
            is_local = role == "private" and "." not in name
            member = (
                self.events.by_path.get(scope + name) if is_local else self.events.find(name, scope)
            )
            if member is None:
                member = self._define(self.events, _implied("basic-event", reference), role)
            if member.tag != "define-basic-event":
                self._faults[member] = reference.error(
                    f"{name!r} is in a common-cause group, but defined by <{member.tag}>."
                )
            if (first := self.group_of.setdefault(member, group)) is not group:
                self._faults[member] = reference.error(
                    f"{name!r} is already in a common-cause group ({first.place})."
                )
            self.members[group].append(member)

    def checked(self, definition: Element) -> Element:
        if definition in self._faults:
            raise self._faults[definition]
        return definition

    def event(self, reference: Element) -> Element:
        """A basic event needs no definition."""
        name, kind = reference["name"], reference.get("type") or reference.tag
        definition = self.events.find(name, reference.scope)
        if definition is None:
            self._require_not_hidden(self.events, reference)
            if kind not in ("basic-event", "event"):
                require_known(name, self.names_of(kind), kind, reference.place)
            definition = _implied("basic-event", reference)
            self.names[definition], self.events.by_name[name] = name, definition
        if kind != "event" and definition.tag != f"define-{kind}":
            raise reference.error(
                f"{name!r} is used as a {kind}, but defined by <{definition.tag}>."
            )
        return self.checked(definition)

    def parameter(self, reference: Element) -> Element:
        definition = self.parameters.find(reference["name"], reference.scope)
        if definition is None:
            self._require_not_hidden(self.parameters, reference)
            require_known(reference["name"], self.parameters.by_name, "parameter", reference.place)
        assert definition is not None
        return self.checked(definition)

    def _require_not_hidden(self, space: Namespace, reference: Element) -> None:
        name = reference["name"]
        others = space.by_last_part.get(name.rpartition(".")[2], [])
        meant = (x for x in others if x == name.rpartition(".")[2] or x in space.by_path)
        if other := next(meant, None):
            raise reference.error(f"{name!r} is not defined here. Did you mean {other!r}?")

    def names_of(self, kind: str) -> list[str]:
        return [name for name, x in self.events.by_name.items() if x.tag == f"define-{kind}"]

    def chosen(self, name: str, kind: str, argument: str) -> Element:
        """The event that a user names: in full, or by its last part if no other has that."""
        found = self.events.find(name, "") if isinstance(name, str) else None
        if found is None or found.tag != f"define-{kind}":
            known = self.names_of(kind)
            matches = [x for x in known if x.endswith(f".{name}")]
            if len(matches) > 1:
                raise ValueError(f"{argument} names {name!r}, which could be {listing(matches)}.")
            require_known(matches[0] if matches else name, known, kind, argument)
            found = self.events.by_name[matches[0]]
        return self.checked(found)

    def refuse_unknown(self, used: Collection[Element]) -> None:
        """An element that is not understood may change whatever it names."""
        for element in self._unknown:
            for inner in element.descendants():
                spaces = (self.events, self.parameters) if inner.tag != "gate" else ()
                if any(x.find(inner.get("name"), inner.scope) in used for x in spaces):
                    if element.tag in _OTHERS:
                        raise element.error(f"<{element.tag}> needs <members>.")
                    raise element.unsupported((*CONTAINERS[1:], *_EVENTS, *_OTHERS, "include"))


def listing(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)


def _implied(kind: str, reference: Element) -> Element:
    return Element(f"define-{kind}", reference.attributes, reference.place, reference.scope)
