"""Imports on first use, so that no one pays for a package that they do not touch."""

import contextlib
import importlib
import importlib.util
from collections.abc import Callable, Mapping
from types import ModuleType

_EXTRAS = {
    "matplotlib": "plot",
    "openpyxl": "excel",
    "pandas": "tables",
    "stormpy": "models",
    "xarray": "tables",
}


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A module `__getattr__`. `homes` gives each name's submodule, which may be the name."""

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{homes[name]}")
        return module if homes[name] == name else getattr(module, name)

    return find


def optional(module: str, task: str) -> ModuleType:
    """The module, or an error that names its package and the extra that brings it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{task} needs {package}, from the extra "{_EXTRAS[package]}" of jaxrel. '
            f"Run: python -m pip install {package}"
        ) from error


def require_installed(package: str, task: str) -> None:
    """The error of `optional`, without importing a package that is there."""
    with contextlib.suppress(ImportError, ValueError):
        if importlib.util.find_spec(package) is not None:
            return
    optional(package, task)
