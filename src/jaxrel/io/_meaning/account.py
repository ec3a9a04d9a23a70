"""What a reader made of each column, kept beside its result."""

from collections.abc import Mapping
from typing import TypeVar
from weakref import WeakKeyDictionary

from jaxrel.io._tabular import Column, Table

_Data = TypeVar("_Data")

# The data are pytrees, where a field of text would make each file compile anew.
_ACCOUNTS: WeakKeyDictionary[object, dict[str | int, str]] = WeakKeyDictionary()


def record_columns(data: _Data, table: Table, uses: Mapping[Column | None, str]) -> _Data:
    by_position = {column.position: use for column, use in uses.items() if column}
    _ACCOUNTS[data] = {c.label: by_position.get(c.position, "not used") for c in table.columns}
    return data


def describe_columns(data: object) -> dict[str | int, str]:
    """Which columns of a table were used, and how.

    Args:
        data: What `read_failures`, `read_fleet` or `read_lifetimes` returned: that very object,
            not a copy or a pickle of it.

    Returns:
        A few words for each column, by its name, or by its position if it has none of its own.

    Examples:
        >>> import jax; jax.config.update("jax_enable_x64", True)
        >>> from io import StringIO
        >>> from jaxrel.io import describe_columns, read_failures
        >>> describe_columns(read_failures(StringIO("TBF,Note\\n3,leak\\n30,fuse\\n")))
        {'TBF': 'times between failures', 'Note': 'not used'}
    """
    try:
        return dict(_ACCOUNTS[data])
    except (KeyError, TypeError):
        raise ValueError(
            f"This {type(data).__name__} is not the result of read_failures, read_fleet or "
            "read_lifetimes. A copy or a pickle of one does not remember its columns."
        ) from None
