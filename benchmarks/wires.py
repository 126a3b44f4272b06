"""How well the wires must be measured: the state infidelity that they add, once calibrated."""

import warnings
from dataclasses import replace

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import random_statevector
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Controller, Device, EpocBackend, Wire, Wiring
from qiskit_epoc.simulation.state import final_state
from qiskit_epoc.support.linalg import qubit_states

import common
from families import FAMILIES

SEEDS = range(5)
# Each value of one kind is off by this much, with a sign of its own.
SIZES = {
    "overshoot": (1e-4, 1e-3, 1e-2),
    "time constant": (0.01, 0.1, 0.3),  # As a share of itself.
    "delay (ns)": (0.001, 0.01, 0.1),
    "skew (ns)": (0.001, 0.01, 0.1),
    "crosstalk": (1e-4, 1e-3, 1e-2),
}


def mismeasured(wiring, kind, size, rng):
    def off(own):
        return size * rng.choice([-1, 1]) * (own == kind)

    wires = {
        name: Wire(
            distortion=[
                (epsilon + off("overshoot"), tau_ns * (1 + off("time constant")))
                for epsilon, tau_ns in wire.distortion
            ],
            delay_ns=wire.delay_ns + off("delay (ns)"),
            skew_ns=wire.skew_ns and wire.skew_ns + off("skew (ns)"),
        )
        for name, wire in wiring.wires.items()
    }
    shares = {pair: share + off("crosstalk") for pair, share in wiring.crosstalk.items()}
    return replace(wiring, wires=wires, crosstalk=shares)


def added_error(schedule, seed, kind=None, size=0.0, **options):
    wiring = Wiring.random(schedule.device, seed)
    measured = kind and mismeasured(wiring, kind, size, np.random.default_rng(seed))
    synthesis = Controller(wiring, measured=measured, **options).synthesize(schedule)
    levels = [schedule.device.levels[qubit] for qubit in schedule.qubits]
    start = np.zeros(np.prod(levels), complex)
    start[qubit_states(levels)] = random_statevector(2 ** len(levels), seed).data
    ideal, delivered = (
        final_state(synthesis.schedule, lambda *_, w=w: w, start).vector
        for w in (synthesis.ideal, synthesis.delivered)
    )
    return 1 - abs(np.vdot(ideal, delivered)) ** 2


def main():
    warnings.simplefilter("error", UserWarning)  # Clipping would spoil the figures.
    common.print_machine()
    schedules = []
    for preset in (Device.gmon, Device.transmon):
        # One schedule serves all the wirings, so it leaves headroom for the worst.
        backend = EpocBackend(
            replace(preset(CouplingMap.from_line(3)), max_amplitude=0.8), max_block_qubits=2
        )
        circuit = FAMILIES["qft"](3)
        compiled = transpile(circuit, backend, optimization_method="epoc", seed_transpiler=1)
        schedules.append(backend.schedule(compiled))

    def errors(*case, **options):
        each = ([added_error(s, seed, *case, **options) for seed in SEEDS] for s in schedules)
        return [f"{np.mean(found):.1e}" for found in each]

    names = (f"{s.device.name}, {s.duration_ns:g} ns" for s in schedules)
    common.print_header("Measured wrong", "By", *names)
    common.print_row("nothing", "", *errors())
    for kind, sizes in SIZES.items():
        for size in sizes:
            common.print_row(kind, size, *errors(kind, size))
    common.print_row("no calibration", "", *errors(calibrate=False))


if __name__ == "__main__":
    main()
