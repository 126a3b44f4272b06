"""The library's gain, size and cores. Every measurement runs in a process of its own.

Run it without the extra ``benchmarks``: Qiskit imports qiskit-ibm-runtime, where it is installed,
in the first transpile of every process.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend

import common
from common import print_header, print_row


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


def job(rows, columns, gates, method, library=None, cores=None, preset="gmon"):
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    circuit, device = (
        layered(rows, columns, gates),
        getattr(Device, preset)(CouplingMap.from_grid(rows, columns)),
    )
    start = time.perf_counter()
    backend = EpocBackend(device, library=library)
    schedule = backend.schedule(transpile(circuit, backend, optimization_method=method))
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    solving = sum(stage.seconds for stage in schedule.report.stages if stage.name == "pulses")
    print(json.dumps([seconds, solving, megabytes, schedule.report.solver_runs]))


def measure(title, *arguments):
    command = [sys.executable, __file__, json.dumps(arguments)]
    figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print_row(title, *figures)
    return figures


def compare(title, first, second):
    print_row(
        f"**{title}**",
        *(a / b if b else "" for a, b in zip(first[:3], second[:3], strict=True)),
        "",
    )


def main():
    common.print_machine()
    print_header(
        "Run", "Seconds, with loading kernels", "Of those, solving", "Peak MB", "Solver runs"
    )
    with tempfile.TemporaryDirectory() as folder:
        deep = 10, 16, 12_000, "epoc", f"{folder}/pulses.sqlite"
        first = measure("160 qubits, 12,000 gates, full pipeline", *deep)
        compare("First / second", first, measure("The same again, from the library", *deep))
    compare("Ten times the gates", first, measure("160 qubits, 1,200 gates", 10, 16, 1200, "epoc"))
    large = measure("300 qubits, 300,000 gates, gate by gate", 15, 20, 300_000, None)
    compare("Ten times the gates", large, measure("300 qubits, 30,000 gates", 15, 20, 30_000, None))
    for preset, gates in (("gmon", 6000), ("transmon", 300)):
        title, small = f"{preset}, 9 qubits, {gates:,} gates", (3, 3, gates, "epoc", None)
        runs = [measure(f"{title}, {n} core(s)", *small, n, preset) for n in (1, 2)]
        compare("One core / two", *runs)


if __name__ == "__main__":
    job(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
