"""The risk of a missed month for 30 services with millisecond calls, from the first call on.

The peer is SciPy: the transform E[exp(−s·D)] by `expm`, inverted by Euler summation (Abate and
Whitt). Its error is absolute, and grows with the stiffness, so the check is a loose one.
"""

import time
from collections.abc import Callable
from typing import Any

import harness
import jax
import numpy as np
from scipy import linalg, stats

from jaxrel import markov

MONTH, BUDGET, SERVICES = 720.0, 0.72, 30


def services(quickest: float, scale: Any = 1.0) -> markov.StructuralModel:
    """Calls take 0.5 to 2.5 ms, and recoveries from `quickest` minutes to an hour."""
    random = np.random.default_rng(0)
    pairs = [(i, (i + step) % SERVICES) for i in range(SERVICES) for step in (1, 7)]
    transfers = dict(zip(pairs, 3.6e6 * random.uniform(0.2, 1, len(pairs)), strict=True))
    failures = dict(enumerate(scale * random.uniform(1e-3, 4e-3, SERVICES)))
    means = np.geomspace(quickest / 60, 1, SERVICES)
    recovery = {i: markov.Recovery(mean=mean) for i, mean in enumerate(means)}
    return markov.StructuralModel(transfers, 0, primary=failures, recovery=recovery)


def by_inversion(process: markov.FailureProcess) -> float:
    rates = np.asarray(process.transitions) + np.asarray(process.failures)
    generator, down = rates - np.diag(rates.sum(1)), np.diag(1 - np.asarray(process.up))
    shift, counts = 9.0, np.arange(27)
    nodes = (shift + 2j * np.pi * counts) / (2 * BUDGET)
    start = np.asarray(process.start)
    values = [(1 - (start @ linalg.expm(MONTH * (generator - s * down))).sum()) / s for s in nodes]
    sums = np.cumsum((-1.0) ** counts * np.real(values) / (1 + (counts == 0)))
    return np.exp(shift / 2) / BUDGET * sums[-12:] @ stats.binom.pmf(np.arange(12), 11, 0.5)


def once(name: str, work: Callable[[], Any]) -> None:
    began = time.perf_counter()
    result = float(work())
    print(f"{name}: {result:.12g} in {time.perf_counter() - began:.3f} s", flush=True)


def compare(quickest: float, rounds: int) -> None:
    title, model = f"recoveries from {quickest:g} min", services(quickest)
    once(f"{title}, built and solved", lambda: services(quickest).downtime_sf(MONTH, BUDGET))
    process = model.failure_process()
    work = {"ours": lambda: model.downtime_sf(MONTH, BUDGET), "peer": lambda: by_inversion(process)}
    ours, theirs = harness.race(work, rounds).values()
    difference = harness.check(ours.result, theirs.result, 1e-3)
    harness.report(title, ours, "SciPy, inverted transform", theirs, difference)


if __name__ == "__main__":
    options = harness.start(__doc__)
    for minutes in (5,) if options.quick else (5, 1, 0.25):
        compare(minutes, rounds=0 if options.quick else 3)
    if not options.quick:
        once("95 % quantile", lambda: services(5).downtime_quantile(MONTH, 0.95))
        slope = jax.jit(jax.grad(lambda scale: services(5, scale).downtime_sf(MONTH, BUDGET)))
        once("gradient, first call", lambda: slope(1.0))
        once("gradient, second call", lambda: slope(1.0))
