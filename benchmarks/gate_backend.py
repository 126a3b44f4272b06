"""Two-qubit gates on FakeTorino at level 3, beside Qiskit's own. Needs the extra ``benchmarks``."""

import argparse
from pathlib import Path

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeTorino

import common
import deep
from common import compile_epoc, cpu_timed, print_header, print_row

# Qiskit is much quicker, so it could spend the difference on this many seeds.
SEEDS = 20


def two_qubit_gates(circuit, backend, method, seed):
    options = {"optimization_level": 3, "optimization_method": method, "seed_transpiler": seed}
    return compile_epoc(circuit, backend, **options).count_ops().get("cz", 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="use its files, not generated circuits")
    data = parser.parse_args().data
    files = data and common.epoc_circuits(data) + common.qasmbench_circuits(data)
    common.print_machine()
    backend, savings = FakeTorino(), []
    print_header(
        "Circuit", "Qiskit", f"Its best of {SEEDS} seeds", "epoc", "Fewer (%)",
        "Fewer than the best (%)", "Qiskit, all seeds (CPU s)", "epoc (CPU s)",
    )  # fmt: skip
    for circuit in files or deep.mixed_set():
        runs = [cpu_timed(two_qubit_gates, circuit, backend, None, 1 + k) for k in range(SEEDS)]
        times, counts = zip(*runs, strict=True)
        seconds, ours = cpu_timed(two_qubit_gates, circuit, backend, "epoc", 1)
        baselines = counts[0], min(counts)
        savings.append([100 * (1 - ours / stock) if stock else 0.0 for stock in baselines])
        print_row(circuit.name, *baselines, ours, *savings[-1], sum(times), seconds)
    for name, summary in (("Mean", np.mean), ("Median", np.median), ("Least", np.min)):
        print_row(name, "", "", "", *summary(savings, axis=0), "", "")


if __name__ == "__main__":
    main()
