"""What joins a structural model to execution logs."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel import _checks
from jaxrel._precision import require_float64
from jaxrel.markov import _log_likelihood
from jaxrel.markov._execution_log import ExecutionLog
from jaxrel.markov._matrices import possible_entries
from jaxrel.markov._simulation import simulated_rows


class Observable:
    """The methods of `StructuralModel` that make and read execution logs."""

    def simulate(self: Any, key: Array, end: ArrayLike, *, runs: int = 1) -> ExecutionLog:
        """A simulated log of independent runs, each from time 0 to `end`.

        It holds every failure, whatever `counting` chose. Its length is random, so this cannot
        run under `jit` or `vmap`. The limit is 20 million events.
        """
        require_float64("Simulation")
        if _checks.is_traced(self, key, end):
            raise TypeError(
                "A simulated log has a random length, so simulate cannot be traced. "
                "For many runs at once, pass runs=."
            )
        if not hasattr(key, "dtype") or isinstance(key, np.generic):
            raise TypeError(
                f"simulate takes a random key first, as jax.random.key(0), not {key!r}."
            )
        length = _checks.checked(end, "end", _checks.is_positive, "it must be finite and above 0.")
        _checks.require_shape(length, (), "end", "one time")
        if operator.index(runs) < 1:
            raise ValueError(f"runs is {runs}: it must be at least 1.")
        fields = self._single()._matrices(lambda field: np.asarray(field, np.float64))
        rows = simulated_rows(fields, self.components, key, float(length), int(runs))
        return ExecutionLog._from_rows(rows)

    def log_likelihood(self: Any, data: Any) -> Array:
        """The logarithm of the density of an `ExecutionLog`, or of failure times alone.

        For a log it is Σ count · log rate − Σ running time · exit rate, plus the terms of the
        starts, the failures on transfers and the recoveries. It is −∞ if the model cannot
        produce the log. `counting` has no effect on it.
        """
        if not isinstance(data, ExecutionLog):
            return super().log_likelihood(data)  # type: ignore[misc]
        # A file does not say whether 1 is a number or a name.
        index = {str(name): place for place, name in enumerate(self.components)}
        for name in data.components:
            _checks.require_known(str(name), index, "component", "The log")
        places = np.array([index[str(name)] for name in data.components])
        possible = self._single()._matrices(possible_entries)
        phases = _log_likelihood.phases_of(possible.recovery_entry, possible.recovery)
        fields = self._matrices()
        return _log_likelihood.log_likelihood(fields, data._statistics, places, phases)

    @classmethod
    def _counted_fit(cls, data: Any, fixed: Mapping[str, Any] | None) -> Any:
        """The fit to a log, in closed form; None for other data. `jaxrel.fit` looks for this."""
        if not isinstance(data, ExecutionLog):
            if hasattr(data, "columns") or isinstance(data, str):
                raise TypeError("Read the log first, with io.read_execution_log.")
            return None
        from jaxrel.markov._log_fit import fit_log  # Measures alone need no fitter.

        return fit_log(cls, data, fixed)
