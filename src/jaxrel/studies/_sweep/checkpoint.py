"""A folder that holds the finished chunks of a sweep. docs/sweeps.md specifies the format."""

import functools
import hashlib
import json
import os
import struct
import sys
import threading
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

from jaxrel._core import backend
from jaxrel.studies._workers import Span

_FORMAT, _VERSION = "jaxrel sweep", 1

_SOURCE_SUFFIXES = (".py", ".h", ".cc")
_HEADER = struct.Struct("<QQ")
_CHECKSUM = struct.Struct("<I")


class Checkpoint:
    """Each run appends to a file of its own, so a kill can tear only the record in hand."""

    def __init__(self, folder: str | os.PathLike[str], results: Sequence[np.ndarray]) -> None:
        self._folder = Path(folder).expanduser()
        self._results = results
        self._lock = threading.Lock()
        self._log: BinaryIO | None = None

    def claim(self, grid: object, arrays: object, inventory: str) -> None:
        """Start the folder, or refuse it if its manifest describes another sweep."""
        function = {"software": _software(), "inventory": inventory}
        manifest = {"grid": grid, "arrays": arrays, "function": function}
        path = self._folder / "sweep.json"
        if not path.exists():
            if self._logs():
                raise self.refusal("has results but no sweep.json")
            self._folder.mkdir(parents=True, exist_ok=True)
            text = json.dumps({"format": _FORMAT, "version": _VERSION, **manifest}, indent=2)
            _write_atomically(path, text + "\n")
        stored = self._read_manifest(path)
        if stored["grid"] != grid:
            raise self.refusal("is from a different grid")
        if stored["arrays"] != arrays:
            raise self.refusal("holds different measures or gradients, or another precision")
        # Other releases trace the same function differently; the caller compares values too.
        theirs = stored.get("function") or {}
        if theirs.get("software") == function["software"] and theirs != function:
            raise self.refusal("is from a different function, or different constants in it")

    def load(self) -> list[Span]:
        """Fill in the stored results, and return the spans that they cover, in order."""
        merged: list[Span] = []
        for first, stop in sorted(span for path in self._logs() for span in self._load(path)):
            if merged and first <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
            else:
                merged.append((first, stop))
        return merged

    def save(self, first: int, stop: int) -> None:
        pieces = [r[first:stop].astype(_stored(r), copy=False).tobytes() for r in self._results]
        record = b"".join([_HEADER.pack(first, stop - first), *pieces])
        record += _CHECKSUM.pack(zlib.crc32(record))
        with self._lock:
            if self._log is None:
                self._log = (self._folder / f"{uuid.uuid4().hex}.chunks").open("xb")
            self._log.write(record)
            self._log.flush()

    def close(self) -> None:
        if self._log is not None:
            with self._log as log:
                os.fsync(log.fileno())

    def refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {str(self._folder)!r} {fault}. It has been left as it was: "
            "choose another folder, or delete this one to start again."
        )

    def _logs(self) -> list[Path]:
        return sorted(self._folder.glob("*.chunks"))

    def _read_manifest(self, path: Path) -> dict:
        try:
            stored = json.loads(path.read_bytes())
        except ValueError:
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
            raise self.refusal("has a sweep.json that is damaged, or is not jaxrel's")
        if stored.get("version") != _VERSION:
            raise self.refusal(f"has format version {stored.get('version')}: upgrade jaxrel")
        if not {"grid", "arrays"} <= stored.keys():
            raise self.refusal("has a sweep.json that is damaged")
        return stored

    def _load(self, path: Path) -> Iterator[Span]:
        """Read records up to the first that is torn or damaged."""
        point_bytes = sum(result[:1].nbytes for result in self._results)
        with path.open("rb") as log:
            while len(header := log.read(_HEADER.size)) == _HEADER.size:
                first, count = _HEADER.unpack(header)
                if not 0 < count <= len(self._results[0]) - first:
                    return
                body = log.read(count * point_bytes)
                checksum = _CHECKSUM.pack(zlib.crc32(body, zlib.crc32(header)))
                if log.read(_CHECKSUM.size) != checksum:
                    return
                offset = 0
                for result in self._results:
                    rows = result[first : first + count]
                    values = np.frombuffer(body, _stored(result), rows.size, offset)
                    rows[...] = values.reshape(rows.shape)
                    offset += rows.nbytes
                yield first, first + count


def _stored(array: np.ndarray) -> np.dtype:
    return array.dtype.newbyteorder("<")


def _write_atomically(path: Path, text: str) -> None:
    draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


@functools.cache
def _software() -> str:
    """Names the code that turns a function into a trace, down to unreleased changes.

    Any module of the package may shape a trace, and so may the C++ of the core.
    """
    root, source = Path(sys.modules["jaxrel"].__path__[0]), hashlib.sha256()
    for path in sorted(root.rglob("*")):
        if path.suffix in _SOURCE_SUFFIXES and path.is_file():
            source.update(f"{path.relative_to(root).as_posix()}\0".encode() + path.read_bytes())
    return (
        f"jax {jax.__version__} on {jax.default_backend()}, numpy {np.__version__}, "
        f"jaxrel source {source.hexdigest()[:16]} on {backend()}"
    )
