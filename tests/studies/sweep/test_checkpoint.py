import hashlib
import json
import shutil
import struct
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxrel
from jaxrel import markov, sweep
from jaxrel.studies import open_sweep
from jaxrel.studies._sweep import fingerprint, rounding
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
    with pytest.warns(UserWarning, match="format 1 does not store the function's constants"):
        assert_right(run(old_folder))
    assert counts == [4, 4]
    assert contents(VERSION_1).items() <= contents(old_folder).items()
    # The function that finished it is known, though the first one is not.
    with pytest.raises(ValueError, match=r"1000000.0 is now 10000000.0.*delete \w+\.function"):
        run(old_folder, model(cap=1e7))


def test_after_an_upgrade_another_constant_or_grid_is_still_refused(old_folder):
    with pytest.raises(ValueError, match="different function"):
        run(old_folder, model(weight=0.75 + 1e-8))
    with pytest.raises(ValueError, match="different grid"):
        run(old_folder, grid=GRID | {"t": [1, 10, 101]})
    assert contents(old_folder) == contents(VERSION_1)


def test_the_files_are_as_documented(tmp_path):
    sweep(lambda p: 2 * p["x"], {"x": [1.0, 2.0]}, checkpoint=tmp_path, chunk_size=2)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("jaxrel sweep", 2)
    assert manifest["grid"]["columns"] == [{"shape": [2], "dtype": "float64"}]
    assert (manifest["values"], manifest["gradients"]) == (0, None)
    checked = [manifest[key] for key in ("grid", "arrays", "values", "gradients")]
    assert manifest["crc32"] == zlib.crc32(json.dumps(checked, sort_keys=True).encode())
    for digest, content in (
        (manifest["grid"]["sha256"], struct.pack("<dd", 1, 2)),
        (manifest["function"]["constants"], struct.pack("<d", 2)),
    ):
        assert (tmp_path / f"{digest}.bin").read_bytes() == content
        assert hashlib.sha256(content).hexdigest() == digest
    assert len(contents(tmp_path)) == 4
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
    with pytest.raises(ValueError, match=r"2\.0 is now 3\.0"):
        sweep(lambda p: p["t"] / 3.0 - p["rate"] / 2.0, GRID, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no sweep.json"),
        ("{", "damaged"),
        ('{"format": "jaxrel sweep", "version": 1}', "damaged"),
        ('{"format": "jaxrel sweep", "version": 2}', "damaged"),
        ('{"format": "jaxrel sweep", "version": "2"}', "damaged"),
        ('{"format": "jaxrel sweep", "version": 3}', "version 3: upgrade"),
    ],
)
def test_a_manifest_that_cannot_be_used_is_refused(old_folder, text, message):
    (old_folder / "sweep.json").unlink()
    if text is not None:
        (old_folder / "sweep.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        run(old_folder)
    with pytest.raises(ValueError, match=message):
        open_sweep(old_folder)


def test_the_software_is_named_by_every_source_file_of_the_package(tmp_path, monkeypatch):
    software, here = fingerprint.software.__wrapped__, Path(jaxrel.__file__).parent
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
    assert kinds == set(fingerprint._SOURCE_SUFFIXES)


X = {"x": [1.0, 2.0, 3.0]}


def capped(a, b=1e9):
    """At the points of X, no value shows a or b, so only the check of constants can."""
    return lambda p: jnp.minimum(p["x"], 9 + jnp.sum(a * p["x"]) + b * p["x"])


def move_to(monkeypatch, place):
    if place == "upgrade":
        monkeypatch.setattr(fingerprint, "software", lambda: "a later release")
    elif place == "other CPU":
        monkeypatch.setattr(rounding, "machine", lambda: "another CPU")


def outcome(folder, f, grid=X):
    """The tests turn warnings into errors. No outcome may change a finished folder."""
    before = contents(folder)
    try:
        sweep(f, grid, checkpoint=folder, chunk_size=4)
    except ValueError as error:
        assert "is from a different" in str(error)
        return "refused"
    except UserWarning as warning:
        assert "without a full check" in str(warning)
        return "warned"
    finally:
        assert contents(folder) == before
    return "resumed"


UP = np.nextafter
RATES = np.geomspace(1e-6, 1e-2, 5)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ((0.3,), (0.3,), "resumed resumed resumed"),
        ((6.0,), (5.0,), "refused refused refused"),
        ((1e-300,), (2e-300,), "refused refused refused"),
        ((1 - 1e-13, 1 - 5e-11), (1 - 5e-11, 1 - 1e-13), "refused refused refused"),
        ((0.3, UP(0.3, 1)), (UP(0.3, 1), 0.3), "refused refused refused"),
        ((np.array([0.3, UP(0.3, 1)]),), (np.array([UP(0.3, 1), 0.3]),), "refused refused refused"),
        ((RATES,), (RATES[::-1],), "refused refused refused"),
        ((np.arange(600),), (np.arange(600) ^ 1,), "refused refused refused"),
        ((1 - 1e-16,), (1 - 2e-16,), "refused warned warned"),
        ((0.3,), (UP(0.3, 1),), "refused warned resumed"),
        ((RATES,), (UP(RATES, 1),), "warned warned resumed"),
    ],
)
def test_constants_here_after_an_upgrade_and_on_another_cpu(tmp_path, old, new, expected):
    sweep(capped(*old), X, checkpoint=tmp_path, chunk_size=4)
    for place, right in zip(("here", "upgrade", "other CPU"), expected.split(), strict=True):
        with pytest.MonkeyPatch.context() as patch:
            move_to(patch, place)
            assert outcome(tmp_path, capped(*new)) == right, place


def test_a_trace_that_cannot_be_compared_is_resumed_with_a_warning(tmp_path, monkeypatch):
    sweep(capped(0.3), X, checkpoint=tmp_path, chunk_size=4)

    def rewritten(p):
        return jnp.abs(capped(0.3)(p))

    assert outcome(tmp_path, rewritten) == "refused"
    with monkeypatch.context() as patch:
        move_to(patch, "upgrade")
        assert outcome(tmp_path, rewritten) == "warned"
        assert outcome(tmp_path, lambda p: -capped(0.3)(p)) == "refused"
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    # As an editor on Windows may save it.
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"function": None}), "utf-8-sig")
    assert outcome(tmp_path, rewritten) == "warned"


def test_constants_behind_a_callback_cannot_be_checked(tmp_path):
    def f(p):
        return jax.pure_callback(np.sqrt, p["x"], p["x"], vmap_method="expand_dims")

    sweep(f, X, checkpoint=tmp_path, chunk_size=4)
    assert outcome(tmp_path, f) == "warned"


def test_the_fingerprint_sees_into_loops_and_kernels_but_not_names():
    def of(f):
        found = fingerprint.Fingerprint(jax.make_jaxpr(f)(1.0))
        return found.structure, [constant.tobytes() for constant in found.constants]

    def ring(step):
        moves = [(i, (i + step) % 5) for i in range(5)]
        return lambda x: (
            markov.Chain(dict.fromkeys(moves, x), 0).with_engine("sparse").distribution(1.0)
        )

    def loop(a, b):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: a * y + b, x)

    def renamed(x):
        return x**2

    assert of(ring(1)) == of(ring(1)) != of(ring(2))
    assert of(loop(2.0, 3.0)) == of(loop(2.0, 3.0)) != of(loop(3.0, 2.0))
    assert of(jax.jit(renamed)) == of(jax.jit(lambda x: x**2)) != of(jax.jit(lambda x: x**3))
    assert of(lambda x: x - jnp.sin(x)) != of(lambda x: jnp.sin(x) - x)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (RATES, RATES * (1 + 8e-15), "resumed resumed"),
        ([0.1, 1.0, 10.0], UP([0.1, 1.0, 10.0], 0), "resumed resumed"),
        ([1, 2, 3], [1.0, 2.0, 3.0], "resumed resumed"),
        ([np.nan, np.inf, 0.3], [np.nan, np.inf, UP(0.3, 1)], "resumed resumed"),
        ([0.5, 1 - 1e-15], [0.5, 1 - 2e-15], "refused warned"),
        (1 - np.exp(-RATES), 1 - UP(np.exp(-RATES), 1), "refused warned"),
        (RATES, RATES * (1 + 1e-11), "refused refused"),
        (RATES, RATES[::-1], "refused refused"),
        (RATES, RATES[1:], "refused refused"),
        ([0.0, 1.0], [1e-300, 1.0], "refused refused"),
        ([1e-20, 1.0], [2e-20, 1.0], "refused refused"),
        ([0.0, 1e15], [0.0, 1e15 + 1], "refused refused"),
        ([0, 2**60], [0, 2**60 + 1], "refused refused"),
        ([1.0, np.inf], [1.0, 1e308], "refused refused"),
    ],
)
def test_grids_here_and_on_another_cpu(tmp_path, monkeypatch, old, new, expected):
    def f(p):
        return p["x"] > -1.0

    sweep(f, {"x": old}, checkpoint=tmp_path, chunk_size=4)
    for place, right in zip(("here", "other CPU"), expected.split(), strict=True):
        move_to(monkeypatch, place)
        assert outcome(tmp_path, f, {"x": new}) == right, place


def test_any_geomspace_survives_a_last_bit_in_its_logarithms():
    random = np.random.default_rng(0)
    for _ in range(200):
        ends = np.sort(random.uniform(-1, 1, 2)) * random.choice([3, 20, 300])
        old = 10 ** np.linspace(*ends, 50)
        new = UP(10 ** np.linspace(*UP(ends, random.choice([-999, 999], 2)), 50), 0)
        assert rounding.difference(old, new, complements=False) is rounding.Difference.ROUNDING


@pytest.mark.parametrize("looks_up", [False, True])
def test_a_grid_that_is_rounded_otherwise_is_finished_right(tmp_path, monkeypatch, looks_up):
    def swept(axis):
        f = (lambda p: jnp.argmax(axis == p["x"])) if looks_up else (lambda p: p["x"])
        return sweep(f, {"x": axis}, checkpoint=tmp_path, chunk_size=2)

    swept(RATES)
    (log,) = tmp_path.glob("*.chunks")
    log.write_bytes(log.read_bytes()[:40])
    move_to(monkeypatch, "other CPU")
    result = swept(UP(RATES, 1))
    assert_array_equal(result.values, np.arange(5) if looks_up else RATES)
    assert_array_equal(result.coords["x"], UP(RATES, 1) if looks_up else RATES)
