import os
from pathlib import Path

import jax
import pytest

EXHAUSTIVE = bool(os.environ.get("JAXREL_EXHAUSTIVE"))

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values, which the project does not ship."""
    if not SHARED.is_dir():
        pytest.skip("needs the public data and reference values in ../shared")
    return SHARED


def pytest_runtest_setup(item):
    if item.get_closest_marker("exhaustive") and not EXHAUSTIVE:
        pytest.skip("slow to compile: set JAXREL_EXHAUSTIVE=1")


def pytest_make_parametrize_id(val, argname):
    """Keep file contents out of test ids: parallel workers must collect the same ones."""
    if isinstance(val, bytes) or (isinstance(val, str) and "\n" in val):
        return argname
    return None
