"""Open the results in a checkpoint, without the function."""

import math
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._precision import warn
from jaxrel._types import PyTree
from jaxrel.studies._sweep.folder import Folder, Manifest
from jaxrel.studies._sweep.job import Role
from jaxrel.studies._sweep.outline import filled
from jaxrel.studies._sweep.result import Sweep
from jaxrel.studies._workers import require_memory


def open_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """The results in a checkpoint of `sweep`, whole or partial. It needs no function.

    It only reads, so it is safe while a job runs, and it runs no code from the folder.

    Args:
        folder: What `sweep` was given as `checkpoint`.

    Returns:
        A `Sweep`. At a point that is not `finished`, every result is NaN, so integers and booleans
        are floats until all are. A named tuple or other class that the function returned becomes a
        dict of its fields. Format 1 holds no grid: there, `coords` count positions, with a warning.

    Raises:
        FileNotFoundError: If no sweep has started in the folder.
        ValueError: If the folder is damaged, or is in a newer format.
        MemoryError: If the results would not fit in this machine's memory.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> import tempfile, jaxrel
        >>> grid = {"rate": [0.01, 0.02], "t": [10, 20, 30]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = jaxrel.sweep(lambda p: p["rate"] * p["t"], grid, checkpoint=folder)
        ...     result = jaxrel.studies.open_sweep(folder)
        >>> print(result.finished.all(), result.coords["t"], result.value[0].round(3))
        True [10 20 30] [0.1 0.2 0.3]
    """
    files = Folder(folder)
    if files.path.is_file():
        raise NotADirectoryError(f"{str(files.path)!r} is a file: give the checkpoint's folder.")
    manifest = files.manifest()
    if manifest is None:
        raise FileNotFoundError(f"No sweep has started in {str(files.path)!r}: no sweep.json.")
    try:
        roles, shape = manifest["arrays"], tuple(manifest["grid"]["shape"])
        count, outputs = math.prod(shape), [_output(role) for role in roles]
        require_memory(count, outputs)
        results = [np.zeros((count, *x.shape), x.dtype) for x in outputs]
        finished = np.zeros(count, bool)
        for first, stop in files.load(results):
            finished[first:stop] = True
        if not finished.all():
            results = [_with_nan(result, ~finished) for result in results]
        arrays = [result.reshape(shape + result.shape[1:]) for result in results]
        coords: dict[str, np.ndarray] | None
        if manifest["version"] == 1:
            crossed, coords = _positions(manifest)
            trees = _by_name(roles, arrays)
        else:
            crossed, coords = manifest["grid"]["crossed"], _coords(files, manifest)
            trees = filled(manifest["values"], arrays), filled(manifest["gradients"], arrays)
    except (TypeError, LookupError, ValueError) as error:
        raise files.refusal("has a sweep.json that is damaged") from error
    if coords is None:
        raise files.refusal(
            f"has lost its grid: {manifest['grid']['sha256']}.bin is missing or damaged",
            "Repeat the call to sweep, which writes that file again and keeps the results.",
        )
    if manifest["version"] == 1:
        warn(
            f"{files} is in format 1, which does not store the grid, so the coordinates are "
            f"positions: {', '.join(coords)}. For their values, repeat the call to sweep."
        )
    return Sweep(shape, coords, crossed, roles, arrays, trees, finished.reshape(shape))


def _output(role: Role) -> jax.ShapeDtypeStruct:
    dtype = np.dtype(role["dtype"])
    is_numeric = dtype.kind == "b" or jnp.issubdtype(dtype, jnp.number)
    if not (is_numeric and isinstance(role["measure"], str) and isinstance(role["by"], str | None)):
        raise TypeError(f"{role} describes no result.")
    return jax.ShapeDtypeStruct(role["shape"], dtype)


def _with_nan(result: np.ndarray, unfinished: np.ndarray) -> np.ndarray:
    """A 0 or a False would pass for a result, and NumPy's masks are dropped too easily."""
    if result.dtype.kind not in "fc":
        is_long = result.itemsize == 8 and ((result > 2**53) | (result < -(2**53))).any()
        result = result.astype(np.longdouble if is_long else float)
    result[unfinished] = complex(np.nan, np.nan) if result.dtype.kind == "c" else np.nan
    return result


def _coords(files: Folder, manifest: Manifest) -> dict[str, np.ndarray] | None:
    grid = manifest["grid"]
    columns = files.get(grid["sha256"], grid["columns"])
    return None if columns is None else dict(zip(grid["names"], columns, strict=True))


def _positions(manifest: Manifest) -> tuple[bool, dict[str, np.ndarray]]:
    """Under other names than the parameters', so that they cannot pass for values."""
    names, shape = manifest["grid"]["names"], manifest["grid"]["shape"]
    crossed = len(names) == len(shape)
    axes = zip(names if crossed else ["point"], shape, strict=True)
    return crossed, {f"{name}_index": np.arange(length) for name, length in axes}


def _by_name(roles: Sequence[Role], arrays: Sequence[np.ndarray]) -> tuple[PyTree, PyTree]:
    """Format 1 keeps only the dotted name of each measure."""
    values: dict[str, np.ndarray] = {}
    gradients: dict[str, dict[str, np.ndarray]] = {}
    for role, array in zip(roles, arrays, strict=True):
        if role["by"] is None:
            values[role["measure"]] = array
        else:
            gradients.setdefault(role["measure"], {})[role["by"]] = array
    if list(values) == ["value"]:
        return values["value"], gradients.get("value")
    return values, gradients or None
