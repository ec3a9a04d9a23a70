"""Fits of life data beside surpyval, lifelines and SciPy: a first fit, and 1,000 refits.

Each first fit is a new process, in which imports are not timed and compilation is. For the refits,
every contender gets the same simulated samples of 100 units, a fifth of them censored. The peers
fit a share of them, and their time is scaled up. We must reach the log-likelihood of each peer.
"""

import dataclasses
import importlib
import importlib.util
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import jax
import numpy as np

import jaxrel
from jaxrel.lifetimes import LifetimeData, Mixture, Regression, Threshold, Weibull

UNITS = 100
VOLTS = np.repeat([10.0, 20, 30, 40], UNITS // 4)


class Sample(NamedTuple):
    times: np.ndarray
    failed: np.ndarray


class Case(NamedTuple):
    """Our model, a way to draw ages, and each peer's fit, which returns one of our models."""

    model: Any
    draw: Callable[[np.random.Generator], np.ndarray]
    peers: dict[str, Callable[[Any, Sample], Any]]


def scipy_weibull(stats: Any, sample: Sample, **fixed: float) -> Threshold:
    data = stats.CensoredData.right_censored(sample.times, ~sample.failed)
    shape, location, scale = stats.weibull_min.fit(data, **fixed)
    return Threshold(Weibull(scale, shape), max(location, 0))


def lifelines_weibull(lifelines: Any, sample: Sample) -> Weibull:
    return Weibull(*lifelines.WeibullFitter().fit(*sample).params_)


def surpyval_weibull(surpyval: Any, sample: Sample, offset: bool = False) -> Threshold:
    found = surpyval.Weibull.fit(sample.times, c=1 - sample.failed, offset=offset)
    return Threshold(Weibull(*found.params), max(found.gamma, 0) if offset else 0)


def surpyval_mixture(surpyval: Any, sample: Sample) -> Mixture:
    found = surpyval.MixtureModel.fit(
        x=sample.times, c=1 - sample.failed, dist=surpyval.Weibull, m=2
    )
    return Mixture([Weibull(*row) for row in found.params], found.w)


def surpyval_power(surpyval: Any, sample: Sample) -> Regression:
    found = surpyval.WeibullPH.fit(x=sample.times, Z=np.log(VOLTS)[:, None], c=1 - sample.failed)
    scale, shape, slope = found.params
    return Regression(Weibull(scale, shape), {"volts": -slope / shape}, {"volts": "power"})


def lifelines_power(lifelines: Any, sample: Sample) -> Regression:
    import pandas

    frame = pandas.DataFrame({**sample._asdict(), "x": np.log(VOLTS)})
    found = lifelines.WeibullAFTFitter().fit(frame, "times", "failed").params_
    law = Weibull(np.exp(found["lambda_", "Intercept"]), np.exp(found["rho_", "Intercept"]))
    return Regression(law, {"volts": found["lambda_", "x"]}, {"volts": "power"})


CASES = {
    "Weibull": Case(
        Weibull,
        lambda random: 1000 * random.weibull(2, UNITS),
        {
            "surpyval": surpyval_weibull,
            "lifelines": lifelines_weibull,
            "scipy.stats": lambda stats, sample: scipy_weibull(stats, sample, floc=0),
        },
    ),
    "threshold": Case(
        Threshold.of(Weibull),
        lambda random: 1000 + 500 * random.weibull(2.2, UNITS),
        {"surpyval": lambda surpyval, sample: surpyval_weibull(surpyval, sample, offset=True)},
    ),
    "mixture": Case(
        Mixture.of(Weibull, Weibull),
        lambda random: np.r_[100 * random.weibull(2, 30), 1000 * random.weibull(4, UNITS - 30)],
        {"surpyval": surpyval_mixture},
    ),
    "power law": Case(
        Regression.of(Weibull, {"volts": "power"}),
        lambda random: 1e5 * VOLTS**-1.5 * random.weibull(2, UNITS),
        {"surpyval": surpyval_power, "lifelines": lifelines_power},
    ),
}


def simulate(case: Case, count: int) -> list[Sample]:
    random = np.random.default_rng(0)
    ages = np.array([case.draw(random) for _ in range(count)])
    ends = np.quantile(ages, 0.8, axis=1)
    return [Sample(row.clip(max=end), row < end) for row, end in zip(ages, ends, strict=True)]


def as_data(case: Case, sample: Sample) -> LifetimeData:
    covariates = {"volts": VOLTS} if issubclass(case.model, Regression) else None
    return LifetimeData.from_flags(*sample, covariates=covariates)


def installed(case: Case) -> list[str]:
    return [name for name in case.peers if importlib.util.find_spec(name)]


def time_first_fit(name: str, contender: str) -> None:
    """Print the seconds of one fit. This runs in a process of its own."""
    jax.config.update("jax_enable_x64", True)
    case, module = CASES[name], importlib.import_module(contender)
    (sample,), began = simulate(case, 1), time.perf_counter()
    if contender == "jaxrel":
        jaxrel.fit(case.model, as_data(case, sample)).log_likelihood.block_until_ready()
    else:
        case.peers[contender](module, sample)
    print(time.perf_counter() - began)


def first_fits(name: str) -> None:
    uncached = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    seconds = {
        contender: subprocess.check_output(
            [sys.executable, "-W", "ignore", __file__, "--first", name, contender], env=uncached
        )
        for contender in ["jaxrel", *installed(CASES[name])]
    }
    print(f"{name}, first fit:", ", ".join(f"{k} {float(s):.3g} s" for k, s in seconds.items()))


def refits(name: str, count: int, share: int, rounds: int) -> None:
    case = CASES[name]
    samples = simulate(case, count)
    batch = jax.tree.map(lambda *columns: np.array(columns), *samples)

    def fit_one(sample: Sample) -> jax.Array:
        return jaxrel.fit(case.model, as_data(case, sample)).log_likelihood

    # Under vmap every search waits for the slowest, and a mixture has a few that are very long.
    in_turn = issubclass(case.model, Mixture)
    fit_all = jax.jit(lambda s: jax.lax.map(fit_one, s) if in_turn else jax.vmap(fit_one)(s))
    work: dict[str, Callable[[], Any]] = {"ours": lambda: fit_all(batch)}
    for peer in installed(case):
        fitter, module = case.peers[peer], importlib.import_module(peer)
        work[peer] = lambda f=fitter, m=module: [f(m, sample) for sample in samples[:share]]
    with warnings.catch_warnings(action="ignore"):
        timings = harness.race(work, rounds)
    ours = timings.pop("ours")
    for peer, theirs in timings.items():
        pairs = zip(theirs.result, samples, strict=False)
        reached = np.array([model.log_likelihood(as_data(case, s)) for model, s in pairs])
        shortfall = harness.check(np.minimum(ours.result[:share], reached), reached, 1e-9)
        scaled = dataclasses.replace(theirs, best=theirs.best * count / share)
        harness.report(f"{name}, {count} refits", ours, peer, scaled, shortfall)


def main() -> None:
    options = harness.start(__doc__)
    if missing := [
        name for name in ("surpyval", "lifelines") if not importlib.util.find_spec(name)
    ]:
        print(f"Not installed: {', '.join(missing)}.")
    for name in CASES:
        if not options.quick:
            first_fits(name)
        refits(name, *((4, 2, 0) if options.quick else (1000, 3 if name == "mixture" else 20, 2)))


if __name__ == "__main__":
    time_first_fit(*sys.argv[2:]) if sys.argv[1:2] == ["--first"] else main()
