"""Energy-optimal control: the savings, and Figures 4, 5, 8 and 11 of Fauquenot et al.

The figures need the extra ``rl``. Energies are of the controls alone, as in the authors' code.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit.circuit.library import CXGate, HGate, RXGate, TGate
from qiskit.transpiler import CouplingMap
from scipy.stats import unitary_group

from qiskit_epoc import Channel, Device, EpocBackend, Term, optimize_pulse
from qiskit_epoc.energy import bloch_path, eo_grape, pareto_front

import common
from common import print_header, print_row

T_NS = 2 * np.pi
# The paper's controls have no bound. This one is well above what its pulses use, in rad/ns.
BOUND = 4.0
GATES = {"H": HGate(), "T": TGate(), "CNOT": CXGate()}
WEIGHTS = np.arange(10) / 10


def paper_device(qubits, samples, controls=("X",), drift=True):
    terms = [Term(qubits=(q,), operator="Z", strength_ghz=0.5) for q in range(qubits)]
    drives = [(f"{axis}{q}", (q,), axis) for q in range(qubits) for axis in controls]
    if qubits == 2:
        terms.append(Term(qubits=(0, 1), operator="ZZ", strength_ghz=0.25))
        drives.append(("XX", (0, 1), "XX"))
    channels = [
        Channel(name=n, qubits=q, operator=o, strength_ghz=BOUND / (2 * np.pi))
        for n, q, o in drives
    ]
    return Device(
        levels=(2,) * qubits, dt_ns=T_NS / samples, channels=channels, drift=terms * drift
    )


def savings():
    """The second baseline starts from weak noise, and is already leaner than the first."""
    print_header(
        "20 random targets", "Lean / default pulse", "Lean / weak start", "Worst infidelity"
    )
    gmon = Device.gmon(CouplingMap.from_line(2))
    for name, device, duration_ns in (
        ("The paper's system", paper_device(2, 500), T_NS),
        ("gmon, 12 ns", gmon, 12),
    ):
        rows = []
        for seed in range(20):
            problem = unitary_group.rvs(4, random_state=seed), device, (0, 1)
            plain, lean = (
                optimize_pulse(*problem, duration_ns=duration_ns, minimize_energy=m)
                for m in (False, True)
            )
            weak = eo_grape(*problem, duration_ns=duration_ns, w_f=1, w_e=0)
            rows.append(
                (lean.energy() / plain.energy(), lean.energy() / weak.energy(), lean.infidelity)
            )
        print_row(name, *np.mean(rows, axis=0)[:2], np.max(rows, axis=0)[2])
    device = paper_device(1, 500, "XY", drift=False)
    pulse = optimize_pulse(RXGate(np.pi / 2), device, [0], duration_ns=T_NS, minimize_energy=True)
    print(f"\nRX(π/2): energy {pulse.energy() / (np.pi / 4):.4f} of the geodesic bound,")
    print(f"path {bloch_path(pulse).length_rad / (np.pi / 2):.4f} of the geodesic\n")


def circuits(data):
    print_header("Circuit", "Duration (ns)", "With minimize_energy", "Energy saved (%)")
    for circuit in common.epoc_circuits(data):
        backends = (EpocBackend(Device.gmon(common.GRID), minimize_energy=m) for m in (False, True))
        fast, lean = (
            backend.schedule(common.compile_epoc(circuit, backend)) for backend in backends
        )
        print_row(
            circuit.name,
            fast.duration_ns,
            lean.duration_ns,
            100 * (1 - lean.energy() / fast.energy()),
        )


def problem_of(gate, samples=100, **changes):
    return gate, replace(paper_device(gate.num_qubits, samples), **changes), range(gate.num_qubits)


def noisy_environment(gate, lifetimes):
    from qiskit_epoc.learning import PulseEnvironment

    problem = problem_of(gate, t1_ns=lifetimes * T_NS, t2_ns=lifetimes * T_NS)
    return PulseEnvironment(*problem, duration_ns=T_NS, slots=100, noise=True)


def figure_4(axes, gate):
    front = pareto_front(*problem_of(gate, 500), duration_ns=T_NS)
    axes.semilogy(
        np.divide(front.energies, front.energies[0]), np.maximum(front.infidelities, 1e-8), "D-"
    )
    axes.set(xlabel="Energy / that at w_e = 0", ylabel="Infidelity")


def figure_5(axes, gate):
    pulse, lifetimes = (
        eo_grape(*problem_of(gate), duration_ns=T_NS, w_f=0.7, w_e=0.3),
        np.geomspace(100, 1, 12),
    )
    infos = [(e := noisy_environment(gate, t)).step(e.action(pulse))[4] for t in lifetimes]
    for key in ("fidelity", "cost"):
        axes.semilogx(lifetimes, [info[key] for info in infos], "o-", label=key)
    axes.set(xlabel="T1 = T2, in pulse durations", xlim=(120, 0.8))


def figure_8(axes, gate):
    """Training goes on as the noise rises in steps."""
    from qiskit_epoc.learning import train

    pulse = eo_grape(*problem_of(gate), duration_ns=T_NS, w_f=0.8, w_e=0.2)
    for label, action in (("cold", None), ("warm", noisy_environment(gate, 1).action(pulse))):
        infos = []
        for lifetimes, episodes in ((200, 3000), (20, 500), (5, 500), (1, 500)):
            training = train(
                noisy_environment(gate, lifetimes), episodes=episodes, warm_start=action
            )
            action, infos = training.action, infos + training.infos
        for key, style in (("fidelity", "-"), ("cost", ":")):
            axes.plot(
                17 * np.arange(len(infos)),
                [info[key] for info in infos],
                style,
                label=f"{key}, {label}",
            )
    axes.set(xlabel="Episode; T1 = T2 = 200, 20, 5, 1 durations")


def figure_11(axes, gate):
    from qiskit_epoc.learning import PulseEnvironment, train

    if gate.num_qubits > 1:
        gate = RXGate(np.pi / 2)  # A Bloch sphere has one qubit, so the paper's own gate stands in.
        axes.set_title("RX(π/2)")
    problem = gate, paper_device(1, 100, "XY"), [0]
    learned = []
    for w_e in WEIGHTS[1::2]:
        environment = PulseEnvironment(*problem, duration_ns=T_NS, slots=50, w_f=1 - w_e, w_e=w_e)
        learned.append(environment.pulse(train(environment, episodes=2000).action))
    for label, pulses in (
        ("EO-GRAPE", pareto_front(*problem, duration_ns=T_NS).pulses),
        ("EO-DRLPE", learned),
    ):
        axes.plot(
            [bloch_path(p).length_rad for p in pulses],
            [p.energy() for p in pulses],
            "D",
            label=label,
        )
    axes.set(xlabel="Path length (rad)", ylabel="Energy (rad)")


def learning():
    from qiskit_epoc.learning import PulseEnvironment, train

    gate, model, qubits = problem_of(HGate())
    pulse = eo_grape(gate, model, qubits, duration_ns=T_NS, w_f=0.8, w_e=0.2)
    environment = PulseEnvironment(gate, model, qubits, duration_ns=T_NS, slots=100)
    for label, start in (("cold", None), ("warm", environment.action(pulse))):
        learned = environment.pulse(train(environment, warm_start=start).action)
        print(f"H, {label} start: gate fidelity {1 - learned.infidelity:.5f}")
    true = replace(
        model, channels=[replace(c, strength_ghz=1.05 * c.strength_ghz) for c in model.channels]
    )
    environment = PulseEnvironment(gate, true, qubits, duration_ns=T_NS, slots=100, w_f=1, w_e=0)
    start = environment.action(
        optimize_pulse(gate, model, qubits, duration_ns=T_NS, minimize_energy=True)
    )
    errors = (
        environment.pulse(a).infidelity
        for a in (start, train(environment, warm_start=start).action)
    )
    print("Drive 5% off: infidelity {:.1e} in open loop, {:.1e} in closed loop\n".format(*errors))


def main():
    parser = common.data_folder(__doc__)
    parser.add_argument("--plot", type=Path, help="write the four figures to this image")
    arguments = parser.parse_args()
    common.print_machine()
    savings()
    learning()
    circuits(arguments.data)
    if arguments.plot:
        figure, rows = (
            Figure(figsize=(13, 13), layout="constrained"),
            (figure_4, figure_5, figure_8, figure_11),
        )
        for draw, row in zip(rows, figure.subplots(4, 3), strict=True):
            for (name, gate), axes in zip(GATES.items(), row, strict=True):
                axes.set_title(f"{draw.__name__.replace('_', ' ').title()}: {name}")
                draw(axes, gate)
            if draw is not figure_4:
                row[0].legend()
        figure.savefig(arguments.plot, dpi=75)


if __name__ == "__main__":
    main()
