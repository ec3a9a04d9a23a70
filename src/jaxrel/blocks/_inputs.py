"""What users give for each component, a probability or a model: checked, and put in order."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel._checks import as_real, is_traced, require_probabilities
from jaxrel._labels import Axis, aligned, as_dict, is_pandas, labels_of
from jaxrel._numerics.circuit import Rows, batch_shape, stacked
from jaxrel._precision import is_float64, real_dtype
from jaxrel._types import Numbers, Tree
from jaxrel.blocks._bdd import Compiled

Name = TypeVar("Name", bound=Hashable)
Entry = TypeVar("Entry")
Probabilities: TypeAlias = Mapping[Name, Numbers] | Numbers
"""A dict by component name, or an array whose last axis follows the components."""

FAILURE, WORKING = "failure probability", "reliability"

# For rows up to this long, a copy or a check costs less than the call itself.
_SHORT_ROW = 2048
# With more nodes than this for each component, a check takes no time beside the evaluation.
_QUICK_NODES_PER_ROW = 100
_BITS_OF_ONE = np.float64(1).view(np.uint64)


class HasBDD(Protocol):
    """What a system needs of its `Structure`, which it cannot import without a cycle."""

    @property
    def _compiled(self) -> Compiled: ...


AnyStructure = TypeVar("AnyStructure", bound=HasBDD)


def on_probabilities(
    measure: Callable[[Rows], Tree], compiled: Compiled, values: Probabilities[Name], kind: str
) -> Tree:
    """`measure` of checked probabilities, from a mapping or an array (..., components).

    The first array of its result must be NaN for a case with a bad probability.
    """
    rows = _component_rows(compiled, values, kind)
    if is_traced(rows) or not _is_quick_batch(compiled, rows):
        _require_probabilities(compiled.components, rows, kind)
        return measure(rows)
    result = measure(rows)
    first = jax.tree.leaves(result)[0]
    if is_traced(first) or np.isnan(np.asarray(first).sum()):
        _require_probabilities(compiled.components, rows, kind)
    return result


def _is_quick_batch(compiled: Compiled, rows: Rows) -> bool:
    """Whether reading the inputs once more, to check them first, would show in the time."""
    if math.prod(batch_shape(rows)) <= _SHORT_ROW or not compiled.is_built:
        return False
    # Float32 would round a bad value to a good one, and `debug_nans` would name no component.
    shows_as_nan = is_float64() and not jax.debug_nans.value
    return shows_as_nan and compiled.bdd.size < _QUICK_NODES_PER_ROW * len(rows)


def _component_rows(compiled: Compiled, values: Probabilities[Name], kind: str) -> Rows:
    real_dtype()
    components = compiled.components
    if isinstance(values, list) and values and labels_of(values[0]):
        cases = cast("list[Mapping[Name, Numbers]]", values)
        values = [_by_component(compiled, case, kind) for case in cases]
    if hasattr(values, "keys"):
        entries = _by_component(compiled, cast("Mapping[Name, Numbers]", values), kind)
        return _rows_by_name(components, entries, kind)
    rows = values if _is_real_array(values) else as_real(values, f"Each {kind}")
    if rows.shape[-1:] != (len(components),):
        raise ValueError(
            f"Give a dict from each component's name to its {kind}, or an array whose last "
            f"axis follows the {len(components)} `components`. This has shape {rows.shape}."
        )
    return rows.transpose(-1, *range(rows.ndim - 1))


def _require_probabilities(components: Sequence[Hashable], rows: Rows, kind: str) -> None:
    if any(map(_is_suspect, rows if isinstance(rows, tuple) else [rows])):
        for name, row in zip(components, rows, strict=True):
            require_probabilities(row, lambda *_, name=name: f"The {kind} of {name!r}")


def _is_real_array(values: object) -> TypeGuard[Array]:
    return type(values) is np.ndarray and values.dtype == np.float64


def _is_suspect(values: object) -> bool:
    """A test in one pass: read as whole numbers, NaN and negative floats (−0 too) are above 1."""
    return isinstance(values, np.ndarray) and values.view(np.uint64).max(initial=0) > _BITS_OF_ONE


def _rows_by_name(components: Sequence[Hashable], entries: list[Numbers], kind: str) -> Rows:
    if all(type(entry) is float for entry in entries):
        return cast(Array, np.array(entries))
    entries = _same_cases(entries)
    rows = tuple(
        entry if _is_real_array(entry) else as_real(entry, f"The {kind} of {name!r}")
        for name, entry in zip(components, entries, strict=True)
    )
    shapes = {row.shape: name for name, row in zip(components, rows, strict=True)}
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(f"{shape} for {name!r}" for shape, name in shapes.items())
        raise ValueError(f"These shapes do not broadcast together: {listed}.") from None
    return rows if math.prod(batch) > _SHORT_ROW or is_traced(rows) else stacked(rows)


def _same_cases(entries: list[Numbers]) -> list[Numbers]:
    """Series that hold the same cases in different orders, in the order of the first."""
    cases = next((entry.index for entry in entries if is_pandas(entry)), None)
    return [
        aligned(entry, "A component", Axis("case", cases.tolist()))
        if cases is not None and is_pandas(entry) and not entry.index.equals(cases)
        else entry
        for entry in entries
    ]


def models_by_name(
    compiled: Compiled,
    models: Mapping[Name, Entry],
    kind: str,
    is_model: Callable[[object], bool],
    example: str,
) -> dict[Hashable, Entry]:
    """Each component's model, in a dict whose order JAX keeps."""
    entries = _by_component(compiled, models, kind)
    for name, model in zip(compiled.components, entries, strict=True):
        if not is_model(model):
            raise TypeError(f"Component {name!r} needs a {kind}, such as {example}, not {model!r}.")
    return OrderedDict(zip(compiled.components, entries, strict=True))


def for_each(function: Callable[[Entry], Tree], models: Sequence[Entry]) -> Tree:
    """`function` of each model, stacked. It is traced once for all the models of one kind."""
    kinds = defaultdict(list)
    for index, model in enumerate(models):
        leaves, tree = jax.tree.flatten(model)
        kinds[tree, tuple(map(jnp.shape, leaves))].append(index)
    results = []
    for indices in kinds.values():
        if len(indices) == 1:
            results.append(jax.tree.map(lambda x: x[None], function(models[indices[0]])))
        else:
            batch = jax.tree.map(lambda *x: jnp.stack(x), *(models[i] for i in indices))
            results.append(jax.vmap(function)(batch))
    if len(results) == 1:
        return results[0]
    order = np.argsort(np.concatenate(list(kinds.values())))
    return jax.tree.map(lambda *x: jnp.concatenate(x)[order], *results)


def describe(system: object, models: Mapping[Hashable, object]) -> str:
    """The `repr` of a system, with its first few models."""
    shown = [f"{name!r}: {model!r}" for name, model in list(models.items())[:5]]
    more = f", and {len(models) - len(shown)} more" * (len(models) > len(shown))
    return f"{type(system).__name__}({{{', '.join(shown)}{more}}})"


def require_unchanged(name: Hashable, value: object, folded: float | None) -> None:
    """Refuse anything for a flag but the number at which it was `folded`, if one would do."""
    is_number = folded is not None and not is_traced(value)
    if not (is_number and np.all(as_real(value, f"The value of {name!r}") == folded)):
        raise ValueError(
            f"{name!r} was folded into the structure as a constant, so it takes no other value "
            "and cannot be traced. Leave it out, or read the model again: house_events= sets a "
            "house event, and fold=False keeps every basic event."
        )


def _require_not_replaced(compiled: Compiled, values: Mapping[Name, Entry], kind: str) -> None:
    """The value of an event that a gate has replaced would be lost."""
    for name, gate in compiled.replaced.items():
        if name not in values:
            continue
        if gate._parts:
            raise ValueError(
                f"{name!r} belongs to a common-cause group, whose events have taken its place. "
                f"Leave it out, and give a {kind} for each of those, such as {gate._parts[0]!r}. "
                "CommonCause.split shares out a total among them."
            )
        folded = {FAILURE: gate._k, WORKING: 1 - gate._k}.get(kind)
        require_unchanged(name, values[cast(Name, name)], folded)


def _by_component(compiled: Compiled, values: Mapping[Name, Entry], kind: str) -> list[Entry]:
    """The entry of a mapping for each component. Other entries are ignored."""
    if not hasattr(values, "keys"):
        raise TypeError(f"Give a dict from each component's name to its {kind}.")
    values = as_dict(values, f"The table of each {kind}")
    _require_not_replaced(compiled, values, kind)
    components = compiled.components
    if missing := [name for name in components if name not in values]:
        others = f" (nor for {len(missing) - 1} more)" * (len(missing) > 1)
        known = set(components)
        unused = [repr(name) for name in dict(values) if name not in known]
        hint = f" Given but not in the structure: {', '.join(unused[:5])}." * bool(unused)
        raise ValueError(f"No {kind} is given for component {missing[0]!r}{others}.{hint}")
    return [values[name] for name in cast("Sequence[Name]", components)]
