"""The rewrites and the scheduling of circuits, against the sums as they were defined."""

import numpy as np
import pytest

from jaxrel._numerics.circuit import CircuitBuilder
from tests.numerics.circuit.oracles import length, run_on_host

INPUTS = 12


def random_circuit(rng):
    """Layers that each reuse a few weights, as a BDD's do. Returns it with exact values."""
    builder = CircuitBuilder(INPUTS)
    values = [0, 1, -1, *rng.integers(-9, 10, INPUTS).tolist()]
    inputs, layers = values[3:], [np.arange(3)]
    for rank in range(rng.integers(4, 14), 0, -1):
        below, width = np.concatenate(layers[-rng.integers(1, 4) :]), rng.integers(1, 60)
        weights = rng.choice(len(values) if rng.random() < 0.2 else 3 + INPUTS, (2, 2))
        a, c = weights[rng.integers(0, rng.integers(1, 3), width)].T
        b, d = np.where(
            rng.random((2, width)) < 0.2, rng.integers(0, 2), rng.choice(below, (2, width))
        )
        layers.append(builder.reserve(width))
        builder.define(layers[-1], a, b, c, d, rank)
        values += [
            values[w] * values[x] + values[y] * values[z]
            for w, x, y, z in zip(a, b, c, d, strict=True)
        ]
    group, (a, b) = rng.integers(0, 4, 40) ** 2, rng.choice(len(values), (2, 40))
    totals = [
        sum(values[x] * values[y] for x, y in zip(a[group == g], b[group == g], strict=True))
        for g in range(10)
    ]
    outputs = [*layers[-1], *rng.choice(len(values), 3)]
    circuit = builder.finish(outputs, builder.sums(group, 10, a, b))
    return circuit, inputs, [values[output] for output in outputs] + totals


@pytest.mark.parametrize("levelized", [False, True])
def test_a_finished_circuit_gives_the_sums_that_were_defined(levelized, monkeypatch):
    monkeypatch.setattr("jaxrel._numerics.circuit.terms._SLICE", 50)
    for seed in range(150):
        circuit, inputs, expected = random_circuit(np.random.default_rng(seed))
        assert run_on_host(circuit, inputs, levelized) == expected


def test_chains_with_the_same_weights_collapse_and_reuse_registers():
    builder = CircuitBuilder(16 + 200)
    weights, values = builder.inputs[:16].reshape(8, 2), builder.inputs[16:]
    for rank, (p, q) in enumerate(weights):
        previous, values = values, builder.reserve(200)
        builder.define(values, p, previous, q, rank=rank)
    circuit = builder.finish(values)
    inputs = list(range(2, 218))
    expected = inputs[16:]
    for p, q in zip(inputs[:16:2], inputs[1:16:2], strict=True):
        expected = [p * x + q for x in expected]
    assert run_on_host(circuit, inputs) == expected
    assert length(circuit) < 450 and circuit.registers == 512
