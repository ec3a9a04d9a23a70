"""Input checks. A concrete bad value raises; a traced one turns value and gradient to NaN."""

import difflib
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from jaxrel._precision import real_dtype
from jaxrel._types import AnyArray, PyTree, SameArray

Place = str | Callable[..., str]
"""The name of an argument, or a function from an index in it to the words for that entry."""


def is_traced(*values: PyTree) -> bool:
    """Whether any leaf is being traced by a JAX transform, so that its value is unknown."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(values))


def as_real(value: object, name: str) -> Array:
    """`value` as a real array: traced if it was, else a read-only NumPy copy."""
    dtype = real_dtype()
    if is_traced(value):
        return jnp.asarray(value, dtype)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or a regular array of them, not {_brief(value)}."
        ) from None
    array.flags.writeable = False
    return cast(Array, array)


def require(ok: ArrayLike, values: ArrayLike, place: Place, remedy: str) -> None:
    """Raise "<place> is <value>: <remedy>" for the first concrete entry that is not `ok`."""
    if is_traced(ok, values) or np.all(ok):
        return
    index = tuple(int(i) for i in np.argwhere(~np.asarray(ok))[0])
    value = np.broadcast_to(values, np.shape(ok))[index]
    words = place(*index) if callable(place) else place + (str(list(index)) if index else "")
    raise ValueError(f"{words} is {value:.12g}: {remedy}")


def is_rate(values: SameArray) -> SameArray:
    return (values >= 0) & (values < np.inf)


def is_positive(values: SameArray) -> SameArray:
    return (values > 0) & (values < np.inf)


def is_probability(values: SameArray) -> SameArray:
    return (values >= 0) & (values <= 1)


def is_one(totals: ArrayLike) -> Array:
    """Whether totals of probabilities are 1, to what single-precision inputs can hold."""
    return abs(cast(Array, totals) - 1) <= 2e-6


def is_distribution(values: Array) -> Array:
    return (values >= 0).all() & is_one(values.sum())


def require_rates(values: SameArray, place: Place) -> None:
    if not is_traced(values):
        require(is_rate(values), values, place, "a rate must be finite and at least 0.")


def require_positive(values: SameArray, place: Place) -> None:
    if not is_traced(values):
        require(is_positive(values), values, place, "it must be finite and above 0.")


def require_probabilities(values: SameArray, place: Place) -> None:
    if not is_traced(values):
        require(is_probability(values), values, place, "a probability must lie between 0 and 1.")


def require_counts(values: SameArray, place: Place) -> None:
    whole = is_rate(values) & (values == np.floor(values))
    require(whole, values, place, "a count must be a whole number, at least 0.")


def require_distribution(values: SameArray, name: str, place: Place | None = None) -> None:
    if not is_traced(values):
        require_probabilities(values, place or name)
        total = values.sum()
        require(is_one(total), total, f"The sum of {name}", "its probabilities must sum to 1.")


def require_shape(values: AnyArray, shape: tuple[int, ...], name: str, meaning: str) -> None:
    if values.shape != shape:
        batch = " For many models at once, use jax.vmap or jaxrel.sweep."
        raise ValueError(
            f"{name} has shape {values.shape}, but needs {shape}: {meaning}."
            + batch * (values.ndim > len(shape))
        )


def require_known(name: Hashable, known: Collection[Hashable], kind: str, where: str) -> None:
    """Refuse an unknown name, with the nearest known one."""
    if name in known:
        return
    near = nearest(name, known, 0.5)
    listed = ", ".join(map(repr, list(known)[:12])) + ", ..." * (len(known) > 12)
    advice = f"Did you mean {near[0]!r}? " if near else ""
    raise ValueError(f"{where} names the unknown {kind} {name!r}. {advice}Known: {listed}.")


def nearest(name: Hashable, known: Iterable[Hashable], likeness: float) -> list[Hashable]:
    """The known name that is most like `name`, if one has this `likeness`, from 0 to 1."""
    spellings = {str(option).casefold(): option for option in known}
    near = difflib.get_close_matches(str(name).casefold(), spellings, n=1, cutoff=likeness)
    return [spellings[text] for text in near]


def nan_unless(values: AnyArray, ok: ArrayLike) -> Array:
    """NaN where not `ok`. A product spoils the gradient too, which a mask would leave at 0."""
    if isinstance(values, np.ndarray | np.generic) and not is_traced(ok):
        return cast(Array, values if np.ndim(ok) == 0 and ok else np.where(ok, values, np.nan))
    return cast(Array, values * jnp.where(ok, 1, jnp.nan))


def checked(value: object, name: str, ok: Callable[[Array], Array], remedy: str) -> Array:
    """`value` as a real array: refused where it is not `ok`, or NaN there if it is traced."""
    array = as_real(value, name)
    if is_traced(array):
        return nan_unless(array, ok(array))
    require(ok(array), array, name, remedy)
    return array


def _brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
