"""What each stage gives in duration and costs in time, alone and together."""

from contextlib import nullcontext
from dataclasses import replace
from unittest import mock

from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.planning import overlap
from qiskit_epoc.planning.pipeline import LEVELS
from qiskit_epoc.rewriting import resynthesis
from qiskit_epoc.transpiler.passes import GreedyBlocks, RunPipeline

import common
import deep
from common import cpu_timed, geometric_mean, print_header, print_row

STAGES = ("resynthesis", "zx", "synthesis")
CUTS = ("whole", "cliffords")  # The third, into windows, serves gate backends and level 3.


def level(number, **changes):
    recipe = replace(LEVELS[number], **{"may_move": True, "may_place": True} | changes)
    return lambda target: [RunPipeline(target, recipe, seed=1)]


def only(*stages, **changes):
    return level(2, **{stage: stage in stages for stage in STAGES}, **changes)


def without_cut(name):
    rest = {key: cut for key, cut in resynthesis.CUTS.items() if key != name}
    return only("resynthesis"), mock.patch.object(resynthesis, "CUTS", rest)


VARIANTS = {
    "none": ("No rewriting", only()),
    "all": ("All three stages", level(2)),
    "overlap": ("All three, and blocks that overlap", level(2, overlap=overlap._LEVELS[2])),
    "resynthesis": ("Resynthesis alone", only("resynthesis")),
    "zx": ("ZX alone", only("zx")),
    "synthesis": ("Synthesis alone", only("synthesis")),
    "paper": ("ZX and synthesis", only("zx", "synthesis")),
    **{cut: (f"Resynthesis without '{cut}'", *without_cut(cut)) for cut in CUTS},
    "unrouted": ("No rewriting or block routing", only(may_move=False, may_place=False)),
    "plain": ("Greedy three-qubit blocks", lambda target: [GreedyBlocks(3)]),
    "level1": ("Level 1", level(1)),
    "level3": ("Level 3", level(3)),
}


def measure(circuit, passes, change=None):
    backend = EpocBackend(Device.gmon(common.GRID))
    stages = generate_preset_pass_manager(2, backend, seed_transpiler=1, scheduling_method="epoc")
    stages.optimization = PassManager(passes(backend.target))
    with change or nullcontext():
        return backend.schedule(stages.run(circuit)).duration_ns


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--skip-level-3", action="store_true")
    parser.add_argument("--only", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--each", action="store_true", help="also print every duration")
    arguments = parser.parse_args()
    files = common.epoc_circuits(arguments.data) + common.qasmbench_circuits(arguments.data)
    sets = {"Files": files, "Deep": deep.deep_set()}
    common.print_machine()
    for circuit in (files[0], deep.cliffords(4, regions=1)):  # Loads the kernels and PyZX.
        measure(circuit, level(2))
    gates_ns = {name: list(map(common.gate_by_gate_ns, each)) for name, each in sets.items()}
    columns = (f"{name}: {what}" for name in sets for what in ("times shorter", "CPU s"))
    print_header("Pipeline", *columns)
    for key in (key for key in arguments.only if key != "level3" or not arguments.skip_level_3):
        (title, *variant), cells = VARIANTS[key], []
        for name, circuits in sets.items():
            seconds, lengths = zip(
                *(cpu_timed(measure, c, *variant) for c in circuits), strict=True
            )
            ratios = (g / ns for g, ns in zip(gates_ns[name], lengths, strict=True))
            cells += [geometric_mean(ratios), sum(seconds)]
            if arguments.each:
                print({c.name: round(ns, 2) for c, ns in zip(circuits, lengths, strict=True)})
        print_row(title, *cells)


if __name__ == "__main__":
    main()
