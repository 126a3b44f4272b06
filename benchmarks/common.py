"""What the benchmark scripts share."""

import argparse
import contextlib
import os
import platform
import re
import time
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes import RemoveBarriers

from qiskit_epoc import Device, EpocBackend, EpocError
from qiskit_epoc.cli.circuits import load_circuit

# The shortest pulses that Gokhale et al. publish for the gmon device.
PUBLISHED_NS = {"rz": 0.4, "rx": 2.5, "h": 1.4, "cx": 3.8, "swap": 7.4}
EPOC_CIRCUITS = ("simon", "bb84", "bv", "qaoa_angles", "decod24", "dnn", "ham7")
GRID = CouplingMap.from_grid(5, 5)
QISKIT_LEVELS = (1, 2, 3)  # No one of them is best on every circuit, so a baseline tries each.
_PAIR = EpocBackend(Device.gmon(CouplingMap.from_line(2)))


def data_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="holds epoc/, qasmbench/ and gokhale/")
    return parser


def unitary_part(path, keep_idle=False):
    """A file's gates, without barriers, final measurements and idle qubits."""
    circuit = load_circuit(str(path))
    circuit.remove_final_measurements()
    dag = circuit_to_dag(RemoveBarriers()(circuit))
    idle = () if keep_idle else set(dag.idle_wires())
    used = [qubit for qubit in circuit.qubits if qubit not in idle]
    result = QuantumCircuit(len(used), name=path.stem)
    for item in dag_to_circuit(dag).data:
        result.append(item.operation, [used.index(qubit) for qubit in item.qubits])
    return result


def epoc_circuits(data):
    return [unitary_part(data / "epoc" / f"{name}.qasm") for name in EPOC_CIRCUITS]


def qasmbench_circuits(data):
    """The files that load and do not branch."""
    circuits = []
    for path in sorted((data / "qasmbench").glob("*.qasm")):
        with contextlib.suppress(EpocError):
            if not re.search(r"^\s*(if|reset)\b", path.read_text(), re.MULTILINE):
                circuits.append(unitary_part(path))
    return circuits


def compile_epoc(circuit, backend, **options):
    options = {"optimization_method": "epoc", "seed_transpiler": 1} | options
    return transpile(circuit, backend, qubits_initially_zero=False, **options)


def gmon_schedule(circuit, coupling=GRID, **options):
    """The schedule from an empty library."""
    backend = EpocBackend(Device.gmon(coupling))
    return backend.schedule(compile_epoc(circuit, backend, **options))


def _critical_path_ns(circuit, length_ns):
    free = defaultdict(float)
    for item in circuit.data:
        end = length_ns(item.name, tuple(item.params)) + max(free[qubit] for qubit in item.qubits)
        free.update(dict.fromkeys(item.qubits, end))
    return max(free.values(), default=0.0)


def published_ns(circuit):
    """The critical path of a circuit of the five basis gates, at their published lengths."""
    return _critical_path_ns(circuit, lambda name, _: PUBLISHED_NS[name])


@cache
def _shortest_gate_ns(name, angles):
    gate = get_standard_gate_name_mapping()[name].base_class(*angles)
    alone = QuantumCircuit(gate.num_qubits)
    alone.append(gate, alone.qubits)
    return min(_PAIR.schedule(alone).duration_ns, PUBLISHED_NS.get(name, np.inf))


def shortest_gates_ns(circuit):
    """The critical path on gmon, with each gate the shorter of its published pulse and our own."""
    return _critical_path_ns(circuit, _shortest_gate_ns)


def gate_by_gate_ns(circuit, coupling=GRID):
    """The best of Qiskit's levels 1 to 3, in the published basis and in the backend's own."""
    settings = (
        {"coupling_map": coupling, "basis_gates": list(PUBLISHED_NS)},
        {"target": EpocBackend(Device.gmon(coupling)).target},
    )
    return min(
        shortest_gates_ns(
            compile_epoc(circuit, None, optimization_level=level, optimization_method=None, **where)
        )
        for level in QISKIT_LEVELS
        for where in settings
    )


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def timed(function, *args, **kwargs):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def cpu_timed(function, *args, **kwargs):
    """CPU seconds of all threads, and the result. Other work on the machine changes them little."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def print_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((x.split(":")[1].strip() for x in lines if "model name" in x), platform.machine())
    print(f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def print_row(*cells):
    """One row of a Markdown table."""
    text = [_format(cell) for cell in cells]
    print("| " + " | ".join(text) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))


def _format(cell):
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 1000 else f"{cell:.4g}"
    return str(cell)
