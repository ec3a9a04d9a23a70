"""A structure, and everything that can be asked of it."""

import dataclasses
import functools
import operator
from collections.abc import Hashable, Mapping
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxrel._display import Table, Tabulated
from jaxrel._imports import optional
from jaxrel.blocks._bdd import MAX_NODES, Compiled, Gate
from jaxrel.blocks._importance import Importance, importance
from jaxrel.blocks._inputs import on_probabilities
from jaxrel.blocks._lifetime import SystemLifetime
from jaxrel.blocks._minimal_sets import MinimalSets
from jaxrel.blocks._probability import FROM_FAILED, FROM_WORKING, probability
from jaxrel.blocks._repairable import RepairableSystem
from jaxrel.lifetimes import Lifetime

_MAX_TABLE_COMPONENTS = 20
_STATES_SHOWN = 16
_FAILURE = "failure probability"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TruthTable(Tabulated):
    """Row i of `states` says which `components` work, and `works[i]` whether the system does."""

    components: tuple[Hashable, ...]
    states: np.ndarray
    works: np.ndarray

    def to_pandas(self) -> Any:
        """A DataFrame with the column "works", indexed by the state of each component."""
        pandas = optional("pandas", "to_pandas")
        index = pandas.MultiIndex.from_arrays(list(self.states.T), names=list(self.components))
        return pandas.DataFrame({"works": self.works}, index)

    def _tables(self) -> list[Table]:
        count = len(self.works)
        rows = np.column_stack([self.states[:_STATES_SHOWN], self.works[:_STATES_SHOWN]])
        caption = f"The system works (1) in {self.works.sum():,} of {count:,} states"
        caption += f"; the first {_STATES_SHOWN}" * (count > _STATES_SHOWN)
        return [Table(caption, [*map(str, self.components), "works"], (1.0 * rows).tolist())]


@jax.tree_util.register_static
class Structure(Gate):
    """The logic by which a system works or fails with its independent components.

    Make one with `series`, `parallel`, `k_of_n`, `network` or the gates of a fault tree. It holds
    no numbers. Its decision diagram is built on first use and kept, so make it once, outside
    the functions that you call often.

    Probabilities are given as a dict by component name, whose values broadcast together, or as
    one array of shape (..., n) whose last axis follows `components`.
    """

    @functools.cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self)

    @property
    def components(self) -> tuple[Hashable, ...]:
        """The names of the components, in order of first appearance."""
        return self._compiled.components

    def reliability(self, reliabilities: Any) -> Array:
        """The probability that the system works, from the same for each component."""
        measure = functools.partial(probability, self._compiled, FROM_WORKING, False)
        return on_probabilities(measure, self._compiled, reliabilities, "reliability")

    def unreliability(self, failure_probabilities: Any) -> Array:
        """The probability that the system has failed, from the same for each component.

        For a fault tree, this is the probability of the top event. It keeps its full relative
        accuracy however small it is, which 1 − reliability cannot.
        """
        measure = functools.partial(probability, self._compiled, FROM_FAILED, True)
        return on_probabilities(measure, self._compiled, failure_probabilities, _FAILURE)

    def importance(self, failure_probabilities: Any) -> Importance:
        """Birnbaum, criticality, Fussell-Vesely, and risk achievement and reduction worth."""
        measure = functools.partial(importance, self._compiled)
        return on_probabilities(measure, self._compiled, failure_probabilities, _FAILURE)

    def lifetime(self, lifetimes: Mapping[Any, Lifetime]) -> SystemLifetime:
        """The time to failure of the system without repair, from that of each component."""
        return SystemLifetime(self, lifetimes)

    def repairable(self, units: Mapping[Any, Any]) -> RepairableSystem:
        """The system whose components fail and are repaired independently of one another."""
        return RepairableSystem(self, units)

    def minimal_cut_sets(self) -> MinimalSets:
        """The least sets of components whose failure, while all others work, fails the system."""
        return MinimalSets(self._compiled, cuts=True)

    def minimal_path_sets(self) -> MinimalSets:
        """The least sets of components that keep the system working when all others fail."""
        return MinimalSets(self._compiled, cuts=False)

    def truth_table(self) -> TruthTable:
        """All 2ⁿ states of up to 20 components, counting in binary from all failed."""
        count = len(self.components)
        if count > _MAX_TABLE_COMPONENTS:
            raise ValueError(
                f"A truth table of {count} components has 2^{count} rows, and the limit is "
                f"2^{_MAX_TABLE_COMPONENTS}. minimal_cut_sets() describes a system of any size."
            )
        states = np.indices((2,) * count, np.int8).reshape(count, 2**count).T.astype(bool)
        with jax.ensure_compile_time_eval():
            return TruthTable(self.components, states, np.asarray(self.reliability(states)) == 1)

    def build(self, *, max_nodes: int = MAX_NODES) -> Self:
        """Build the decision diagram now, within a budget of nodes. Returns the structure."""
        if not 1 <= operator.index(max_nodes) < 2**31:
            raise ValueError(f"max_nodes is {max_nodes}: it must be at least 1 and below 2^31.")
        self._compiled.max_nodes = max_nodes
        _ = self._compiled.forest
        return self

    @property
    def diagram_size(self) -> int:
        """The number of nodes in the decision diagram, which sets the cost of every measure."""
        return self._compiled.forest.size - 3

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.components[:6])) + ", ..." * (len(self.components) > 6)
        plural = "s" * (len(self.components) != 1)
        return f"<Structure of {len(self.components)} component{plural}: {names}>"
