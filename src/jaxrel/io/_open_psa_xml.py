"""XML as a tree of elements that know their lines, read without expanding any entity."""

import codecs
import gzip
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.parsers import expat

_DOCUMENTATION = ("label", "attributes")
# The marks of UTF-32 come first, because one of them starts with that of UTF-16.
_ENCODING_BY_START = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_MAX_BYTES = 2**28


@dataclass(eq=False, repr=False)
class Element:
    """`children` leave out labels and attribute lists, which are only documentation."""

    tag: str
    attributes: dict[str, str]
    place: str
    children: list["Element"] = field(default_factory=list)

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.place}: {message}")

    def __getitem__(self, attribute: str) -> str:
        if not self.attributes.get(attribute, "").strip():
            raise self.error(f"<{self.tag}> needs a {attribute} attribute.")
        return self.attributes[attribute].strip()


def read_xml(path: Path) -> Element:
    text = _text(path)
    blank_lines = text[: len(text) - len(text.lstrip())].count("\n")
    parser = expat.ParserCreate("utf-8", " ")
    open_elements = [Element("", {}, path.name)]

    def place(line: int) -> str:
        return f"{path.name}, line {line + blank_lines}"

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.split()[-1], attributes, place(parser.CurrentLineNumber))
        if element.tag not in _DOCUMENTATION:
            open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_entity(name: str, *_: Any) -> None:
        raise ValueError(
            f"{place(parser.CurrentLineNumber)}: the XML entity {name!r} is refused, because "
            "expanding entities can exhaust memory or read other files. Write its text in place."
        )

    def check_doctype(_name: str, system_id: str | None, *_: Any) -> None:
        # Beside an external DTD, expat silently drops an unknown entity from an attribute.
        if system_id and (entity := re.search(r"&(?!(?:amp|lt|gt|quot|apos);)([\w.:-]+);", text)):
            refuse_entity(entity[1])

    parser.StartDoctypeDeclHandler = check_doctype
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_elements.pop()
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text.lstrip().encode(), True)
    except expat.ExpatError as error:
        reason = expat.ErrorString(error.code)
        raise ValueError(f"{place(error.lineno)}: this is not valid XML: {reason}.") from None
    return open_elements[0].children[0] if open_elements[0].children else open_elements[0]


def _text(path: Path) -> str:
    """Decoded by its byte-order mark, else as it declares, else as UTF-8."""
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path.name} holds more than the limit of {_MAX_BYTES >> 20} MiB.")
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)", data)
    encoding = declared[1].decode() if declared else "utf-8"
    if encoding.lower().startswith(("utf-16", "utf-32")):
        # The declaration was legible as single bytes, so the file has been saved anew since.
        encoding = "utf-8"
    encoding = next((e for start, e in _ENCODING_BY_START if data.startswith(start)), encoding)
    try:
        return data.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(
            f"{path.name} cannot be read as {encoding} ({error}). Save it as UTF-8, or name its "
            'encoding in its first line, as in <?xml version="1.0" encoding="windows-1252"?>.'
        ) from None
