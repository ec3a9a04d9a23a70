"""Run a circuit on the host, in the arithmetic of its inputs."""

import numpy as np


def run_on_host(circuit, inputs, side_by_side=False):
    """The outputs. With `side_by_side`, each step reads all its factors before it writes."""
    table = np.asarray(circuit.table).tolist()
    in_order = [(row, 1) for row in range(int(circuit.length))]
    registers = dict(enumerate([0, 1, -1, *inputs]))
    for first, count in np.asarray(circuit.steps).tolist() if side_by_side else in_order:
        results = {
            result: sum(registers[f[2 * i]] * registers[f[2 * i + 1]] for i in range(length))
            for result, length, _, *f in table[first : first + count]
        }
        assert len(results) == count <= circuit.width
        registers |= results
    assert max(registers) < circuit.registers
    return [registers[row] for row in np.asarray(circuit.outputs).tolist()]
