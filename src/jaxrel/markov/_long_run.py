"""The measures of an arrival process that involve no time."""

from typing import NamedTuple

import jax
from jax import Array

from jaxrel._numerics import conditional, elimination
from jaxrel._numerics.readouts import share
from jaxrel.markov._arrivals import Arrivals


class Asymptote(NamedTuple):
    """The line slope · t + offset."""

    slope: Array
    offset: Array


@jax.jit
def distribution(process: Arrivals) -> Array:
    return elimination.long_run(elimination.eliminate(process.rates), process.start)


@jax.jit(static_argnums=1)
def availability(process: Arrivals, up: bool) -> Array:
    shares, states = distribution(process), process.up if up else 1 - process.up
    return share((shares * states).sum(), (shares * (1 - states)).sum())


@jax.jit
def intensity(process: Arrivals) -> Array:
    return (distribution(process) * process.failure_rates).sum()


@jax.jit
def asymptote(process: Arrivals) -> Asymptote:
    steps, rates = elimination.eliminate(process.rates), process.failure_rates
    return Asymptote(
        (elimination.long_run(steps, process.start) * rates).sum(),
        (elimination.deviation(steps, process.start) * rates).sum(),
    )


@jax.jit
def mttf(process: Arrivals) -> Array:
    return elimination.mean_time_to_leak(process.silent, process.failure_rates, process.start)


@jax.jit
def asymptotic_hazard(process: Arrivals) -> Array:
    return conditional.decay_rate(process.silent, process.failure_rates, process.start)


@jax.jit
def quasi_stationary_distribution(process: Arrivals) -> Array:
    return conditional.limiting_distribution(process.silent, process.failure_rates, process.start)
