"""``qiskit-epoc run``."""

from __future__ import annotations

import json
from argparse import Namespace

from qiskit_epoc.cli import setup
from qiskit_epoc.cli.circuits import load_circuit
from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.controller import Controller
from qiskit_epoc.fpga.wiring import Wiring
from qiskit_epoc.support.errors import EpocError

_CALIBRATIONS = {None: True, "full": True, "per-gate": "per-gate", "none": False}


def _controller(arguments: Namespace, device: Device) -> Controller | None:
    if not arguments.controller:
        for flag in ("wiring", "measured", "calibration", "codes"):
            if getattr(arguments, flag):
                raise EpocError(f"--{flag} needs --controller. Add that.")
        return None
    if arguments.measured and not arguments.wiring:
        raise EpocError("--measured needs the true wires that it differs from. Add --wiring.")
    wiring = (
        Wiring.load(arguments.wiring) if arguments.wiring else Wiring.random(device, arguments.seed)
    )
    measured = Wiring.load(arguments.measured) if arguments.measured else None
    return Controller(wiring, measured=measured, calibrate=_CALIBRATIONS[arguments.calibration])  # type: ignore[arg-type]


def execute(arguments: Namespace) -> None:
    setup.check_image(arguments.plot)
    circuit = load_circuit(arguments.file)
    if not circuit.num_clbits:
        circuit.measure_all()
    device = setup.device_for(arguments, circuit)
    options = {"controller": _controller(arguments, device), "noise": arguments.noise}
    with setup.backend_for(arguments, device, **options) as backend:
        compiled = setup.compile_for(arguments, circuit, backend)
        job = backend.run(
            compiled, shots=arguments.shots, seed_simulator=arguments.seed, memory=False
        )
        schedule = backend.schedule(compiled)
    counts, (synthesis,) = dict(sorted(job.result().get_counts().items())), job.syntheses
    if arguments.codes and synthesis is None:
        raise EpocError(
            "This circuit branches, so it has no single set of codes. Leave out --codes."
        )

    # Files come first, so that a closed pipe loses none.
    if arguments.codes and synthesis:
        synthesis.save_codes(arguments.codes)
    if arguments.plot:
        setup.save_image((synthesis or schedule).draw(), arguments.plot)

    if arguments.json:
        report = {"controller": synthesis.report} if synthesis else {}
        print(json.dumps({"counts": counts, "duration_ns": schedule.duration_ns, **report}))
    else:
        for bits, count in counts.items():
            print(f"{bits}  {count}")
        print(*(repr(part)[1:-1] for part in (schedule, synthesis) if part), sep="\n")
