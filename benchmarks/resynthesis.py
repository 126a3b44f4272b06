"""Deep Clifford regions and Pauli chains on gmon, beside the same after Qiskit's resynthesis."""

from ablation import measure, only

import common
import deep
from common import cpu_timed, gmon_schedule, print_header, print_row


def rustiq(n):
    """Its circuit with the fewest two-qubit gates."""
    options = [
        {"optimize_count": count, "resynth_clifford_method": method, "upto_phase": True}
        for count in (True, False)
        for method in (0, 1, 2)
    ]
    circuits = (deep.pauli_chain(n, **each) for each in options)
    return min(circuits, key=lambda circuit: circuit.count_ops()["cx"])


def main():
    common.print_machine()
    gmon_schedule(deep.cliffords(4, regions=1))  # Loads the kernels.
    cases = [(deep.cliffords(n), deep.cliffords(n, resynthesised=True)) for n in range(5, 10)]
    cases += [(deep.pauli_chain(n), rustiq(n)) for n in (6, 8)]
    print_header(
        "Circuit", "Ours (ns)", "Qiskit's, not rewritten (ns)", "Qiskit's, then ours (ns)",
        "Estimated fidelity", "CPU s",
    )  # fmt: skip
    for circuit, peer in cases:
        seconds, schedule = cpu_timed(gmon_schedule, circuit)
        lengths = schedule.duration_ns, measure(peer, only()), gmon_schedule(peer).duration_ns
        print_row(circuit.name, *lengths, schedule.estimated_fidelity, seconds)


if __name__ == "__main__":
    main()
