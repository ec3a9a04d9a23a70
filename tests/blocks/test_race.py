"""The race between variable orders."""

import itertools
import math

import pytest
from scipy import stats

from jaxrel.blocks import and_gate, at_least_gate, or_gate
from jaxrel.blocks._bdd import synthesis
from tests.blocks.oracles import close


def attempt(name, progress, log):
    for step in progress:
        log.append(name)
        yield step
    return name


@pytest.mark.parametrize("is_last", [False, True])
def test_an_order_that_stalls_waits_for_the_others(is_last):
    log = []
    attempts = {
        0: attempt("stalls", itertools.repeat((10, 1.0), 100), log),
        1: attempt("works", ((1000 * i, 0) for i in range(500)), log),
    }
    assert synthesis._race(attempts, 1e9, is_last) == {1: "works"} and log.count("stalls") == 1


def test_the_only_order_goes_on_after_a_stall():
    assert synthesis._race({0: attempt("stalls", [(10, 1.0)] * 3, [])}, 1e9, True) == {0: "stalls"}


@pytest.mark.exhaustive
def test_a_loser_with_an_operation_of_four_to_the_seventeen_steps():
    n, cells = 17, [f"cell{i}" for i in range(1200)]
    x, y, u, w = ([f"{letter}{i}" for i in range(n)] for letter in "xyuw")
    left = and_gate(or_gate(*map(and_gate, x, y)), "bus")
    right = or_gate(or_gate(*map(and_gate, u, w)), "bus")
    top = or_gate(
        and_gate(*x, *u),
        and_gate(or_gate(left, right), at_least_gate(600, *cells)),
        and_gate(left, *cells[:5]),
        and_gate(right, *cells[5:9]),
    )
    # With these events certain or impossible, only `right` and the vote are left.
    q = dict.fromkeys([*x, *y, "bus"], 0.0) | dict.fromkeys([*u, *w], 0.3)
    q |= dict.fromkeys(cells, 0.5) | {"cell5": 0.0}
    close(top.unreliability(q), (1 - math.pow(0.91, n)) * stats.binom.sf(599, 1199, 0.5), 1e-11)
