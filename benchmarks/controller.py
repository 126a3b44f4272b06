"""SmartQCache's experiments on a 3x6 grid. All latencies in µs are modelled."""

import argparse
import warnings

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import random_statevector
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Controller, Device, EpocBackend, PatternLibrary, Wiring
from qiskit_epoc.fpga.cycles import CLOCK_MHZ
from qiskit_epoc.simulation.state import final_state
from qiskit_epoc.support.linalg import qubit_states

import common
from common import geometric_mean, print_header, print_row, timed
from families import FAMILIES

# Pulse calculation at 10 qubits, from the paper's Table III, in µs.
PAPER_US = {"bv": 120, "ghz": 300, "hs": 280, "qft": 550, "vqc": 940}
PERIOD_SHOTS = 500_000  # Enough to end a period of the cache.
WARM_CASES = "Gates cached", "Job recurs", "New ending"
PRESETS = {"gmon": Device.gmon, "transmon": Device.transmon}


def error_through(controller, device, circuit, **options):
    """The mean state infidelity that the wires add, over random inputs."""
    backend = EpocBackend(device, controller=controller)
    schedule = backend.schedule(transpile(circuit, backend, seed_transpiler=1, **options))
    synthesis, errors = controller.synthesize(schedule), []
    levels = [device.levels[qubit] for qubit in schedule.qubits]
    for seed in range(4):
        start = np.zeros(np.prod(levels), complex)
        start[qubit_states(levels)] = random_statevector(2 ** len(levels), seed).data
        ends = (
            final_state(synthesis.schedule, lambda *_, w=w: w, start)
            for w in (synthesis.ideal, synthesis.delivered)
        )
        errors.append(1 - abs(np.vdot(*(end.vector for end in ends))) ** 2)
    return float(np.mean(errors))


def calibration_table():
    print_header("Device", "Circuit", "No calibration", "Per gate (QuMA)", "Full", "None / full")
    rotations = []
    for axis, divisor in ((axis, divisor) for axis in ("rx", "ry") for divisor in (1, 2, 4)):
        rotations.append(QuantumCircuit(1))
        getattr(rotations[-1], axis)(np.pi / divisor, 0)
    cases = {"X, X/2, X/4, Y, Y/2, Y/4": (rotations, None)}
    cases |= {f"{name}, 4 qubits, gates": ([FAMILIES[name](4)], None) for name in ("qft", "vqc")}
    cases |= {f"{name}, 4 qubits, epoc": ([FAMILIES[name](4)], "epoc") for name in ("qft", "vqc")}
    for preset, build in PRESETS.items():
        device = build(CouplingMap.from_grid(2, 2))
        for name, (circuits, method) in cases.items():
            controllers = (
                Controller(Wiring.random(device, 0), calibrate=c) for c in (False, "per-gate", True)
            )
            errors = [
                np.mean([error_through(c, device, x, optimization_method=method) for x in circuits])
                for c in controllers
            ]
            print_row(preset, name, *errors, errors[0] / errors[2])


def host_ms(uncached, cached, backend, compiled):
    """A whole synthesis, at best of five: with no cache, and then each of ``WARM_CASES``."""
    other_basis = compiled.copy()
    other_basis.barrier()
    other_basis.h(range(compiled.num_qubits))
    schedule, again, longer = map(backend.schedule, (compiled, compiled, other_basis))
    rounds = []
    for _ in range(5):
        cached.synthesize(schedule, shots=PERIOD_SHOTS)  # L1 learns its gates. Sequences go.
        jobs = (uncached, schedule), (cached, schedule), (cached, again), (cached, longer)
        rounds.append([timed(controller.synthesize, job)[0] for controller, job in jobs])
    return 1e3 * np.min(rounds, axis=0)


def cache_table(preset, plot):
    device = PRESETS[preset](CouplingMap.from_grid(3, 6))
    wiring, small = (
        Wiring.random(device, 0),
        [FAMILIES[name](n) for name in PAPER_US for n in (2, 3, 4)],
    )
    patterns = PatternLibrary.mine(
        small, EpocBackend(device, controller=Controller(wiring)).device, threshold=0.25
    )

    def backend_with(**options):
        controller = Controller(wiring, **options)
        backend = EpocBackend(device, patterns=patterns, controller=controller)
        controller._prepared(backend.device)  # L2 is filled before any large circuit is seen.
        return controller, backend

    print_header(
        "Circuit", "Qubits", "Hits", "L1 hits, refreshed", "Modelled fetch (µs)", "Paper (µs)",
        "Modelled total (µs)", "Duration saved", "No cache (ms)",
        *(f"{case} (ms)" for case in WARM_CASES),
    )  # fmt: skip
    (uncached, _), (shortening, _) = (
        backend_with(l1_bytes=0, l2_bytes=0),
        backend_with(max_overlap_error=1e-3),
    )
    schedules, times = {}, []
    for name, qubits in ((name, qubits) for name in PAPER_US for qubits in (5, 10, 15, 18)):
        cached, backend = backend_with()
        compiled = transpile(FAMILIES[name](qubits), backend, seed_transpiler=1)
        schedule = schedules[name] = backend.schedule(compiled)
        first, later = (cached.synthesize(schedule, shots=PERIOD_SHOTS).report for _ in range(2))
        times.append(host_ms(uncached, cached, backend, compiled))
        saved = shortening.synthesize(schedule).report["overlap_saved_ns"] / schedule.duration_ns
        in_l1 = later["l1_hits"] / (later["l1_hits"] + later["l2_hits"] + later["misses"])
        latencies = (
            first["modelled_cycles"][1] / CLOCK_MHZ,
            PAPER_US[name] * (qubits == 10) or "",
            first["modelled_latency_us"],
        )
        print_row(
            name,
            qubits,
            f"{first['hit_rate']:.0%}",
            f"{in_l1:.0%}",
            *latencies,
            f"{saved:.1%}",
            *times[-1],
        )
    print()
    print_header("Host time", "Geometric mean (ms)", "Speed-up", "Least", "Most")
    for case, column in zip(("No cache", *WARM_CASES), np.transpose(times), strict=True):
        ratios = np.array(times)[:, 0] / column
        print_row(case, geometric_mean(column), geometric_mean(ratios), min(ratios), max(ratios))
    if plot:
        sizes = np.geomspace(2e3, 4e6, 9).astype(int)
        controllers = [
            backend_with(l1_bytes=int(0.075 * size), l2_bytes=int(size))[0] for size in sizes
        ]
        left, right = Figure(figsize=(10, 3.8), layout="constrained").subplots(1, 2, sharex=True)
        for name, schedule in schedules.items():
            reports = [controller.synthesize(schedule).report for controller in controllers]
            left.semilogx(sizes, [100 * report["hit_rate"] for report in reports], "o-", label=name)
            right.loglog(
                sizes, [report["modelled_cycles"][1] / CLOCK_MHZ for report in reports], "o-"
            )
        left.set(xlabel="L2 size (bytes)", ylabel="Hit rate at 18 qubits (%)")
        right.set(xlabel="L2 size (bytes)", ylabel="Modelled fetch latency (µs)")
        left.legend()
        left.figure.savefig(plot, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=PRESETS, default="gmon", help="for the cache")
    parser.add_argument(
        "--plot", help="write hit rate and latency against cache size to this image"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("error", UserWarning)  # Clipping would spoil the figures.
    common.print_machine()
    calibration_table()
    print()
    cache_table(arguments.device, arguments.plot)


if __name__ == "__main__":
    main()
