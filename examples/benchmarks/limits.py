"""How close each kernel of the core comes to the limit of one core. Run it with --one-core.

The limits are what BLAS reaches in the same run: multiply-adds in a matrix product, and bytes read
in a dot product that is the size of the kernel's data. --chains is the folder of chains.py.
"""

import itertools
from collections.abc import Callable
from typing import Any

import harness
import jax
import numpy as np
from structural import RATES, example

from jaxrel import blocks, io
from jaxrel._numerics.circuit.scheduling import LENGTH, RUN


def compare(name: str, work: Callable[[], Any], count: float, size: int | None = None) -> None:
    """`work` takes `count` multiply-adds; or that many bytes, of data of this `size`."""
    if size is None:
        matrix, unit = np.ones((600, 600)), "multiply-adds"
        limit, most = (lambda: matrix @ matrix), 600**3
    else:
        (left, right), repeats, unit = np.ones((2, size // 16)), 2**28 // size, "bytes"
        limit, most = (lambda: [left @ right for _ in range(repeats)]), repeats * size
    ours, theirs = harness.race({"ours": work, "limit": limit}, ROUNDS).values()
    rates = count / ours.best / 1e9, most / theirs.best / 1e9
    print(f"{name}: {rates[0]:.1f} {unit} a ns, of {rates[1]:.1f}: {rates[0] / rates[1]:.0%}")


def dense(points: int) -> None:
    # With 7 states and 3 terms, a row times a matrix is 6 blocks of 7 × 8. At u·t = 880 there are
    # 7 squarings of 7 rows and 8 moves of one, after 18 products with 16 + 2 + 2 sparse entries.
    each = 6 * 7 * 8 * (7 * 7 + 8) + 18 * 8 * (3 * 16 + 2 * 2)
    solve = jax.jit(jax.vmap(lambda rates: example(rates).count_cdf(88, 2)))
    rates = jax.device_put(np.tile(RATES, (points, 1)))
    compare("count_cdf", lambda: solve(rates), points * each)


def sparse(folder: Any) -> None:
    chain = io.read_prism(folder / "polling_N11.tra.gz", folder / "polling_N11.lab.gz")
    jumps = 16 * np.bincount(chain.sources, chain.rates * (chain.sources != chain.targets)).max()
    # A step needs a rate and an index for each transition, and three numbers for each state.
    size = 12 * len(chain.rates) + 24 * chain.size
    steps = jumps + 8.2 * jumps**0.5
    compare("polling_N11", lambda: chain.probability("waiting1", 16.0), steps * size, size)


def circuit(cases: int) -> None:
    nodes = itertools.product(range(6), repeat=2)
    pairs = [((i, j), b) for i, j in nodes for b in ((i, j + 1), (i + 1, j)) if max(b) < 6]
    grid = blocks.network(dict(enumerate(pairs)), (0, 0), (5, 5))
    q = {name: np.full(cases, 0.1) for name in grid.components}
    table = np.asarray(grid._compiled.fails.table)
    products = table[:, LENGTH]
    # Each product loads an operand, each run of sums loads its weights, and each sum is stored.
    accesses = products.sum() + products[table[:, RUN] == 1].sum() + np.count_nonzero(products)
    compare("6×6 grid", lambda: grid.unreliability(q), 8 * accesses * cases, 2**19)


if __name__ == "__main__":
    options = harness.start(__doc__, chains="the folder of PRISM exports")
    ROUNDS = 1 if options.quick else 20
    dense(100 if options.quick else 10_000)
    if options.chains:
        sparse(options.chains)
    circuit(100 if options.quick else 10_000)
