"""The agent and learn_device on the same labs, whose every line is 5% off the model."""

import argparse

import numpy as np
from hidden_chip import HiddenChip
from hidden_presets import HiddenPreset
from qiskit.circuit.library import CXGate, HGate, XGate
from qiskit.quantum_info import random_unitary
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, Schedule, learn_device, optimize_pulse
from qiskit_epoc.learning import PulseEnvironment, train
from qiskit_epoc.pulse.events import Play

import common

EPISODES_PER_QUBIT = 1000
OFF = 0.05
# A qubit like Manila's first, with IBM's sample time and grid.
CHIP = {"num_qubits": 1, "frequency_ghz": [4.962], "anharmonicity_ghz": [-0.345], "dt_ns": 2 / 9}
CHIP |= {"coupling_ghz": {}, "rabi_ghz": {0: 0.147}, "granularity": 16, "min_samples": 64}
CASES = {
    "gmon-h": ("gmon", HGate()),
    "transmon-x": ("transmon", XGate()),
    "chip-x": ("chip", XGate()),
    "gmon-cx": ("gmon", CXGate()),
    "gmon-random": ("gmon", random_unitary(4, seed=1)),
    "transmon-cx": ("transmon", CXGate()),
    "detuned-chip-x": ("detuned chip", XGate()),
}


def error_on_chip(lab, device, pulse, unitary):
    """At the pulse's own virtual Z angle, in the frame of its carrier."""
    first = np.zeros(1, np.int64)
    schedule = Schedule(
        device=device,
        num_samples=pulse.num_samples,
        templates=(Play(0, pulse, ""),),
        indices=first,
        starts=first,
    )
    actual = np.transpose([lab.evolve(schedule, start)[:2] for start in np.eye(4)[:2]])
    offset_ghz = schedule.carriers_ghz["d0"] - lab.figures["frequency_ghz"][0]
    actual[1] *= np.exp(1j * (pulse.virtual_z[0] + 2 * np.pi * offset_ghz * pulse.duration_ns))
    return 1 - abs(np.vdot(unitary, actual) / 2) ** 2


def problem(kind, unitary, seed):
    """The model, the lab, and the true error of a pulse for some device."""
    rng, qubits = np.random.default_rng(seed), len(unitary) // 2
    if "chip" in kind:
        true = {"rabi_ghz": {0: CHIP["rabi_ghz"][0] * (1 + OFF * rng.choice([-1, 1]))}}
        true["frequency_ghz"] = [CHIP["frequency_ghz"][0] + 1e-3 * ("detuned" in kind)]
        chip = HiddenChip(CHIP | true, seed)
        return Device.chip(**CHIP), chip, lambda *made: error_on_chip(chip, *made, unitary)
    model = Device.preset(kind, CouplingMap.from_line(qubits))
    gains = {channel.name: 1 + OFF * rng.choice([-1, 1]) for channel in model.channels}
    lab = HiddenPreset(kind, qubits, gains, seed)
    return model, lab, lambda _, pulse: lab.error(pulse, unitary)


def compare(name, seed):
    kind, gate = CASES[name]
    unitary, qubits = np.asarray(gate), range(gate.num_qubits)
    model, lab, error = problem(kind, unitary, seed)
    environment = PulseEnvironment(unitary, model, qubits, lab=lab, shots=1000, w_f=1, w_e=0)
    training = train(environment, episodes=EPISODES_PER_QUBIT * len(qubits), seed=seed)
    start, refined = (environment.pulse(k * training.action) for k in (0, 1))
    before, after = error(model, start), error(model, refined)
    cells = [f"{before:.1e}", f"{after:.1e}", f"{before / after:.0f}", lab.shots, lab.schedules]

    model, lab, error = problem(kind, unitary, seed)
    learned = learn_device(model, lab, max_shots=training.shots, seed=seed)
    solved = optimize_pulse(
        unitary, learned, qubits, duration_ns=start.duration_ns, infidelity=1e-5
    )
    common.print_row(name, seed, *cells, f"{error(learned, solved):.1e}", lab.shots, lab.schedules)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    common.print_machine()
    common.print_header(
        "Case", "Seed", "Error before", "After the agent", "Ratio", "Shots", "Schedules",
        "After learn_device", "Shots", "Schedules",
    )  # fmt: skip
    for name in arguments.cases:
        for seed in range(arguments.seeds):
            compare(name, seed)


if __name__ == "__main__":
    main()
