"""Execution logs, and the statistics that a likelihood needs of them."""

from jaxrel.markov._logs.events import (
    EVENT_NAMES,
    KINDS,
    Coded,
    Event,
    Recoveries,
    Rows,
    Statistics,
    checked_rows,
    coded,
    is_blank,
)
from jaxrel.markov._logs.execution_log import ExecutionLog
