"""Deep Clifford regions and Pauli chains on gmon, beside the same after Qiskit's resynthesis."""

from qiskit.quantum_info import Operator

import common
import deep
from ablation import measure, only
from common import cpu_timed, gmon_schedule, print_header, print_row


def rustiq(n):
    """Its circuit with the fewest CX, of those that are right up to phase. Not all are."""
    options = [
        {"optimize_count": count, "resynth_clifford_method": method, "upto_phase": True}
        for count in (True, False)
        for method in (0, 1, 2)
    ]
    circuits = (deep.pauli_chain(n, **each) for each in options)
    wanted = Operator(deep.pauli_chain(n))
    right = (circuit for circuit in circuits if wanted.equiv(Operator(circuit)))
    return min(right, key=lambda circuit: circuit.count_ops()["cx"])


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
