"""Optional packages.

Names that are imported on first use, so that no one pays for a package they do not touch.
"""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__`. `homes` gives each name's submodule, which may be the name."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return find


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
