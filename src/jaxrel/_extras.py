"""Optional packages."""

import importlib
from typing import Any

_EXTRAS = {"matplotlib": "plot", "openpyxl": "excel", "pandas": "tables", "xarray": "tables"}


def optional(module: str, task: str) -> Any:
    """The module, or an error that names its package and the extra that brings it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{task} needs {package}, from the extra "{_EXTRAS[package]}" of jaxrel. '
            f"Run: python -m pip install {package}"
        ) from error
