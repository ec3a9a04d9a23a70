"""A checkpoint of format 2, cut short in its third record, opens in every later release.

Never regenerate it, and change neither the grid nor the function.
"""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.studies import open_sweep, sweep

FOLDER = Path(__file__).parent / "checkpoint_v2"
GRID = {"t": [1, 10, 100], "pump": {"rate": np.geomspace(3e-4, 3e-1, 4)}}
TIMES = np.array([[1], [10], [100]])
UP = np.exp(-TIMES * [3e-4, 3e-3, 3e-2, 3e-1])


def run(folder, weight=0.75):
    def measures(p):
        up = jnp.exp(-p["pump"]["rate"] * p["t"])
        return {"up": weight * up, "more": (jnp.stack([up, up**2]), up > 0.5)}

    return sweep(measures, GRID, gradient="pump", checkpoint=folder, chunk_size=4)


def assert_right(result, rows):
    known = np.where(np.arange(3) < rows, 1, np.nan)[:, None]
    up = known * UP
    assert_array_equal(result.finished, ~np.isnan(up))
    assert_array_equal(result.coords["t"], [1, 10, 100])
    assert_allclose(result.coords["pump.rate"], [3e-4, 3e-3, 3e-2, 3e-1], rtol=1e-14)
    assert_allclose(result.values["up"], 0.75 * up, rtol=1e-12)
    assert_allclose(result.values["more"][0], np.stack([up, up**2], -1), rtol=1e-12)
    assert_array_equal(result.values["more"][1], known * (UP > 0.5))
    assert_allclose(result.gradients["up"]["pump"]["rate"], -0.75 * TIMES * up, rtol=1e-12)


def test_it_opens_without_the_function():
    assert_right(open_sweep(FOLDER), rows=2)


@pytest.mark.filterwarnings("ignore:.*is traced otherwise")
def test_it_resumes_with_its_own_function_only(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="different function"):
        run(folder, weight=0.76)
    assert_right(run(folder), rows=3)
    assert_right(open_sweep(folder), rows=3)
