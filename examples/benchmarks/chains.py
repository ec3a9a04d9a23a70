"""Large chains beside Storm and SciPy's expm_multiply. Only the solves are timed.

--chains is a folder with cluster_N8, cluster_N32, embedded_M2 and polling_N11 of the PRISM
Benchmark Suite, each as .tra.gz and .lab.gz. Storm runs if stormpy is installed.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from jaxrel import io, markov

CASES = {"cluster_N32": ("below_min", 20.0), "polling_N11": ("waiting1", 16.0)}
QUICK_CASES = {"cluster_N8": ("below_min", 20.0)}
# The probability of reaching a label, by a time at which u·t is 1e5 or more.
LONG_CASES = [
    ("embedded_M2", "down", 3e6),
    ("cluster_N8", "below_min", 87_600.0),
    ("cluster_N32", "below_min", 2_000.0),
]


def rate_matrix(chain: markov.Chain) -> sparse.csr_array:
    moves = chain.sources != chain.targets
    entries = chain.rates[moves], (chain.sources[moves], chain.targets[moves])
    return sparse.csr_array(entries, shape=(chain.size, chain.size))


def with_scipy(chain: markov.Chain, label: str, t: float) -> Callable[[], float]:
    rates = rate_matrix(chain)
    forward = sparse.csr_array((rates - sparse.diags_array(rates.sum(1))).T * t)
    return lambda: expm_multiply(forward, chain.start) @ chain.labels[label]


def with_storm(chain: markov.Chain, label: str, formula: str) -> Callable[[], float]:
    import stormpy

    rates, start = rate_matrix(chain).tocoo(), int(np.argmax(chain.start))
    moves = zip(rates.row.tolist(), rates.col.tolist(), rates.data.tolist(), strict=True)
    marked = np.flatnonzero(chain.labels[label]).tolist()
    names = dict.fromkeys(marked, "goal") | {start: "init goal" if start in marked else "init"}
    texts = {
        "tra": "ctmc\n" + "".join(f"{i} {j} {rate!r}\n" for i, j, rate in moves),
        "lab": "#DECLARATION\ninit goal\n#END\n"
        + "".join(f"{i} {names[i]}\n" for i in sorted(names)),
        "rew": "".join(f"{state} 1\n" for state in marked),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"chain.{kind}") for kind in texts]
        for path, text in zip(paths, texts.values(), strict=True):
            path.write_text(text)
        model = stormpy.build_model_from_explicit(*paths[:2], state_rewards=paths[2])
    (query,) = stormpy.parse_properties(formula)
    # Without an environment of its own, stormpy 2.0.0 returns wrong instantaneous rewards.
    return lambda: stormpy.model_checking(model, query, environment=stormpy.Environment())[start]


def benchmark_chain(folder: Path, name: str, label: str, t: float, rounds: int) -> None:
    chain = io.read_prism(folder / f"{name}.tra.gz", folder / f"{name}.lab.gz")
    gradient = jax.jit(jax.grad(lambda rates: chain.with_rates(rates).probability(label, t)))
    peers = {"SciPy expm_multiply": with_scipy(chain, label, t)}
    try:
        peers["Storm"] = with_storm(chain, label, f"R=? [I={t}]")
    except ImportError:
        print("stormpy is not installed")
    ours = {
        "value": lambda: chain.probability(label, t),
        "gradient": lambda: gradient(chain.rates),
        "long run": lambda: chain.long_run_probability(label),
    }
    timings = harness.race(ours | peers, rounds)
    value = timings["value"]
    for peer in peers:
        # Storm runs at its default precision, which is coarser than ours and SciPy's.
        tolerance = 1e-6 if peer == "Storm" else 1e-10
        difference = harness.check(value.result, timings[peer].result, tolerance)
        harness.report(name, value, peer, timings[peer], difference)
    print(
        f"{name}: the gradient for {len(chain.rates):,} rates costs "
        f"{timings['gradient'].best / value.best:.2f} solves; the long-run probability takes "
        f"{timings['long run'].best:.2f} s (compile {timings['long run'].compile:.1f} s)"
    )


def three_down(units: int) -> markov.Chain:
    """Repairable units. Few of their states come before three are down together."""
    parts = {
        str(i): markov.Chain({("up", "down"): 1e-4 * (1 + i), ("down", "up"): 3 + i / 8}, "up")
        for i in range(units)
    }
    chain = markov.Chain.compose(parts)
    down = np.sum([chain.labels[f"{name}.down"] for name in parts], 0)
    return chain.with_labels({"outage": down >= 3})


def long_time(name: str, chain: markov.Chain, label: str, t: float) -> None:
    try:
        storm = with_storm(chain, label, f'P=? [F<={t} "goal"]')
    except ImportError:
        print("stormpy is not installed")
        return
    work = {"ours": lambda: chain.reach_probability(label, t), "Storm": storm}
    ours, theirs = harness.race(work, 1).values()
    difference = harness.check(ours.result, theirs.result, 1e-5)
    harness.report(f"{name}, reached by t = {t:g}", ours, "Storm", theirs, difference)


def plant(units: int) -> tuple[markov.Chain, np.ndarray]:
    """Independent units that wear through ten stages, and the states in which the first is down."""
    wear = {(stage, stage + 1): 0.5 for stage in range(9)}
    unit = markov.Chain(wear | {(9, 0): 2.0}, 0)
    chain = markov.Chain.compose({f"unit {i}": unit for i in range(units)})
    return chain.with_engine("sparse"), chain.labels["unit 0.9"]


def scaling(sizes: tuple[int, ...]) -> None:
    for units in sizes:
        chain, down = plant(units)
        jumps = (1000, 4000) if units < 6 else (1000,)
        work = {x: functools.partial(chain.probability, down, x / (2 * units)) for x in jumps}
        for x, timing in harness.race(work, 1).items():
            each = timing.best / (len(chain.rates) * x) * 1e9
            print(f"{len(chain.rates):,} transitions, u·t = {x}: {each:.2f} ns a transition a jump")


def largest(units: int) -> None:
    def solve(chain: markov.Chain, down: np.ndarray) -> Any:
        return jax.value_and_grad(lambda c: c.probability(down, 20.0))(chain)

    chain, down = plant(units)
    timing = harness.race({"": lambda: solve(chain, down)}, 1)[""]
    # The first unit alone gives the same value, and the same response to scaling every rate.
    alone, alone_down = plant(1)
    found, expected = (
        [value, slopes.rates @ model.rates]
        for (value, slopes), model in ((timing.result, chain), (solve(alone, alone_down), alone))
    )
    print(
        f"{chain.size:,} states, {len(chain.rates):,} transitions: value and gradient in "
        f"{timing.best:.1f} s (compile {timing.compile:.1f} s), difference "
        f"{harness.check(found, expected, 1e-9):.0e}, peak memory {harness.peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    options = harness.start(__doc__, chains="the folder of PRISM exports")
    if options.chains:
        for name, (label, t) in (QUICK_CASES if options.quick else CASES).items():
            benchmark_chain(options.chains, name, label, t, 1 if options.quick else 5)
        for name, label, t in LONG_CASES[:1] if options.quick else LONG_CASES:
            files = (options.chains / f"{name}.{kind}.gz" for kind in ("tra", "lab"))
            long_time(name, io.read_prism(*files), label, t)
    units = 8 if options.quick else 16
    long_time(f"3 of {units} units down", three_down(units), "outage", 8760.0)
    scaling((3,) if options.quick else (4, 5, 6))
    largest(3 if options.quick else 6)
