"""What each stage gives in duration and costs in time, on EPOC's and QASMBench's circuits."""

from dataclasses import replace

from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.planning.pipeline import LEVELS
from qiskit_epoc.transpiler.passes import GreedyBlocks, RunPipeline

import common
from common import geometric_mean, print_header, print_row, timed


def level(number, **changes):
    recipe = replace(LEVELS[number], **{"may_move": True, "may_place": True} | changes)
    return lambda target: [RunPipeline(target, recipe, seed=1)]


VARIANTS = {
    "Plain: greedy 3-qubit blocks": lambda target: [GreedyBlocks(3)],
    "Default (level 2)": level(2),
    "without ZX": level(2, zx=False),
    "without synthesis": level(2, synthesis=False),
    "without block routing": level(2, may_move=False, may_place=False),
    "without routing or regrouping": level(2, search=None, max_qubits=2),
    "Level 1": level(1),
    "Level 3": level(3),
}


def measure(circuit, passes):
    backend = EpocBackend(Device.gmon(common.GRID))
    stages = generate_preset_pass_manager(2, backend, seed_transpiler=1, scheduling_method="epoc")
    stages.optimization = PassManager(passes(backend.target))
    return backend.schedule(stages.run(circuit)).duration_ns


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--skip-level-3", action="store_true")
    arguments = parser.parse_args()
    circuits = common.epoc_circuits(arguments.data) + common.qasmbench_circuits(arguments.data)
    common.print_machine()
    for circuit in circuits:  # Loads the kernels, PyZX and BQSKit.
        measure(circuit, level(2))
    gates_ns = [common.gate_by_gate_ns(circuit) for circuit in circuits]
    print_header("Pipeline", "Times shorter than gates", "Seconds in all", "Time / plain", "Worst")
    plain = None
    for name, passes in list(VARIANTS.items())[: -1 if arguments.skip_level_3 else None]:
        seconds, lengths = zip(*(timed(measure, c, passes) for c in circuits), strict=True)
        plain = plain or seconds
        slowdowns = [ours / theirs for ours, theirs in zip(seconds, plain, strict=True)]
        shorter = geometric_mean(g / ns for g, ns in zip(gates_ns, lengths, strict=True))
        print_row(name, shorter, sum(seconds), geometric_mean(slowdowns), max(slowdowns))


if __name__ == "__main__":
    main()
