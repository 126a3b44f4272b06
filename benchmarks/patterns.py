"""QPulseLib's experiment: patterns mined at 2 to 5 qubits, and used at 10 to 300.

On Qiskit 1.3 it also times Qiskit's own ``schedule`` on the same routed gates.
"""

import argparse
import gc
import math
import warnings

import numpy as np
import qiskit
from qiskit import transpile
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend, PatternLibrary

import common
from common import geometric_mean, print_header, print_row, timed
from families import FAMILIES

SIZES = (10, 20, 50, 100, 300)


def grid_for(qubits):
    rows = math.ceil(math.sqrt(qubits))
    return CouplingMap.from_grid(rows, math.ceil(qubits / rows))


def routed(circuit, backend):
    """Plain gates on the device, with no pulses yet."""
    return transpile(circuit, target=backend.target, seed_transpiler=0)


def coverage(patterns):
    print_header("Family", *(f"{n} qubits" for n in SIZES), "Times shorter at 300", "Solver runs")
    devices = {n: Device.gmon(grid_for(n)) for n in SIZES}
    rates = []
    for name, build in FAMILIES.items():
        reports = []
        for n in SIZES:
            backend = EpocBackend(devices[n], patterns=patterns)
            gates = routed(build(n), backend)
            reports.append((schedule := backend.schedule(gates)).report)
        shorter = EpocBackend(devices[n]).schedule(gates).duration_ns / schedule.duration_ns
        rates.append([100 * report.pattern_rate for report in reports])
        print_row(
            name, *(f"{r:.0f}%" for r in rates[-1]), shorter, sum(r.solver_runs for r in reports)
        )
    print(f"\nMean share of gates in patterns: {np.mean(rates):.1f}%\n")


def qiskit_seconds(gates, coupling):
    """Qiskit's schedule, with calibrations for the same five gates."""
    from qiskit import pulse
    from qiskit.circuit import Parameter

    calibrations, angle = pulse.InstructionScheduleMap(), Parameter("angle")

    def calibration(*plays):
        return pulse.Schedule(
            *(pulse.Play(pulse.Gaussian(n, amp, n / 4), on) for n, amp, on in plays)
        )

    for qubit in range(coupling.size()):
        drive = pulse.DriveChannel(qubit)
        calibrations.add("h", qubit, calibration((28, 0.5, drive)))
        calibrations.add("rx", qubit, calibration((50, angle / 100, drive)))
        calibrations.add("rz", qubit, pulse.Schedule(pulse.ShiftPhase(angle, drive)))
    for number, pair in enumerate(coupling.get_edges()):
        channels = [*map(pulse.DriveChannel, pair), pulse.ControlChannel(number)]
        for name, samples in (("cx", 76), ("swap", 148)):
            calibrations.add(name, pair, calibration(*((samples, 0.5, on) for on in channels)))
    options = {"inst_map": calibrations, "meas_map": [list(range(coupling.size()))], "dt": 5e-11}
    return timed(qiskit.schedule, gates, **options)[0]


def speed(patterns, qubits, names, least_gates):
    warnings.simplefilter("ignore")
    print_header("Family", "Gates", "Qiskit (s)", "Ours (s)", "Ratio")
    coupling, times = grid_for(qubits), []
    backend = EpocBackend(Device.gmon(coupling), patterns=patterns)
    backend.schedule(routed(FAMILIES["qft"](20), backend))  # Loads the kernels.
    for name in names:
        once = routed(FAMILIES[name](qubits), backend)
        gates = once.copy()
        while len(gates) < least_gates:
            gates.compose(once, inplace=True)
        gc.collect()
        ours = timed(backend.schedule, gates)[0]
        times.append((qiskit_seconds(gates, coupling), ours))
        print_row(name, len(gates), *times[-1], times[-1][0] / ours)
    theirs, ours = map(sum, zip(*times, strict=True))
    print_row("All", "", theirs, ours, theirs / ours)
    print(f"\nGeometric mean: {geometric_mean(a / b for a, b in times):.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=300, help="the size that is timed")
    parser.add_argument("--timed", nargs="+", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--gates", type=int, default=0, help="repeat each up to this many gates")
    arguments = parser.parse_args()
    common.print_machine()
    small = [build(n) for build in FAMILIES.values() for n in range(2, 6)]
    seconds, patterns = timed(PatternLibrary.mine, small, Device.gmon(grid_for(9)))
    print(f"{patterns} from {len(small)} circuits in {seconds:.1f} s\n")
    if qiskit.__version__.startswith("1."):
        speed(patterns, arguments.qubits, arguments.timed, arguments.gates)
    else:
        coverage(patterns)


if __name__ == "__main__":
    main()
