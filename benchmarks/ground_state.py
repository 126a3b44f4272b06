"""Schedule lengths with and without from_ground_state, and how right the outcomes are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector, hellinger_fidelity

from qiskit_epoc import Device, EpocBackend

import common
from common import cpu_timed, geometric_mean, print_header, print_row

SHOTS = 200_000
CHIP_CIRCUITS = 6


def compiled_for(circuit, **options):
    """From an empty library. Readout takes no time on this device."""
    backend = EpocBackend(Device.gmon(common.GRID), **options)
    return backend, backend.schedule(common.compile_epoc(circuit, backend))


def agreement(circuit, backend, schedule):
    """The classical fidelity of simulated counts to the exact distribution."""
    job = backend.run(schedule, shots=SHOTS, memory=False, seed_simulator=1)
    return hellinger_fidelity(job.result().get_counts(), Statevector(circuit).probabilities_dict())


def is_classical(circuit):
    return np.isclose(Statevector(circuit).probabilities().max(), 1)


def on_gmon(circuits):
    compiled_for(circuits[0], from_ground_state=True)  # Loads the kernels.
    print_header(
        "Circuit", "Outcomes", "Exact (ns)", "From ground (ns)", "Times shorter",
        "Unmeasured, times shorter", "Estimated fidelity", "Fidelity of counts", "CPU time ratio",
    )  # fmt: skip
    rows = []
    for circuit in circuits:
        measured = circuit.measure_all(inplace=False)
        kind = "one" if is_classical(circuit) else "many"
        exact_s, (_, exact) = cpu_timed(compiled_for, measured)
        seconds, (backend, short) = cpu_timed(compiled_for, measured, from_ground_state=True)
        unmeasured = compiled_for(circuit, from_ground_state=True)[1]
        if not short.duration_ns:
            print_row(circuit.name, kind, exact.duration_ns, 0, "No pulse, so in no mean")
            continue
        ratios = [exact.duration_ns / each.duration_ns for each in (short, unmeasured)]
        fidelities = f"{short.estimated_fidelity:.4f}", f"{agreement(circuit, backend, short):.4f}"
        rows.append((kind, *ratios, seconds / exact_s))
        lengths = exact.duration_ns, short.duration_ns
        print_row(circuit.name, kind, *lengths, *ratios, *fidelities, seconds / exact_s)
    print()
    print_header("Outcomes", "Circuits", "Times shorter", "Unmeasured", "CPU time ratio")
    for kinds in (("one",), ("many",), ("one", "many")):
        chosen = [figures for kind, *figures in rows if kind in kinds]
        print_row(" or ".join(kinds), len(chosen), *map(geometric_mean, zip(*chosen, strict=True)))


def on_a_chip():
    device = Device.load(Path(__file__).parents[1] / "examples" / "chip.toml")
    print_header(
        "Seed", "Exact (ns)", "From ground (ns)", "Estimated fidelity", "Fidelity of counts"
    )
    ratios = []
    for seed in range(CHIP_CIRCUITS):
        circuit = random_circuit(3, 6, max_operands=2, seed=seed)
        measured, lengths = circuit.measure_all(inplace=False), []
        for option in (False, True):
            backend = EpocBackend(replace(device, measure_ns=0), from_ground_state=option)
            schedule = backend.schedule(
                common.compile_epoc(measured, backend, optimization_level=1)
            )
            lengths.append(schedule.duration_ns)
        ratios.append(lengths[0] / lengths[1])
        print_row(
            seed, *lengths, schedule.estimated_fidelity, agreement(circuit, backend, schedule)
        )
    print(f"\nGeometric mean: {geometric_mean(ratios):.2f}")


def main():
    data = common.data_folder(__doc__).parse_args().data
    common.print_machine()
    on_gmon(common.epoc_circuits(data) + common.qasmbench_circuits(data))
    print()
    on_a_chip()


if __name__ == "__main__":
    main()
