"""How long a notebook user waits for twelve first questions about one small model.

Each run is a new process with an empty home folder. Imports are not timed; compilation is.
--against is a folder that holds another release's `jaxrel/`, such as an unpacked `git archive`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel
from jaxrel import markov, studies

TRANSFERS = {("C1", "C2"): 1.0, ("C2", "C3"): 0.025, ("C2", "C4"): 0.475}
TRANSFERS |= {("C3", "C5"): 0.5, ("C4", "C2"): 1.0, ("C5", "C1"): 1.0}
RATES = {"C4": 0.03, "C5": 0.01}


def model(rates: Any, transfers: Any = TRANSFERS) -> markov.StructuralModel:
    recovery = {"C4": markov.Recovery(mean=0.2), "C5": markov.Recovery(mean=0.1)}
    return markov.StructuralModel(transfers, "C1", primary=rates, recovery=recovery)


def t_inf(rates: Any) -> jax.Array:
    return model(rates).mission_time(max_failures=2, probability=0.95)


def questions() -> Iterator[tuple[str, Any]]:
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


def answer() -> None:
    jax.config.update("jax_enable_x64", True)
    steps, began = {}, time.perf_counter()
    for name, result in questions():
        steps[name] = float(np.asarray(result).sum()), time.perf_counter() - began
        began = time.perf_counter()
    print(json.dumps(steps))


def in_new_process(release: Path | None) -> tuple[np.ndarray, float]:
    """The answers, and the seconds that they took in all."""
    with tempfile.TemporaryDirectory() as home:
        path = "" if release is None else str(release.resolve())
        environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPATH": path}
        command = [sys.executable, Path(__file__).resolve(), "answer"]
        done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    steps = json.loads(done.stdout)
    answers, seconds = np.transpose(list(steps.values()))
    each = ", ".join(f"{name} {spent:.3f}" for name, spent in zip(steps, seconds, strict=True))
    print(f"{release or 'installed'}: {seconds.sum():.1f} s ({each})", flush=True)
    return answers, seconds.sum()


if __name__ == "__main__":
    if sys.argv[1:] == ["answer"]:
        sys.exit(answer())
    import harness  # not in the new processes, whose release may be older than it

    options = harness.start(__doc__, against="a folder with another release")
    answers, seconds = in_new_process(None)
    if options.against:
        their_answers, their_seconds = in_new_process(options.against)
        difference = harness.check(answers, their_answers, 1e-9)
        print(f"ratio {their_seconds / seconds:.1f}; difference {difference:.0e}")
