"""What systems of lifetimes and of repairable units share."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from jaxrel.blocks._compiled import Compiled
from jaxrel.blocks._inputs import by_component


def models_by_name(
    compiled: Compiled, models: Any, kind: str, is_model: Callable[[Any], bool], example: str
) -> dict[Hashable, Any]:
    """Each component's model, in a dict whose order JAX keeps."""
    entries = by_component(compiled.components, models, kind)
    for name, model in zip(compiled.components, entries, strict=True):
        if not is_model(model):
            raise TypeError(f"Component {name!r} needs a {kind}, such as {example}, not {model!r}.")
    return OrderedDict(zip(compiled.components, entries, strict=True))


def require_monotone(compiled: Compiled, measure: str, instead: str) -> None:
    if compiled.has_negation:
        raise ValueError(
            f"{measure} needs a structure without not or xor gates, since with them a failure "
            f"can bring the system back up. {instead}"
        )


def describe(system: Any, models: Mapping[Hashable, Any]) -> str:
    shown = [f"{name!r}: {model!r}" for name, model in list(models.items())[:5]]
    more = f", and {len(models) - len(shown)} more" * (len(models) > len(shown))
    return f"{type(system).__name__}({{{', '.join(shown)}{more}}})"
