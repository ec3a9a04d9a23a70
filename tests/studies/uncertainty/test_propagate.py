"""`propagate`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel import fitting, markov
from jaxrel.studies import InvalidPointWarning

KEY = jax.random.key(0)
Z = stats.norm.ppf(0.975)
DRAWS = {"method": "draws", "key": KEY, "draws": 39_999}


class Rate(fitting.Model):
    rate: fitting.NonNegative

    def log_likelihood(self, data):
        count, time = data
        return count * jnp.log(jnp.where(count == 0, 1, self.rate)) - self.rate * time


class Normal(fitting.Model):
    """Its estimate and its information are the data."""

    x: fitting.Real
    y: fitting.Real

    def log_likelihood(self, data):
        mean, information = data
        error = jnp.stack([self.x, self.y]) - mean
        return -error @ information @ error / 2


def rate(count, time):
    return jaxrel.fit(Rate, (float(count), float(time)))


def normal(mean, information):
    return jaxrel.fit(Normal, (np.array(mean, float), np.array(information, float)))


def total(models):
    return models["a"].rate + models["b"].rate


@pytest.fixture(scope="module")
def rates():
    return {"a": rate(100, 1000), "b": rate(25, 100)}


def test_delta_method_on_a_sum_of_rates(rates):
    result = jaxrel.propagate(total, rates)
    variances = np.array([100 / 1000**2, 25 / 100**2])
    error = variances.sum() ** 0.5
    np.testing.assert_allclose([result.value, result.standard_error], [0.35, error], rtol=1e-8)
    np.testing.assert_allclose(result.interval, [0.35 - Z * error, 0.35 + Z * error], rtol=1e-8)
    np.testing.assert_allclose(list(result.shares.values()), variances / error**2, rtol=1e-8)
    assert result.draws is None
    logged = jaxrel.propagate(total, rates, level=0.9, domain=fitting.Positive)
    factor = np.exp(stats.norm.ppf(0.95) * error / 0.35)
    np.testing.assert_allclose(logged.interval, [0.35 / factor, 0.35 * factor], rtol=1e-8)


def test_draws_of_a_product_are_log_normal(rates):
    result = jaxrel.propagate(lambda m: m["a"].rate * m["b"].rate, rates, **DRAWS)
    law = stats.lognorm((1 / 100 + 1 / 25) ** 0.5, scale=0.025)
    np.testing.assert_allclose(result.value, 0.025, rtol=1e-8)
    np.testing.assert_allclose(result.interval, law.interval(0.95), rtol=0.01)
    np.testing.assert_allclose(result.standard_error, law.std(), rtol=0.02)
    # The total effect of a factor is proportional to its variance over its mean square.
    effects = -np.expm1([-1 / 100, -1 / 25])
    np.testing.assert_allclose(list(result.shares.values()), effects / effects.sum(), atol=0.01)
    assert result.draws.shape == (39_999,)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-7), (DRAWS, 0.02)])
def test_shares_of_correlated_parameters(options, tolerance):
    covariance, slopes = np.array([[1.0, -1.6], [-1.6, 4.0]]), np.array([1.0, 2.0])
    fits = {"pair": normal([1, 2], np.linalg.inv(covariance)), "other": normal([0, 0], np.eye(2))}
    result = jaxrel.propagate(
        lambda m: m["pair"].x + 2 * m["pair"].y + 3 * m["other"].y, fits, **options
    )
    parts = slopes * (covariance @ slopes)
    variance = parts.sum() + 9
    assert parts[0] < 0
    np.testing.assert_allclose(result.standard_error, variance**0.5, rtol=tolerance)
    found = [share for by_name in result.parameter_shares.values() for share in by_name.values()]
    np.testing.assert_allclose(found, np.array([*parts, 0, 9]) / variance, atol=tolerance)


@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-8), (DRAWS, 0.03)])
def test_trees_constants_and_a_fit_given_twice(rates, options, tolerance):
    def measures(m):
        twice = m["pair"][0].rate + m["pair"][1].rate
        return {"twice": twice, "curve": 1e-200 * m["b"].rate * jnp.arange(m["points"])}

    fits = {"pair": [rates["a"], rates["a"]], "b": rates["b"], "points": 3}
    result = jaxrel.propagate(measures, fits, **options)
    np.testing.assert_allclose(result.standard_error["twice"], 0.02, rtol=2 * tolerance)
    errors = result.standard_error["curve"]
    np.testing.assert_allclose(errors, 5e-202 * np.arange(3), rtol=2 * tolerance)
    assert result.shares["twice"] == {"pair[0]": 1, "b": 0}
    np.testing.assert_array_equal(result.shares["curve"]["b"], [np.nan, 1, 1])
    assert result.interval["curve"].lower[0] == result.interval["curve"].upper[0] == 0
    table = result.to_pandas()
    assert list(table.index) == ["twice", "curve[0]", "curve[1]", "curve[2]"]
    assert table.loc["twice", "upper"] == result.interval["twice"].upper
    assert "share of pair[0]" in repr(result)


def test_a_rate_of_zero_is_not_certain(rates):
    result = jaxrel.propagate(total, {"a": rates["a"], "b": rate(0, 10)})
    bound = stats.expon.ppf(0.975) / 10
    limits = [0.1 - Z * 0.01, 0.1 + np.hypot(Z * 0.01, bound)]
    np.testing.assert_allclose(result.interval, limits, rtol=1e-5)
    np.testing.assert_allclose(result.standard_error, np.hypot(0.01, bound / Z), rtol=1e-5)
    assert result.shares["b"] > 0.98
    assert "'b' lies on a boundary" in repr(result)
    with pytest.raises(ValueError, match=r"'b' gives no draws.*boundary"):
        jaxrel.propagate(total, {"a": rates["a"], "b": rate(0, 10)}, **DRAWS)


@pytest.mark.parametrize(("options", "tail"), [({}, 0.025), (DRAWS, 0.05)])
def test_a_component_that_never_failed_in_a_log(options, tail):
    """The delta method gives the exact bound, and draws the mid-P one."""
    truth = markov.StructuralModel({("A", "B"): 1.0, ("B", "A"): 1.0}, "A", primary={"A": 0.5})
    fit = jaxrel.fit(markov.StructuralModel, truth.simulate(KEY, 100.0))
    result = jaxrel.propagate(lambda model: model.primary[1], fit, **options)
    exposure = fit.parameters["transfers.B->A"] / fit.standard_errors["transfers.B->A"] ** 2
    np.testing.assert_allclose(result.interval, [0, -np.log(tail) / exposure], 0.03, 1e-9)
    assert result.parameter_shares["fit"]["primary.B"] == pytest.approx(1)


def test_only_what_the_data_identify_gets_a_finite_interval():
    ridge = normal([1, 2], [[4, 4], [4, 4]])
    result = jaxrel.propagate(lambda m: jnp.stack([m.x + m.y, m.x]), ridge)
    np.testing.assert_allclose(result.standard_error, [0.5, np.inf])
    np.testing.assert_allclose(result.interval, [[3 - Z / 2, -np.inf], [3 + Z / 2, np.inf]])
    assert "do not identify" in repr(result)
    with pytest.raises(ValueError, match="do not identify x, y"):
        jaxrel.propagate(lambda m: m.x, ridge, **DRAWS)


def test_undefined_draws_count_against_both_limits():
    fit, cuts = normal([0, 0], np.eye(2)), stats.norm.ppf([0.01, 0.1])
    with pytest.warns(InvalidPointWarning, match="of 39,999 draws gave NaN"):
        result = jaxrel.propagate(lambda m: jnp.where(m.y < cuts, jnp.nan, m.x), fit, **DRAWS)
    np.testing.assert_allclose(np.isnan(result.draws).mean(0), [0.01, 0.1], rtol=0.15)
    limit = stats.norm.isf(0.015 / 0.99)
    np.testing.assert_allclose(result.interval, [[-limit, -np.inf], [limit, np.inf]], rtol=0.03)
    np.testing.assert_allclose(result.standard_error, 1, rtol=0.02)


def test_infinite_draws_and_values():
    fits = {"a": normal([0, 0], np.eye(2)), "b": normal([0, 0], 100 * np.eye(2))}

    def capped(m):
        both = m["a"].x + m["b"].x
        return jnp.where(both > np.array([1, -1]), jnp.inf, both)

    result = jaxrel.propagate(capped, fits, **DRAWS)
    np.testing.assert_allclose(result.interval.lower, -Z * 1.01**0.5, rtol=0.03)
    assert np.isinf([result.interval.upper, result.standard_error]).all()
    assert (result.shares["a"] > 0.9).all()
    assert "draws gave ∞" in repr(result)
    lower, upper = jaxrel.propagate(capped, fits).interval
    assert (lower[1], upper[1]) == (-np.inf, np.inf)


def test_the_largest_share_is_shown_first_and_names_stay_text(rates):
    result = jaxrel.propagate(
        lambda m: m["a"].rate + m["<b>"].rate, {"a": rates["a"], "<b>": rates["b"]}
    )
    assert [line.split()[0] for line in repr(result).splitlines()[-2:]] == ["<b>", "a"]
    assert "<b>" not in result._repr_html_()


def test_bad_input(rates):
    for error, words, fits, options in [
        (ValueError, r"'b' has no estimate.*no maximum", {**rates, "b": rate(3, 0)}, {}),
        (TypeError, "holds no Fit", {"a": rates["a"].model}, {}),
        (ValueError, "batch", jax.tree.map(lambda x: np.stack([x, x]), rates), {}),
        (ValueError, "Did you mean 'draws'", rates, {"method": "draw"}),
        (TypeError, "random key", rates, {"method": "draws"}),
        (ValueError, "needs at least 39", rates, {**DRAWS, "draws": 38}),
        (MemoryError, "GB", rates, {**DRAWS, "draws": 10**13}),
        (ValueError, "level is 95", rates, {"level": 95}),
    ]:
        with pytest.raises(error, match=words):
            jaxrel.propagate(total, fits, **options)
    with pytest.raises(ValueError, match=r"The measure is -0\.35"):
        jaxrel.propagate(lambda m: -total(m), rates, domain=fitting.Positive)
    with pytest.raises(TypeError, match="function first"):
        jaxrel.propagate(rates, total)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda x: jaxrel.propagate(lambda m: x * total(m), rates).value)(1.0)
