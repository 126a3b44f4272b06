import numpy as np
import pytest
import qutip
from qiskit.circuit.library import CCXGate, CXGate, HGate, RZGate, SwapGate, XGate
from scipy.stats import unitary_group

from qiskit_epoc import Channel, Device, EpocError, Term, UnreachableTargetError, optimize_pulse

from reference import X, evolve, gmon_term, gmon_unitary, infidelity, line

LINE = line(4)


@pytest.mark.parametrize("qubits", [(2,), (0, 1), (2, 1), (1, 2, 3), (2, 0, 1), (3, 1, 2, 0)])
def test_pulse_performs_an_asymmetric_target(qubits):
    target = unitary_group.rvs(2 ** len(qubits), random_state=len(qubits))
    duration_ns = 50 if len(qubits) == 4 else None
    pulse = optimize_pulse(target, LINE, qubits, duration_ns=duration_ns)
    reached = infidelity(target, gmon_unitary(pulse.waveforms(), qubits))
    assert reached <= 1e-4
    assert pulse.infidelity == pytest.approx(reached, abs=1e-10)
    assert pulse.solver_steps > 0
    assert "reached" in pulse.stop_reason


def test_qutip_agrees():
    pulse = optimize_pulse(CXGate(), LINE, (1, 0))
    times = 0.05 * np.arange(pulse.num_samples + 1)
    terms = [
        [qutip.Qobj(gmon_term(name, [0, 1])), np.append(row, 0)]
        for name, row in pulse.waveforms().items()
    ]
    options = {"max_step": 0.01, "atol": 1e-11, "rtol": 1e-11, "nsteps": 10**6}
    actual = qutip.propagator(
        qutip.QobjEvo(terms, tlist=times, order=0), times[-1], options=options
    )
    control_on_qubit_1 = np.eye(4)[[0, 1, 3, 2]]
    assert infidelity(control_on_qubit_1, actual.full()) == pytest.approx(
        pulse.infidelity, abs=1e-6
    )


@pytest.mark.parametrize(
    ("gate", "most_ns"), [(HGate(), 1.4), (CXGate(), 3.8), (SwapGate(), 7.4), (CCXGate(), 9.3)]
)
def test_shortest_pulses_match_published_lengths(gate, most_ns):
    qubits = range(gate.num_qubits)
    pulse = optimize_pulse(gate, LINE, qubits, infidelity=1e-3)
    assert pulse.duration_ns <= most_ns
    assert infidelity(gate.to_matrix(), gmon_unitary(pulse.waveforms(), qubits)) <= 1e-3


@pytest.mark.parametrize("duration_ns", [3.8, 4.05, 30])
def test_fixed_duration(duration_ns):
    pulse = optimize_pulse(CXGate(), LINE, (0, 1), duration_ns=duration_ns)
    assert pulse.duration_ns == duration_ns
    assert infidelity(CXGate().to_matrix(), gmon_unitary(pulse.waveforms(), (0, 1))) <= 1e-4


def test_tightest_infidelity():
    target = unitary_group.rvs(4, random_state=3)
    pulse = optimize_pulse(target, LINE, (0, 1), infidelity=1e-9)
    assert infidelity(target, gmon_unitary(pulse.waveforms(), (0, 1))) <= 1e-9


def test_identity_takes_no_time_and_a_tiny_rotation_is_kept():
    assert optimize_pulse(1j * np.eye(2), LINE, [0]).duration_ns == 0
    assert optimize_pulse(RZGate(1e-6), LINE, [0]).duration_ns == 0.05


def test_seed_decides_the_samples():
    first, again, other = (optimize_pulse(CXGate(), LINE, (0, 1), seed=s) for s in (1, 1, 2))
    assert np.array_equal(first.samples, again.samples)
    assert not np.array_equal(first.samples, other.samples)


def test_drift_and_leakage():
    lower = np.diag(np.sqrt([1.0, 2.0]), 1)
    drives = {"i": lower + lower.T, "q": 1j * (lower.T - lower)}
    drift = np.diag([0, 0.01, -0.18])
    device = Device(
        levels=(3,),
        dt_ns=0.5,
        drift=[Term(qubits=(0,), operator=drift, strength_ghz=1)],
        channels=[
            Channel(name=name, qubits=(0,), operator=operator, strength_ghz=0.05)
            for name, operator in drives.items()
        ],
    )
    waveforms = optimize_pulse(HGate(), device, [0]).waveforms()
    terms = np.array([0.1 * np.pi * drives[name] for name in waveforms])
    actual = evolve(terms, list(waveforms.values()), 0.5, 2 * np.pi * drift)
    assert infidelity(HGate().to_matrix(), actual[:2, :2]) <= 1e-4


def test_too_short_a_duration_names_one_that_works():
    with pytest.raises(UnreachableTargetError, match=r"shortest that does takes 2\.5 ns"):
        optimize_pulse(XGate(), LINE, [0], duration_ns=1)


def test_an_uncontrollable_device_says_so():
    channel = Channel(name="x", qubits=(0,), operator=X, strength_ghz=0.1)
    with pytest.raises(UnreachableTargetError, match="unable to perform"):
        optimize_pulse(HGate(), Device(levels=(2,), dt_ns=0.1, channels=[channel]), [0])


@pytest.mark.parametrize(
    ("unitary", "qubits", "options", "message"),
    [
        (np.ones((2, 2)), [0], {}, "not unitary"),
        (np.full((2, 2), np.nan), [0], {}, "NaN"),
        (np.eye(4), [0], {}, "4 rows"),
        ("cx", [0], {}, "matrix of numbers"),
        (CXGate(), [0, 0], {}, "different"),
        (CXGate(), [0, 9], {}, "between 0 and 3"),
        (CXGate(), [0, 2], {}, "No couplers"),
        (X, [0], {"duration_ns": 3.01}, "Use 3 or 3.05"),
        (X, [0], {"infidelity": 0}, "infidelity must be"),
        (X, [0], {"seed": -1}, "seed must be"),
    ],
)
def test_bad_input(unitary, qubits, options, message):
    with pytest.raises(EpocError, match=message):
        optimize_pulse(unitary, LINE, qubits, **options)
