"""A structure's diagrams and circuits, each made when it is first needed and then kept."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

from jaxrel._numerics.circuit import Circuit
from jaxrel.blocks._bdd.diagram import MAX_NODES
from jaxrel.blocks._bdd.formulas import Formulas
from jaxrel.blocks._bdd.gate import Gate, walk
from jaxrel.blocks._bdd.modular import ModularBDD, build_forest

# Diagrams and circuits are made anew after unpickling: another release would misread them.
_STORED = "top", "components", "has_negation", "max_nodes"


class Compiled:
    """Each circuit is named after its outputs."""

    def __init__(self, top: Gate) -> None:
        parts = walk(top)
        self.top = top
        self.components: tuple[Hashable, ...] = tuple(x for x in parts if not isinstance(x, Gate))
        self.has_negation = any(isinstance(x, Gate) and x._kind in ("not", "xor") for x in parts)
        self.max_nodes = MAX_NODES

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _STORED})

    @property
    def is_built(self) -> bool:
        return "forest" in vars(self)

    @functools.cached_property
    def forest(self) -> ModularBDD:
        return build_forest(self.top, self.components, self.max_nodes)

    @functools.cached_property
    def works(self) -> Circuit:
        return self._circuit(lambda f: [f.works])

    @functools.cached_property
    def fails(self) -> Circuit:
        return self._circuit(lambda f: [f.fails])

    @functools.cached_property
    def works_and_fails(self) -> Circuit:
        return self._circuit(lambda f: [f.works, f.fails])

    @functools.cached_property
    def slopes(self) -> Circuit:
        return self._circuit(lambda f: [f.slopes()])

    @functools.cached_property
    def critical_and_works(self) -> Circuit:
        return self._circuit(lambda f: [f.working_and_critical(), f.works])

    @functools.cached_property
    def slopes_given_and_fails(self) -> Circuit:
        monotone = not self.has_negation
        return self._circuit(lambda f: [f.slopes(), *f.failure_given(monotone), f.fails])

    def _circuit(self, outputs: Callable[[Formulas], list[Any]]) -> Circuit:
        formulas = Formulas(self.forest, self.max_nodes)
        return formulas.circuit.finish(*outputs(formulas))
