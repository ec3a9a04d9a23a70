import json
import shutil
import struct
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import sweep
from jaxrel.studies._sweep import checkpoint
from jaxrel.studies._sweep.job import Job

# Written by release 0.1.0 and cut short in its third record. Never regenerate it.
VERSION_1 = Path(__file__).parents[1] / "checkpoint_v1"
GRID = {"t": [1, 10, 100], "rate": [0.5, 0.25, 0.125, 0.0625]}
PRODUCT = np.outer(*GRID.values())


def model(weight=0.75, cap=1e6):
    def measures(p):
        up = jnp.exp(-p["rate"] * jnp.minimum(p["t"], cap))
        return {"up": weight * up, "both": jnp.stack([up, up**2])}

    return measures


def run(folder, f=None, grid=GRID, **options):
    options = {"gradient": "rate", "chunk_size": 4} | options
    return sweep(f or model(), grid, checkpoint=folder, **options)


def assert_right(result):
    up = np.exp(-PRODUCT)
    assert_allclose(result.values["up"], 0.75 * up, rtol=1e-13)
    assert_allclose(result.values["both"], np.stack([up, up**2], -1), rtol=1e-13)
    assert_allclose(result.gradients["up"]["rate"], -0.75 * (up.T * GRID["t"]).T, rtol=1e-13)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def counts(monkeypatch):
    """The points of each chunk evaluated. On resuming, the first is the check of stored values."""
    seen, evaluate = [], Job.evaluate

    def counted(job, executable, size, columns):
        seen.append(len(columns[0]))
        return evaluate(job, executable, size, columns)

    monkeypatch.setattr(Job, "evaluate", counted)
    return seen


@pytest.fixture
def old_folder(tmp_path):
    return Path(shutil.copytree(VERSION_1, tmp_path / "old"))


def test_version_1_opens_and_only_its_missing_points_are_computed(old_folder, counts):
    assert_right(run(old_folder))
    assert counts == [4, 4]


def test_after_an_upgrade_another_constant_or_grid_is_still_refused(old_folder):
    with pytest.raises(ValueError, match="different function"):
        run(old_folder, model(weight=0.75 + 1e-8))
    with pytest.raises(ValueError, match="different grid"):
        run(old_folder, grid=GRID | {"t": [1, 10, 101]})
    assert contents(old_folder) == contents(VERSION_1)


def test_the_files_are_as_documented(tmp_path):
    sweep(lambda p: 2 * p["x"], {"x": [1.0, 2.0]}, checkpoint=tmp_path, chunk_size=2)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("jaxrel sweep", 1)
    assert manifest["arrays"] == [{"measure": "value", "by": None, "shape": [], "dtype": "float64"}]
    record = struct.pack("<QQdd", 0, 2, 2.0, 4.0)
    (log,) = tmp_path.glob("*.chunks")
    assert log.read_bytes() == record + struct.pack("<I", zlib.crc32(record))


def test_a_finished_sweep_is_read_back_and_left_alone(tmp_path, counts):
    run(tmp_path)
    before = contents(tmp_path)
    counts.clear()
    assert_right(run(tmp_path))
    assert counts == [4]
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["cut in a header", "cut in a body", "flipped bit", "zeros"])
def test_damaged_records_are_computed_again_with_any_chunk_size(tmp_path, counts, damage):
    run(tmp_path)
    (log,) = tmp_path.glob("*.chunks")
    data = bytearray(log.read_bytes())
    last = len(data) // 3 * 2
    if damage == "flipped bit":
        data[last + 40] ^= 1
    elif damage == "zeros":
        data[last:] = bytes(500)
    else:
        del data[last + (5 if damage == "cut in a header" else 50) :]
    log.write_bytes(data)
    counts.clear()
    assert_right(run(tmp_path, chunk_size=3))
    assert sum(counts[1:]) == 4


def test_an_interrupted_sweep_keeps_what_it_finished(tmp_path, monkeypatch, counts):
    evaluate = Job.evaluate

    def interrupted(job, executable, size, columns):
        if columns[0][0] == 100:
            raise KeyboardInterrupt
        return evaluate(job, executable, size, columns)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "evaluate", interrupted)
        run(tmp_path)
    assert_right(run(tmp_path))
    assert counts == [4, 4, 4, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": model(weight=np.nextafter(0.75, 1))}, "different function"),
        ({"f": model(cap=1e7)}, "different function"),
        ({"f": lambda p: model()({"t": p["rate"], "rate": p["t"]})}, "different function"),
        ({"grid": dict(reversed(GRID.items()))}, "different grid"),
        ({"grid": GRID | {"t": [1, 10, 100.00000000001]}}, "different grid"),
        ({"gradient": False}, "different measures or gradients"),
    ],
)
def test_another_sweep_is_refused_and_the_folder_kept(tmp_path, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_rounding_that_depends_on_the_rest_of_the_chunk_is_not_another_function(tmp_path):
    @jax.custom_batching.custom_vmap
    def up(x):
        return 1 - 1e-12 * x

    up.def_vmap(lambda _, __, x: (1 - 1e-12 * x - 2e-16 * x.max(), True))
    first, again = (
        sweep(
            lambda p: 1 - up(p["x"]), {"x": np.arange(1.0, 17)}, checkpoint=tmp_path, chunk_size=4
        )
        for _ in range(2)
    )
    assert_allclose(again.values, first.values, rtol=0)


def test_the_same_operations_wired_differently_are_refused(tmp_path):
    sweep(lambda p: p["t"] / 2.0 - p["rate"] / 3.0, GRID, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="its values are not this one's"):
        sweep(lambda p: p["t"] / 3.0 - p["rate"] / 2.0, GRID, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no sweep.json"),
        ("{", "damaged"),
        ('{"format": "jaxrel sweep", "version": 1}', "damaged"),
        ('{"format": "jaxrel sweep", "version": 2}', "version 2: upgrade"),
    ],
)
def test_a_manifest_that_cannot_be_used_is_refused(old_folder, text, message):
    (old_folder / "sweep.json").unlink()
    if text is not None:
        (old_folder / "sweep.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        run(old_folder)


def test_the_software_is_named_by_every_source_file_of_the_package(tmp_path, monkeypatch):
    software, here = checkpoint._software.__wrapped__, Path(jaxrel.__file__).parent
    seen = [software()]
    root = shutil.copytree(here, tmp_path / "copy", ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    monkeypatch.setattr(jaxrel, "__path__", [str(root)])
    assert software() == seen[0], "the place and the built files do not count"
    for name in "__init__.py", "markov/__init__.py", "_core/core.cc", "_core/simd.h":
        (root / name).write_bytes((root / name).read_bytes() + b"\n")
        seen.append(software())
    (root / "_core/simd.h").rename(root / "_core/simd2.h")
    assert len({*seen, software()}) == 6


def test_the_core_has_no_kind_of_source_that_the_software_leaves_out():
    core = Path(jaxrel.__file__).parent / "_core"
    kinds = {path.suffix for path in core.iterdir()} - {"", ".so"}
    assert kinds == set(checkpoint._SOURCE_SUFFIXES)
