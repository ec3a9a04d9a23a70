"""Which code runs: the installed core, or pure JAX when asked or when the core is missing."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxrel
from jaxrel import blocks, markov
from jaxrel._core import library
from tests.conftest import DEFAULT_BACKEND

PACKAGE = Path(jaxrel.__file__).parent
ASK = """
import warnings, jax
jax.config.update("jax_enable_x64", True)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import jaxrel
    vote = jaxrel.blocks.k_of_n(2, *"abc")
    print(jaxrel.backend(), vote.reliability([0.5] * 3), vote.reliability([1.0] * 3))
print(*(warning.message for warning in caught), sep="\\n", end="")
"""


def ask(**environment):
    command = [sys.executable, "-c", ASK]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_the_core_is_in_use():
    assert jaxrel.backend() in ([DEFAULT_BACKEND] if DEFAULT_BACKEND else library.BUILDS)


def test_the_installed_package_is_that_of_the_checkout():
    source = Path(__file__).parents[2] / "src" / "jaxrel"
    for path in source.rglob("*"):
        if path.suffix in (".py", ".h", ".cc"):
            installed = PACKAGE / path.relative_to(source)
            assert installed.read_bytes() == path.read_bytes(), "install the package again"


def test_the_switch_forces_pure_jax():
    assert ask(JAXREL_BACKEND=" JAX").stdout == "jax 0.5 1.0\n"


def test_a_misspelt_switch_is_refused():
    assert "unknown back end 'avx'. Did you mean 'avx2'?" in ask(JAXREL_BACKEND="avx").stderr


@pytest.mark.parametrize("damaged", [False, True], ids=["missing", "damaged"])
def test_without_a_core_it_works_and_says_so_once(damaged, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "jaxrel", ignore=shutil.ignore_patterns("*.so"))
    if damaged:
        (tmp_path / "jaxrel" / "_core" / "core_portable.so").write_text("not a library")
    answer, warning = ask(PYTHONPATH=str(tmp_path), JAXREL_BACKEND="").stdout.splitlines()
    assert answer == "jax 0.5 1.0"
    assert "core could not be loaded" in warning and "JAXREL_BACKEND=jax" in warning


PLACED = """
import jax
from jaxrel import markov

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
for model, measure in (
    (markov.FailureProcess.poisson(0.5), lambda model: model.reliability(1.0)),
    (markov.Chain({(0, 1): 0.5}, 0), lambda model: model.probability(0, 1.0)),
):
    assert measure(jax.device_put(model, jax.devices()[1])).devices() == {jax.devices()[1]}
    with jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))):
        assert measure(model).devices() == set(jax.devices())
"""


def test_a_plain_call_stays_on_the_device_or_mesh_that_was_chosen():
    subprocess.run([sys.executable, "-c", PLACED], check=True)


def test_debug_nans_sees_a_plain_call():
    invalid = jax.tree.map(lambda x: -x, markov.FailureProcess.poisson(0.5))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        invalid.reliability(1.0)


def test_without_jit_a_kernel_still_returns_jax_arrays():
    phases = [(markov.FailureProcess.poisson(rate), 1.0) for rate in (0.1, 0.2, 0.3)]
    with jax.disable_jit():
        assert markov.PhasedMission(phases).reliability(3.0) == pytest.approx(math.exp(-0.6), 1e-13)


def dense(rate):
    return markov.FailureProcess.poisson(rate).mission_time(2, 0.9)


def sparse(rate):
    return markov.FailureProcess.poisson(rate).with_engine("sparse").count_cdf(3.0, 2)


def circuit(p):
    return blocks.k_of_n(16, *range(40)).reliability(dict.fromkeys(range(40), p))


@pytest.mark.both_paths
@pytest.mark.parametrize("measure", [dense, sparse, circuit])
def test_values_and_gradients_run_on_the_chosen_path_and_exports_on_jax(measure):
    both = jax.jit(jax.vmap(jax.value_and_grad(measure)))
    points = jax.numpy.array([0.3, 0.4])
    lowered = both.lower(points).as_text()
    on_core = jaxrel.backend() != "jax"
    assert ("@jaxrel_" + jaxrel.backend() in lowered) == on_core
    assert ("stablehlo.while" in lowered) != on_core
    assert "custom_call" not in jax.export.export(both)(points).mlir_module()


@pytest.mark.skipif(DEFAULT_BACKEND == "jax", reason="needs the core")
def test_plain_calls_of_any_size_compile_nothing(caplog):
    with jax.log_compiles():
        for size in (2, 3, 23):
            ring = {(i, (i + 1) % size): 1.0 for i in range(size)}
            model, times = markov.StructuralModel(ring, 0, primary={1: 0.1}), [1.0] * size
            for engine in ("dense", "sparse"):
                model.with_engine(engine).count_cdf(times, size)
                model.with_engine(engine).availability(times)
                model.with_engine(engine).time_in_components(times)
                markov.Chain(ring, 0).with_engine(engine).reach_probability(1, times)
            model.mission_time(size, 0.9), model.hazard(times), model.count_variance(times)
            blocks.k_of_n(2, *range(size)).importance([0.1] * size)
    assert not caplog.records
