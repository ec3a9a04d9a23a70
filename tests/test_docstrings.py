"""Every public name is documented, and every example in a docstring gives what it shows."""

import doctest
import importlib
import inspect
import pkgutil
import sys
from pathlib import Path

import jax
import pytest

import jaxrel

ROOT = Path(jaxrel.__file__).parent
PACKAGES = [name for name in jaxrel.__all__ if (ROOT / name).is_dir()]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in ROOT.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


def exported(package):
    module = pkgutil.resolve_name(package)
    values = ((name, getattr(module, name)) for name in module.__all__)
    return {name: x for name, x in values if inspect.isclass(x) or inspect.isroutine(x)}


def members(cls):
    """Public methods and properties that the library defines."""
    for base in cls.__mro__:
        if base.__module__.startswith("jaxrel"):
            for name, value in vars(base).items():
                if not name.startswith("_") and (
                    inspect.isroutine(value) or isinstance(value, property)
                ):
                    yield name


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(importlib.import_module(module), globs={}):
        if any("read_model(" in example.source for example in test.examples):
            pytest.importorskip("stormpy")
        with jax.numpy_rank_promotion("allow"):
            runner.run(test, out=report.append)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    assert runner.tries and not runner.failures, "".join(report)


@pytest.mark.parametrize("package", ["jaxrel", *(f"jaxrel.{name}" for name in PACKAGES)])
def test_every_public_name_is_documented(package):
    for name, value in exported(package).items():
        assert ">>> " in (value.__doc__ or ""), f"{name} has no example"
        for member in members(value) if inspect.isclass(value) else ():
            assert inspect.getdoc(getattr(value, member)), f"{name}.{member} has no docstring"
