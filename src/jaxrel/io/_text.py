"""From a path or an open file to text, whatever its compression, encoding and line ends."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path
from typing import Protocol, TypeVar

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


class _OpenFile(Protocol):
    def read(self) -> bytes | str: ...


Source = str | os.PathLike[str] | _OpenFile
_Input = TypeVar("_Input")


def one_source(reader: str, source: _Input | None, other: _Input | None, name: str) -> _Input:
    """A reader's input, which is given either as `source` or as its first argument, `name`."""
    if source is not None and other is not None:
        raise TypeError(f"{reader} got both {name} and source, which mean the same. Give one.")
    if (given := other if source is None else source) is None:
        raise TypeError(f"{reader} needs its input, as the first argument, {name}= or source=.")
    return given


def load(source: Source) -> tuple[str, bytes | str]:
    """The file's name for messages, and its content, unpacked if it is gzip."""
    content: bytes | str
    if isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), Path(source).expanduser().read_bytes()
    elif hasattr(source, "read"):
        name, content = str(getattr(source, "name", "input")), source.read()
    else:
        raise TypeError(f"Expected a path or an open file, not {type(source).__name__}.")
    if isinstance(content, bytes) and content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(
                f"{name} is a truncated or damaged gzip file ({error}). Copy or export it again."
            ) from None
    return name, content


def decode(name: str, content: bytes | str, encoding: str | None = None) -> str:
    """Text whose lines end in a line feed.

    Bytes that are not UTF-8 are read as Windows-1252. For another code page that garbles
    letters, but never a digit.
    """
    if isinstance(content, bytes):
        encoding = encoding or _evident_encoding(content)
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding not in (None, "utf-8"):
                raise ValueError(
                    f"{name} is not {encoding} text, or is cut short: {error.reason} at byte "
                    f"{error.start}. Save it again as UTF-8."
                ) from None
            text = content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    else:
        text = content
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 8:
        raise ValueError(f"{name} is a binary file. Export or unpack it as text.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    return _CODE_FENCE.sub("", text) if "```" in text[:2000] else text


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
