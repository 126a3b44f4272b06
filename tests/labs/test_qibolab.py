"""Schedules in Qibolab's emulator and on its dummy platform. No instrument is involved."""

import runpy
import signal
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, hellinger_fidelity, random_unitary
from scipy.linalg import expm

from qiskit_epoc import EpocBackend, EpocError, LabError, Pulse, Schedule
from qiskit_epoc.labs import Qibolab
from qiskit_epoc.pulse.events import Marker, Play

from instruments import q1_outputs
from reference import EXAMPLES, epoc, line_backend

qibolab = pytest.importorskip("qibolab")
EMULATORS = runpy.run_path(str(EXAMPLES / "emulators.py"))
FIXED, FLUX = EMULATORS["fixed_frequency"], EMULATORS["flux_tuned"]
PARABOLA = np.poly1d([-8.0, 0, 0])  # A detuning in GHz, at a sweet spot.
NO_COUPLERS = dict.fromkeys(f"coupler_{name}" for name in (0, 1, 3, 4))


@pytest.fixture(autouse=True)
def _undo_what_qibolab_does_to_the_process():
    handlers = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)}
    np.random.seed(0)  # noqa: NPY002  Its emulator draws from the global generator.
    yield
    for kind, handler in handlers.items():
        signal.signal(kind, handler)


def schedule_of(device, waveforms, *later, clbits=(0, 1)):
    """The samples from time 0, then each qubit measured, then the events ``later``."""
    samples = np.array(list(waveforms.values()), complex)
    model = device.hamiltonian.local((0,))[0]
    about = {"qubits": (0, 1), "dt_ns": device.dt_ns, "infidelity": 0.0, "model": model}
    play = Play(0, Pulse(channels=tuple(waveforms), samples=samples, **about), "test")
    measures = [Marker(0, 0, "measure", (qubit,), (bit,)) for qubit, bit in enumerate(clbits)]
    events, end = (play, *measures, *later), samples.shape[1]
    return Schedule(
        device=device,
        num_samples=end,
        templates=events,
        indices=np.arange(len(events)),
        starts=np.array([0] + [end] * (len(events) - 1)),
    )


def lossless(platform, levels):
    changes = {f"configs.hamiltonian.qubits.{q}.{t}": {} for q in (0, 1) for t in ("t1", "t2")}
    platform.update(changes | {"configs.hamiltonian.transmon_levels": levels})
    return platform


def modelled(schedule, levels, parts=8):
    """The outcomes' chances under the chip's Hamiltonian, in the frame of the first carrier."""
    figures, dt_ns, carriers = schedule.device.figures, schedule.device.dt_ns, schedule.carriers_ghz
    one = np.diag(np.sqrt(np.arange(1, levels)), 1)
    a = [np.kron(np.eye(levels), one), np.kron(one, np.eye(levels))]
    n = [each.T @ each for each in a]
    still = figures.coupling_ghz[0, 1] * (a[0].T @ a[1] + a[1].T @ a[0])
    for q in (0, 1):
        still += (figures.frequency_ghz[q] - carriers["d0"]) * n[q]
        still += figures.anharmonicity_ghz[q] / 2 * (n[q] @ n[q] - n[q])
    state, rows = np.eye(levels**2)[0], schedule.waveforms()
    for step in range(schedule.num_samples * parts):
        half = still / 2
        for name, row in rows.items():
            q, value = int(name[1]), row[step // parts]
            if name in carriers:
                turns = (carriers[name] - carriers["d0"]) * (step + 0.5) * dt_ns / parts
                half = half + figures.rabi_ghz[q] / 2 * value * np.exp(2j * np.pi * turns) * a[q]
            else:
                half = half + figures.flux_ghz[q] / 2 * value * n[q]
        state = expm(-2j * np.pi * dt_ns / parts * (half + half.conj().T)) @ state
    chances = np.add.reduceat(np.abs(state.reshape(levels, levels)) ** 2, [0, 1], axis=0)
    chances = np.add.reduceat(chances, [0, 1], axis=1).ravel()
    return dict(zip(("00", "01", "10", "11"), chances, strict=True))


def ramps(t, first_ns, last_ns, edge_ns):
    return np.sin(np.pi / 2 * np.clip(np.minimum(t - first_ns, last_ns - t) / edge_ns, 0, 1)) ** 2


def error_in_emulator(lab, schedule, levels):
    return 1 - hellinger_fidelity(lab([schedule], 100_000)[0], modelled(schedule, levels))


def test_cross_resonance_plays_as_the_model_says():
    """It needs the sign of Q, and the steps' image at 5.086 GHz to be cancelled."""
    lab, t = Qibolab(lossless(FIXED(), 4)), (np.arange(100) + 0.5) / 2
    tone = 0.18 * np.exp(-2j * np.pi * 0.2 * t + 1j) + 0.03j
    rows = {"d0": tone * ramps(t, 0, 50, 6), "d1": 0.04 * np.exp(0.05j * t) * ramps(t, 0, 50, 6)}
    assert error_in_emulator(lab, schedule_of(lab.device(), rows), 4) < 1e-4


@pytest.mark.parametrize("offset", [0.582, 0.55])
def test_flux_goes_through_the_curve(offset):
    """Half a swap, which also needs the two carriers to be in step with the envelopes."""
    platform = lossless(FLUX(), 3)
    platform.update({"configs.1/flux.offset": offset})
    lab, t = Qibolab(platform), np.arange(32) + 0.5
    figures = (device := lab.device()).figures
    meeting = (figures.frequency_ghz[0] - figures.frequency_ghz[1]) / figures.flux_ghz[1]
    drive = 0.1 * ramps(t, 0, 16, 4)
    rows = {"d0": drive, "d1": np.exp(2j) * drive, "z1": meeting * ramps(t, 16, 32, 2)}
    assert error_in_emulator(lab, schedule_of(device, rows), 3) < 1e-4


@pytest.mark.parametrize("platform", [FIXED, FLUX])
def test_a_random_unitary_from_setup_to_counts(platform):
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=1), [0, 1])
    ideal = Statevector(circuit).probabilities_dict()
    circuit.measure_all()
    lab = Qibolab(platform())
    backend = EpocBackend(lab.device(), lab=lab)
    counts = backend.run(epoc(circuit, backend), shots=20_000).result().get_counts()
    assert hellinger_fidelity(counts, ideal) > 0.99


def test_an_emulator_gives_its_own_figures():
    platform = FLUX()
    platform.update({"configs.1/flux.offset": 0.482})
    device = Qibolab(platform, qubits=[1, 0]).device(anharmonicity_ghz={0: -0.2})
    tuned = (5.5181 + 0.212) * np.sqrt(np.cos(0.1 * np.pi)) - 0.212
    assert device.figures.frequency_ghz == pytest.approx([tuned, 4.8136])
    assert device.figures.anharmonicity_ghz == (-0.212, -0.2)
    assert (device.figures.coupling_ghz, device.figures.rabi_ghz) == (
        {(0, 1): 0.012},
        {0: 0.2, 1: 0.2},
    )
    assert (device.t1_ns, device.t2_ns) == ((32e3, 37e3), (9e3, 23e3))
    assert (device.dt_ns, device.measure_ns, device.levels) == (1, 10, (3, 3))
    with pytest.raises(EpocError, match="transmon_levels to 3"):
        Qibolab(lossless(FIXED(), 2)).device()


def test_an_emulated_coupler_is_a_mode_with_a_flux_line():
    transmons = [EMULATORS["transmon"](hz, -2e8, 3e4, 3e4) for hz in (4.16e9, 4e9, 5.5e9)]
    transmons[2]["sweetspot"] = 0.0
    platform = EMULATORS["pair"]("coupled", transmons, coupling_hz=5e6, rabi_hz=5e7, rate=2)
    platform.update(
        {f"configs.hamiltonian.pairs.{pair}": {"coupling": 7e7} for pair in ("0-2", "2-1")}
    )
    platform.couplers = {0: platform.qubits.pop(2)}
    device = Qibolab(platform).device()
    assert device.figures.coupling_ghz == {(0, 1): 0.005, (0, 2): 0.07, (1, 2): 0.07}
    assert [channel.name for channel in device.channels] == ["d0", "d1", "z2"]
    assert device.max_amplitude * device.figures.flux_ghz[2] > 5.5 - 4


def test_bits_follow_the_chosen_qubits_and_the_measurements():
    lab, t = Qibolab(FIXED(), qubits=[1, 0]), (np.arange(40) + 0.5) / 2
    flip = schedule_of(lab.device(), {"d0": 0.1 * ramps(t, 0, 20, 10)}, clbits=(2, 0))
    assert lab([flip], 200)[0]["100"] > 190


def dummy(monkeypatch, **options):
    """Qubits 0 and 2 of the dummy platform, and what its controller is asked to play."""
    platform, played = qibolab.create_platform("dummy"), []
    controller = type(platform.instruments["dummy"])
    play = controller.play

    def record(self, configs, sequences, *others):
        played.append((configs, sequences, platform.is_connected))
        return play(self, configs, sequences, *others)

    monkeypatch.setattr(controller, "play", record)
    options = {"flux_curves": {0: None, 2: PARABOLA, **NO_COUPLERS}} | options
    return platform, Qibolab(platform, qubits=[0, 2], **options), played


FIGURES = {"anharmonicity_ghz": -0.25, "coupling_ghz": {(2, 0): 0.01}}


def test_a_real_platform_gives_what_it_knows_and_asks_for_the_rest(monkeypatch):
    platform, lab, _ = dummy(monkeypatch, flux_curves={0: None})
    platform.update({"configs.2/drive12.frequency": 4.28e9})
    with pytest.raises(EpocError) as caught:
        lab.device()
    assert "anharmonicity_ghz for [0]; coupling_ghz for [(0, 2)]." in str(caught.value)
    assert "flux_curves for [2, 'coupler_0'," in str(caught.value)

    curves = {0: None, 2: PARABOLA, **NO_COUPLERS, "coupler_0": PARABOLA + 6}
    lab = Qibolab(platform, qubits=[0, 2], flux_curves=curves)
    anharmonicities = {0: -0.3, "coupler_0": -0.1}
    with pytest.raises(EpocError, match=r"coupling_ghz for .*'coupler_0'"):
        lab.device(anharmonicity_ghz=anharmonicities, coupling_ghz={(0, 2): 0.005})
    couplings = {(0, 2): 0.005, (0, "coupler_0"): 0.08, ("coupler_0", 2): 0.07}
    device = lab.device(anharmonicity_ghz=anharmonicities, coupling_ghz=couplings)
    assert device.hamiltonian.carriers_ghz == {"d0": 4.0, "d1": 4.5}  # Dressed, as measured.
    assert device.figures.frequency_ghz[0] == pytest.approx(4 + 0.08**2 / 2, abs=2e-4)
    assert device.figures.anharmonicity_ghz == pytest.approx([-0.3, -0.22, -0.1])
    assert device.figures.sweet_spots == (1, 2)
    ((_, rx),) = platform.natives.single_qubit[0].RX
    assert device.figures.rabi_ghz[0] * rx.i(1).sum() == pytest.approx(0.5)


def test_a_real_platform_plays_its_carriers_flux_and_readout(monkeypatch):
    platform, lab, played = dummy(monkeypatch)
    first = lab.device(**FIGURES)
    scale_ghz = first.figures.flux_ghz[1]
    learned = replace(first.figures, frequency_ghz=[4.01, 4.5], flux_ghz={1: 1.05 * scale_ghz})
    devices = first, replace(first, figures=learned), replace(first, figures=learned, name="own")
    rows = {"d0": np.full(21, 0.1j), "z1": np.full(21, -0.5 / scale_ghz)}
    schedules = [schedule_of(device, rows) for device in devices]
    assert [sum(counts.values()) for counts in lab(schedules, 50)] == [50] * 3
    assert not platform.is_connected
    assert platform.config("0/drive").frequency == 4e9
    for schedule, shift_ghz, each in zip(schedules, (-0.5, -0.5, -0.525), played, strict=True):
        configs, (sequence,), is_connected = each
        assert is_connected
        assert configs["0/drive"].frequency == pytest.approx(
            1e9 * schedule.carriers_ghz["d0"], abs=1
        )
        (flux,) = sequence.channel("2/flux")
        assert PARABOLA(flux.i(1)) == pytest.approx([shift_ghz] * 21 + [0] * 11, abs=1e-6)
        wait, readout = sequence.channel("2/acquisition")
        assert (wait.duration, readout) == (32, platform.natives.single_qubit[2].MZ[0][1])


def test_qibolab_makes_a_qblox_sequencer_play_the_signal(monkeypatch):
    """Through its driver's compiler and Qblox's simulator, with a gap too long for the memory."""
    pytest.importorskip("qblox_instruments")
    from qibolab._core.instruments.qblox.sequence.sequence import compile as compile_for_qblox

    _, lab, played = dummy(monkeypatch)
    samples = np.zeros(9000, complex)
    for start, seed in ((403, 1), (8950, 2)):
        samples[start : start + 37] = (
            np.random.default_rng(seed).uniform(-0.3, 0.3, 74).view(complex)
        )
    lab([schedule_of(lab.device(**FIGURES), {"d0": samples})], 1)
    options = qibolab.ExecutionParameters(nshots=1, relaxation_time=100)
    program = compile_for_qblox(played[0][1][0], [], options, 1, True)["0/drive"].model_dump()
    assert sum(len(each["data"]) for each in program["waveforms"].values()) < 400
    output = q1_outputs({"d0": program}, {"d0": 0.11})["d0"]
    lag = np.flatnonzero(np.abs(output) > 1e-3)[0] - 403
    output, signal_ = (
        output[lag : lag + 9000],
        samples * np.exp(2j * np.pi * 0.11 * np.arange(9000)),
    )
    assert output == pytest.approx(
        signal_ * np.exp(1j * np.angle(np.vdot(signal_, output))), abs=2e-3
    )


def test_a_failure_keeps_the_counts_of_its_own_batch(monkeypatch):
    platform, lab, played = dummy(monkeypatch)
    device, execute = lab.device(**FIGURES), platform.execute
    platform.execute = lambda *args, **kwargs: 1 / 0 if played[1:] else execute(*args, **kwargs)
    with pytest.raises(LabError, match=r"ZeroDivisionError.*first 2 of 3") as caught:
        EpocBackend(device, lab=lab).run([schedule_of(device, {"d0": [0.1]})] * 3, shots=7)
    assert [sum(counts.values()) for counts in caught.value.counts] == [7, 7]
    assert not platform.is_connected


def test_what_cannot_play_is_refused_before_anything_plays(monkeypatch):
    _, lab, played = dummy(monkeypatch)
    device, rows = lab.device(**FIGURES), {"d0": [0.1]}
    good = schedule_of(device, rows)
    rescaled = replace(device.figures, flux_ghz={0: 1, 1: 0.5})
    for bad, words in [
        (schedule_of(device, rows, good.templates[0]), "drives qubit 0 after measuring it"),
        (schedule_of(device, rows, Marker(0, 0, "reset", (1,))), "resets qubit 1"),
        (schedule_of(device, rows, clbits=()), "measures nothing"),
        (schedule_of(device, {"z1": [0.1]}), "its curve allows"),
        (schedule_of(replace(device, figures=rescaled), {"z1": [-0.1]}), "flux_ghz for z1 is 0.5"),
        (schedule_of(replace(device, figures=rescaled), {"z0": [-0.1]}), "no flux curve"),
        (schedule_of(replace(device, dt_ns=0.5), rows), "samples last 0.5 ns, not 1 ns"),
        (line_backend(2).schedule(QuantumCircuit(2)), "is not a chip"),
        (QuantumCircuit(2), "must be of type Schedule"),
    ]:
        with pytest.raises(EpocError, match=words):
            lab([good, bad], 10)
    assert not played


def test_bad_arguments(monkeypatch):
    platform, lab, _ = dummy(monkeypatch)
    for make, words in [
        (lambda: Qibolab("dummy"), "must be of type Platform"),
        (lambda: Qibolab(platform, qubits=[0, 7]), r"some of \[0, 1, 2, 3, 4\]"),
        (lambda: Qibolab(platform, flux_curves={"q0": None}), "those with a flux line are"),
        (lambda: Qibolab(platform, flux_curves={0: [-8, 0, 0]}), "as numpy.poly1d does"),
        (lambda: Qibolab(platform, flux_curves={0: 1e9 * (PARABOLA + 5)}), "one of GHz"),
        (lambda: Qibolab(FLUX(), flux_curves={0: PARABOLA}), "Leave them out"),
        (lambda: lab.device(anharmonicity_ghz={1: -0.2}), r"names that it takes are \[0, 2\]"),
        (lambda: lab.device(coupling_ghz={(0, 1): 0.01}), r"has the key \(0, 1\)"),
        (lambda: lab.device(**FIGURES, dt_ns=0.5), "dt_ns comes from the platform"),
        (lambda: lab.device(**FIGURES, rabi_ghz=50), "If it is in MHz"),
        (lambda: lab.device(**FIGURES, rabi_ghz="fast"), "finite number"),
    ]:
        with pytest.raises(EpocError, match=words):
            make()
