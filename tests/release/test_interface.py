"""What the first release made public. Lines may be added here, but none may be changed."""

import ast
import inspect
from importlib import import_module
from importlib.metadata import metadata

import pytest
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_epoc import (
    Controller,
    EpocBackend,
    EpocError,
    PulseTask,
    Term,
    UnreachableTargetError,
    Wiring,
    optimize_pulse,
)
from qiskit_epoc.cli.arguments import parser
from qiskit_epoc.energy import bloch_path, pareto_front

from reference import X, line

CALLS = {
    "": """
        Device(*, levels, dt_ns, channels, drift=(), name="custom", max_amplitude=1.0,
            bandwidth_ghz=None, granularity=1, min_samples=1, virtual_z=False,
            detuning_spread_ghz=0.0, amplitude_spread=0.0, measure_ns=0.0, reset_ns=0.0,
            t1_ns=None, t2_ns=None, readout_error=0.0);
        Device.gmon(coupling_map);
        Device.transmon(coupling_map, *, spread=0.0, seed=0);
        Device.preset(name, coupling_map);
        Device.from_backend(backend);
        Device.load(path);
        Device.save(self, path);
        Device.to_dynamics(self, qubits=None);
        Channel(*, qubits, operator, strength_ghz, name, quadrature=None);
        Term(*, qubits, operator, strength_ghz);
        EpocBackend(device, *, max_block_qubits=None, block_infidelity=1e-4, library=None,
            patterns=None, executor=None, partial="flexible", noise=False, controller=None,
            minimize_energy=False, optimizer="grape");
        EpocBackend.schedule(self, circuit);
        EpocBackend.run(self, run_input, **options);
        Schedule.waveforms(self, channels=None, *, start_ns=0.0, stop_ns=None);
        Schedule.draw(self, channels=None, *, start_ns=0.0, stop_ns=None);
        Schedule.energy(self, *, drift=False, identity=False);
        Schedule.save(self, path);
        Schedule.load(path);
        Schedule.to_openpulse(self, *, extern=False);
        Schedule.openpulse_waveforms(self);
        Schedule.to_qutip(self);
        Schedule.to_qiskit_pulse(self);
        optimize_pulse(unitary, device, qubits, *, duration_ns=None, infidelity=1e-4,
            minimize_energy=False, seed=0, optimizer="grape");
        Pulse.waveforms(self);
        Pulse.energy(self, *, drift=False, identity=False, normalized=False);
        PatternLibrary.mine(circuits, device, *, threshold=0.03, executor=None, seed=0);
        PatternLibrary.save(self, path);
        PatternLibrary.load(path);
        Controller(wiring, *, calibrate=True, l1_bytes=170_000, l2_bytes=2_260_000, l1_share=0.03,
            refresh_s=120.0, bus_bits=128, max_overlap_error=0.0);
        Controller.synthesize(self, schedule, *, shots=1);
        Controller.recalibrate(self, wiring);
        Wire(*, distortion=(), delay_ns=0.0, skew_ns=0.0);
        Wiring(*, wires=..., crosstalk=..., dac_bits=16, dac_range=1.0);
        Wiring.random(device, seed);
        Wiring.load(path);
        Wiring.save(self, path)""",
    ".transpiler.passes": """
        ZXOptimization.__init__(self, coupling_map=None, *, thorough=True);
        VugSynthesis.__init__(self, coupling_map=None, *, max_qubits=3, max_nodes=40,
            use_cx=False);
        GreedyBlocks.__init__(self, max_qubits=3);
        RegroupBlocks.__init__(self, target, *, level=2, seed=0);
        RouteBlocks.__init__(self, target, *, level=2, keep_layout=False, seed=0);
        SchedulePulses.__init__(self, target)""",
    ".energy": """
        eo_grape(unitary, device, qubits, *, duration_ns, w_f, w_e, drift=False, seed=0);
        pareto_front(unitary, device, qubits, *, duration_ns, weights=..., drift=False, seed=0);
        ParetoFront(weights, pulses, drift);
        ParetoFront.draw(self);
        bloch_path(pulse, state=(1, 0));
        BlochPath(points);
        BlochPath.draw(self)""",
    ".learning": """
        PulseEnvironment(unitary, device, qubits, *, duration_ns, slots=20, w_f=0.8, w_e=0.2,
            noise=False);
        PulseEnvironment.reset(self, *, seed=None, options=None);
        PulseEnvironment.step(self, action);
        PulseEnvironment.pulse(self, action);
        PulseEnvironment.action(self, pulse);
        train(environment, *, episodes=4000, warm_start=None, seed=0);
        Training(action, reward, rewards, infos, episodes)""",
}

MEMBERS = {
    "device": """levels dt_ns channels drift name max_amplitude bandwidth_ghz granularity
        min_samples virtual_z detuning_spread_ghz amplitude_spread measure_ns reset_ns t1_ns t2_ns
        readout_error num_qubits coupling_map""",
    "channel": "qubits operator strength_ghz name quadrature",
    "term": "qubits operator strength_ghz",
    "backend": "device target",
    "schedule": """duration_ns num_samples estimated_fidelity report device qubits channels events
        final_frames""",
    "pulse": """duration_ns num_samples infidelity leakage virtual_z qubits channels samples dt_ns
        solver_steps stop_reason""",
    "report": """pulses distinct_pulses solver_runs reuse_rate pattern_rate esp energy_rad
        energy_with_drift_rad stages""",
    "play": "start pulse label frames",
    "measurement": "start kind length qubits clbits",
    "branch": "start kind length bodies condition cases",
    "controller": "wiring",
    "wiring": "wires crosstalk dac_bits dac_range",
    "wire": "distortion delay_ns skew_ns",
    "job": "syntheses",
    "synthesis": "schedule ideal sent delivered codes report",
    "front": "weights pulses drift energies infidelities",
    "path": "points length_rad geodesic_rad",
}

# Each flag, with what follows it, what that means, and what its absence means.
ALL = [("--library", "a", "a", None), ("--json", "", True, False)]
COMPILING = [
    *ALL,
    ("--device", "transmon", "transmon", "gmon"),
    ("--grid", "3x2", (3, 2), None),
    *(("--level", str(level), level, 2) for level in range(4)),
    ("--infidelity", "1e-3", 1e-3, 1e-4),
    ("--seed", "7", 7, 0),
    ("--minimize-energy", "", True, False),
    ("--scheduler", "a", "a", None),
]
COMMANDS = {
    "compile -": [*COMPILING, ("--plot", "a", "a", None), ("--save", "a", "a", None)],
    "run a": [
        *COMPILING,
        ("--shots", "5", 5, 1024),
        *((flag, "", True, False) for flag in ("--noise", "--controller")),
        *((flag, "a", "a", None) for flag in ("--plot", "--wiring", "--codes")),
        *(("--calibration", way, way, None) for way in ("full", "per-gate", "none")),
    ],
    "library build a b": COMPILING,
    "library show": ALL,
    "library merge a b": ALL,
    "library prune": [*ALL, ("--unused-days", "1.5", 1.5, None)],
}


def assert_accepts(function, released):
    """Every call that suits the arguments ``released`` means the same to ``function``."""
    old = ast.parse(f"def _({released}): pass").body[0].args
    signature = inspect.signature(function)
    now = signature.parameters
    in_order = [name for name, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(old.args)] == [argument.arg for argument in old.args]
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    required = {}
    for argument, default in zip(old.args + old.kwonlyargs, defaults, strict=True):
        assert argument.arg in now
        if default is None:
            required[argument.arg] = None
        elif (value := ast.literal_eval(default)) is not ...:
            assert now[argument.arg].default == value
    signature.bind(**required, **({"any_option": None} if old.kwarg else {}))


@pytest.mark.parametrize(
    ("module", "name", "released"),
    [
        pytest.param(module, name, arguments[:-1], id=name)
        for module, calls in CALLS.items()
        for name, arguments in (call.strip().split("(", 1) for call in calls.split(";"))
    ],
)
def test_calls(module, name, released):
    if module == ".learning":
        pytest.importorskip("qiskit_epoc.learning", exc_type=ImportError)
    found = import_module(f"qiskit_epoc{module}")
    for part in name.split("."):
        found = getattr(found, part)
    assert_accepts(found, released)


@pytest.mark.parametrize(
    "changed",
    [
        lambda b, a, *, c=1: 0,
        lambda a, new=0, b=0, *, c=1: 0,
        lambda a, *, b, c=1: 0,
        lambda a, b, /, *, c=1: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b, *, c=1, new: 0,
        lambda a, b: 0,
    ],
)
def test_a_break_is_noticed_and_an_addition_is_not(changed):
    assert_accepts(lambda a, b=0, new=0, *, c=1, newer=0: 0, "a, b, *, c=1")
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, "a, b, *, c=1")


@pytest.fixture(scope="module")
def received():
    device, circuit = line(1), QuantumCircuit(1, 1)
    circuit.rx(1.0, 0)
    circuit.measure(0, 0)
    controller = Controller(wiring := Wiring.random(device, 0))
    job = EpocBackend(device, controller=controller).run(
        circuit, shots=1, memory=False, seed_simulator=0
    )
    with circuit.if_test((0, 1)):
        circuit.rx(1.0, 0)
    schedule = (backend := EpocBackend(device)).schedule(circuit)
    pulse = optimize_pulse(X, device, [0])
    return dict(zip(("play", "measurement", "branch"), schedule.events, strict=True)) | {
        "device": device,
        "channel": device.channels[0],
        "term": Term(qubits=[0], operator="Z", strength_ghz=0.1),
        "backend": backend,
        "schedule": schedule,
        "pulse": pulse,
        "report": schedule.report,
        "controller": controller,
        "wiring": wiring,
        "wire": wiring.wires["x0"],
        "job": job,
        "synthesis": job.syntheses[0],
        "front": pareto_front(X, device, [0], duration_ns=3, weights=[0]),
        "path": bloch_path(pulse),
    }


@pytest.mark.parametrize("kind", MEMBERS)
def test_members(received, kind):
    assert [name for name in MEMBERS[kind].split() if callable(getattr(received[kind], name))] == []


def test_what_is_received_and_never_made(received):
    report, synthesis = received["report"], received["synthesis"]
    assert all(report[name] == getattr(report, name) for name in MEMBERS["report"].split())
    assert_accepts(synthesis.save_codes, "path")
    assert_accepts(synthesis.draw, "channels=None")
    task = "unitary drift controls pairs levels dt_ns samples infidelity seed"
    assert set(task.split()) <= inspect.signature(PulseTask).parameters.keys()


def test_ancestry():
    assert issubclass(UnreachableTargetError, EpocError)
    assert issubclass(EpocError, ValueError)
    assert issubclass(EpocBackend, BackendV2)


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command):
    without = parser().parse_args(command.split())
    for flag, text, value, default in COMMANDS[command]:
        name, given = flag[2:].replace("-", "_"), f"{command} {flag} {text}".split()
        assert getattr(parser().parse_args(given), name) == value
        assert getattr(without, name) == default


def test_extras():
    released = "qasm3 openpulse qutip dynamics dask rl test lint benchmarks"
    assert set(released.split()) <= set(metadata("qiskit-epoc").get_all("Provides-Extra"))
