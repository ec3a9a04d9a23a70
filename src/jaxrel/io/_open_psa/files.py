"""From XML files to one tree of elements. Includes are followed, and no entity is expanded."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

from jaxrel.io._text import BYTE_ORDER_MARKS

File = str | os.PathLike[str] | IO[bytes] | IO[str]

NAMED_CONTAINERS = ("define-fault-tree", "define-component")
CONTAINERS = ("opsa-mef", "model-data", *NAMED_CONTAINERS)
# Documentation, and what only event trees and missions use.
_PASSED_OVER = {"label", "attributes"} | {
    f"define-{kind}"
    for kind in (
        *("event-tree", "initiating-event", "initiating-event-group", "rule", "consequence"),
        *("consequence-group", "alignment", "mission", "extern-library", "extern-function"),
    )
}
_ENCODING_BY_START = BYTE_ORDER_MARKS | {codecs.BOM_UTF8: "utf-8-sig"}
_ENCODING_BY_START |= {b"<\0": "utf-16-le", b"\0<": "utf-16-be"}
_MAX_BYTES = 2**28
# A few files that include one another many times would otherwise grow like entities.
_MAX_INCLUDES, _MAX_REPEATED_BYTES = 2000, 2**23
_MAX_SCOPE = 10_000


@dataclass(eq=False, repr=False, slots=True)
class Element:
    """`scope` is the path of the containers around it, such as "plant.pumps."."""

    tag: str
    attributes: dict[str, str]
    place: str
    scope: str = ""
    children: list["Element"] = field(default_factory=list)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.place}: {message}")

    def get(self, attribute: str) -> str:
        return self.attributes.get(attribute, "").strip()

    def __getitem__(self, attribute: str) -> str:
        if not (value := self.get(attribute)):
            raise self.error(f"<{self.tag}> needs a {attribute} attribute.")
        return value

    def only_child(self, what: str) -> "Element":
        if len(self.children) != 1:
            name = self.get("name") or self.tag
            raise self.error(f"{name!r} needs one {what}, and has {len(self.children)}.")
        return self.children[0]

    def unsupported(self, supported: Collection[str]) -> ValueError:
        listed = ", ".join(f"<{tag}>" for tag in supported)
        return self.error(f"<{self.tag}> is not supported. Here jaxrel reads {listed}.")

    def truth(self) -> bool:
        if (value := self["value"].lower()) not in ("true", "false", "1", "0"):
            raise self.error(f"<{self.tag}> is true or false, not {self['value']!r}.")
        return value in ("true", "1")

    def descendants(self) -> Iterator["Element"]:
        """Itself, and all within it."""
        pending = [self]
        while pending:
            yield (element := pending.pop())
            pending += element.children[::-1]


def bottom_up(
    roots: Sequence[Element], inputs_of: Callable[[Element], list[Element]], kind: str
) -> dict[Element, list[Element]]:
    """The inputs of all that the roots need, each after its own. It does not recurse."""
    done: dict[Element, list[Element]] = {}
    path: dict[Element, list[Element]] = {}
    stack = [iter(roots)]
    while stack:
        for element in stack[-1]:
            if element in path:
                loop = [*list(path)[list(path).index(element) :], element]
                names = [x["name"] for x in loop if x.tag == f"define-{kind}"]
                shown = names if len(names) <= 12 else [*names[:6], "...", *names[-5:]]
                raise element.error(f"the {kind}s form a cycle: {' -> '.join(shown)}.")
            if element not in done:
                path[element] = inputs_of(element)
                stack.append(iter(path[element]))
                break
        else:
            stack.pop()
            if stack:
                element, inputs = path.popitem()
                done[element] = inputs
    return done


class _Include(NamedTuple):
    """`chain` has the files that led to it. The first is the one that the user gave."""

    element: Element
    parent: Element
    chain: tuple[Path, ...]


def roots_of(sources: Sequence[File]) -> list[Element]:
    """The <opsa-mef> of each file, with its includes in place."""
    return _Loader(sources).roots


class _Loader:
    def __init__(self, sources: Sequence[File]) -> None:
        self.roots: list[Element] = []
        self._includes: list[_Include] = []
        self._bytes = self._repeated_bytes = 0
        self._read: set[Path] = set()
        # Definitions that reach one place by two routes count once.
        self._placed: set[tuple[Path, str, tuple[str, ...]]] = set()
        for source in sources:
            self._add(source)
        contents: dict[Element, list[Element]] = {}
        for count, include in enumerate(self._includes, 1):
            if count > _MAX_INCLUDES:
                raise include.element.error(f"the limit is {_MAX_INCLUDES:,} includes.")
            contents[include.element] = self._follow(include)
        for parent in dict.fromkeys(include.parent for include in self._includes):
            pending, parent.children = parent.children[::-1], []
            while pending:
                if (child := pending.pop()) in contents:
                    pending += contents[child][::-1]
                else:
                    parent.children.append(child)

    def _add(self, source: File) -> None:
        if isinstance(source, str | os.PathLike):
            if isinstance(source, str) and source.lstrip().startswith("<"):
                raise ValueError("This is XML, not a path. Give text as io.StringIO(text).")
            path = Path(source).expanduser()
            if (key := (path.resolve(), "", ())) in self._placed:
                return
            self._placed.add(key)
            with path.open("rb") as file:
                root = self._parse(file, path.name, (path.parent.resolve() / path.name,), "")
        elif hasattr(source, "read"):
            name = getattr(source, "name", None)
            path = Path(name if isinstance(name, str) and name else "input")
            chain = (path.resolve(),) if isinstance(name, str) and path.is_file() else ()
            root = self._parse(source, path.name, chain, "")
        else:
            raise TypeError(
                f"Expected a path, an open file or a list of them, not {type(source).__name__}."
            )
        if root.tag != "opsa-mef":
            raise root.error(f"an Open-PSA model starts with <opsa-mef>, not <{root.tag}>.")
        self.roots.append(root)

    def _follow(self, include: _Include) -> list[Element]:
        element, path, steps = include.element, _target(include), _steps(include.element)
        if include.parent.tag in CONTAINERS:
            if (key := (path, element.scope, steps)) in self._placed:
                return []
            self._placed.add(key)
        before, includes = self._bytes, len(self._includes)
        with path.open("rb") as file:
            root = self._parse(file, path.name, (*include.chain, path), element.scope)
        self._repeated_bytes += (self._bytes - before) * (path in self._read)
        self._read.add(path)
        if self._repeated_bytes > _MAX_REPEATED_BYTES:
            raise element.error(
                f"includes repeat over the limit of {_MAX_REPEATED_BYTES >> 20} MiB."
            )
        if not steps:
            return root.children[:] if root.tag == "opsa-mef" else [root]
        if len(self._includes) > includes:
            raise element.error(f"<include> cannot take a part of {path.name}, which has includes.")
        found = [root] if steps[0] in (root.tag, "*") else []
        for step in steps[1:]:
            found = [x for y in found for x in y.children if step in (x.tag, "*")]
        if not found:
            raise element.error(f"the xpointer of <include> selects nothing in {path.name}.")
        if len(steps) > 2 and any(x.scope != element.scope for x in found):
            raise element.error("<include> cannot take a part out of a fault tree or component.")
        return found

    def _parse(
        self, file: IO[bytes] | IO[str], name: str, chain: tuple[Path, ...], scope: str
    ) -> Element:
        text = self._text(file, name)
        blank_lines = text[: len(text) - len(text.lstrip())].count("\n")
        parser = expat.ParserCreate("utf-8", " ")
        document = Element("", {}, name)
        # Each open element, unless it is passed over, and the scope within it.
        opened: list[tuple[Element | None, str]] = [(document, scope)]

        def place(line: int) -> str:
            return f"{name}, line {line + blank_lines}"

        def start(tag: str, attributes: dict[str, str]) -> None:
            (parent, scope), tag = opened[-1], tag.rpartition(" ")[2]
            if parent is None or (tag in _PASSED_OVER and parent is not document):
                opened.append((None, scope))
                return
            element = Element(tag, attributes, place(parser.CurrentLineNumber), scope)
            parent.children.append(element)
            if (
                tag in NAMED_CONTAINERS
                and len(scope := f"{scope}{element.get('name')}.") > _MAX_SCOPE
            ):
                raise element.error(
                    f"nested containers pass the limit of {_MAX_SCOPE:,} letters in a path."
                )
            if tag == "include":
                self._includes.append(_Include(element, parent, chain))
            opened.append((None if tag == "include" else element, scope))

        def refuse_entity(name: str, *_: object) -> None:
            raise ValueError(
                f"{place(parser.CurrentLineNumber)}: the XML entity {name!r} is refused, because "
                "expanding entities can exhaust memory or read other files. Write its text in "
                "place."
            )

        def check_doctype(_name: str, system_id: str | None, *_: object) -> None:
            # Beside an external DTD, expat silently drops an unknown entity from an attribute.
            if system_id and (
                entity := re.search(r"&(?!(?:amp|lt|gt|quot|apos);)([\w.:-]+);", text)
            ):
                refuse_entity(entity[1])

        parser.StartDoctypeDeclHandler = check_doctype
        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: opened.pop()
        parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
        try:
            parser.Parse(text.lstrip().rstrip("\x1a\0").encode(), True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise ValueError(f"{place(error.lineno)}: this is not valid XML: {reason}.") from None
        return document.children[0]

    def _text(self, file: IO[bytes] | IO[str], name: str) -> str:
        """Decoded by its byte-order mark, else as it declares, else as UTF-8."""
        room = _MAX_BYTES - self._bytes
        try:
            data = file.read(room + 1)
            if isinstance(data, bytes) and data.startswith(b"\x1f\x8b") and len(data) <= room:
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(room + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(
                f"{name} is a truncated or damaged gzip file ({error}). Copy or export it again."
            ) from None
        if len(data) > room:
            raise ValueError(f"With {name}, the model passes the limit of {_MAX_BYTES >> 20} MiB.")
        self._bytes += len(data)
        if isinstance(data, str):
            return data.removeprefix("\ufeff")
        declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
        encoding = declared[1].decode() if declared else "utf-8"
        if encoding.lower().startswith(("utf-16", "utf-32")):
            # The declaration was legible as single bytes, so the file has been saved anew since.
            encoding = "utf-8"
        encoding = next((e for s, e in _ENCODING_BY_START.items() if data.startswith(s)), encoding)
        try:
            return data.decode(encoding).removeprefix("\ufeff")
        except (UnicodeDecodeError, LookupError) as error:
            raise ValueError(
                f"{name} cannot be read as {encoding} ({error}). Save it as UTF-8, or name its "
                'encoding in its first line, as in <?xml version="1.0" encoding="windows-1252"?>.'
            ) from None


def _target(include: _Include) -> Path:
    """The file that an include names, with links resolved."""
    element, _, chain = include
    written = unquote(element.get("href")) or element["file"]
    remedy = "Remove the <include>, and give both files in a list."
    if not chain:
        raise element.error(f"an open file has no folder in which to find {written!r}. {remedy}")
    path = Path(os.path.realpath(chain[-1].parent / written.replace("\\", "/").replace("\0", "")))
    if re.match(r"[A-Za-z][\w+.-]*:", written) or not path.is_relative_to(chain[0].parent):
        raise element.error(f"<include> of {written!r} leaves the model's folder. {remedy}")
    if path in chain:
        raise element.error(f"the includes form a cycle, through {written!r}.")
    if not path.is_file():
        raise element.error(f"<include> names {written!r}, and there is no such file.")
    return path


def _steps(include: Element) -> tuple[str, ...]:
    """The tags along the path that an include selects, or none for all of a model."""
    if include.get("parse") not in ("", "xml"):
        raise include.error(f"<include> with parse={include['parse']!r} is not supported.")
    pointer = include.get("xpointer")
    if pointer in ("", "xpointer(/opsa-mef/*)", "xpointer(/opsa-mef)"):
        return ()
    if not (path := re.fullmatch(r"xpointer\(((?:/(?:[\w-]+|\*))+)\)", pointer)):
        raise include.error(
            f"<include> with xpointer={pointer!r} is not supported. jaxrel reads plain paths, "
            "such as xpointer(/opsa-mef/*)."
        )
    return tuple(path[1].split("/")[1:])
