"""The built-in failure laws of Open-PSA, elementwise on NumPy or JAX arrays.

Each is a sum of positive terms, so a small probability keeps its digits. An argument outside its
range gives NaN.
"""

import functools
import math
import operator
from typing import cast

import numpy as np
from jax import Array

from jaxrel._checks import is_positive, is_probability, is_rate, is_traced, nan_unless
from jaxrel._numerics import arrays_for, loops, one_minus_exp
from jaxrel._precision import real_dtype

_SERIES = [1 / math.factorial(n) for n in range(11, 0, -1)]
_PERIOD_BITS = 32


def only_if(value: Array, *conditions: Array) -> Array:
    """`value`, or NaN where a condition fails."""
    return nan_unless(value, functools.reduce(operator.and_, conditions))


def exponential(rate: Array, time: Array) -> Array:
    """1 − exp(−rate × time)."""
    return only_if(occurred(rate * time), is_rate(rate), is_rate(time))


def glm(demand: Array, rate: Array, repair_rate: Array, time: Array) -> Array:
    """The unavailability of a repairable unit that is down at first with probability `demand`."""
    total = rate + repair_rate
    down = demand * arrays_for(total, time).exp(-total * time) + rate * _decayed(total, time)
    return only_if(_capped(down), is_probability(demand), *map(is_rate, (rate, repair_rate, time)))


def weibull(scale: Array, shape: Array, shift: Array, time: Array) -> Array:
    """1 − exp(−((time − shift) / scale)^shape), and 0 up to the shift."""
    xp, has_begun = arrays_for(scale, shape, shift, time), time > shift
    age = xp.where(has_begun, time - shift, scale) / scale
    failed = xp.where(has_begun, occurred(age**shape), 0)
    return only_if(failed, is_positive(scale), is_positive(shape), is_rate(shift), is_rate(time))


def tested(rate: Array, interval: Array, first_test: Array, time: Array) -> Array:
    """A unit that tests renew at once. At the instant of a test it is not yet renewed."""
    xp = arrays_for(interval, first_test, time)
    periods = xp.ceil((time - first_test - _slack(time)) / interval) - 1
    age = xp.where(periods < 0, time, time - first_test - periods * interval)
    return only_if(
        exponential(rate, age), is_positive(interval), is_rate(first_test), is_rate(time)
    )


def tested_and_repaired(
    rate: Array, repair_rate: Array, interval: Array, first_test: Array, time: Array
) -> Array:
    """A unit whose repair begins when a test, which is instant and perfect, finds it failed."""
    no, yes = cast(Array, np.zeros(rate.shape)), cast(Array, np.ones(rate.shape))
    return tested_in_full(rate, no, repair_rate, interval, first_test, no, no, yes, yes, no, time)


def tested_in_full(
    rate: Array,
    test_rate: Array,
    repair_rate: Array,
    interval: Array,
    first_test: Array,
    test_failure: Array,
    duration: Array,
    available: Array,
    coverage: Array,
    bad_restart: Array,
    time: Array,
) -> Array:
    """A Markov chain of phases, on the states working, failed unseen and in repair.

    A test can itself fail the unit, and sees a failure with probability `coverage`. A unit in
    repair is not tested, and its repair leaves it failed with probability `bad_restart`.
    """
    rates = rate, test_rate, repair_rate, first_test, duration, time
    chances = test_failure, available, coverage, bad_restart
    xp = arrays_for(rates, chances, interval)
    zero = xp.zeros(np.broadcast_shapes(*(x.shape for x in (*rates, *chances, interval))))

    def matrix(*rows: tuple[Array | float, ...]) -> Array:
        return xp.stack([xp.stack([zero + entry for entry in row]) for row in rows])

    def from_repair(span: Array) -> tuple[Array, ...]:
        is_slower = rate < repair_rate
        slow, fast = xp.where(is_slower, rate, repair_rate), xp.where(is_slower, repair_rate, rate)
        between = xp.exp(-slow * span) * _decayed(fast - slow, span)
        failed_again = occurred(slow * span) - slow * between
        good = abs(1 - bad_restart)
        failed = bad_restart * occurred(repair_rate * span) + good * failed_again
        return good * repair_rate * between, failed, xp.exp(-repair_rate * span)

    def test(span: Array, passed: Array | float) -> Array:
        """The states after a test. The share `passed` of those that stay sound count as working."""
        survives, missed = abs(1 - test_failure), abs(1 - coverage)
        fails = test_failure + survives * occurred(test_rate * span)
        sound = survives * xp.exp(-test_rate * span)
        working = passed * sound, missed * fails + abs(1 - passed) * sound, coverage * fails
        return matrix(working, (0, missed, coverage), from_repair(span))

    def standby(span: Array) -> Array:
        return matrix(
            (xp.exp(-rate * span), occurred(rate * span), 0), (0, 1, 0), from_repair(span)
        )

    slack = _slack(time)
    periods = xp.maximum(xp.floor((time - first_test + slack) / interval), 0)
    rest = time - first_test - periods * interval
    rest = xp.where(rest < -2 * slack, 0, rest)
    in_test = (rest <= duration + slack) & (duration > 0)
    start = matrix((xp.exp(-rate * first_test), occurred(rate * first_test), 0))
    cycle = _product(test(duration, 1), standby(interval - duration))
    state = _after_periods(start, cycle, periods)
    state = _product(
        state, test(xp.where(in_test, rest, duration), xp.where(in_test, available, 1))
    )
    state = _product(state, standby(xp.where(in_test, 0, rest - duration)))
    down = xp.where(time <= first_test + slack, occurred(rate * time), state[0, 1] + state[0, 2])
    in_range = is_positive(interval), duration <= interval, periods < 2.0**_PERIOD_BITS
    return only_if(_capped(down), *map(is_rate, rates), *map(is_probability, chances), *in_range)


def _product(first: Array, second: Array) -> Array:
    """The product of matrices whose axes are the first two."""
    return (first[:, :, None] * second[None]).sum(axis=1)


def _after_periods(state: Array, cycle: Array, periods: Array) -> Array:
    """state × cycle^periods, by squaring."""
    xp = arrays_for(state, cycle, periods)
    Carry = tuple[Array, Array, Array]

    def halve(_: object, carry: Carry) -> Carry:
        state, cycle, periods = carry
        state = xp.where((periods % 2 == 1)[None, None], _product(state, cycle), state)
        cycle = _product(cycle, cycle)
        return state, cycle / cycle.sum(axis=1, keepdims=True), xp.floor(periods / 2)

    carry = state, cycle, periods
    if xp is not np:
        return loops.fori_loop(0, _PERIOD_BITS, halve, carry)[0]
    for bit in range(_PERIOD_BITS):
        carry = halve(bit, carry)
    return carry[0]


def _slack(time: Array) -> Array:
    """Times this close are one instant, so that rounding does not decide which side of a test."""
    return 4 * float(np.finfo(real_dtype()).eps) * time


def occurred(x: Array) -> Array:
    """1 − exp(−x)."""
    return one_minus_exp(x) if is_traced(x) else cast(Array, -np.expm1(-x))


def _decayed(rate: Array, time: Array) -> Array:
    """The integral of exp(−rate × s) up to `time`. A series keeps its slopes from cancelling."""
    xp, x = arrays_for(rate, time), rate * time
    is_short = x < 0.1
    small = xp.where(is_short, x, 0)
    series = functools.reduce(lambda total, term: term - total * small, _SERIES)
    return xp.where(is_short, time * series, occurred(x) / xp.where(is_short, 1, rate))


def _capped(probability: Array) -> Array:
    """Rounding can carry a sum just past 1."""
    return arrays_for(probability).where(probability > 1, 1, probability)
