"""How long a notebook user waits, in four stories, beside another release and beside peers.

Each run is a new process with an empty home folder. Imports are not timed; compilation is.
--against is a folder that holds another release's `jaxrel/`, such as an unpacked `git archive`.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel
from jaxrel import growth, lifetimes, markov, studies

TRANSFERS = {("C1", "C2"): 1.0, ("C2", "C3"): 0.025, ("C2", "C4"): 0.475}
TRANSFERS |= {("C3", "C5"): 0.5, ("C4", "C2"): 1.0, ("C5", "C1"): 1.0}
RATES = {"C4": 0.03, "C5": 0.01}
FAILURES, CENSORED = [310, 520, 690, 880, 1150], [1200, 1200]

Answers = Iterator[tuple[str, Any]]


def model(rates: Any, transfers: Any = TRANSFERS) -> markov.StructuralModel:
    recovery = {"C4": markov.Recovery(mean=0.2), "C5": markov.Recovery(mean=0.1)}
    return markov.StructuralModel(transfers, "C1", primary=rates, recovery=recovery)


def t_inf(rates: Any) -> jax.Array:
    return model(rates).mission_time(max_failures=2, probability=0.95)


def structural() -> Answers:
    """Twelve questions about one small model."""
    yield "t_inf", t_inf(RATES)
    yield "its gradient", jax.grad(t_inf)(RATES)["C4"]
    yield "a new k", model(RATES).mission_time(max_failures=3, probability=0.95)
    yield "count_cdf", model(RATES).count_cdf(88.0, 2)
    for count in (50, 200):
        yield f"at {count} times", model(RATES).count_cdf(np.linspace(0, 300, count), 2)
    yield "availability", model(RATES).availability(np.linspace(0, 10, 100))
    yield "mttf", model(RATES).mttf()
    yield "sensitivity", jaxrel.sensitivity(t_inf, RATES).elasticities["C4"]
    grid = {name: np.linspace(rate / 10, rate, 30) for name, rate in RATES.items()}
    yield "sweep", jaxrel.sweep(t_inf, grid).values
    effort = studies.logarithmic_cost(RATES, weight={"C4": 1.0, "C5": 0.02})
    bounds, target = {name: (0, rate) for name, rate in RATES.items()}, studies.at_least(t_inf, 240)
    yield "allocate", jaxrel.allocate(effort, RATES, subject_to=target, bounds=bounds).objective
    larger = model(RATES, TRANSFERS | {("C3", "C6"): 0.1, ("C6", "C1"): 2.0})
    yield "one more component", larger.mission_time(2, 0.95)


def fits() -> Answers:
    """Three fits, each with a profile interval."""
    ages = lifetimes.LifetimeData(FAILURES, censored=CENSORED)
    for family in lifetimes.Weibull, lifetimes.Gamma:
        fit = jaxrel.fit(family, ages)
        yield family.__name__, fit.log_likelihood
        yield f"{family.__name__} B10", fit.interval(lambda law: law.quantile(0.1)).lower
    fit = jaxrel.fit(growth.GoelOkumoto, growth.example_data())
    yield "GoelOkumoto", fit.log_likelihood
    yield "its faults", fit.interval("a").lower


def surpyval() -> Answers:
    """The two lifetime fits, with likelihood-ratio intervals."""
    import surpyval

    yield "imports", 0
    flags = [0] * len(FAILURES) + [1] * len(CENSORED)
    for name in "Weibull", "Gamma":
        fit = getattr(surpyval, name).fit(FAILURES + CENSORED, c=flags)
        yield name, -fit.neg_ll()
        yield f"{name} B10", np.min(fit.quantile_cb(0.1, method="lr"))


def compare() -> Answers:
    """All 18 growth models on one data set."""
    yield "GoelOkumoto", growth.compare(growth.example_data())["GoelOkumoto"].log_likelihood


def pysrat() -> Answers:
    """Its 11 families, at its default tolerance."""
    from pysrat.data import NHPPData
    from pysrat.nhpp import models

    yield "imports", 0
    data = NHPPData.from_intervals(intervals=growth.example_data().gaps, te=0.0)
    names = [name for name in dir(models) if name.endswith("NHPP") and "Phase" not in name]
    found = {name: getattr(models, name)().fit(data).llf_ for name in names}
    yield "GoelOkumoto", found["ExponentialNHPP"]


def allocation() -> Answers:
    """The failure rates and restart times of 30 services, for one target and then for five."""
    random, names = np.random.default_rng(0), [f"s{i}" for i in range(30)]
    calls = {(a, names[(i + 1) % 30]): random.uniform(1e3, 1e4) for i, a in enumerate(names)}
    calls |= {(a, names[(7 * i + 3) % 30]): random.uniform(1e2, 1e4) for i, a in enumerate(names)}
    calls = {pair: rate for pair, rate in calls.items() if pair[0] != pair[1]}
    today = {f"rate {name}": 10 ** random.uniform(-3, -1) for name in names}
    today |= {f"restart {name}": random.uniform(0.05, 1) for name in names}

    def downtime(p: Any) -> jax.Array:
        rates = {name: p[f"rate {name}"] for name in names}
        recovery = {name: markov.Recovery(mean=p[f"restart {name}"]) for name in names}
        return markov.StructuralModel(calls, "s0", rates, recovery=recovery).unavailability(720.0)

    effort = studies.power_cost(today, weight={name: random.uniform(1, 5) for name in today})
    bounds, now = {name: (x / 100, x) for name, x in today.items()}, float(downtime(today))
    target = studies.at_most(downtime, now / 5)
    yield "allocate", jaxrel.allocate(effort, today, subject_to=target, bounds=bounds).objective
    targets = studies.at_most(downtime, now / np.array([2, 3, 5, 8, 12]))
    yield "frontier", studies.frontier(effort, today, targets, bounds=bounds).objective


# With the tolerance against another release. The profile limits of 0.1.2 are off by 1.3e-6.
STORIES = {structural: 1e-9, fits: 2e-6, compare: 1e-9, allocation: 1e-6}
PEERS = {fits: surpyval, compare: pysrat}


def tell(story: Callable[[], Answers]) -> None:
    jax.config.update("jax_enable_x64", True)
    steps, began = {}, time.perf_counter()
    for name, result in story():
        steps[name] = float(np.asarray(result).sum()), time.perf_counter() - began
        began = time.perf_counter()
    steps.pop("imports", None)
    print(json.dumps(steps))


def in_new_process(story: Callable[[], Answers], release: Path | None = None) -> np.ndarray:
    """The answer and the seconds of each step."""
    with tempfile.TemporaryDirectory() as home:
        path = "" if release is None else str(release.resolve())
        environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPATH": path}
        command = [sys.executable, Path(__file__).resolve(), "tell", story.__name__]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    steps = json.loads(done.stdout.splitlines()[-1])
    each = ", ".join(f"{name} {seconds:.3f}" for name, (_, seconds) in steps.items())
    table = np.array(list(steps.values()))
    print(f"{story.__name__}, {release or 'installed'}: {table[:, 1].sum():.2f} s ({each})")
    return table


if __name__ == "__main__":
    if sys.argv[1:2] == ["tell"]:
        sys.exit(tell(globals()[sys.argv[2]]))
    import harness  # not in the new processes, whose release may be older than it

    options = harness.start(__doc__, against="a folder with another release")
    for story, tolerance in list(STORIES.items())[: 1 if options.quick else None]:
        ours, others = in_new_process(story), []
        if options.against:
            others.append((in_new_process(story, options.against), tolerance))
        if story in PEERS and importlib.util.find_spec(PEERS[story].__name__):
            others.append((in_new_process(PEERS[story]), 1e-4))
        for theirs, tolerance in others:
            same = ours[: len(theirs)]
            difference = harness.check(same[:, 0], theirs[:, 0], tolerance)
            print(
                f"  ratio {theirs[:, 1].sum() / same[:, 1].sum():.2f}; difference {difference:.0e}"
            )
