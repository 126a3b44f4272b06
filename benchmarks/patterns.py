"""QPulseLib's experiment: patterns mined at 2 to 5 qubits, and used at 10 to 300.

On Qiskit 1.3 it also times Qiskit's own ``schedule`` on the same routed gates, in CPU time.
That makes an object for each instruction, and no samples. Ours makes arrays of starts and of
references to shared pulses, so it is also timed with an object per event, and with all samples.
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
from qiskit_epoc.patterns.mining import is_closed

import common
from common import cpu_timed, geometric_mean, print_header, print_row
from families import FAMILIES

SIZES = (10, 20, 50, 100, 300)
DEFAULT_THRESHOLD, PAPER_THRESHOLD = 0.03, 0.13
WINDOW_NS = 500


def grid_for(qubits):
    rows = math.ceil(math.sqrt(qubits))
    return CouplingMap.from_grid(rows, math.ceil(qubits / rows))


def routed(circuit, backend):
    """Plain gates on the device, with no pulses yet."""
    return transpile(circuit, target=backend.target, seed_transpiler=0)


def closed_only(patterns):
    """Without the open patterns, which count as cover but play their gates' own pulses."""
    kernels = [
        (weights, windows[np.array(list(map(is_closed, windows)), bool)])
        for weights, windows in patterns.kernels
    ]
    return PatternLibrary(patterns.gates, kernels, patterns.pulses)


def coverage(libraries):
    """The share of the gates in patterns, as a mean over ``SIZES``, for each threshold."""
    columns = {f"At {threshold} (%)": patterns for threshold, patterns in libraries.items()}
    columns |= {f"Closed, at {t} (%)": closed_only(patterns) for t, patterns in libraries.items()}
    print_header("Family", *columns, "Solver runs")
    devices = {n: Device.gmon(grid_for(n)) for n in SIZES}
    backends = {n: [EpocBackend(devices[n], patterns=p) for p in columns.values()] for n in SIZES}
    rates = []
    for name, build in FAMILIES.items():
        reports = []
        for n in SIZES:
            gates = routed(build(n), backends[n][0])
            reports.append([backend.schedule(gates).report for backend in backends[n]])
        rates.append(np.mean([[100 * r.pattern_rate for r in row] for row in reports], axis=0))
        print_row(name, *rates[-1], sum(r.solver_runs for row in reports for r in row))
    print_row("Mean", *np.mean(rates, axis=0), "")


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
    return cpu_timed(qiskit.schedule, gates, **options)[0]


def render(schedule):
    """Every sample of every channel, a window at a time."""
    for start_ns in range(0, math.ceil(schedule.duration_ns), WINDOW_NS):
        stop_ns = min(start_ns + WINDOW_NS, schedule.duration_ns)
        schedule.waveforms(start_ns=start_ns, stop_ns=stop_ns)


def speed(patterns, qubits, names, least_gates):
    warnings.simplefilter("ignore")
    print_header(
        "Family", "Gates", "Qiskit (s)", "Ours (s)", "With events (s)", "With samples (s)",
        "Ratio", "With events", "With samples",
    )  # fmt: skip
    coupling, ratios = grid_for(qubits), []
    backend = EpocBackend(Device.gmon(coupling), patterns=patterns)
    backend.schedule(routed(FAMILIES["qft"](20), backend))  # Loads the kernels.
    for name in names:
        once = routed(FAMILIES[name](qubits), backend)
        gates = once.copy()
        while len(gates) < least_gates:
            gates.compose(once, inplace=True)
        gc.collect()
        bare, schedule = cpu_timed(backend.schedule, gates)
        rendering = cpu_timed(render, schedule)[0]
        ours = bare, bare + cpu_timed(getattr, schedule, "events")[0], bare + rendering
        del schedule
        theirs = qiskit_seconds(gates, coupling)
        ratios.append([theirs / seconds for seconds in ours])
        print_row(name, len(gates), theirs, *ours, *ratios[-1])
    print_row("Geometric mean", *[""] * 5, *map(geometric_mean, zip(*ratios, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, default=300, help="the size that is timed")
    parser.add_argument("--timed", nargs="+", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--gates", type=int, default=0, help="repeat each up to this many gates")
    arguments = parser.parse_args()
    common.print_machine()
    small = [build(n) for build in FAMILIES.values() for n in range(2, 6)]

    def mine(threshold):
        device = Device.gmon(grid_for(9))
        seconds, patterns = cpu_timed(PatternLibrary.mine, small, device, threshold=threshold)
        print(f"{patterns} at {threshold}, from {len(small)} circuits in {seconds:.1f} CPU s\n")
        return patterns

    if qiskit.__version__.startswith("1."):
        speed(mine(DEFAULT_THRESHOLD), arguments.qubits, arguments.timed, arguments.gates)
    else:
        coverage({threshold: mine(threshold) for threshold in (PAPER_THRESHOLD, DEFAULT_THRESHOLD)})


if __name__ == "__main__":
    main()
