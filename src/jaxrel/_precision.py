"""The floating-point type in use. It is JAX's default, which jaxrel never changes."""

import warnings
from inspect import currentframe
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel._types import Tree

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'

_warned = False


class PrecisionWarning(UserWarning):
    """jaxrel is computing in float32, where results keep about four digits. It is given once.

    Examples:
        To keep float32 on purpose:

        >>> import warnings, jaxrel
        >>> warnings.simplefilter("ignore", jaxrel.PrecisionWarning)
    """


def real_dtype() -> np.dtype:
    """JAX's default floating-point type. The first use of float32 gives a warning."""
    global _warned
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if dtype != np.float64 and not _warned:
        _warned = True
        warn(
            "JAX is in float32, where 1 - 1e-9 rounds to 1 and results keep about four digits. "
            f"For full accuracy, run {ENABLE_FLOAT64} at the start of your program.",
            PrecisionWarning,
        )
    return dtype


def with_real_leaves(tree: Tree) -> Tree:
    """The pytree with every leaf in the floating-point type in use."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, real_dtype()), tree)


def is_float64() -> bool:
    """Whether JAX computes in float64 on this thread. Unlike `real_dtype`, it never warns."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_float64(task: str) -> None:
    """Refuse a task that float32 cannot do right."""
    if not is_float64():
        raise RuntimeError(
            f"{task} needs float64, and JAX is in float32. "
            f"Run {ENABLE_FLOAT64} at the start of your program."
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    package, frame, level = Path(__file__).parent, currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
