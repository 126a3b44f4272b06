"""The transmon preset: durations, leakage, fidelity under noise, and the solver's speed."""

import numpy as np
from matplotlib.figure import Figure
from qiskit.circuit.library import CCXGate, CXGate
from qiskit.quantum_info import Operator, Statevector
from qiskit.transpiler import CouplingMap
from scipy.stats import unitary_group

from qiskit_epoc import Device, EpocBackend, optimize_pulse
from qiskit_epoc.pulse.events import Play
from qiskit_epoc.simulation.state import initial_states
from qiskit_epoc.support.linalg import qubit_states

import common
from common import compile_epoc, geometric_mean, print_header, print_row, timed

DEVICE = Device.transmon(CouplingMap.from_grid(3, 2))


def simulated_fidelity(compiled, schedule):
    """Of the state that the noisy pulses make from the ground state."""
    qubits = list(schedule.qubits)
    ideal = Statevector.from_int(0, 2 ** len(qubits))
    for item in compiled.data:
        on = [compiled.find_bit(qubit).index for qubit in item.qubits]
        if set(on) <= set(qubits):
            ideal = ideal.evolve(Operator(item.operation), [qubits.index(q) for q in on])
    wanted = np.zeros(3 ** len(qubits), complex)
    wanted[qubit_states((3,) * len(qubits))] = ideal.data
    overlaps = []
    for state, _ in initial_states(schedule, 10**6, np.random.default_rng(0)):
        vector = state.run(schedule).vector
        is_density = len(vector) > len(wanted)
        overlap = np.vdot(np.kron(wanted.conj(), wanted) if is_density else wanted, vector)
        overlaps.append(overlap.real if is_density else abs(overlap) ** 2)
    return float(np.mean(overlaps))


def shortest_gate_by_gate(circuit, backend):
    levels = (
        compile_epoc(circuit, backend, optimization_level=level, optimization_method=None)
        for level in common.QISKIT_LEVELS
    )
    return min(levels, key=lambda compiled: backend.schedule(compiled).duration_ns)


def circuits_table(circuits, plot):
    print_header(
        "Circuit", "Gates (ns)", "Pulses (ns)", "Ratio", "Worst leakage", "Seconds",
        "Gates: error", "estimated", "Pulses: error", "estimated",
    )  # fmt: skip
    ratios, errors = [], []
    for circuit in circuits:
        backend, row = EpocBackend(DEVICE, noise=True), []
        seconds, blocks = timed(compile_epoc, circuit, backend)
        runs = shortest_gate_by_gate(circuit, backend), blocks
        gates, pulses = schedules = [backend.schedule(compiled) for compiled in runs]
        for compiled, schedule in zip(runs, schedules, strict=True):
            row += [1 - simulated_fidelity(compiled, schedule), 1 - schedule.estimated_fidelity]
        leakage = max(event.pulse.leakage for event in pulses.events if isinstance(event, Play))
        ratios.append(gates.duration_ns / pulses.duration_ns)
        errors.append(row)
        print_row(
            circuit.name,
            gates.duration_ns,
            pulses.duration_ns,
            ratios[-1],
            leakage,
            seconds,
            *row,
        )
    gates, gates_guess, pulses, pulses_guess = np.transpose(errors)
    print(f"\nGeometric means: {geometric_mean(ratios):.2f} times shorter,")
    print(f"{geometric_mean(gates / pulses):.2f} times less error,")
    print(f"estimated / simulated error {geometric_mean(pulses_guess / pulses):.2f}\n")
    if plot:
        axes, places = (
            Figure(figsize=(9, 4.5), layout="constrained").subplots(),
            np.arange(len(circuits)),
        )
        axes.bar(places - 0.2, gates, 0.4, label="gate by gate")
        axes.bar(places + 0.2, pulses, 0.4, label="epoc")
        axes.plot(
            [*places - 0.2, *places + 0.2],
            [*gates_guess, *pulses_guess],
            "k_",
            ms=14,
            label="estimated",
        )
        axes.set_xticks(places, [circuit.name for circuit in circuits], rotation=40, ha="right")
        axes.set(ylabel="Simulated state infidelity", yscale="log")
        axes.legend()
        axes.figure.savefig(plot, dpi=90)


def solver_table():
    print_header("Target", "Duration (ns)", "Seconds", "Steps", "ms per step", "Step time / gmon's")
    gmon = Device.gmon(CouplingMap.from_line(3))
    line = Device.transmon(CouplingMap.from_line(3))
    haar = unitary_group.rvs(8, random_state=0)
    for name, target, transmon_ns, gmon_ns in (
        ("CX", CXGate(), 30, 4),
        ("Toffoli", CCXGate(), 70, 22),
        ("Haar 3-qubit", haar, 80, 30),
    ):
        qubits, per_step = range(len(np.asarray(target)).bit_length() - 1), []
        for device, duration_ns in (
            (gmon, gmon_ns),
            (gmon, gmon_ns),
            (line, transmon_ns),
            (line, transmon_ns),
        ):
            seconds, pulse = timed(optimize_pulse, target, device, qubits, duration_ns=duration_ns)
            per_step.append(1e3 * seconds / pulse.solver_steps)
        print_row(
            name, transmon_ns, seconds, pulse.solver_steps, per_step[3], per_step[3] / per_step[1]
        )


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--plot", help="write the errors under noise to this image")
    arguments = parser.parse_args()
    common.print_machine()
    solver_table()
    print()
    circuits_table(
        [c for c in common.qasmbench_circuits(arguments.data) if c.num_qubits <= 5], arguments.plot
    )


if __name__ == "__main__":
    main()
