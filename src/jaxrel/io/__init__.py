"""Readers for failure data, execution logs, Markov chains and fault trees."""

from typing import TYPE_CHECKING

from jaxrel._imports import on_first_use

__all__ = ["read_execution_log", "read_failures", "read_open_psa", "read_prism"]

if TYPE_CHECKING:
    from jaxrel.io._execution_log import read_execution_log
    from jaxrel.io._failures import read_failures
    from jaxrel.io._open_psa import read_open_psa
    from jaxrel.io._prism import read_prism
else:
    __getattr__ = on_first_use(
        __name__,
        {
            "read_execution_log": "_execution_log",
            "read_failures": "_failures",
            "read_open_psa": "_open_psa",
            "read_prism": "_prism",
        },
    )


def __dir__() -> list[str]:
    return __all__
