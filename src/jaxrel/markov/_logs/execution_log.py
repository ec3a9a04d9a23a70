"""Execution logs: which component ran when, and what failed."""

from collections.abc import Hashable, Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxrel import _checks
from jaxrel._imports import optional
from jaxrel._pytree import Pytree, static
from jaxrel._types import Numbers
from jaxrel.markov._base import Name, as_names, listed
from jaxrel.markov._logs.events import (
    EVENT_NAMES,
    KINDS,
    Coded,
    Rows,
    Statistics,
    among,
    checked_rows,
    coded,
    sufficient_statistics,
)

if TYPE_CHECKING:
    import pandas as pd


class ExecutionLog(Pytree):
    """Rows of (run, time, component, event), given as four columns of equal length.

    The events are:

    - "enter": the run starts in the component, or control passes to it.
    - "primary", "secondary": the running component fails.
    - "primary_on_transfer", "secondary_on_transfer": a transfer to the component fails. The row
      stands in place of the "enter", and the failure is that of the source.
    - "resume": after a primary failure, execution goes on in the component. A log that has no
      such row may write "enter".
    - "end": observation of the run stops. Its component is ignored.

    A run starts at its first row. Without an "end" it stops at its last, and what it ran after
    that is lost. Runs may be interleaved, but each keeps the order of time. Without `run`, the
    log is one run. Times are numbers in any one unit; rates fitted to the log are per that unit.

    Examples:
        >>> from jaxrel.markov import ExecutionLog
        >>> log = ExecutionLog(
        ...     time=[0.0, 2.0, 5.0, 5.5, 9.0],
        ...     component=["A", "B", "B", "A", "A"],
        ...     event=["enter", "enter", "primary", "resume", "end"],
        ... )
        >>> log.failure_times(), log.recovery_times()
        ([array([5.])], {'B': array([0.5])})
    """

    _statistics: Statistics
    components: tuple[Name, ...] = static()

    def __init__(
        self,
        *,
        time: Numbers,
        component: Iterable[Hashable],
        event: Iterable[str],
        run: Iterable[Hashable] | None = None,
    ) -> None:
        times = np.asarray(time)
        if times.ndim != 1 or times.dtype.kind not in "iuf" or not len(times):
            raise ValueError(
                "time must be a list of at least one number. For dates, use io.read_execution_log."
            )
        given = {"run": np.zeros(len(times), int) if run is None else run}
        given |= {"component": component, "event": event}
        runs, components, events = (_column(v, name, len(times)) for name, v in given.items())
        for word in events.labels:
            _checks.require_known(word, EVENT_NAMES, "event", "The log")
        codes = np.array([EVENT_NAMES.index(word) for word in events.labels])[events.codes]

        def refuse(row: int, message: str) -> ValueError:
            return ValueError(f"Row {row} of the log, {EVENT_NAMES[codes[row]]!r}, {message}")

        self._fill(checked_rows(runs, times.astype(np.float64), components, codes, refuse))

    @classmethod
    def _from_rows(cls, rows: Rows) -> Self:
        log = cls._unchecked()
        log._fill(rows)
        return log

    def _fill(self, rows: Rows) -> None:
        # The rows are no field, so logs of any length share the code compiled for a likelihood.
        self._set(_statistics=sufficient_statistics(rows), components=rows.components, _kept=rows)

    @property
    def _rows(self) -> Rows:
        if "_kept" not in vars(self):
            raise ValueError(
                "A log that went through a JAX transform keeps only what its likelihood needs. "
                "Use the original."
            )
        return vars(self)["_kept"]

    @property
    def runs(self) -> np.ndarray:
        """The name of each run, in the order of their first rows. Results by run follow it."""
        return self._rows.runs.copy()

    @property
    def durations(self) -> np.ndarray:
        """How long each run was observed, shape (runs,), in the unit of the log."""
        return self._rows.elapsed()[np.roll(self._rows.firsts(), -1)]

    @property
    def n_observations(self) -> np.ndarray:
        """The number of rows, which is the n of BIC."""
        return self._statistics.events[()]

    def __len__(self) -> int:
        return int(self.n_observations)

    def failure_counts(
        self,
        t: Numbers | None = None,
        *,
        kind: str | None = None,
        components: Name | Iterable[Name] | None = None,
    ) -> np.ndarray:
        """The number of failures of each run, up to `t` from its start.

        Args:
            t: By default, the end of each run. It may not lie beyond that of any.
            kind: "primary" or "secondary"; by default both.
            components: Whose failures count, those on transfers out of them included; by
                default all.

        Returns:
            Whole numbers, of shape (runs, *t.shape).
        """
        run, elapsed = self._failures(kind, components, "failure_counts")
        runs = len(self._rows.runs)
        if t is None:
            return np.bincount(run, minlength=runs)
        times, shortest = _checks.as_real(t, "t"), self.durations.min()
        # Times since the start are differences, and carry the rounding of the clock.
        slack = 2 * np.spacing(np.abs(self._rows.time).max())
        remedy = f"it must lie between 0 and {shortest:.12g}, where the shortest run ends."
        _checks.require((times >= 0) & (times <= shortest + slack), times, "t", remedy)
        edges, places = np.unique(times, return_inverse=True)
        cells = run * (len(edges) + 1) + np.searchsorted(edges + slack, elapsed)
        counts = np.bincount(cells, minlength=runs * (len(edges) + 1)).reshape(runs, -1)
        return counts.cumsum(1)[:, places.reshape(times.shape)]

    def failure_times(
        self, *, kind: str | None = None, components: Name | Iterable[Name] | None = None
    ) -> list[np.ndarray]:
        """When each run failed, of those failures that `failure_counts` would count.

        Returns:
            For each run, a rising vector of times from its start, in the unit of the log.
        """
        run, elapsed = self._failures(kind, components, "failure_times")
        bounds = np.searchsorted(run, np.arange(len(self._rows.runs) + 1)).tolist()
        return [elapsed[begin:end] for begin, end in pairwise(bounds)]

    def recovery_times(self) -> dict[Name, np.ndarray]:
        """How long each finished recovery took, from a primary failure to the next row.

        Returns:
            By the component that had failed, a vector of times in the unit of the log.
        """
        component, target, duration, present = self._statistics.recoveries
        finished = present & (target >= 0)
        failed = np.unique(component[finished])
        return {self.components[i]: duration[finished & (component == i)] for i in failed}

    def to_pandas(self) -> "pd.DataFrame":
        """The rows of the log, run after run.

        Returns:
            A DataFrame with the columns run, time, component and event.
        """
        pandas, rows = optional("pandas", "to_pandas"), self._rows
        return pandas.DataFrame(
            {
                "run": rows.runs[rows.run],
                "time": rows.time,
                "component": pandas.Categorical.from_codes(rows.component, list(self.components)),
                "event": pandas.Categorical.from_codes(rows.event, list(EVENT_NAMES)),
            }
        )

    def __repr__(self) -> str:
        seen = self._statistics
        if _checks.is_traced(seen):
            return "ExecutionLog(traced)"
        return (
            f"ExecutionLog(events={len(self)}, runs={seen.start.sum()}, "
            f"components={listed(self.components)}, "
            f"primary failures={seen.primary.sum() + seen.primary_on_transfer.sum()}, "
            f"secondary failures={seen.secondary.sum() + seen.secondary_on_transfer.sum()})"
        )

    def _failures(
        self, kind: str | None, names: Name | Iterable[Name] | None, where: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The run of each chosen failure, and its time since the start."""
        if kind is not None:
            _checks.require_known(kind, KINDS, "kind of failure", where)
        rows = self._rows
        chosen = among(rows.event, *(KINDS[kind] if kind else sum(KINDS.values(), ())))
        if names is not None:
            names = as_names(names)
            for name in names:
                _checks.require_known(name, self.components, "component", where)
            chosen &= np.array([name in names for name in self.components])[rows.actors()]
        return rows.run[chosen], rows.elapsed()[chosen]


def _column(values: Iterable[Hashable], name: str, length: int) -> Coded:
    cells = np.asarray(values) if hasattr(values, "dtype") else np.array(values, object)
    if cells.shape != (length,):
        raise ValueError(f"{name} has shape {cells.shape}, but needs {length} entries, like time.")
    return coded(cells)
