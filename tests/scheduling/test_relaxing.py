"""from_ground_state, against exact distributions from a simulator that follows every outcome."""

import io
import json
import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector, random_unitary
from scipy.linalg import null_space
from scipy.stats import unitary_group

from qiskit_epoc import Device, EpocBackend, EpocError, UnreachableTargetError
from qiskit_epoc.circuit import reach
from qiskit_epoc.circuit.gates import RelaxedGate
from qiskit_epoc.cli import main
from qiskit_epoc.control import search
from qiskit_epoc.scheduling.relaxing import leeways
from qiskit_epoc.transpiler.convert import read

from reference import (
    EXAMPLES,
    SAMPLES,
    assert_same_operator,
    epoc,
    gmon_unitary,
    line,
    line_backend,
    pulse_fidelity,
    random_gates,
    transmons,
)
from whole_chip import FIXED, WholeChip

IN_PLACE = {"initial_layout": [0, 1, 2], "routing_method": "none"}
SHOTS = 20_000
SAMPLE = SAMPLES / "relaxed_v2.pickle"


@pytest.fixture(scope="module")
def backend():
    return line_backend(3, from_ground_state=True)


def outcomes(circuit):
    """Each history's classical bits and its state, whose norm tells how likely it is."""
    histories = [(0, Statevector.from_int(0, 2**circuit.num_qubits))]
    for item in circuit.data:
        qubits, later = [circuit.find_bit(q).index for q in item.qubits], []
        for bits, state in histories:
            if item.name in ("measure", "reset"):
                for value in (0, 1):
                    jump = np.outer(np.eye(2)[value * (item.name == "measure")], np.eye(2)[value])
                    mask = sum(1 << circuit.find_bit(c).index for c in item.clbits)
                    later.append((bits & ~mask | value * mask, state.evolve(jump, qubits)))
            elif item.name == "if_else":
                clbit, value = item.operation.condition
                is_taken = bits >> circuit.find_bit(clbit).index & 1 == value
                body = Operator(item.operation.blocks[0])
                later.append((bits, state.evolve(body, qubits) if is_taken else state))
            else:
                later.append((bits, state.evolve(item.operation, qubits)))
        histories = [each for each in later if np.linalg.norm(each[1].data) > 1e-9]
    return histories


def distribution(circuit):
    found = Counter()
    for bits, state in outcomes(circuit):
        found[bits] += np.linalg.norm(state.data) ** 2
    return found


def distance(first, second):
    return sum(abs(first[bits] - second[bits]) for bits in {*first, *second}) / 2


def assert_right_counts(source, compiled, backend):
    job = backend.run(compiled, shots=SHOTS, seed_simulator=1)
    counts = job.result().get_counts().int_outcomes()
    shares = Counter({bits: count / SHOTS for bits, count in counts.items()})
    assert distance(shares, distribution(source)) < 0.03


def dynamic_circuit(count, gates, seed):
    """Much of it permutes, so that subspaces stay small and phases stay unseen for long."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(count, count)
    for _ in range(gates):
        a, b, c = rng.choice(count, 3, replace=False).tolist()
        kind = rng.choice(9, p=[0.14, 0.1, 0.24, 0.16, 0.1, 0.06, 0.08, 0.05, 0.07])
        if kind < 8:
            name, *arguments = [
                ("h", a), ("ry", rng.uniform(0, 3), a), ("cx", a, b), ("ccx", a, b, c),
                ("cp", rng.uniform(0, 3), a, b), ("unitary", random_unitary(4, rng), [a, b]),
                ("measure", a, b), ("reset", a),
            ][kind]  # fmt: skip
            getattr(circuit, name)(*arguments)
        else:
            with circuit.if_test((circuit.clbits[c], int(rng.integers(2)))):
                circuit.ry(1.0, a)
                circuit.cx(a, b)
    measured = rng.permutation(count)[: count - seed % 2].tolist()
    circuit.measure(measured, measured)
    return circuit


def wildest(unitary, leeway, rng):
    """A stand-in in which all that is free is random."""
    others = null_space(leeway.inputs.conj().T)
    size = others.shape[1]
    mixing = unitary_group.rvs(size, random_state=rng) if size > 1 else 1j * np.eye(size)
    before = leeway.inputs @ leeway.inputs.conj().T + others @ mixing @ others.conj().T
    phases = rng.uniform(0, 7, len(unitary))[np.arange(len(unitary)) & leeway.unseen]
    return np.exp(1j * phases)[:, None] * unitary @ before


@pytest.mark.parametrize("most_amplitudes", [8, 2**14])
def test_any_stand_ins_keep_the_distribution_and_the_unmeasured_state(
    backend, monkeypatch, most_amplitudes
):
    monkeypatch.setattr(reach, "_MOST_AMPLITUDES", most_amplitudes)
    rng, seen = np.random.default_rng(0), Counter()
    for seed in range(16):
        source = dynamic_circuit(4 + seed % 3 // 2, 14, seed)
        ops, wild = read(source), source.copy()
        gates = {number for number, op in enumerate(ops) if op.matrix is not None}
        for number, leeway in leeways(ops, gates, backend.target.supply).items():
            gate = UnitaryGate(wildest(ops[number].matrix, leeway, rng))
            wild.data[number] = wild.data[number].replace(operation=gate)
            seen.update(inputs=leeway.rank < len(leeway.inputs), phases=leeway.unseen > 0)
        for (bits, state), (same, other) in zip(outcomes(source), outcomes(wild), strict=True):
            assert bits == same
            assert abs(state.inner(other)) == pytest.approx(state.inner(state).real, abs=1e-9)
    assert min(seen["inputs"], seen["phases"]) > 40


@pytest.mark.parametrize("seed", range(4))
def test_counts_with_measurements_resets_and_branches(backend, seed):
    source = dynamic_circuit(3, 14, seed)
    compiled = epoc(source, backend, optimization_level=1)
    assert any(isinstance(item.operation, RelaxedGate) for item in compiled.data)
    assert_right_counts(source, compiled, backend)


@pytest.mark.parametrize("seed", range(4))
def test_unmeasured_circuits_prepare_their_state_as_well_as_estimated(backend, seed):
    source = random_gates(3, 12, seed)
    halves = source.copy()
    halves.barrier()
    halves.compose(source, inplace=True)
    compiled = epoc(halves, backend, initial_layout=[0, 1, 2], optimization_level=1)
    schedule = backend.schedule(compiled)
    reached = gmon_unitary(schedule.waveforms(), range(3))[:, 0]
    error = 1 - abs(np.vdot(Statevector(compiled).data, reached)) ** 2
    assert_same_operator(halves, compiled)
    assert 0 < error <= 1 - schedule.estimated_fidelity + 1e-9 < 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_windows_between_relaxed_gates_keep_the_counts(seed):
    own, source = line_backend(6, from_ground_state=True), measured(random_gates(6, 24, seed))
    assert_right_counts(source, epoc(source, own), own)


def entangler(angle=0.7):
    circuit = QuantumCircuit(3)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    circuit.ry(1.1, 2)
    circuit.cx(1, 2)
    circuit.s(2)
    circuit.cx(2, 1)
    return circuit


def measured(circuit):
    return circuit.measure_all(inplace=False)


@pytest.mark.parametrize("method", ["epoc", None])
@pytest.mark.parametrize("device", [line(3), transmons(3)], ids=["gmon", "transmon"])
def test_it_is_shorter(device, method):
    source, lengths = measured(entangler()), []
    for option in (False, True):
        own = EpocBackend(
            replace(device, measure_ns=0), from_ground_state=option, max_block_qubits=2
        )
        compiled = epoc(source, own, optimization_method=method, **IN_PLACE)
        lengths.append(own.schedule(compiled).duration_ns)
    assert lengths[1] < lengths[0] / 1.05
    assert_right_counts(source, compiled, own)


def test_unseen_phases_shorten_blocks_that_any_input_can_reach(backend):
    source = QuantumCircuit(3)
    source.rx(Parameter("a"), range(3))
    source.barrier()
    source.cz(0, 1)
    assert epoc(source, backend, **IN_PLACE).data[-1].operation.num_samples > 20
    compiled = epoc(measured(source), backend, **IN_PLACE)
    assert [each.operation.num_samples for each in compiled.data if len(each.qubits) == 2] == [0]


def other_start(circuit):
    start = QuantumCircuit(3)
    start.ry(2.0, range(3))
    return measured(start.compose(circuit.remove_final_measurements(inplace=False)))


def other_basis(circuit):
    changed = circuit.remove_final_measurements(inplace=False)
    changed.h(range(3))
    return measured(changed)


def twice(circuit):
    gates = circuit.remove_final_measurements(inplace=False)
    return measured(gates.compose(gates))


def in_a_branch(circuit):
    outer = QuantumCircuit(3, 3)
    outer.h(range(3))
    outer.measure(0, 0)
    outer.if_test((outer.clbits[0], 1), circuit.remove_final_measurements(False), range(3), [])
    outer.measure(range(3), range(3))
    return outer


@pytest.mark.parametrize("change", [other_start, other_basis, twice, in_a_branch])
def test_a_changed_circuit_is_solved_again(backend, change):
    source = measured(entangler())
    with pytest.warns(UserWarning, match="have changed since"):
        assert_right_counts(change(source), change(epoc(source, backend, **IN_PLACE)), backend)


def test_a_backend_without_the_option_plays_the_whole_operator(backend):
    compiled = epoc(entangler(), backend)
    assert pulse_fidelity(entangler(), compiled, backend) < 0.9
    with pytest.warns(UserWarning, match="lacks the option"):
        assert pulse_fidelity(entangler(), compiled, line_backend(3)) > 0.999


def test_inverses_and_files_hold_the_exact_gates(backend):
    compiled, file = epoc(entangler(), backend, **IN_PLACE), io.BytesIO()
    assert_right_counts(
        measured(QuantumCircuit(3)), measured(compiled & compiled.inverse()), backend
    )
    qpy.dump(compiled, file)
    file.seek(0)
    assert Operator(qpy.load(file)[0]).equiv(entangler())


@pytest.mark.parametrize("stored", [False, True])
def test_pickles_keep_the_pulses_and_their_conditions(backend, stored, request):
    if stored:
        request.getfixturevalue("readable_pickles")
    fresh = pickle.dumps(epoc(measured(entangler()), backend, **IN_PLACE))
    loaded, other = pickle.loads(SAMPLE.read_bytes() if stored else fresh), line_backend(3)
    assert_right_counts(measured(entangler()), loaded, line_backend(3, from_ground_state=True))
    with pytest.warns(UserWarning, match="lacks the option"):
        assert other.schedule(loaded).num_samples > backend.schedule(loaded).num_samples


def test_a_library_serves_them_again_but_never_for_an_exact_request(tmp_path):
    def compiled_with(**options):
        own = line_backend(3, library=tmp_path / "pulses.sqlite", **options)
        compiled = epoc(entangler(), own)
        return own.schedule(compiled).report.solver_runs, pulse_fidelity(entangler(), compiled, own)

    first, again = compiled_with(from_ground_state=True), compiled_with(from_ground_state=True)
    assert first[0] > again[0] == 0
    assert first[1] == pytest.approx(again[1])
    assert compiled_with()[1] > 0.999 > 0.9 > first[1]


@pytest.mark.parametrize("partial", ["flexible", "strict"])
def test_every_bind_is_right_and_keeps_the_fixed_pulses(partial):
    def ansatz(angle):
        circuit = entangler()
        circuit.barrier()
        circuit.rx(angle, 1)
        circuit.barrier()
        return measured(circuit.compose(entangler(0.3)))

    own = line_backend(3, from_ground_state=True, partial=partial)
    compiled = epoc(ansatz(Parameter("a")), own, optimization_level=1)
    assert any(isinstance(item.operation, RelaxedGate) for item in compiled.data)
    for angle in (0.0, 1.3, np.pi):
        bound = compiled.assign_parameters([angle])
        assert_right_counts(ansatz(angle), bound, own)
        assert partial == "flexible" or own.schedule(bound).report.solver_runs == 0


def test_an_estimator_sees_the_right_phases(backend):
    compiled = epoc(entangler(), backend)
    observables = [SparsePauliOp(name) for name in ("YXI", "XYX", "ZZZ", "YIY", "IXX")]
    placed = [each.apply_layout(compiled.layout) for each in observables]
    estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    found = estimator.run([(compiled, placed)], precision=0.01).result()[0].data.evs
    exact = [Statevector(entangler()).expectation_value(each).real for each in observables]
    np.testing.assert_allclose(found, exact, atol=0.05)


def test_a_circuit_that_was_not_transpiled_gains_too(backend):
    source = QuantumCircuit(3)
    source.cx(0, 1)
    assert backend.schedule(source).num_samples == 0


def test_a_search_that_fails_falls_back_to_the_exact_pulse(monkeypatch):
    def failing(problem, *arguments, usual=search.shortest):
        if problem.leeway:
            raise UnreachableTargetError("None.")
        return usual(problem, *arguments)

    monkeypatch.setattr(search, "shortest", failing)
    own = line_backend(3, from_ground_state=True)
    with pytest.warns(UserWarning, match="fell back to the exact pulse"):
        compiled = epoc(measured(entangler()), own)
    assert_right_counts(measured(entangler()), compiled, own)


def test_on_a_chip():
    device, source, lengths = Device.chip(**FIXED), QuantumCircuit(3), []
    source.ry(0.5, 0)
    source.cx(0, 1)
    source.ry(1.0, 2)
    source.cx(1, 2)
    for option in (False, True):
        own = EpocBackend(device, from_ground_state=option)
        compiled = epoc(source, own, optimization_level=1, **IN_PLACE)
        lengths.append((schedule := own.schedule(compiled)).duration_ns)
    error = WholeChip(device.figures).error(source, compiled, schedule, np.eye(8, 1))
    assert error < min(2e-3, 2 * (1 - schedule.estimated_fidelity))
    assert lengths[1] < lengths[0] / 1.2


@pytest.mark.parametrize(
    "options",
    [{"minimize_energy": True}, {"optimizer": "eo-grape"}, {"from_ground_state": "yes"}],
)
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(EpocError, match="from_ground_state"):
        line_backend(2, **{"from_ground_state": True} | options)


def test_the_command_has_the_flag(capsys):
    lengths = []
    for flags in ([], ["--from-ground-state"]):
        assert main(["compile", str(EXAMPLES / "adder.qasm"), "--json", *flags]) == 0
        lengths.append(json.loads(capsys.readouterr().out)["duration_ns"])
    assert lengths[1] < lengths[0] / 1.1
