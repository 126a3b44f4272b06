"""Two-qubit gates on FakeTorino at level 3, beside Qiskit's own. Needs the extra ``benchmarks``."""

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

import common
from common import compile_epoc, print_header, print_row, timed


def main():
    data = common.data_folder(__doc__).parse_args().data
    common.print_machine()
    backend, savings = FakeTorino(), []
    print_header("Circuit", "Qiskit", "epoc", "Fewer (%)", "Qiskit (s)", "epoc (s)")
    for circuit in common.epoc_circuits(data) + common.qasmbench_circuits(data):
        runs = [
            timed(compile_epoc, circuit, backend, optimization_level=3, optimization_method=method)
            for method in (None, "epoc")
        ]
        stock, ours = (compiled.count_ops().get("cz", 0) for _, compiled in runs)
        savings.append(100 * (1 - ours / stock) if stock else 0.0)
        print_row(circuit.name, stock, ours, savings[-1], *(seconds for seconds, _ in runs))
    print(f"\nMean {np.mean(savings):.1f}% fewer; least {min(savings):.1f}%")


if __name__ == "__main__":
    main()
