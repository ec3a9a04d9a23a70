"""The least effort that triples the mission time of simulated software with 50 components.

The peer is SciPy alone: SLSQP with finite differences, on brentq and expm. It gets the same log
scales, and like jaxrel it runs from one start.
"""

import time
from dataclasses import dataclass

import harness
import jax
import numpy as np
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import jaxrel
from jaxrel import markov, studies

MOST_FAILURES, PROBABILITY, RECOVERY_HOURS, MOST_GAIN = 2, 0.95, 0.2, 1e3


@dataclass(frozen=True)
class Software:
    """Every component can fail. The first few need recovery; the others restart at once."""

    transfers: np.ndarray
    rates: np.ndarray
    weights: np.ndarray
    recovering: int


def simulate(size: int) -> Software:
    random = np.random.default_rng(0)
    transfers = np.zeros((size, size))
    for source in range(size):
        steps = [1, *random.integers(2, size, 2)]
        transfers[source, (source + np.array(steps)) % size] = random.uniform(0.1, 1, 3)
    rates, weights = 10 ** random.uniform(-4, -2, size), random.uniform(0.5, 2, size)
    return Software(transfers, rates, weights, max(1, size // 10))


def scipy_mission_time(software: Software, rates: np.ndarray) -> float:
    size, phases = len(rates), np.arange(software.recovering)
    quiet, failing = np.zeros((2, size + len(phases), size + len(phases)))
    quiet[:size, :size] = software.transfers
    quiet[size + phases, phases] = 1 / RECOVERY_HOURS
    failing[np.arange(size), np.append(size + phases, np.arange(len(phases), size))] = rates
    quiet -= np.diag((quiet + failing).sum(1))
    counts = MOST_FAILURES + 1
    generator = np.kron(np.eye(counts), quiet) + np.kron(np.eye(counts, k=1), failing)

    def margin(t: float) -> float:
        return linalg.expm(generator * t)[0].sum() - PROBABILITY

    # For a Poisson process the answer is 0.82 over the rate, which makes a close bracket.
    guess = 0.82 / rates.mean()
    return optimize.brentq(margin, guess / 3, guess * 3, xtol=1e-10)


def with_scipy(software: Software, target: float) -> float:
    def margin(gains: np.ndarray) -> float:
        return np.log(scipy_mission_time(software, software.rates / np.exp(gains)) / target)

    weights = software.weights
    # One thread, which is what jaxrel uses here.
    with threadpool_limits(1):
        return optimize.minimize(
            lambda gains: weights @ gains,
            np.zeros(len(weights)),
            jac=lambda _: weights,
            method="SLSQP",
            bounds=[(0, np.log(MOST_GAIN))] * len(weights),
            constraints={"type": "ineq", "fun": margin},
            options={"ftol": 1e-6, "eps": 1e-6, "maxiter": 200},
        ).fun


def with_jaxrel(software: Software, target: float, starts: int | None) -> float:
    links = zip(*np.nonzero(software.transfers), strict=True)
    transfers = {(int(i), int(j)): software.transfers[i, j] for i, j in links}
    recovery = dict.fromkeys(range(software.recovering), markov.Recovery(mean=RECOVERY_HOURS))

    def mission_time(rates: jax.Array) -> jax.Array:
        model = markov.StructuralModel(transfers, 0, dict(enumerate(rates)), recovery=recovery)
        return model.mission_time(MOST_FAILURES, PROBABILITY)

    best = jaxrel.allocate(
        studies.logarithmic_cost(software.rates, weight=software.weights),
        software.rates,
        subject_to=studies.at_least(mission_time, target),
        bounds=(software.rates / MOST_GAIN, software.rates),
        starts=starts,
    )
    return best.objective if best.converged else np.nan


def main() -> None:
    quick = harness.start(__doc__).quick
    software = simulate(5 if quick else 50)
    target = 3 * scipy_mission_time(software, software.rates)
    work = {
        "one start": lambda: with_jaxrel(software, target, 1),
        "the default starts": lambda: with_jaxrel(software, target, None),
    }
    timings = harness.race(work, 1)
    began = time.perf_counter()
    cost = with_scipy(software, target)
    seconds = time.perf_counter() - began
    for name, ours in timings.items():
        harness.report(
            f"{len(software.rates)} components, {name}",
            ours,
            "SLSQP on expm, one start",
            harness.Timing(cost, seconds, seconds),
            harness.check(ours.result, cost, 1e-6),
        )


if __name__ == "__main__":
    main()
