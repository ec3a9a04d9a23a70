"""Run a circuit on the host, in the arithmetic of its inputs."""

import numpy as np

from jaxrel._numerics.circuit.scheduling import LENGTH


def length(circuit):
    """The number of sums."""
    return np.count_nonzero(np.asarray(circuit.table)[:, LENGTH])


def run_on_host(circuit, inputs, levelized=False):
    """The outputs. With `levelized`, each step reads all its factors before it writes."""
    table = np.asarray(circuit.table).tolist()
    in_order = [(row, 1) for row in range(length(circuit))]
    registers = dict(enumerate([0, 1, -1, *inputs]))
    for first, count in np.asarray(circuit.steps).tolist() if levelized else in_order:
        results = {
            result: sum(registers[f[2 * i]] * registers[f[2 * i + 1]] for i in range(products))
            for result, products, _, *f in table[first : first + count]
        }
        assert len(results) == count <= circuit.width
        registers |= results
    assert max(registers) < circuit.registers
    return [registers[row] for row in np.asarray(circuit.outputs).tolist()]
