"""What `jaxrel.studies` offers, and what importing it costs."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from jaxrel import fitting, studies

STORED = Path(__file__).parents[1] / "stored" / "0.1.2"


def classes_within(value):
    """The library's classes that public attributes and containers lead to."""
    parts = value.values() if isinstance(value, dict) else ()
    if type(value).__module__.startswith("jaxrel"):
        yield type(value)
        parts = [getattr(value, name) for name in dir(value) if not name.startswith("_")]
    elif isinstance(value, list | tuple):
        parts = value
    for part in parts:
        yield from classes_within(part)


@pytest.mark.parametrize(
    "name", ["Allocation", "Frontier", "Propagation", "Requirement", "Sensitivity", "Sweep"]
)
def test_whatever_a_result_holds_can_be_imported(name):
    exported = [getattr(module, name) for module in (studies, fitting) for name in module.__all__]
    found = set(classes_within(pickle.loads((STORED / f"{name}.pickle").read_bytes())))
    assert getattr(studies, name) in found and all(cls in exported for cls in found)


def test_a_sweep_imports_neither_the_optimiser_nor_the_fitter():
    program = """
import sys, jax
jax.config.update("jax_enable_x64", True)
from jaxrel import studies
studies.sweep(lambda p: p["x"], {"x": [1.0]})
assert not {"scipy.optimize", "jaxrel.fitting"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
