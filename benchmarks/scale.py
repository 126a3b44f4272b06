"""Compile time against Qiskit and against gate by gate, and how it grows with size and cores.

Every measurement runs in a process of its own, after a small compile that loads the kernels.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_circuit
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend

import common
from common import print_header, print_row, timed


def layered(rows, columns, gates):
    """Rotations by random angles, and CX gates between random neighbours of a grid."""
    rng, edges = np.random.default_rng(0), CouplingMap.from_grid(rows, columns).get_edges()
    circuit = QuantumCircuit(rows * columns)
    for edge in rng.integers(len(edges), size=gates // 3):
        a, b = edges[edge]
        circuit.rz(rng.uniform(-3, 3), a)
        circuit.rx(rng.uniform(-3, 3), b)
        circuit.cx(a, b)
    return circuit


def trotter(rows, columns, gates):
    """Steps of a transverse-field Ising model on the grid's own edges."""
    count, edges = rows * columns, CouplingMap.from_grid(rows, columns).get_edges()
    edges = [(a, b) for a, b in edges if a < b]
    edges.sort(
        key=lambda e: (e[1] - e[0], (e[0] % columns if e[1] == e[0] + 1 else e[0] // columns) % 2)
    )
    circuit = QuantumCircuit(count)
    for _ in range(round(gates / (3 * len(edges) + count))):
        for a, b in edges:
            circuit.cx(a, b)
            circuit.rz(0.4, b)
            circuit.cx(a, b)
        circuit.rx(0.3, range(count))
    return circuit


def random_layers(rows, columns, layers):
    return random_circuit(rows * columns, layers, max_operands=2, seed=1)


def job(family, rows, columns, size, method="epoc", library=None, cores=None, preset="gmon"):
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    coupling = CouplingMap.from_grid(rows, columns)
    circuit, device = globals()[family](rows, columns, size), getattr(Device, preset)(coupling)
    common.gmon_schedule(random_layers(2, 2, 20))

    def to_pulses():
        backend = EpocBackend(device, library=library)
        compiled = transpile(circuit, backend, optimization_method=method, seed_transpiler=1)
        return backend.schedule(compiled)

    def to_gates():
        where = {"coupling_map": coupling, "basis_gates": list(common.PUBLISHED_NS)}
        return transpile(circuit, optimization_level=3, seed_transpiler=1, **where)

    if method == "qiskit":
        seconds, rest = min(timed(to_gates)[0] for _ in range(5)), [0, 0]
    else:
        seconds, schedule = timed(to_pulses)
        rest = [schedule.duration_ns, schedule.report.solver_runs]
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, *rest]))


def measure(title, *arguments, **options):
    command = [sys.executable, __file__, "--job", json.dumps([arguments, options])]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print_row(title, *figures)
    return figures


def compare(title, first, second):
    ratios = (a / b if b else "" for a, b in zip(first[:3], second[:3], strict=True))
    print_row(f"**{title}**", *ratios, "")


def against_qiskit():
    case = "random_layers", 3, 3, 250
    both = measure("9 qubits, 250 random layers", *case)
    compare("Over Qiskit", both, measure("Qiskit's level 3, to gates", *case, "qiskit"))
    compare("One core over two", measure("On one core", *case, cores=1), both)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/pulses.sqlite"
        runs = [measure(f"{n} run with a library", *case, library=path) for n in ("First", "Next")]
        compare("First over next", *runs)


def recurring():
    for name, rows, columns in (("chain", 1, 300), ("grid", 15, 20)):
        title, case = (
            f"Ising {name}, 300 qubits, 300,000 gates",
            ("trotter", rows, columns, 300_000),
        )
        compare("Over gate by gate", measure(title, *case), measure("Gate by gate", *case, None))


def growth():
    for preset, small, method in (
        ("gmon", 1200, "epoc"),
        ("transmon", 90, "epoc"),
        ("gmon", 30_000, None),
    ):
        options = {"preset": preset, "method": method}
        title = f"{preset}, {method or 'gate by gate'}"
        base = measure(f"{title}: 16 qubits, {small:,} gates", "layered", 4, 4, small, **options)
        deep = measure("Ten times the gates", "layered", 4, 4, 10 * small, **options)
        compare("Over the first", deep, base)
        wide = measure("Ten times the qubits and gates", "layered", 10, 16, 10 * small, **options)
        compare("Over the first", wide, base)


def main():
    parts = {"qiskit": against_qiskit, "trotter": recurring, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        job(*arguments.job[0], **arguments.job[1])
        return
    common.print_machine()
    print_header("Run", "Seconds", "Peak MB", "Pulses (ns)", "Solver runs")
    for name in arguments.only:
        parts[name]()


if __name__ == "__main__":
    main()
