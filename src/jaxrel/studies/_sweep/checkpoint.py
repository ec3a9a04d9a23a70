"""Decide whether a folder holds this sweep, and keep the sweep's results in it."""

import contextlib
import os
import threading
from collections.abc import Sequence
from typing import cast

import numpy as np

from jaxrel._precision import warn
from jaxrel.studies._sweep import fingerprint, rounding
from jaxrel.studies._sweep.folder import (
    FORMAT,
    VERSION,
    Folder,
    Function,
    Grid,
    Manifest,
    columns_of,
    digest_of,
)
from jaxrel.studies._sweep.job import Job
from jaxrel.studies._sweep.outline import outline_of
from jaxrel.studies._sweep.rounding import Difference, difference, is_reordering, largest_change
from jaxrel.studies._workers import Span

_OTHER_FUNCTION = "is from a different function, or different constants in it"


class Checkpoint:
    """A job's claim on a folder. A check refuses the folder, passes, or leaves a doubt."""

    def __init__(self, path: str | os.PathLike[str], job: Job) -> None:
        self.folder, self._job = Folder(path), job
        self._trace = fingerprint.Fingerprint(job.program.jaxpr)
        self._function: Function = {
            "software": fingerprint.software(),
            "machine": rounding.machine(),
            "structure": self._trace.structure,
            "constants": digest_of(self._trace.constants),
        }
        self._doubts: list[str] = []
        self._shared: list[Sequence[np.ndarray]] = []
        self._is_recorded = False
        self._lock = threading.Lock()

    def claim(self) -> list[Span]:
        """Start the folder or check it, fill in the stored results, and return their spans."""
        job, folder = self._job, self.folder
        found = folder.manifest()
        stored = found or folder.start(
            self._manifest(), [job.points.columns, self._trace.constants]
        )
        is_old, first = stored["version"] == 1, stored.get("function")
        columns = self._check_digest(stored["grid"]) if is_old else self._check_grid(stored["grid"])
        if stored["arrays"] != job.describe_arrays():
            raise folder.refusal("holds different measures or gradients, or another precision")
        if is_old:
            self._doubts.append("format 1 does not store the function's constants")
        elif not found and first and first["structure"] != self._trace.structure:
            # It has no results yet that could settle a doubt.
            raise folder.refusal("has just been started by a job with a different function")
        elif self._check_function(first, "sweep.json"):
            # Only with the same constants: the function may look a point up in a copy of its axis.
            job.points.columns = columns
        for file, function in folder.later_functions().items():
            self._check_function(function, file)
        if self._trace.calls_back and found:
            self._doubts.append("the function calls back into Python, where constants are hidden")
        return folder.load(job.results)

    def accept(self) -> None:
        """Once nothing has refused the folder, tell of the doubts, and mend its damaged data."""
        if self._doubts:
            warn(
                f"{self.folder} is resumed without a full check: "
                f"{'; '.join(dict.fromkeys(self._doubts))}. Only a sample of its results was "
                "computed again. If you have changed the sweep, choose another folder."
            )
        for arrays in self._shared:
            with contextlib.suppress(OSError):  # a finished folder may be read-only
                self.folder.put(arrays)

    def save(self, first: int, stop: int) -> None:
        with self._lock:
            # Later runs must answer to this function too, since it may not be the first one.
            if self._doubts and not self._is_recorded:
                self.folder.put(self._trace.constants)
                self.folder.add_function(self._function)
                self._is_recorded = True
        self.folder.save(self._job.results, first, stop)

    def close(self) -> None:
        self.folder.close()

    def _manifest(self) -> Manifest:
        job, points = self._job, self._job.points
        values, gradients = job.arrange([np.array(i) for i in range(len(job.results))])
        return {
            "format": FORMAT,
            "version": VERSION,
            "grid": {
                "names": points.names,
                "shape": list(points.shape),
                "crossed": points.crossed,
                "columns": columns_of(points.columns),
                "sha256": digest_of(points.columns),
                "machine": rounding.machine(),
            },
            "arrays": job.describe_arrays(),
            "values": outline_of(values),
            "gradients": outline_of(gradients),
            "function": self._function,
        }

    def _check_digest(self, grid: Grid) -> list[np.ndarray]:
        if dict(grid) != self._job.describe_grid():
            raise self.folder.refusal(
                "is from a different grid (in format 1, even another CPU's rounding counts)"
            )
        return self._job.points.columns

    def _check_grid(self, grid: Grid) -> list[np.ndarray]:
        """The job's columns, but the stored ones where they are rounded otherwise."""
        points, refusal = self._job.points, self.folder.refusal
        shapes = [tuple(column["shape"]) for column in grid["columns"]]
        theirs = grid["crossed"], grid["names"], shapes
        if theirs != (points.crossed, points.names, [column.shape for column in points.columns]):
            axes = ", ".join(f"{n}: {s[0]}" for n, s in zip(grid["names"], shapes, strict=True))
            kind = "axes" if grid["crossed"] else "columns"
            raise refusal(f"is from a different grid, with the {kind} {axes}")
        own = columns_of(points.columns), digest_of(points.columns)
        if own == (grid["columns"], grid["sha256"]):
            self._shared.append(points.columns)
            return points.columns
        stored = self.folder.get(grid["sha256"], grid["columns"])
        if stored is None:
            raise refusal(
                "is from a different grid, or another rounding of it whose file is damaged"
            )
        columns = []
        for name, old, new in zip(points.names, stored, points.columns, strict=True):
            found = difference(old, new, complements=not (np.maximum(old, new) > 1).any())
            doubtful = found is Difference.DOUBTFUL
            if found is Difference.CHANGE or (doubtful and grid["machine"] == rounding.machine()):
                raise refusal(f"is from a different grid: in {name!r}, {largest_change(old, new)}")
            if doubtful:
                change = largest_change(old, new)
                self._doubts.append(f"in {name!r}, {change}, which was taken for rounding")
            columns.append(old if found else new)
        return columns

    def _check_function(self, record: object, file: str) -> bool:
        """Whether it is this function, to the last bit."""
        own = self._function
        if not isinstance(record, dict) or not all(isinstance(record.get(k), str) for k in own):
            self._doubts.append(f"{file} does not describe the function")
            return False
        theirs = cast(Function, record)
        undo = 'set "function" to null in' if file == "sweep.json" else "delete"
        remedy = (
            "Choose another folder, or delete this one to start again. "
            f"If you know that the results are the same, {undo} {file}."
        )
        if theirs["structure"] != own["structure"]:
            if theirs["software"] == own["software"]:
                raise self.folder.refusal(_OTHER_FUNCTION, remedy)
            same = theirs["constants"] == own["constants"]
            self._doubts.append(
                f"the function is traced otherwise than under {theirs['software']}, so its "
                "operations cannot be compared"
                + (", though its constants are the same" if same else ", nor can its constants")
            )
        elif theirs["constants"] == own["constants"]:
            self._is_recorded = True
            self._shared.append(self._trace.constants)
            return True
        elif change := self._changed_constant(theirs):
            raise self.folder.refusal(f"{_OTHER_FUNCTION}: {change}", remedy)
        return False

    def _changed_constant(self, theirs: Function) -> str:
        """What has changed, in words; empty if rounding explains it all."""
        constants = self._trace.constants
        stored = self.folder.get(theirs["constants"], columns_of(constants))
        if stored is None:
            return "they differ, and the file that would show by how much is damaged"
        same_machine = theirs["machine"] == self._function["machine"]
        same_setting = same_machine and theirs["software"] == self._function["software"]
        moved = []
        for old, new in zip(stored, constants, strict=True):
            if not (found := difference(old, new, complements=True)):
                continue
            moved.append((old.ravel(), new.ravel()))
            doubtful, change = found is Difference.DOUBTFUL, largest_change(old, new)
            # Even on one machine, the last bits of an array may depend on the number of threads.
            if found is Difference.CHANGE or (same_setting and (doubtful or old.size == 1)):
                return change
            if (doubtful or same_machine) and len(self._doubts) < 3:
                self._doubts.append(f"the constant {change}, which was taken for rounding")
        if moved and is_reordering(*map(np.concatenate, zip(*moved, strict=True))):
            return largest_change(*moved[0])
        return ""
