"""Each build of the core against SciPy and closed forms; and what no result may depend on."""

import ctypes
import platform

import jax
import numpy as np
import pytest
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import expm_multiply

import jaxrel
from jaxrel import _core, blocks, markov
from jaxrel._core import library
from tests.conftest import DEFAULT_BACKEND, use_backend
from tests.markov.models import REGIMES, random_matrices

pytestmark = pytest.mark.skipif(DEFAULT_BACKEND == "jax", reason="needs the core")


@pytest.fixture(params=library.BUILDS)
def build(request):
    if library.BUILDS[request.param] > library._opened("portable").jaxrel_widest_vector():
        pytest.skip(f"{platform.machine()} here has no {request.param}")
    use_backend(request.param)
    assert jaxrel.backend() == request.param


def random_chain(size, reach, seed=0):
    """Each state moves to some within `reach`. Some go to state 0, whose column is long."""
    random = np.random.default_rng(seed)
    sources = np.repeat(np.arange(size), 3)
    targets = (sources + random.integers(1, reach + 1, len(sources))) % size
    targets[random.random(len(sources)) < 0.05] = 0
    rates = sparse.csr_array(
        (random.uniform(0.1, 2, len(sources)), (sources, targets)), (size,) * 2
    )
    rates.setdiag(0)
    rates.eliminate_zeros()
    return markov.Chain(rates, 0), rates


def generator_of(chain, rates):
    matrix = sparse.csr_array((rates, (chain.sources, chain.targets)), (chain.size,) * 2)
    return matrix - sparse.diags_array(matrix.sum(1))


CHAINS = [
    ("dense", 5, 2),
    ("dense", 41, 3),
    ("sparse", 41, 40),
    ("sparse", 2501, 4),
    ("sparse", 2501, 2500),
]


def test_each_build_against_scipy(build):
    """Values, and a slope along one direction, which SciPy gets from a complex step."""
    times = np.array([0.7, 2.3])
    for engine, size, reach in CHAINS:
        chain, random = random_chain(size, reach)[0].with_engine(engine), np.random.default_rng(1)
        reward, direction = random.random(size), random.random(len(chain.rates))
        stepped = generator_of(chain, chain.rates + 1e-30j * direction)
        expected = np.array([expm_multiply(t * stepped, reward)[0] for t in times])

        def total(rates, chain=chain, reward=reward):
            return chain.with_rates(rates).expected_reward(reward, times).sum()

        np.testing.assert_allclose(chain.expected_reward(reward, times), expected.real, 1e-13)
        slope = jax.grad(total)(chain.rates) @ direction
        np.testing.assert_allclose(slope, expected.imag.sum() * 1e30, 1e-11)

    levels = np.linspace(0.01, 0.99, 11)
    found = markov.FailureProcess.poisson(0.3).mission_time(4, levels)
    np.testing.assert_allclose(found, stats.gamma.isf(levels, 5) / 0.3, 1e-13)
    q = np.linspace(0.01, 0.9, 75)
    found = blocks.k_of_n(16, *range(40)).importance(np.repeat(q[:, None], 40, 1))
    np.testing.assert_allclose(found.unreliability, stats.binom.sf(24, 40, q), 1e-12)
    np.testing.assert_allclose(found.birnbaum[7], stats.binom.pmf(24, 39, q), 1e-12)


def test_a_generator_with_no_zeros():
    random, size = np.random.default_rng(0), 27
    rates, counted, direction = random.random((3, size, size)) * (1 - np.eye(size))[None]

    def ours(rates, t):
        return markov.FailureProcess(rates, counted / 30, np.eye(size)[0]).count_cdf(t, 1)

    def theirs(rates, t):
        within = rates - np.diag((rates + counted / 30).sum(1))
        return linalg.expm(t * np.block([[within, counted / 30], [0 * within, within]]))[0].sum()

    for t in (np.array(1.7), np.array([0.2, 1.7])):
        expected = sum(theirs(rates + 1e-30j * direction, time) for time in t.ravel())
        value, slopes = jax.value_and_grad(lambda r, t=t: ours(r, t).sum())(rates)
        np.testing.assert_allclose(value, expected.real, 1e-13)
        np.testing.assert_allclose((slopes * direction).sum(), expected.imag * 1e30, 1e-11)
    time = markov.FailureProcess(rates, counted / 30, np.eye(size)[0]).mission_time(1, 0.3)
    np.testing.assert_allclose(theirs(rates, float(time)), 0.3, 1e-13)


@pytest.mark.parametrize("times", [1e40, np.array([1e10, 1e40])], ids=["one time", "grid"])
def test_a_gradient_through_more_squares_than_are_kept(times):
    def unreliability(rate):
        return (
            markov.FailureProcess.modulated_poisson([[0, 1e3], [1e3, 0]], rate * np.ones(2), [1, 0])
            .unreliability(times)
            .sum()
        )

    np.testing.assert_allclose(
        jax.grad(unreliability)(2e-40), np.sum(times * np.exp(-2e-40 * times)), 1e-12
    )


def test_a_gradient_through_more_steps_than_there_are_checkpoints():
    def unavailability(failure):
        rates = {(0, 1): failure, (1, 0): 2e-5, (2, 0): 1.0}
        return markov.Chain(rates, 0).with_engine("sparse").probability(1, 2e5)

    def exact(failure):
        return failure / (failure + 2e-5) * -jax.numpy.expm1(-(failure + 2e-5) * 2e5)

    found, expected = (jax.value_and_grad(f)(1e-6) for f in (unavailability, exact))
    np.testing.assert_allclose(found, expected, 1e-10)


def test_no_result_depends_on_the_number_of_threads():
    chain, small = random_chain(9001, 9)[0], random_chain(150, 9)[0].with_engine("dense")
    vote, q = blocks.k_of_n(16, *range(40)), np.random.default_rng(0).random((2001, 40))
    slopes = jax.jit(jax.grad(lambda chain: chain.probability(7, 3.0)))
    process = markov.FailureProcess.poisson(0.3)

    def results(threads):
        library.loaded().functions.jaxrel_set_threads(ctypes.c_int(threads))
        batches = process.mission_time(9, q[:, 0]), vote.importance(q)
        return jax.device_get(
            [*batches, chain.distribution([1.0, 3.0]), slopes(chain).rates, slopes(small).rates]
        )

    try:
        alone, *shared = map(results, (1, 2, 5))
    finally:
        library.loaded().functions.jaxrel_set_threads(_core.cores())
    for found in shared:
        jax.tree.map(np.testing.assert_array_equal, found, alone)


def test_no_result_depends_on_its_neighbours_in_a_batch():
    """Alone, a problem is vectorised along its columns; in a batch, beside stiffer ones."""
    regimes = [*REGIMES] * 3
    cases = [random_matrices(seed, regime) for seed, regime in enumerate(regimes)]
    processes = [markov.StructuralModel.from_matrices(**m).failure_process() for m, _ in cases]
    batch = (
        jax.tree.map(lambda *leaves: np.stack(leaves), *processes),
        np.array([t for _, t in cases]),
    )

    @jax.jit
    @jax.vmap
    def measures(process, t):
        value, slopes = jax.value_and_grad(lambda process: process.count_sf(t, 2))(process)
        return value, slopes.failures, process.mission_time(2, 0.9)

    together = measures(*batch)
    for i in range(len(cases)):
        alone = measures(*jax.tree.map(lambda x, i=i: x[i : i + 1], batch))
        for found, expected in zip(together, alone, strict=True):
            np.testing.assert_array_equal(found[i], expected[0])


def test_a_sweep_leaves_no_room_for_more_threads(monkeypatch):
    limits = []
    monkeypatch.setattr(library.loaded().functions, "jaxrel_set_threads", limits.append)
    jaxrel.sweep(lambda p: p["x"] ** 2, {"x": np.arange(64.0 * _core.cores())})
    assert limits == [1, _core.cores()]


ONE_MOVE = _core.UNIFORMIZATION, False, 2, 0, 1, 1, False, 1000
POINT = np.array([[0.5, 1, 0, 3]])


@pytest.mark.parametrize(
    ("target", "point", "shape", "message"),
    [
        (2, POINT, (1, 2), "index is out of range"),
        (-1, POINT, (1, 2), "index is out of range"),
        (1, POINT[:, 1:], (1, 2), "wrong type or size"),
        (1, POINT, (1, 3), "wrong type or size"),
        (1, POINT.astype(np.int32), (1, 2), "wrong type or size"),
    ],
)
def test_a_malformed_call_is_an_error(target, point, shape, message):
    def solve(point, target=target, shape=shape):
        return _core.call(ONE_MOVE, [np.int32([0]), np.int32([target]), point], [shape], float)[0]

    np.testing.assert_allclose(solve(POINT, 1, (1, 2)), [[np.exp(-1.5), -np.expm1(-1.5)]], 1e-14)
    with pytest.raises(ValueError, match=message):
        solve(point)
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.jit(solve)(point).block_until_ready()
