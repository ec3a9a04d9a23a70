"""Lets Python drive a search, so that only its objective is compiled, and with little effort.

A whole search takes seconds to compile, which pays only for a batch or a long series of fits.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled

from jaxrel import _core
from jaxrel._sharding import automatic
from jaxrel._tracing import Trace, compiler_for, has_user_code
from jaxrel._types import Measure, PyTree
from jaxrel.fitting._coordinates import Coordinates
from jaxrel.fitting._model import Data
from jaxrel.fitting._problem import Problem

_Function = Callable[..., PyTree]


@dataclasses.dataclass(frozen=True)
class Version:
    """A user's function as it is now. It equals any other that computes alike."""

    trace: Trace
    function: Callable[[PyTree], PyTree] = dataclasses.field(compare=False)

    def __call__(self, argument: PyTree) -> PyTree:
        return self.function(argument)


class Posed(NamedTuple):
    """A problem with its data, and the trace of its likelihood if a user wrote any of that.

    Its methods take a `function(problem, data, measure, *arrays)`.
    """

    problem: Problem
    data: Data
    likelihood: Trace | None = None

    @classmethod
    def of(cls, problem: Problem, data: Data) -> "Posed":
        if not has_user_code((problem, data)):
            return cls(problem, data)
        trace = Trace(
            lambda v, d: Coordinates(problem, d).log_likelihood_at(v), problem.values, data
        )
        return cls(
            problem._with(build=problem.build and Version(trace, problem.model)), data, trace
        )

    def version_of(self, measure: Measure | None) -> Version | None:
        if measure is None:
            return None
        return Version(
            Trace(lambda v: measure(self.problem.model(v)), self.problem.values), measure
        )

    def is_plain(self, measure: Version | None, *arrays: PyTree) -> bool:
        return self._has_key(measure) and _core.is_plain(self.problem, self.data, arrays)

    def _has_key(self, measure: Version | None) -> bool:
        traces = self.likelihood, measure and measure.trace
        return not any(trace.closes_over_tracers for trace in traces if trace)

    def compiled(self, function: _Function, measure: Version | None, *arrays: PyTree) -> PyTree:
        """The result of one optimised program, under any transform."""
        if not self._has_key(measure):
            return function(self.problem, self.data, measure, *arrays)
        return _run(function, self.likelihood, measure, self.problem, self.data, *arrays)

    def once(self, function: _Function, measure: Version | None, *arrays: PyTree) -> PyTree:
        """The same, for a short calculation."""
        if not self.is_plain(measure, *arrays):
            return self.compiled(function, measure, *arrays)
        return jax.device_put(Evaluator(function, self, measure, *arrays)(*arrays))


@jax.jit(static_argnums=(0, 1, 2))
def _run(function: _Function, key: Hashable, measure: Version | None, *arrays: PyTree) -> PyTree:
    return automatic(function, [2])(*arrays[:2], measure, *arrays[2:])


@dataclasses.dataclass
class _Program:
    executable: Compiled | None = None
    calls: int = 0


@functools.lru_cache(maxsize=256)
def _program(*key: Hashable) -> _Program:
    return _Program()


class Evaluator:
    """function(problem, data, measure, *arrays), from NumPy arrays to NumPy arrays."""

    def __init__(
        self, function: _Function, posed: Posed, measure: Version | None, *examples: PyTree
    ) -> None:
        self._fixed = jax.tree.leaves((posed.problem, posed.data))
        leaves, structure = jax.tree.flatten((posed.problem, posed.data, examples))
        types = tuple(map(jax.typeof, leaves))
        self._program = _program(function, posed.likelihood, measure, structure, types)

        def flat(*leaves: Array) -> PyTree:
            problem, data, arrays = jax.tree.unflatten(structure, leaves)
            return function(problem, data, measure, *arrays)

        self._trace = lambda: jax.jit(flat).trace(*leaves)

    @property
    def calls(self) -> int:
        """How often its program has run, in this and in earlier searches."""
        return self._program.calls

    def lower(self, level: int | None = None) -> Callable[[], None]:
        """Do the part of compiling that needs Python, and return the part that does not."""
        program = self._program
        if program.executable is not None:
            return lambda: None
        finish = compiler_for(self._trace(), level)
        return lambda: setattr(program, "executable", finish())

    def __call__(self, *arrays: PyTree) -> PyTree:
        if self._program.executable is None:
            self.lower()()
        assert self._program.executable is not None
        self._program.calls += 1
        results = self._program.executable(*self._on_device, *jax.tree.leaves(arrays))
        return jax.tree.map(np.asarray, results)

    @functools.cached_property
    def _on_device(self) -> list[Array]:
        with jax.ensure_compile_time_eval():
            return jax.device_put(self._fixed)
