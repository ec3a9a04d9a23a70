"""The numbers of Open-PSA models: arithmetic, failure laws, deviates and units."""

import math
import random

import jax
import mpmath
import numpy as np
import pytest

from tests.blocks.oracles import close
from tests.io.open_psa.text import (
    TIME,
    event,
    model,
    parameter,
    read,
    read_model,
    ref,
    use,
    value,
    with_event,
    xml,
)

TRUE = '<bool value="true"/>'


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (xml("add", 0.1, 0.2, 0.3), 0.6),
        (xml("sub", 1, 0.2, 0.3), 0.5),
        (xml("mul", 0.5, '<int value="3"/>', 0.1), 0.15),
        (xml("div", "<pi/>", 2, 4), math.pi / 8),
        (xml("abs", xml("neg", xml("mean", 0.1, 0.2, 0.6))), 0.3),
        (xml("min", 0.7, xml("max", 0.1, 0.4, 0.2), 0.5), 0.4),
        (xml("pow", xml("mod", 7, 5), xml("floor", -1.5)), 0.25),
        (xml("div", xml("log10", 100), xml("ceil", 7.1)), 0.25),
        (xml("log", 2), math.log(2)),
        (xml("exp", -2), math.exp(-2)),
        (xml("div", xml("cosh", 0.5), 2), math.cosh(0.5) / 2),
        *(
            (xml(f, 0.6), getattr(math, f)(0.6))
            for f in ["acos", "asin", "atan", "cos", "sin", "tan", "sinh", "tanh", "sqrt"]
        ),
        *(
            (xml(f, 1, 1), f in ("eq", "leq", "geq"))
            for f in ["eq", "df", "lt", "gt", "leq", "geq"]
        ),
        *((xml(f, 1, 2), f in ("df", "lt", "leq")) for f in ["eq", "df", "lt", "gt", "leq", "geq"]),
        (xml("and", TRUE, xml("not", 0), xml("or", 0, 5)), 1),
        (xml("ite", xml("gt", 0, 0), xml("log", -1), 0.3), 0.3),
        (xml("switch", xml("case", 0, 0.1), xml("case", TRUE, 0.2), xml("case", 1, 0.3), 0.4), 0.2),
        (xml("switch", xml("case", 0, 0.1), 0.4), 0.4),
        (xml("sub", 1, xml("exp", xml("mul", -1e-20, 24))), 2.4e-19),
        (xml("exponential", 1e-20, 8760), 8.76e-17),
        (xml("Weibull", 1000, 2, 50, 20), 0),
        (xml("GLM", 0.25, 0, 0, 100), 0.25),
        (xml("periodic-test", 1e-20, 720, 100, 50), 5e-19),
        (xml("periodic-test", 1e-20, 720, 100, 900), 8e-19),
    ],
    ids=str,
)
def test_values(expression, expected):
    close(value(expression), expected, 1e-15)


def exact_glm(gamma, rate, repair, t):
    total = rate + repair
    return rate / total - (rate - gamma * total) / total * mpmath.exp(-total * t)


def exact_tests(rate, test_rate, repair, interval, first, gamma, duration, x, sigma, omega, t):
    """Phase by phase. Within a test, states 3 and 4 are sound and failed under that test."""
    generator = mpmath.zeros(5)
    moves = {(0, 1): rate, (2, 0): repair * (1 - omega), (2, 1): repair * omega, (3, 4): test_rate}
    for (i, j), speed in moves.items():
        generator[i, j] += speed
        generator[i, i] -= speed

    def after(p, span):
        return list(mpmath.matrix([p]) * mpmath.expm(generator * span))

    p, now = after([1, 0, 0, 0, 0], min(first, t)), first
    while now < t:
        p = after([0, 0, p[2], p[0] * (1 - gamma), p[0] * gamma + p[1]], min(duration, t - now))
        if t <= now + duration:
            return p[1] + p[2] + p[4] + (1 - x) * p[3]
        p = [p[0] + p[3], p[1] + (1 - sigma) * p[4], p[2] + sigma * p[4], 0, 0]
        p, now = after(p, min(interval, t - now) - duration), now + interval
    return p[1] + p[2]


def exact_repairs(rate, repair, interval, first, t):
    return exact_tests(rate, 0, repair, interval, first, 0, 0, 1, 1, 0, t)


LAWS = [
    ("exponential", lambda r, t: -mpmath.expm1(-r * t), [0.1, 500]),
    ("GLM", exact_glm, [1e-25, 1e-22, 1e-21, 100]),
    ("GLM", exact_glm, [0.01, 1e-6, 0.1, 300]),
    ("Weibull", lambda a, b, s, t: -mpmath.expm1(-(((t - s) / a) ** b)), [1e8, 3.5, 10, 500]),
    ("periodic-test", lambda r, i, f, t: -mpmath.expm1(-r * (t - f - 2 * i)), [1e-9, 720, 9, 2000]),
]
TESTED = [
    ("periodic-test", exact_repairs, [1e-15, 0.05, 100, 30, 250]),
    ("periodic-test", exact_repairs, [0.004, 0.004, 100, 30, 250]),
    ("periodic-test", exact_tests, [1e-3, 2e-3, 0.02, 120, 40, 0.01, 20, 1, 0.9, 0.02, 310]),
    ("periodic-test", exact_tests, [1e-3, 2e-3, 0.02, 120, 40, 0.01, 20, 0, 0.9, 0.02, 290]),
    ("periodic-test", exact_tests, [1e-3, 2e-3, 0.02, 120, 40, 0.01, 20, 1, 0.9, 0.02, 30]),
]


@pytest.mark.parametrize(("tag", "exact", "arguments"), LAWS + TESTED)
def test_failure_laws(tag, exact, arguments):
    with mpmath.workdps(60):
        close(value(xml(tag, *arguments)), exact(*map(mpmath.mpf, arguments)))


@pytest.mark.parametrize(
    ("tag", "exact", "arguments"),
    [*LAWS, *(pytest.param(*case, marks=pytest.mark.exhaustive) for case in TESTED)],
)
def test_slopes_of_failure_laws(tag, exact, arguments):
    slopes = read_model(with_event(xml(tag, *arguments))).derivatives()
    with mpmath.workdps(90):
        point, step = [*map(mpmath.mpf, arguments)], mpmath.mpf(10) ** -50
        moved = ([x + step * (i == j) for j, x in enumerate(point)] for i in range(len(point)))
        expected = [(exact(*x) - exact(*point)) / step for x in moved]
    np.testing.assert_allclose([*slopes.values()], np.array(expected, float), 1e-10, 1e-38)


def test_periodic_tests_that_scram_publishes():
    close(value(xml("periodic-test", 7e-4, 4e-4, 120, 4740, 8760)), 0.645377, 1e-6)
    for available, time, expected in (1, 8760, 0.668316), (0, 4750, 1), (0, 8710, 0.997478):
        arguments = 7e-4, 6e-4, 4e-4, 120, 4740, 0.01, 20, available, 0.9, 0.01, time
        close(value(xml("periodic-test", *arguments)), expected, 1e-6)


def test_rounding_does_not_move_a_time_past_a_test():
    tree = read_model(with_event(xml("periodic-test", 1e-20, 0.7, 0, TIME)), mission_time=1)
    times = {"mission_time": np.arange(1, 200) * 7 / 10}
    for measure in tree.unreliability, jax.jit(tree.unreliability):
        close(measure(times), np.full(199, 7e-21), 1e-12)


def test_xla_does_not_cancel_a_small_term():
    tree = read_model(with_event(xml("add", xml("sub", 1, use("p")), 1e-20), parameter("p", 1)))
    close(jax.jit(tree.unreliability)({"p": 1.0}), 1e-20)


def bins(first, *pairs):
    return xml("histogram", first, *(xml("bin", *pair) for pair in pairs))


@pytest.mark.parametrize(
    ("deviate", "mean", "variance"),
    [
        (xml("uniform-deviate", 0.1, 0.4), 0.25, 0.0075),
        (xml("normal-deviate", 0.1, 0.01), 0.1, 1e-4),
        (
            xml("lognormal-deviate", 0.01, math.exp(1.6448536269514722), 0.95),
            0.01,
            1e-4 * (math.e - 1),
        ),
        (xml("lognormal-deviate", -5, 1), math.exp(-4.5), math.exp(-9) * (math.e - 1)),
        (xml("gamma-deviate", 2, 0.01), 0.02, 2e-4),
        (xml("beta-deviate", 1, 3), 0.25, 0.0375),
        (bins(100, (130, 0.1), (140, 0.5)), 0.2, 0.03),
        (bins(0, (0.1, 3), (0.5, 1)), 0.1125, 0.75 / 300 + 0.25 * 0.31 / 3 - 0.1125**2),
    ],
    ids=lambda x: x[1:12] if isinstance(x, str) else "",
)
def test_a_deviate_is_its_mean_and_keeps_its_distribution(deviate, mean, variance):
    tree = read_model(with_event(deviate))
    frozen = tree.distributions["x"]
    close([tree.parameters["x"], frozen.mean(), frozen.var()], [mean, mean, variance], 1e-12)
    assert abs(frozen.rvs(4000, random_state=0).mean() - mean) < 4 * math.sqrt(variance / 4000)


def test_a_histogram_in_doubt_needs_a_word():
    doubtful = bins(0, (0.2, 0.25), (1, 0.75))
    with pytest.raises(ValueError, match="histograms="):
        value(doubtful)
    close([value(doubtful, histograms=kind) for kind in ("values", "weights")], [0.65, 0.475])


UNITS = "".join(
    parameter(name, number, unit)
    for name, number, unit in [
        ("per_year", 0.5, "years-1"),
        ("per_hour", 1e-4, "hours-1"),
        ("fits", 2000, "FIT"),
        ("day", 24, "hours"),
        ("two_years", 2, "years"),
        ("starts", 3, "demands"),
        ("week", 1, "weeks"),
        ("bare", 0.5, None),
        ("converted", use("per_year"), "hours-1"),
        ("by_hand", xml("div", use("per_year"), 8760), "hours-1"),
    ]
)
PER_YEAR, PER_HOUR, FITS, DAY, YEARS = map(
    use, ["per_year", "per_hour", "fits", "day", "two_years"]
)


@pytest.mark.parametrize(
    ("rate", "time", "product"),
    [
        (PER_YEAR, DAY, 12 / 8760),
        (DAY, PER_YEAR, 12 / 8760),
        (TIME, PER_HOUR, 3e-4),
        (PER_HOUR, YEARS, 1.752),
        (PER_YEAR, YEARS, 1),
        (PER_YEAR, 2, 1),
        (PER_YEAR, '<system-mission-time unit="hours"/>', 1.5 / 8760),
        (PER_HOUR, '<system-mission-time unit="years"/>', 3 * 0.876),
        (FITS, TIME, 6e-6),
        (FITS, YEARS, 2e-6 * 17520),
        (use("bare", "years-1"), DAY, 12 / 8760),
        (use("converted"), DAY, 12 / 8760),
        (use("by_hand"), DAY, 12 / 8760),
        (xml("div", xml("div", PER_YEAR, 365), 24), DAY, 12 / 8760),
        (xml("mul", FITS, 1e-9), DAY, 48e-6),
        (xml("mul", 2, PER_YEAR), DAY, 24 / 8760),
        (xml("div", 1, YEARS), DAY, 12 / 8760),
        (xml("add", PER_YEAR, PER_HOUR, FITS), TIME, 3 * (0.5 / 8760 + 1.02e-4)),
        (xml("lognormal-deviate", PER_YEAR, 3, 0.95), DAY, 12 / 8760),
        (PER_HOUR, xml("max", DAY, YEARS), 1.752),
    ],
    ids=lambda x: "",
)
def test_units_are_converted(rate, time, product):
    close(value(xml("exponential", rate, time), UNITS, mission_time=3), -math.expm1(-product))


def test_units_in_plain_arithmetic():
    close(value(xml("mul", PER_YEAR, DAY), UNITS), 12 / 8760)
    close(value(xml("mul", FITS, 24), UNITS), 48e-6)
    close(value(xml("mul", 0.01, use("starts")), UNITS), 0.03)
    assert value(PER_YEAR, UNITS) == 0.5


def test_the_mission_time_is_in_the_one_unit_of_the_rates():
    law = xml("exponential", PER_YEAR, TIME)
    close(value(law, parameter("per_year", 0.5, "years-1"), mission_time=2), 1 - 1 / math.e)
    with pytest.warns(UserWarning, match="taken in years"):
        close(value(law, UNITS, mission_time=2), 1 - 1 / math.e)
    alone = event("x", law) + event("y", PER_HOUR) + UNITS
    with pytest.warns(UserWarning, match="taken in years"):
        q = read(model(xml("or", ref("x"), ref("y")), alone), mission_time=2)[1]
    close([q["x"], q["y"]], [1 - 1 / math.e, 1e-4])
    both = event("x", law) + event("y", xml("exponential", PER_HOUR, TIME)) + UNITS
    tree = read_model(model(xml("or", ref("x"), ref("y")), both), mission_time=8760)
    close(tree.unreliability(), -math.expm1(-1.376))
    assert tree.units == {"mission_time": "hours", "per_year": "years-1", "per_hour": "hours-1"}
    close(tree.derivatives()["per_year"], math.exp(-1.376))


def test_long_and_deep_expressions():
    numbers = [random.Random(i).random() / 3000 for i in range(3000)]
    close(value(xml("add", *numbers)), math.fsum(numbers))
    chain = "".join(parameter(f"p{i}", use(f"p{i + 1}")) for i in range(1500))
    assert (
        value(
            use("p0"),
            chain + parameter("p1500", "<abs>" * 1500 + xml("neg", 0.5) + "</abs>" * 1500),
        )
        == 0.5
    )


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ('<extern-function name="f"/>', "input, line 4: <extern-function> is not supported"),
        (xml("Weibull", 1, 2, 3), "<Weibull> takes 4 arguments, not 3"),
        ("<mul/>", "<mul> needs at least 1 argument"),
        (xml("switch", 1, 2), "needs a <case>"),
        (use("loop"), "cycle: loop -> loop"),
        (use("dya"), "unknown parameter 'dya'. Did you mean 'day'"),
        (xml("exponential", 0.1, TIME), "mission_time="),
        (1.5, "probability of 'x' is 1.5"),
        ('<float value="0,5"/>', "'0,5' is not a number"),
        ('<float value="nan"/>', "'nan' is not a number"),
        (xml("exponential", -1, -2), "line 4: <exponential> has the arguments -1, -2, but needs"),
        (xml("lt", xml("sqrt", -1), 1), "<sqrt> has the arguments -1"),
        (xml("periodic-test", 0.1, 0, 0, 5), "an interval above 0"),
        (xml("lognormal-deviate", 0.1, 0.5, 0.95), "error factor of at least 1"),
        (xml("uniform-deviate", 0.2, 0.1), "lower bound first"),
        (xml("exponential", use("per_year", "hours-1"), DAY), "'hours-1' here, and 'years-1'"),
        (xml("exponential", DAY, DAY), "units clash: <exponential> has 'hours' for a rate"),
        (xml("exponential", PER_HOUR, use("starts")), "'demands' for a time"),
        (xml("add", PER_HOUR, DAY), "units clash"),
        (xml("exponential", PER_HOUR, use("week")), "unit 'weeks'"),
        (xml("GLM", 0, PER_YEAR, 0.1, DAY), "'years-1' to one without a unit"),
        (xml("exponential", xml("pow", YEARS, -1), DAY), "'years' to one without a unit"),
        (FITS, "a probability cannot have the unit 'fit'"),
    ],
    ids=lambda value: value if len(str(value)) < 45 else "",
)
def test_refusals_name_their_cause(expression, message):
    with pytest.raises(ValueError, match=message):
        read(with_event(expression, UNITS + parameter("loop", use("loop"))))
