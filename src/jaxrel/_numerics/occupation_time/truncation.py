"""Which side of a chain to uniformize, how many terms the series takes, and the limit on them.

The terms left out weigh less than a Poisson tail. P(K > j) falls with j, so that bounds the
relative error of the upper sum. For the lower sum it bounds the absolute error, so the terms that
it needs are known only once it has been summed.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxrel._numerics.arrays import arrays_for
from jaxrel._numerics.occupation_time.series import FEWEST_TICKS
from jaxrel._types import AnyArray

MAX_TERMS = 4_096
MAX_WORK = 4 * 10**10  # terms² × (states of the other side + 2)³, about a minute on a CPU
# A first try at the lower sum suffices if that turns out to be at least this.
USUAL = 1e-3


def most_terms(others: int) -> int:
    """The limit, when this many states are not uniformized."""
    return min(MAX_TERMS, math.isqrt(MAX_WORK // (others + 2) ** 3))


def ladder(others: int) -> tuple[int, ...]:
    """The numbers of terms among which traced code chooses as it runs."""
    most = most_terms(others)
    return (*(2**power for power in range(5, most.bit_length()) if 2**power < most), most)


def terms_for(
    rate: AnyArray, time: AnyArray, upper: AnyArray, value: AnyArray | float = USUAL
) -> Array:
    """The terms that leave an error of a few roundings, if the lower sum is at least `value`.

    By Chernoff, P(N ≥ J) ≤ exp(−(J·log(J/λ) − J + λ)). Newton's method on that starts from
    Bernstein's bound and stays above the root. Two more terms serve the derivatives.
    """
    xp, limits = arrays_for(rate, time, upper, value), np.finfo(time.dtype)
    mean = xp.clip(rate * time, xp.where(time > 0, FEWEST_TICKS, 1e-30), 1e6)
    depth = -xp.log(xp.maximum(4 * limits.eps * xp.where(upper, 1, value), limits.tiny))
    terms = mean + depth / 3 + xp.sqrt(depth**2 / 9 + 2 * mean * depth)
    for _ in range(3):
        terms = (terms - mean + depth) / xp.log(terms / mean)
    return xp.ceil(terms) + 2


def cheaper_side(terms: Sequence[Array], others: Sequence[int], most: Sequence[int]) -> Array:
    """0 or 1, for the side that takes less work within its `most` terms; 2 if neither is."""
    xp = arrays_for(terms)
    first, second = (
        xp.where(count <= limit, count**2 * float(size + 2) ** 3, np.inf)
        for count, size, limit in zip(terms, others, most, strict=True)
    )
    return xp.where(second < first, 1, xp.where(first < np.inf, 0, 2))


def refusal(spans: Sequence[float], terms: Sequence[float], others: Sequence[int]) -> ValueError:
    """Why neither side can be summed, for x and t − x = `spans`."""
    needs = [f"{count:,.0f}" if count < 1e6 else "over a million" for count in terms]
    return ValueError(
        f"The distribution at t = {sum(spans):.6g}, x = {spans[0]:.6g} is past the limit. It takes "
        f"{needs[0]} terms (the fastest exit rate of the {others[1]:,} states whose time counts, "
        f"× x), where this model allows {most_terms(others[0]):,}; or else {needs[1]} (that of "
        f"the other {others[0]:,}, × (t − x)), where it allows {most_terms(others[1]):,}. "
        "Merge states, or make the briefest of them instant: a restart of a second adds little to "
        "a budget of hours."
    )
