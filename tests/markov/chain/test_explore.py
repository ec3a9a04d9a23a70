"""Chains that are found from their moves."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.markov import Chain, Formulas, extreme, logarithm
from jaxrel.markov._chain import recording


def crew(size, fail, repair):
    def moves(down):
        yield down + 1, (size - down) * fail
        if down:
            yield down - 1, repair, {"repairs": 1}

    return Chain.explore(
        0, moves, labels={"all": lambda down: down == size}, rewards={"down": lambda down: down}
    )


def test_a_shared_crew_has_the_product_form():
    weights = np.cumprod([1, *(np.arange(4, 0, -1) * 0.1 / 2)])
    shares, chain = weights / weights.sum(), crew(4, 0.1, 2.0)
    assert chain.states == (0, 1, 2, 3, 4)
    assert_allclose(chain.probability("all", 500.0), shares[4], rtol=1e-12)
    assert_allclose(chain.probability(lambda down: down > 2, 500.0), shares[3:].sum(), rtol=1e-12)
    assert_allclose(chain.expected_reward("down", 500.0), shares @ np.arange(5), rtol=1e-12)
    late = np.diff(chain.accumulated_reward("repairs", [500.0, 600.0]))
    assert_allclose(late, 100 * 2 * (1 - shares[0]), rtol=1e-11)


def test_a_cold_spare_has_the_gradient_of_an_erlang_law():
    def failed(rate):
        return Chain.explore(2, lambda left: [(left - 1, rate * (left > 0))]).probability(0, 3.0)

    value, slope = jax.jit(jax.value_and_grad(failed))(0.5)
    assert_allclose([value, slope], [1 - 2.5 * np.exp(-1.5), 4.5 * np.exp(-1.5)], rtol=1e-12)


def test_tuples_are_states_and_the_start_may_be_spread():
    def moves(state):
        return {(False, False): 0.5} if any(state) else None

    start = {(True, False): 0.25, (True, True): 0.75}
    chain = Chain.explore(start, moves, transition_rewards={"lost": lambda a, b: sum(a) - sum(b)})
    assert_allclose(chain.accumulated_reward("lost", 2.0), -1.75 * np.expm1(-1), rtol=1e-13)
    assert Chain.explore((True, True), moves).start.tolist() == [1, 0]


def stepping(p, size, state):
    if state < size:
        yield state + 1, p["rates"][state % 2] * (1 + state) ** p["load"] / (1 + p["rates"].sum())


class Plant:
    def __init__(self, p, size):
        self.settings = types.SimpleNamespace(p=p, size=size)

    def moves(self, state):
        return stepping(self.settings.p, self.settings.size, state)


SPELLINGS = {
    "closure": lambda p, size: lambda state: stepping(p, size, state),
    "default": lambda p, size: lambda state, p=p: stepping(p, size, state),
    "partial": lambda p, size: functools.partial(stepping, p, size),
    "method": lambda p, size: Plant(p, size).moves,
    "global": lambda p, size: eval("lambda s: stepping(p, size, s)", globals() | locals()),
}
POINT = {"rates": np.array([0.5, 2.0]), "load": 0.5}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_trace_does_not_grow_with_the_chain(spelling):
    def rates(size, p):
        before = dict(p)
        chain = Chain.explore(0, SPELLINGS[spelling](p, size))
        assert all(p[name] is before[name] for name in p)
        return chain.rates

    small, large = (jax.make_jaxpr(functools.partial(rates, n))(POINT) for n in (10, 3000))
    assert str(small).count("\n") + 20 > str(large).count("\n")
    expected = np.resize([0.5, 2.0], 10) * np.arange(1, 11) ** 0.5 / 3.5
    if spelling == "closure":
        assert_allclose(jax.jit(rates, static_argnums=0)(10, POINT), expected, rtol=1e-14)


def test_moves_may_use_jax_and_rewards_may_be_traced():
    def parts(x):
        def moves(state):
            return [(state + 1, jnp.exp(x) * (1 + state), {"cost": 2 * x})] if state < 2 else []

        chain = Chain.explore(0, moves, rewards={"cost": lambda state: state * x})
        return chain.rates, chain.transition_rewards["cost"], chain.rewards["cost"]

    rates, earned, held = jax.jit(jax.vmap(parts))(np.array([1.0, 3.0]))
    assert_allclose(rates, np.outer(np.exp([1, 3]), [1, 2]), rtol=1e-14)
    assert earned.tolist() == [[2, 2], [6, 6]] and held.tolist() == [[0, 1, 2], [0, 3, 6]]


def test_a_cached_function_is_left_alone_and_slow_tracing_is_told(monkeypatch):
    monkeypatch.setattr(recording, "_MANY_TRACERS", 5)

    def build(x):
        def rate(state):
            return x * (1 + state)

        cached = functools.cache(rate)
        chain = Chain.explore(0, lambda state: [(state + 1, cached(state))] if state < 6 else [])
        assert cached.__wrapped__ is rate
        return chain.rates

    with pytest.warns(UserWarning, match="one by one"):
        assert jax.eval_shape(build, 1.0).shape == (6,)


def test_a_traced_number_cannot_steer_the_search():
    def build(x):
        return Chain.explore(0, lambda state: [(1, 1.0)] if x == 1 else []).rates

    with pytest.raises(jax.errors.TracerBoolConversionError):
        jax.jit(build)(1.0)


@pytest.mark.parametrize("seed", range(5))
def test_recorded_arithmetic_is_that_of_floats(seed):
    rng, formulas = np.random.default_rng(seed), Formulas()
    point = rng.uniform(0.5, 2, 3)
    terms = [formulas.parameter() for _ in point]
    pairs = [*zip(terms, point.tolist(), strict=True), (1.0, 1.0), (3, 3)]
    operations = [
        lambda x, y: x + y,
        lambda x, y: x * y + 0 * x,
        lambda x, y: x / y,
        lambda x, y: (-x - y) ** 2,
        lambda x, y: x**-3 + y**0.5 + 2 ** (1 / (1 + x)),
        lambda x, y: extreme("minimum", x, y) + logarithm(2 + y),
    ]
    for _ in range(30):
        left, right = (pairs[i] for i in rng.integers(len(pairs), size=2))
        pairs.append(tuple(map(rng.choice(operations), left, right)))
    recorded, plain = zip(*pairs, strict=True)
    assert_allclose(formulas.program(terms, [recorded])(point)[0], plain, rtol=1e-12)


@pytest.mark.parametrize(
    ("start", "moves", "error", "message"),
    [
        (0, lambda n: [(n + 1, 1.0)], ValueError, "more than 50 states.*found is 50.*max_states"),
        (0, lambda n: ((i, 1.0) for i in itertools.count()), ValueError, "more than 50 states"),
        (0, lambda n: [(1, -2.0)], ValueError, "rate from 0 to 1 is -2"),
        (0, lambda n: [([1], 2.0)], TypeError, r"hashable.*\[1\]"),
        ([0], lambda n: [], TypeError, "hashable"),
        (0, lambda n: (1, 2.0), TypeError, r"moves\(0\) gives 1.*next_state, rate"),
        (0, lambda n: [(1, "2")], TypeError, "must be a real number"),
        (0, {(0, 1): 2.0}, TypeError, "function of a state"),
    ],
)
def test_faults_are_named(start, moves, error, message):
    with pytest.raises(error, match=message):
        Chain.explore(start, moves, max_states=50)


def test_a_predicate_must_answer():
    with pytest.raises(TypeError, match="True or False for each state, not None"):
        crew(1, 1.0, 1.0).with_labels({"bad": lambda down: None})


@pytest.mark.exhaustive
def test_a_state_that_grows_is_refused_before_the_memory_is_full():
    with pytest.raises(ValueError, match="GB of states"):
        Chain.explore((), lambda queue: [((*queue, 1), 1.0)])


@pytest.mark.exhaustive
def test_many_states_have_the_gradient_of_independent_parts():
    def intact(rates):
        def moves(state):
            for i, worn in enumerate(state):
                yield (*state[:i], worn + 1, *state[i + 1 :]), (9 - worn) * rates[i]

        chain = Chain.explore((0,) * 5, moves)
        assert chain.size == 100_000
        return chain.probability((0,) * 5, 2.0)

    rates = np.linspace(0.01, 0.02, 5)
    assert_allclose(jax.jit(jax.grad(intact))(rates), -18 * np.exp(-18 * rates.sum()), rtol=1e-11)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_augmented_assignment_changes_no_array(transform):
    def rates(given):
        def moves(k):
            rate = given
            rate *= k + 1
            other = rate
            other += 1
            if k < 3:
                yield k + 1, rate.sum() + other[0]

        return Chain.explore(0, moves).rates

    assert_allclose(transform(rates)(jnp.array([0.25, 0.75])), [2.25, 3.5, 4.75])


def test_a_power_of_a_literal_zero_has_forward_derivatives():
    def total(alpha):
        return Chain.explore(0, lambda n: [(n + 1, 1 + n**alpha)] if n < 3 else []).rates.sum()

    assert_allclose(jax.jacfwd(total)(0.5), 2**0.5 * np.log(2))
