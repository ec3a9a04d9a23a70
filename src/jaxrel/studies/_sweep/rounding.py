"""Tell numbers that were changed from numbers that another machine rounded otherwise."""

import enum
import functools
import platform
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np


class Difference(enum.IntEnum):
    """`DOUBTFUL` may be rounding, but is large for that, or large beside 1 − x or the spread."""

    NONE, ROUNDING, DOUBTFUL, CHANGE = range(4)


def difference(old: np.ndarray, new: np.ndarray, *, complements: bool) -> Difference:
    """The worst between two arrays of one shape. With `complements`, 1 − x matters as x does."""
    if old.dtype != new.dtype:
        # Python compares an integer with a float exactly.
        return Difference.NONE if old.tolist() == new.tolist() else Difference.CHANGE
    if old.tobytes() == new.tobytes():
        return Difference.NONE
    if old.dtype.kind == "c":
        old, new = (np.stack([x.real, x.imag]) for x in (old, new))
    moved = ((old != new) | (np.signbit(old) != np.signbit(new))) & ~(np.isnan(old) & np.isnan(new))
    if not moved.any():
        return Difference.NONE
    if old.dtype not in (np.float32, np.float64):
        return Difference.CHANGE
    a, b = old[moved].astype(float), new[moved].astype(float)
    if not np.isfinite([a, b]).all() or (a == b).any() or is_reordering(a, b):
        return Difference.CHANGE
    if _is_whole(old) and _is_whole(new):
        return Difference.CHANGE

    eps, finite = float(np.finfo(old.dtype).eps), old[np.isfinite(old)].astype(float)
    with np.errstate(over="ignore"):
        gap, size, spread = np.abs(a - b), np.abs(a), np.ptp(finite)
    # exp(y) turns the last bit of y into |y| last bits, as in `geomspace`.
    relative = eps * (16 + 4 * np.abs(np.log(np.abs(finite[finite != 0]))).max(initial=0))
    room = np.minimum(np.abs(1 - a) if complements else np.inf, spread or np.inf)
    if ((gap <= relative * size) & (gap <= (1e-9 if eps < 1e-9 else 1e-3) * room)).all():
        return Difference.ROUNDING
    # Sums gather errors, and a difference keeps those of its terms: 1 − x, or values around 0.
    possible = gap <= max(relative, 1e-12) * size
    possible |= (gap <= 4 * eps) & (a % (eps / 2) == 0) & (b % (eps / 2) == 0)
    possible |= (gap <= 4 * eps * np.abs(finite).max()) & (finite.min() < 0 < finite.max())
    return Difference.DOUBTFUL if possible.all() else Difference.CHANGE


def is_reordering(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether the numbers only changed places, which rounding never does."""
    return np.array_equal(np.sort(old, None), np.sort(new, None), equal_nan=True)


def largest_change(old: np.ndarray, new: np.ndarray) -> str:
    """The number that moved most for its size, in words."""
    with np.errstate(all="ignore"):
        a, b = old.astype(complex).ravel(), new.astype(complex).ravel()
        moved = (old != new).ravel() & ~(np.isnan(a) & np.isnan(b))
        place = np.where(moved, np.nan_to_num(np.abs((a - b) / a), nan=np.inf), -1).argmax()
    return f"{old.flat[place].item()!r} is now {new.flat[place].item()!r}"


@functools.cache
def machine() -> str:
    """Names what decides the last bits of the numbers that a script computes."""
    try:
        lines = Path("/proc/cpuinfo").read_text(errors="replace").splitlines()
    except OSError:
        lines = []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    parts = (
        f"{platform.system()} {platform.machine()}",
        next(models, None) or platform.processor(),
        " ".join(vectors),
        " ".join(platform.libc_ver()).strip(),
        f"numpy {np.__version__}",
        f"scipy {version('scipy')}",
        jax.local_devices()[0].device_kind,
    )
    return ", ".join(filter(None, parts))


def _is_whole(array: np.ndarray) -> bool:
    return bool(
        ((np.abs(array) < 2.0 ** np.finfo(array.dtype).nmant) & (array == array.round())).all()
    )
