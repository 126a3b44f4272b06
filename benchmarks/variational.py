"""Table 4 and Figure 7 of Gokhale et al.: durations and compile latency by strategy.

The optimiser's path starts at each file's own angles and takes Gaussian steps of 0.02 rad in every
parameter. A bind is ``assign_parameters`` and ``schedule``. A full compile has an empty library.
"""

import re

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend

import common
from common import compile_epoc, geometric_mean, gmon_schedule, print_header, print_row, timed

# The row "Strict Partial" of the paper's Table 4, in ns.
PAPER_STRICT_NS = {
    "H2": 15.0, "LiH": 307.0, "BeH2": 2596.5, "NaH": 2842.7, "H2O": 24781.4,
    "3reg_n6_p1": 91.2, "3reg_n6_p5": 397.6, "er_n6_p1": 54.0, "er_n6_p5": 291.8,
    "3reg_n8_p1": 134.0, "3reg_n8_p5": 711.6, "er_n8_p1": 100.0, "er_n8_p5": 551.7,
}  # fmt: skip
LONG = ("NaH", "H2O")
STEP, BINDS, FULL_COMPILES, JUMPS = 0.02, 60, 3, 2


def parametrised(path):
    """The circuit with the parameters that its comments name, and their values in the file."""
    fixed = common.unitary_part(path, keep_idle=True)
    lines = [x for x in path.read_text().splitlines() if re.match(r"(h|r[xz]|cx|swap)\b", x)]
    theta, values, circuit = ParameterVector("theta", 200), {}, QuantumCircuit(fixed.num_qubits)
    for line in lines:
        name, angle = re.match(r"(\w+)(?:\((.*?)\))?", line).groups()
        angles = [float(angle)] if angle else []
        terms = [
            (float(c), theta[int(k)]) for c, k in re.findall(r"(-?[\d.]+)\*theta\[(\d+)\]", line)
        ]
        if terms:
            for factor, parameter in terms:
                values.setdefault(parameter, angles[0] / factor)
            moving = sum(factor * parameter for factor, parameter in terms)
            angles = [moving + (angles[0] - sum(f * values[p] for f, p in terms))]
        getattr(circuit, name)(*angles, *map(int, re.findall(r"q\[(\d+)\]", line)))
    assert len(circuit) == len(fixed), path
    return circuit, np.array([values[parameter] for parameter in circuit.parameters])


def measure(name, data):
    circuit, start = parametrised(data / "gokhale" / f"{name}_mapped.qasm")
    grid, rng = CouplingMap.from_grid(circuit.num_qubits // 2, 2), np.random.default_rng(0)
    path = start + np.cumsum(rng.normal(0, STEP, (BINDS, len(start))), axis=0)

    def prepare(partial):
        backend = EpocBackend(Device.gmon(grid), partial=partial)
        seconds, compiled = timed(compile_epoc, circuit, backend)
        return seconds, lambda values: timed(
            lambda: backend.schedule(compiled.assign_parameters(values))
        )

    _, strict = prepare("strict")
    ahead_s, flexible = prepare("flexible")
    flexible(start)
    binds = [flexible(values) for values in path]
    jumps = [flexible(rng.uniform(-np.pi, np.pi, len(start)))[0] for _ in range(JUMPS)]
    chosen = np.linspace(0, BINDS - 1, FULL_COMPILES).astype(int)
    bound = [circuit.assign_parameters(path[k]) for k in chosen]
    fulls = [timed(gmon_schedule, at, grid) for at in bound]
    return {
        "gates": common.published_ns(bound[0]),
        "strict": np.mean([strict(path[k])[1].duration_ns for k in chosen]),
        "flexible": np.mean([binds[k][1].duration_ns for k in chosen]),
        "full": np.mean([schedule.duration_ns for _, schedule in fulls]),
        "full_ms": 1e3 * np.mean([seconds for seconds, _ in fulls]),
        "bind_ms": 1e3 * np.mean([seconds for seconds, _ in binds]),
        "jump_ms": 1e3 * np.mean(jumps),
        "ahead_s": ahead_s,
    }


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--only", nargs="+", default=[n for n in PAPER_STRICT_NS if n not in LONG])
    parser.add_argument("--plot", help="write Figure 7 to this image")
    arguments = parser.parse_args()
    common.print_machine()
    measure("H2", arguments.data)  # Loads the kernels.
    print_header(
        "Circuit", "Gates (ns)", "Paper's strict", "Strict", "Flexible", "Full", "Flexible / full",
        "Full (ms)", "Bind (ms)", "Times faster", "Jump (ms)", "Ahead (s)",
    )  # fmt: skip
    longer, faster = [], []
    for name in arguments.only:
        row = measure(name, arguments.data)
        longer.append(row["flexible"] / row["full"])
        faster.append(row["full_ms"] / row["bind_ms"])
        durations = row["gates"], PAPER_STRICT_NS[name], row["strict"], row["flexible"], row["full"]
        times = row["full_ms"], row["bind_ms"], faster[-1], row["jump_ms"], row["ahead_s"]
        print_row(name, *durations, longer[-1], *times)
    print(
        f"\nMeans: {geometric_mean(longer):.2f} as long, {geometric_mean(faster):.0f} times faster"
    )
    if arguments.plot:
        axes = Figure(figsize=(9, 4), layout="constrained").subplots()
        axes.bar(arguments.only, faster)
        axes.set_ylabel("Full compile time / bind time")
        axes.tick_params(axis="x", rotation=45)
        axes.figure.savefig(arguments.plot)


if __name__ == "__main__":
    main()
