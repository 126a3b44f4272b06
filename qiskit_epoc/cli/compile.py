"""``qiskit-epoc compile``."""

from __future__ import annotations

import json
import time
from argparse import Namespace

from qiskit_epoc.cli import setup
from qiskit_epoc.cli.circuits import load_circuit
from qiskit_epoc.export.limits import check_rate
from qiskit_epoc.export.qblox import QBLOX
from qiskit_epoc.pulse.events import Marker, Play
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support import files

_QBLOX_SUFFIX = ".qblox.json"


def _before_readout_ns(schedule: Schedule) -> float:
    """The duration without the final measurements, which no compiler can shorten."""
    last = schedule.num_samples
    for event in reversed(schedule.events):
        if isinstance(event, Marker) and event.kind == "measure":
            if event.start + event.length == schedule.num_samples:
                last = event.start
        else:
            length = event.pulse.num_samples if isinstance(event, Play) else event.length
            last = max(last, event.start + length)
    return round(last * schedule.device.dt_ns, 9)


def _save(schedule: Schedule, path: str) -> None:
    if path.lower().endswith(".qasm"):
        text = schedule.to_openpulse()
    elif path.lower().endswith(_QBLOX_SUFFIX):
        text = json.dumps(schedule.to_qblox())
    else:
        schedule.save(path)
        return
    with files.replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def execute(arguments: Namespace) -> None:
    setup.check_image(arguments.plot)
    circuit = load_circuit(arguments.file)
    device = setup.device_for(arguments, circuit)
    if (arguments.save or "").lower().endswith(_QBLOX_SUFFIX):
        check_rate(device.dt_ns, (channel.name for channel in device.channels), QBLOX)
    with setup.backend_for(arguments, device) as backend:
        started = time.perf_counter()
        compiled = setup.compile_for(arguments, circuit, backend)
        schedule = backend.schedule(compiled)
        seconds = time.perf_counter() - started
        gate_by_gate = setup.compile_for(arguments, circuit, backend, method=None)
        gate_based_ns = _before_readout_ns(backend.schedule(gate_by_gate))
    duration_ns = _before_readout_ns(schedule)
    readout_ns = round(schedule.duration_ns - duration_ns, 9)
    starts, ends = setup.places(compiled, circuit.num_qubits)

    # Files come first, so that a closed pipe loses none.
    if arguments.plot:
        setup.save_image(schedule.draw(), arguments.plot)
    if arguments.save:
        _save(schedule, arguments.save)

    if arguments.json:
        figures = {
            "duration_ns": duration_ns,
            "gate_based_ns": gate_based_ns,
            "readout_ns": readout_ns,
            "estimated_fidelity": schedule.estimated_fidelity,
            "compile_s": seconds,
            "initial_layout": starts,
            "final_layout": ends,
            "report": {**schedule.report, "stages": [s._asdict() for s in schedule.report.stages]},
        }
        print(json.dumps(figures))
    else:
        ratio = gate_based_ns / duration_ns if duration_ns else 1.0
        print(f"Device              {backend.device.name}, {backend.num_qubits} qubits")
        moved = "" if starts == ends else f" at the start, {','.join(map(str, ends))} at the end"
        print(f"Layout              {','.join(map(str, starts))}{moved}")
        print(f"Gate by gate        {gate_based_ns:g} ns")
        print(f"Compiled            {duration_ns:g} ns ({ratio:.2f} times shorter)")
        if readout_ns:
            print(f"Final readout       {readout_ns:g} ns more for each")
        print(f"Estimated fidelity  {schedule.estimated_fidelity:.5f}")
        print(f"Compile time        {seconds:.2f} s")
        print(schedule.report)
