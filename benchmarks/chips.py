"""Real chips: durations beside IBM's calibrated gates, and errors on the whole chip."""

import json
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, random_unitary

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.device.backends import fake_backend
from qiskit_epoc.pulse.events import Play
from qiskit_epoc.simulation.chip import ChipState

import common
from common import compile_epoc, cpu_timed, geometric_mean, print_header, print_row, timed
from whole_chip import TUNABLE, WholeChip

TIMES = "CPU s", "Clock s"
INPUTS = 4  # Random ones, on which the whole chip is evolved.


def compiled_for(device, circuit, **options):
    """From an empty library: the seconds of CPU and by the clock, the circuit and its schedule."""
    backend = EpocBackend(device)

    def work():
        compiled = compile_epoc(circuit, backend, **options)
        return compiled, backend.schedule(compiled)

    clock, (cpu, found) = timed(cpu_timed, work)
    return (cpu, clock), *found


def true_error(figures, circuit, compiled, schedule, levels=4):
    inputs = random_unitary(2**circuit.num_qubits, seed=0).data[:, :INPUTS]
    return WholeChip(figures, levels).error(circuit, compiled, schedule, inputs, free_z=True)


def calibrated(circuit, ibm):
    """The duration in ns and the listed error of IBM's gates, at Qiskit's shortest level."""
    found = []
    for level in common.QISKIT_LEVELS:
        gates = compile_epoc(circuit, ibm, optimization_method=None, optimization_level=level)
        places = (tuple(gates.find_bit(qubit).index for qubit in i.qubits) for i in gates.data)
        errors = [
            ibm.target[i.name][on].error or 0 for i, on in zip(gates.data, places, strict=True)
        ]
        found.append((gates.estimate_duration(ibm.target) * 1e9, 1 - np.prod(1 - np.array(errors))))
    return min(found)


def error_with_decay(compiled, schedule):
    """Of a random input, in the package's simulator, with T1 and T2."""
    qubits = list(schedule.qubits)
    start = random_unitary(2 ** len(qubits), seed=0).data[:, 0]
    on_used = QuantumCircuit(len(qubits))
    for item in compiled.data:
        on_used.append(
            item.operation, [qubits.index(compiled.find_bit(q).index) for q in item.qubits]
        )
    state = ChipState(replace(schedule, noise=True), np.random.default_rng(0), None)
    space = state._chip.space
    bits = space.qubit_states(range(len(qubits)))
    state.columns[space.index(bits), 0] = start
    for event in schedule.events:
        if isinstance(event, Play):
            state.play(event.pulse, event.start)
    state.finish(schedule.num_samples)
    carriers = np.array([mode.carrier for mode in space.modes])
    turns = (carriers - carriers[0])[: len(qubits)] * schedule.duration_ns
    turns += [schedule.final_frames[qubit] for qubit in qubits]
    wanted = Operator(on_used).data @ start * np.exp(-1j * bits[:, : len(qubits)] @ turns)
    return 1 - np.sum(np.abs(wanted.conj() @ state.columns[space.index(bits)]) ** 2)


def draw(rows, name, path):
    figure = Figure(figsize=(6.5, 3.2), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    names, listed, simulated = zip(*rows, strict=True)
    axes.barh(places - 0.2, listed, 0.4, label="IBM's gates, as listed")
    axes.barh(places + 0.2, simulated, 0.4, label="Pulses, simulated with T1 and T2")
    axes.set(yticks=places, yticklabels=names, xlabel=f"Error on {name.title()}")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def ibm_table(name, level, circuits, plot):
    ibm = fake_backend(name)
    device, rows, bars = Device.from_hamiltonian(ibm), [], []
    print(f"\n{name.title()}, level {level}\n")
    print_header(
        "Circuit", "Gates (ns)", "Pulses (ns)", "Ratio", "Error", "on 5 levels", "Estimate", *TIMES
    )
    for circuit in circuits:
        gates_ns, listed = calibrated(circuit, ibm)
        seconds, compiled, schedule = compiled_for(device, circuit, optimization_level=level)
        errors = [true_error(device.figures, circuit, compiled, schedule, n) for n in (4, 5)]
        ratio, estimate = gates_ns / schedule.duration_ns, 1 - schedule.estimated_fidelity
        rows.append((ratio, *errors, max(errors) / estimate, *seconds))
        print_row(circuit.name, gates_ns, schedule.duration_ns, ratio, *errors, estimate, *seconds)
        if plot:
            bars.append((circuit.name, listed, error_with_decay(compiled, schedule)))
    _, four, five, over, _, slowest = np.max(rows, axis=0)
    cpu, clock = np.sum(rows, axis=0)[-2:]
    print(
        f"\n{geometric_mean(row[0] for row in rows):.2f} times shorter. Worst error {four:.1e}, "
        f"{five:.1e} on five levels, {over:.2f} times the estimate.\n"
        f"In all {cpu:.0f} s of CPU and {clock:.0f} s by the clock, the longest {slowest:.1f} s."
    )
    if plot:
        draw(bars, name, plot)
        print(
            f"With decay, {geometric_mean(a / b for _, a, b in bars):.1f} times less than listed."
        )


def couplers_table(circuits):
    device, cz = Device.chip(**TUNABLE), QuantumCircuit(3, name="cz")
    cz.cz(0, 1)
    print("\nTunable couplers\n")
    print_header("Circuit", "Gates (ns)", "Pulses (ns)", "Ratio", "Error", "Estimate", *TIMES)
    plain = EpocBackend(device)
    for circuit in (cz, *circuits):
        options = (
            {"optimization_method": None, "optimization_level": n} for n in common.QISKIT_LEVELS
        )
        gates_ns = min(
            plain.schedule(compile_epoc(circuit, plain, **o)).duration_ns for o in options
        )
        seconds, compiled, schedule = compiled_for(device, circuit)
        error = true_error(device.figures, circuit, compiled, schedule)
        lengths = gates_ns, schedule.duration_ns, gates_ns / schedule.duration_ns
        print_row(circuit.name, *lengths, error, 1 - schedule.estimated_fidelity, *seconds)


def ising_step(qubits):
    circuit = QuantumCircuit(qubits, name=f"ising_{qubits}")
    for first in (*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)):
        circuit.rzz(0.7, first, first + 1)
    circuit.rx(0.5, range(qubits))
    return circuit


def drifted(figures, seed):
    """Each gain up to 1% off, and each frequency up to 100 kHz."""
    rng = np.random.default_rng(seed)
    frequencies = [ghz + rng.uniform(-1e-4, 1e-4) for ghz in figures.frequency_ghz]
    rabi = {qubit: ghz * rng.uniform(0.99, 1.01) for qubit, ghz in figures.rabi_ghz.items()}
    return replace(figures, frequency_ghz=frequencies, rabi_ghz=rabi)


def spreads_table():
    plain, circuit = Device.from_hamiltonian(fake_backend("manila")), ising_step(3)
    print("\nAn Ising step on eight drifted Manilas\n")
    print_header("Spreads", "ns", "Mean error", "Worst error", *TIMES)
    for device in (plain, replace(plain, amplitude_spread=0.01, detuning_spread_ghz=1e-4)):
        seconds, *found = compiled_for(device, circuit)
        errors = [true_error(drifted(plain.figures, seed), circuit, *found) for seed in range(8)]
        print_row(device is not plain, found[1].duration_ns, np.mean(errors), max(errors), *seconds)


def scale_table():
    with warnings.catch_warnings(action="ignore"):
        ibm = fake_backend("sherbrooke")
        device = Device.from_hamiltonian(ibm)
    print("\nIsing steps on Sherbrooke, level 1\n")
    print_header(
        "Qubits", "Gates (ns)", "Pulses (ns)", "Estimated fidelity", *TIMES, "CPU s per block"
    )
    for qubits in (10, 20, 40):
        circuit = ising_step(qubits)
        seconds, compiled, schedule = compiled_for(device, circuit, optimization_level=1)
        lengths = calibrated(circuit, ibm)[0], schedule.duration_ns
        blocks = compiled.num_nonlocal_gates()
        print_row(qubits, *lengths, schedule.estimated_fidelity, *seconds, seconds[0] / blocks)


def line_chip(qubits):
    """Manila's figures along a line, with every frequency a little different."""
    frequencies = np.resize([4.84, 5.04, 4.95, 5.13], qubits)
    return Device.chip(
        num_qubits=qubits,
        frequency_ghz=frequencies + np.random.default_rng(0).uniform(-0.01, 0.01, qubits),
        anharmonicity_ghz=-0.34,
        coupling_ghz={(qubit, qubit + 1): 0.0019 for qubit in range(qubits - 1)},
        rabi_ghz=0.14,
        dt_ns=2 / 9,
        granularity=16,
    )


def peak_mb():
    """On Linux. What ``resource`` gives includes the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def grow(qubits, steps):
    """In a process of its own: Ising steps at random angles, so that no block recurs."""
    compiled_for(line_chip(3), ising_step(3), optimization_level=1)  # Loads the kernels.
    circuit, rng, before = QuantumCircuit(qubits), np.random.default_rng(0), peak_mb()
    for item in list(ising_step(qubits).data) * steps:
        gate = item.operation.base_class(rng.uniform(0.4, 0.8))
        circuit.append(gate, item.qubits)
    # The line's ends stay idle, so that every block has two neighbours.
    options = {"optimization_level": 1, "initial_layout": list(range(1, qubits + 1))}
    seconds, compiled, _ = compiled_for(line_chip(qubits + 2), circuit, **options)
    print(json.dumps([compiled.num_nonlocal_gates(), *seconds, peak_mb(), peak_mb() - before]))


def growth_table(data):
    print("\nTen times the size, on a line, level 1\n")
    print_header("Circuit", "Blocks", *TIMES, "Peak MB", "Of it, for the circuit")
    for title, sizes in (("couplings", ((9, 1), (81, 1))), ("gates", ((3, 4), (3, 40)))):
        rows = []
        for qubits, steps in sizes:
            command = [sys.executable, __file__, data, "--grow", str(qubits), str(steps)]
            output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
            rows.append(json.loads(output))
            print_row(f"{qubits} qubits, {steps} step{'s' * (steps > 1)}", *rows[-1])
        print_row(f"**Ten times the {title}**", *np.divide(rows[1], rows[0]))


def main():
    parser = common.data_folder(__doc__)
    parts = ["ibm", "couplers", "spreads", "scale", "growth"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--chips", nargs="+", default=["manila", "lima", "santiago"])
    parser.add_argument("--levels", nargs="+", type=int, default=[2, 1])
    parser.add_argument("--plot", type=Path, help="of the first chip, at the first level")
    parser.add_argument("--grow", nargs=2, type=int, help="one row of the growth table")
    arguments = parser.parse_args()
    if arguments.grow:
        grow(*arguments.grow)
        return
    common.print_machine()
    circuits = [each for each in common.qasmbench_circuits(arguments.data) if each.num_qubits <= 4]
    compiled_for(line_chip(3), ising_step(3), optimization_level=1)  # Loads the kernels.
    plot = arguments.plot
    for name in arguments.chips if "ibm" in arguments.only else ():
        for level in arguments.levels:
            ibm_table(name, level, circuits, plot)
            plot = None
    if "couplers" in arguments.only:
        couplers_table([circuit for circuit in circuits if circuit.num_qubits == 3])
    if "spreads" in arguments.only:
        spreads_table()
    if "scale" in arguments.only:
        scale_table()
    if "growth" in arguments.only:
        growth_table(arguments.data)


if __name__ == "__main__":
    main()
