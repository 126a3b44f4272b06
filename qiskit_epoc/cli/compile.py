"""``qiskit-epoc compile``."""

from __future__ import annotations

import json
import time
from argparse import Namespace

from qiskit_epoc.cli import setup
from qiskit_epoc.cli.circuits import load_circuit


def execute(arguments: Namespace) -> None:
    setup.check_image(arguments.plot)
    circuit = load_circuit(arguments.file)
    with setup.backend_for(arguments, circuit.num_qubits) as backend:
        started = time.perf_counter()
        schedule = backend.schedule(setup.compile_for(arguments, circuit, backend))
        seconds = time.perf_counter() - started
        gate_by_gate = setup.compile_for(arguments, circuit, backend, method=None)
        gate_based_ns = backend.schedule(gate_by_gate).duration_ns

    if arguments.json:
        figures = {
            "duration_ns": schedule.duration_ns,
            "gate_based_ns": gate_based_ns,
            "estimated_fidelity": schedule.estimated_fidelity,
            "compile_s": seconds,
            "report": {**schedule.report, "stages": [s._asdict() for s in schedule.report.stages]},
        }
        print(json.dumps(figures))
    else:
        ratio = gate_based_ns / schedule.duration_ns if schedule.duration_ns else 1.0
        print(f"Device              {backend.device.name}, {backend.num_qubits} qubits")
        print(f"Gate by gate        {gate_based_ns:g} ns")
        print(f"Compiled            {schedule.duration_ns:g} ns ({ratio:.2f} times shorter)")
        print(f"Estimated fidelity  {schedule.estimated_fidelity:.5f}")
        print(f"Compile time        {seconds:.2f} s")
        print(schedule.report)
    if arguments.plot:
        setup.save_image(schedule.draw(), arguments.plot)
