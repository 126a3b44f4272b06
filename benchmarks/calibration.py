"""Learning hidden chips from their counts: fidelity, uncertainties, warnings, drift, Qibolab."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import runpy
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from hidden_chip import MISREAD, HiddenChip, shifted
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Statevector, random_unitary

from qiskit_epoc import Device, EpocBackend, learn_device

from common import compile_epoc, cpu_timed, print_header, print_machine, print_row
from whole_chip import TUNABLE

MAX_SHOTS = 2_000_000


def manila(count=3):
    """The published figures of IBM Manila's first qubits."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    device = Device.from_hamiltonian(FakeManilaV2())
    figures = device.figures
    return {
        "num_qubits": count,
        "frequency_ghz": figures.frequency_ghz[:count],
        "anharmonicity_ghz": figures.anharmonicity_ghz[:count],
        "coupling_ghz": {pair: j for pair, j in figures.coupling_ghz.items() if max(pair) < count},
        "rabi_ghz": {qubit: figures.rabi_ghz[qubit] for qubit in range(count)},
        "dt_ns": device.dt_ns,
    }


def circuits():
    ghz, toffoli = QuantumCircuit(3, name="GHZ"), QuantumCircuit(3, name="Toffoli")
    ghz.h(0)
    ghz.cx([0, 1], [1, 2])
    toffoli.ccx(0, 1, 2)
    return ghz, toffoli


def learn(device, lab, seed, **options):
    """The learned device, and the CPU seconds that were not the lab's."""
    spent = []

    def timed(schedules, shots):
        seconds, counts = cpu_timed(lab, schedules, shots)
        spent.append(seconds)
        return counts

    with warnings.catch_warnings(action="ignore"):  # The report has them.
        options = {"max_shots": MAX_SHOTS, "seed": seed} | options
        seconds, learned = cpu_timed(learn_device, device, timed, **options)
    return learned, seconds - sum(spent)


def deviations(learned, chip):
    """How many stated uncertainties each figure is from the truth."""
    misread = dict(zip(("readout_error", "readout_error_from_1"), MISREAD, strict=True))
    return [
        abs(each.value - (misread.get(name) or chip.figures[name][place])) / each.uncertainty
        for (name, place), each in learned.report.figures.items()
    ]


def compiled_for(device, source, library=None):
    """The schedule, what it should do to the chip's qubits, and the CPU seconds."""
    backend = EpocBackend(device, library=library)
    seconds, compiled = cpu_timed(compile_epoc, source, backend)
    bits, unitary = np.arange(8)[:, None] >> np.arange(3) & 1, np.zeros((8, 8), complex)
    places = compiled.layout.final_index_layout(), compiled.layout.initial_index_layout()
    unitary[np.ix_(*(bits @ (1 << np.array(each)) for each in places))] = Operator(source).data
    return backend.schedule(compiled), unitary, seconds


def fidelities(sheet, seeds, most_quanta=99, sources=None):
    sources, device = sources or circuits(), Device.chip(**sheet)
    names = (f"{source.name}, {when}" for source in sources for when in ("before", "after"))
    print_header("Seed", "Schedules", "Shots", "Own CPU (s)", "Worst figure (σ)", *names)
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "pulses.sqlite"
        firsts = [compiled_for(device, source, library) for source in sources]
        for seed in range(seeds):
            chip = HiddenChip(shifted(sheet, np.random.default_rng(seed)), seed, most_quanta)
            learned, seconds = learn(device, chip, seed)
            judge, cells = HiddenChip(chip.figures, seed), []
            for source, first in zip(sources, firsts, strict=True):
                pair = first, compiled_for(learned, source, library)
                cells += [f"{judge.fidelity(*each[:2]):.4f}" for each in pair]
            worst = f"{max(deviations(learned, chip)):.1f}"
            print_row(seed, chip.schedules, chip.shots, f"{seconds:.0f}", worst, *cells)
            for warning in learned.report.warnings:
                print(warning)


def coverage(seeds):
    sheet, found, warned = manila(), [], 0
    for seed in range(100, 100 + seeds):
        chip = HiddenChip(shifted(sheet, np.random.default_rng(seed)), seed)
        learned, _ = learn(Device.chip(**sheet), chip, seed)
        found += deviations(learned, chip)
        warned += bool(learned.report.warnings)
    shares = (f"{np.mean(np.less_equal(found, count)):.1%}" for count in (1, 2, 3))
    print_header("Runs", "With a warning", "Figures", "Within 1 σ", "2 σ", "3 σ")
    print_row(seeds, warned, len(found), *shares)


def stray_couplings():
    sheet = manila()
    print_header("Coupling of 0 and 2 (MHz)", "Misfit", "Warning")
    for mhz in (2, 0.5, 0.1):
        true = shifted(sheet, np.random.default_rng(0))
        true["coupling_ghz"][0, 2] = mhz / 1000
        report = learn(Device.chip(**sheet), HiddenChip(true, 0), 0)[0].report
        print_row(
            mhz, f"{report.misfit:.1f}", " ".join(report.warnings).partition(":")[0] or "None"
        )


def drift():
    """The chip moves by up to 150 kHz in frequency and 0.75% in gain."""
    sheet, rng, (_, source) = manila(), np.random.default_rng(0), circuits()
    device, true, spread, schedule = Device.chip(**sheet), shifted(sheet, rng), 1.0, None
    print_header("Run", "Schedules", "Shots", "Compile (CPU s)", "Old pulses", "New pulses")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("First", "After a drift", "After another"):
            chip = HiddenChip(true, 0)
            stale = f"{chip.fidelity(*schedule):.4f}" if schedule else ""
            device, _ = learn(device, chip, 0, spread=spread)
            *schedule, seconds = compiled_for(device, source, Path(folder) / "pulses.sqlite")
            fresh = f"{chip.fidelity(*schedule):.4f}"
            print_row(name, chip.schedules, chip.shots, f"{seconds:.1f}", stale, fresh)
            true, spread = shifted(true, rng, 0.15), 0.1


def qibolab(name):
    from qiskit_epoc.labs import Qibolab

    emulators = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "emulators.py"))
    np.random.seed(0)  # noqa: NPY002  The emulator draws its shots from the global generator.

    def worst_gap(device, lab):
        backend, gaps = EpocBackend(device, lab=lab), []
        for seed in range(4):
            source = QuantumCircuit(2)
            source.unitary(random_unitary(4, seed=seed), [0, 1])
            compiled = compile_epoc(source.measure_all(inplace=False), backend)
            counts = backend.run(compiled, shots=200_000, memory=False).result().get_counts()
            ideal = Statevector(source).probabilities_dict()
            gaps += [abs(counts.get(bits, 0) / 200_000 - ideal[bits]) for bits in ideal]
        return f"{max(gaps):.4f}"

    print_header("Platform", "Schedules", "Shots", "Misfit", "Before", "After", "Exact model")
    lab = Qibolab(emulators[name]())
    exact, signs = lab.device(), np.array([1, -1])
    figures = exact.figures
    moved = {
        key: getattr(figures, key) + 1e-3 * signs for key in ("frequency_ghz", "anharmonicity_ghz")
    }
    for key in ("coupling_ghz", "rabi_ghz", "flux_ghz"):
        pairs = zip(getattr(figures, key).items(), signs, strict=False)
        moved[key] = {place: ghz * (1 + 0.03 * sign) for (place, ghz), sign in pairs}
    device = replace(exact, figures=replace(figures, **moved))
    learned, _ = learn(device, lab, 0)
    report, gaps = learned.report, (worst_gap(each, lab) for each in (device, learned, exact))
    print_row(name, report.schedules, report.shots, f"{report.misfit:.2f}", *gaps)
    for warning in report.warnings:
        print(warning)


PARTS = {
    "fidelity": lambda: fidelities(manila(), 5),
    "coverage": lambda: coverage(12),
    "stray": stray_couplings,
    "drift": drift,
    # Its experiments put two quanta in the chip, and their drives reach two further.
    "couplers": lambda: fidelities(TUNABLE, 1, most_quanta=4, sources=circuits()[:1]),
    "qibolab-fixed": lambda: qibolab("fixed_frequency"),
    "qibolab-flux": lambda: qibolab("flux_tuned"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().only
    print_machine()
    for part in parts:
        PARTS[part]()
        print()


if __name__ == "__main__":
    main()
