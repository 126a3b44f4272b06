"""Schedule lengths on gmon grids, against gate by gate and against the papers."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CDKMRippleCarryAdder, quantum_volume
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import CouplingMap

import common
from common import geometric_mean, gmon_schedule, print_header, print_row, timed, unitary_part

# The row "Full GRAPE" of Table 4 in Gokhale et al., in ns.
FULL_GRAPE_NS = {
    "H2": 3.1, "LiH": 19.3, "BeH2": 2461.7,
    "3reg_n6_p1": 72.0, "3reg_n6_p5": 179.0, "er_n6_p1": 26.6, "er_n6_p5": 141.2,
    "3reg_n8_p1": 112.0, "3reg_n8_p5": 498.9, "er_n8_p1": 81.6, "er_n8_p5": 513.7,
}  # fmt: skip


def against_gates(circuits):
    print_header("Circuit", "Gates (ns)", "Pulses (ns)", "Ratio", "Estimated fidelity", "CPU s")
    ratios = []
    for circuit in circuits:
        seconds, schedule = common.cpu_timed(gmon_schedule, circuit)
        gates_ns, pulses_ns = common.gate_by_gate_ns(circuit), schedule.duration_ns
        ratios.append(gates_ns / pulses_ns)
        print_row(
            circuit.name, gates_ns, pulses_ns, ratios[-1], schedule.estimated_fidelity, seconds
        )
    print(f"\nGeometric mean: {geometric_mean(ratios):.2f}\n")


def w_state(count):
    circuit = QuantumCircuit(count)
    circuit.x(0)
    for qubit in range(count - 1):
        circuit.cry(2 * np.arccos((1 / (count - qubit)) ** 0.5), qubit, qubit + 1)
        circuit.cx(qubit + 1, qubit)
    return circuit


def larger_circuits():
    print_header("Circuit", "Pulses (ns)", "Estimated fidelity", "CPU s")
    for name, circuit in {
        "QFT": synth_qft_full(16),
        "Ripple adder": CDKMRippleCarryAdder(9).decompose(),
        "Quantum volume": quantum_volume(16, seed=1),
        "W state": w_state(20),
    }.items():
        seconds, schedule = common.cpu_timed(gmon_schedule, circuit)
        print_row(name, schedule.duration_ns, schedule.estimated_fidelity, seconds)
    print()


def measured_halfway(source, conditional):
    circuit = QuantumCircuit(source.num_qubits, 1)
    for index, item in enumerate(source.data):
        if index == len(source.data) // 2:
            circuit.measure(1, 0)
            if conditional:
                with circuit.if_test((0, 1)):
                    circuit.x(1)
        circuit.append(item.operation, [source.find_bit(qubit).index for qubit in item.qubits])
    return circuit


def conditional_gate(data):
    print_header("Circuit", "Without (ns)", "With a conditional X (ns)", "Beyond its own time (%)")
    for name in ("qaoa_n6", "pea_n5", "qpe_n9", "adder_n10"):
        source = unitary_part(data / "qasmbench" / f"{name}.qasm")
        plain, branched = (
            gmon_schedule(measured_halfway(source, each)).duration_ns for each in (False, True)
        )
        beyond = (branched - common.PUBLISHED_NS["rx"]) / plain - 1
        print_row(name, plain, branched, 100 * beyond)
    print()


def against_routed(data):
    """EPOC's measure, against its files as PAQOC routed them and against the usual baseline."""
    print_header(
        "Circuit", "Routed file (ns)", "Gates (ns)", "Pulses (ns)", "Under routed (%)",
        "Under gates (%)",
    )  # fmt: skip
    reductions = {}
    for path in sorted((data / "epoc" / "routed").glob("*.qasm")):
        circuit = unitary_part(data / "epoc" / path.name)
        baselines = common.shortest_gates_ns(unitary_part(path)), common.gate_by_gate_ns(circuit)
        pulses_ns = gmon_schedule(circuit).duration_ns
        reductions[path.stem] = [100 * (1 - pulses_ns / ns) for ns in baselines]
        print_row(path.stem, *baselines, pulses_ns, *reductions[path.stem])
    print_row("Mean", "", "", "", *np.mean(list(reductions.values()), axis=0))
    del reductions["qaoa"]  # Its angles are all zero.
    print_row("Without qaoa", "", "", "", *np.mean(list(reductions.values()), axis=0))
    print()


def against_full_grape(data):
    print_header("Circuit", "Full GRAPE (ns)", "Level 3 (ns)", "Seconds")
    for name, published_ns in FULL_GRAPE_NS.items():
        circuit = unitary_part(data / "gokhale" / f"{name}_mapped.qasm", keep_idle=True)
        grid = CouplingMap.from_grid(circuit.num_qubits // 2, 2)
        seconds, schedule = timed(gmon_schedule, circuit, grid, optimization_level=3)
        print_row(name, published_ns, schedule.duration_ns, seconds)


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--skip-level-3", action="store_true")
    arguments = parser.parse_args()
    common.print_machine()
    gmon_schedule(common.epoc_circuits(arguments.data)[0])  # Loads the kernels.
    against_gates(common.epoc_circuits(arguments.data))
    against_gates(common.qasmbench_circuits(arguments.data))
    larger_circuits()
    conditional_gate(arguments.data)
    against_routed(arguments.data)
    if not arguments.skip_level_3:
        against_full_grape(arguments.data)


if __name__ == "__main__":
    main()
