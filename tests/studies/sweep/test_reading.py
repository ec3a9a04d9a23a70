import json
import pickle
import shutil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel import lifetimes, sweep
from jaxrel.studies import InvalidPointWarning, open_sweep
from jaxrel.studies._sweep.checkpoint import Checkpoint
from jaxrel.studies._sweep.job import Job
from jaxrel.studies._sweep.points import points_of
from tests.studies.sweep.test_checkpoint import PRODUCT, VERSION_1, contents


class Pair(NamedTuple):
    low: float
    high: float


def test_it_is_the_sweep_that_was_returned(tmp_path):
    def f(p):
        x = p["pump"]["λ"] * p["t"]
        return {"z": [x, (2 * x, None)], ("a", 1): {3: jnp.stack([x, x])}, "big": x > 1}

    grid = {"t": [1, 2, 4], "pump": {"λ": [0.25, 0.5], "kind": "fixed"}}
    made = sweep(f, grid, gradient=True, checkpoint=tmp_path)
    before, opened = contents(tmp_path), open_sweep(str(tmp_path))
    assert contents(tmp_path) == before
    assert_array_equal(opened.value["z"][1][0], 2 * np.outer([1, 2, 4], [0.25, 0.5]))
    assert_array_equal(opened.derivatives["z"][0]["pump"]["λ"], [[1, 1], [2, 2], [4, 4]])
    for name in "values", "gradients", "coords", "shape":
        assert repr(getattr(opened, name)) == repr(getattr(made, name))
    assert opened.finished.all() and repr(opened) == repr(made)
    assert opened.to_pandas().equals(made.to_pandas())
    assert opened.to_xarray().identical(made.to_xarray())


def test_points_of_arrays_and_classes_as_dicts(tmp_path):
    def f(p):
        return Pair(p["rates"].min(), p["rates"].max()), lifetimes.Exponential(p["rates"].sum())

    rates = np.array([[1.0, 2.0], [5.0, 3.0], [4.0, 6.0]])
    made = sweep(f, points={"rates": rates}, gradient=True, checkpoint=tmp_path)
    with jax.enable_x64(False):
        opened = open_sweep(tmp_path)
    assert_array_equal(opened.coords["rates"], rates)
    assert_array_equal(opened.values[0]["high"], [2, 5, 6])
    assert_array_equal(opened.values[1]["rate"], [3, 8, 10])
    assert_array_equal(opened.gradients[0]["low"]["rates"], [[1, 0], [0, 1], [1, 0]])
    assert opened.to_xarray().identical(made.to_xarray())


def test_unfinished_points_cannot_pass_for_results(tmp_path):
    def f(p):
        return {"root": p["x"] ** 0.5, "finished": p["x"] > 1, "count": (p["x"] * 2).astype(int)}

    with pytest.warns(InvalidPointWarning):
        whole = sweep(f, {"x": [-1.0, 4.0, 9.0]}, gradient=True)
    job = Job(f, points_of({"x": [-1.0, 4.0, 9.0]}, None), [0])
    running = Checkpoint(tmp_path, job)
    running.claim()
    assert not open_sweep(tmp_path).finished.any()
    job.results[:] = [array for _, array in whole._arrays]
    running.save(0, 2)
    result = pickle.loads(pickle.dumps(open_sweep(tmp_path)))
    running.close()

    assert result.finished.tolist() == [True, True, False]
    assert result.invalid.tolist() == [True, False, False]
    assert_array_equal(result.values["root"], [np.nan, 2, np.nan])
    assert_array_equal(result.values["finished"], [0, 1, np.nan])
    assert_array_equal(result.values["count"], [-2, 8, np.nan])
    assert_array_equal(result.gradients["root"]["x"], [np.nan, 0.25, np.nan])
    for table in result.to_pandas(), result.to_xarray():
        assert_array_equal(table["finished_"], result.finished)
    assert "only 2 of 3 points finished" in repr(result)
    assert "only 2 of 3 points finished" in result._repr_html_()


def test_version_1_gives_its_results_at_positions():
    with pytest.warns(UserWarning, match="does not store the grid"):
        result = open_sweep(VERSION_1)
    assert result.finished.sum() == 8
    expected = np.where(result.finished, 0.75 * np.exp(-PRODUCT), np.nan)
    assert_allclose(result.values["up"], expected, rtol=1e-13)
    assert_allclose(result.gradients["up"]["rate"], -expected * [[1], [10], [100]], rtol=1e-13)
    assert result.to_xarray()["d(both)/d(rate)"].dims == ("t_index", "rate_index", "both_dim_0")
    assert result.to_pandas().index.names == ["t_index", "rate_index"]


@pytest.mark.parametrize(
    ("key", "change", "error"),
    [
        ("grid", {"shape": [10**9, 10**9]}, MemoryError),
        ("grid", {"shape": [3, "4"]}, ValueError),
        ("arrays", {"dtype": "object"}, ValueError),
        ("arrays", {"shape": None}, ValueError),
    ],
)
def test_a_manifest_of_impossible_results_is_refused(tmp_path, key, change, error):
    path = shutil.copytree(VERSION_1, tmp_path / "old") / "sweep.json"
    manifest = json.loads(path.read_text())
    (manifest["grid"] if key == "grid" else manifest["arrays"][0]).update(change)
    path.write_text(json.dumps(manifest))
    with pytest.raises(error, match=r"damaged|this machine has"):
        open_sweep(path.parent)


def test_no_checkpoint_is_an_error_that_makes_nothing(tmp_path):
    for folder in tmp_path, tmp_path / "absent":
        with pytest.raises(FileNotFoundError, match="No sweep has started"):
            open_sweep(folder)
    assert not contents(tmp_path)
    with pytest.raises(NotADirectoryError, match="give the checkpoint's folder"):
        open_sweep(VERSION_1 / "sweep.json")
