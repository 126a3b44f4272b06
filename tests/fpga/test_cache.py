"""Codes through every state of the cache, against the wires' equations on the whole sequence."""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pytest
from scipy.signal import lfilter

from qiskit_epoc import Controller, Device, Wire, Wiring
from qiskit_epoc.pulse.events import Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.schedule import Schedule

from reference import line, transmons

CHIP = {
    "num_qubits": 2,
    "frequency_ghz": [5.114, 4.914],
    "anharmonicity_ghz": -0.33,
    "coupling_ghz": {(0, 1): 0.008},
    "rabi_ghz": 0.1,
}
DEVICES = {
    "gmon": cache(lambda: line(3)),
    "transmon": cache(lambda: transmons(3)),
    "chip": cache(lambda: Device.chip(**CHIP, dt_ns=0.5)),
}
NO_CACHE = {"l1_bytes": 0, "l2_bytes": 0}


def random_wiring(device, rng, **dac):
    wires = {
        channel.name: Wire(
            distortion=[
                (rng.uniform(-0.1, 0.1), device.dt_ns * 10 ** rng.uniform(0, 3))
                for _ in range(rng.integers(4))
            ],
            delay_ns=device.dt_ns * rng.choice([0, 2, rng.uniform(-9, 9)]),
            skew_ns=0 if channel.quadrature is None else device.dt_ns * rng.uniform(-2, 2),
        )
        for channel in device.channels
    }
    crosstalk = {
        (a.name, b.name): rng.uniform(-0.1, 0.1)
        for a, b in permutations(device.channels, 2)
        if (a.quadrature is None) == (b.quadrature is None) and rng.random() < 0.4
    }
    return Wiring(wires=wires, crosstalk=crosstalk, **dac)


def random_pulse(device, rng):
    places = [(qubit,) for qubit in range(device.num_qubits)] + list(device.hamiltonian.edges)
    model, names = device.hamiltonian.local(qubits := places[rng.integers(len(places))])
    real, imag = rng.uniform(-0.1, 0.1, (2, len(names), rng.choice([0, 1, 7, 60, 150])))
    samples = (real + 1j * imag if model.pairs else real) * (rng.random((len(names), 1)) < 0.8)
    return Pulse(
        qubits=qubits,
        channels=names,
        samples=samples,
        dt_ns=device.dt_ns,
        infidelity=0.0,
        virtual_z=tuple(rng.uniform(0, 6, len(qubits))) if device.virtual_z else (),
        model=model,
    )


def random_plays(pulses, rng, count=20):
    """Many overlap, on the same lines too."""
    starts = np.cumsum(rng.integers(0, 70, count))
    return [(int(start), pulses[rng.integers(len(pulses))]) for start in starts]


def schedule_of(device, plays, rest=0):
    pulses = list(dict.fromkeys(pulse for _, pulse in plays))
    return Schedule(
        device=device,
        num_samples=max(start + pulse.num_samples for start, pulse in plays) + rest,
        templates=tuple(Play(0, replace(pulse), "pulse") for pulse in pulses),
        indices=np.array([pulses.index(pulse) for _, pulse in plays]),
        starts=np.array([start for start, _ in plays]),
    )


def changed(plays, pulses, rng):
    """One play is moved, turned, scaled or replaced, or the job is cut short or goes on."""
    k = rng.integers(1, len(plays))
    (start, pulse), before, after = plays[k], plays[:k], plays[k + 1 :]
    dented = pulse.samples.copy()
    dented[-1:, -1:] += 0.01
    return [
        [*before, (plays[k - 1][0], pulse), *after],
        [*before, (start, replace(pulse, samples=dented)), *after],
        [*before, (start, replace(pulse, samples=-0.5 * pulse.samples)), *after],
        [*before, (start, replace(pulse, virtual_z=pulse.virtual_z[::-1])), *after],
        [*before, (start, pulses[0]), *after],
        [*before, (start, pulse)],
        [*plays, *((plays[-1][0] + t, new) for t, new in random_plays(pulses, rng, 8))],
    ][rng.integers(7)]


def shifted(row, wire, dt_ns, sign):
    times, padded = np.arange(-1, len(row) + 1), np.pad(row, 1)
    delays = sign * np.array([wire.delay_ns, wire.delay_ns + wire.skew_ns]) / dt_ns
    i, q = (np.interp(times[1:-1] - delay, times, padded) for delay in delays)
    return i.real + 1j * q.imag


def distorted(row, wire, dt_ns, inverse):
    for epsilon, tau_ns in wire.distortion:
        decay = np.exp(-dt_ns / tau_ns)
        step = epsilon * tau_ns / dt_ns * (1 - decay)
        sides = [1 + step, -decay - step], [1, -decay]
        row = lfilter(*sides[:: -1 if inverse else 1], row)
    return row


def mixed(rows, wiring, schedule, inverse):
    names = [channel.name for channel in schedule.device.channels]
    times_ns = schedule.device.dt_ns * (np.arange(len(rows[0])) + 0.5)
    ghz = [schedule.carriers_ghz.get(name, 0) for name in names]
    carriers = np.exp(2j * np.pi * np.outer(ghz, times_ns))
    through = np.linalg.solve if inverse else np.matmul
    return dict(zip(names, through(wiring.mixing(names), rows * carriers) / carriers, strict=True))


def assert_follows_the_equations(synthesis, true, measured):
    """Each code is the nearest to its exact value, and arrives through the true wires."""
    schedule, dt_ns = synthesis.schedule, synthesis.schedule.device.dt_ns
    ideal = schedule.waveforms(synthesis.sent)
    code = measured.dac_range / (2 ** (measured.dac_bits - 1) - 1)
    arriving = []
    for name, row in mixed(np.array([*ideal.values()]), measured, schedule, True).items():
        wire, sent = measured.wires[name], synthesis.sent[name]
        error = sent - shifted(distorted(row, wire, dt_ns, True), wire, dt_ns, -1)
        assert np.abs(error.view(float)).max() < 0.501 * code
        assert np.abs(synthesis.ideal[name] - ideal[name]).max() < 1e-12
        wire = true.wires[name]
        arriving.append(distorted(shifted(sent, wire, dt_ns, 1), wire, dt_ns, False))
    for name, row in mixed(np.array(arriving), true, schedule, False).items():
        assert np.abs(synthesis.delivered[name] - row).max() < 1e-7


def serving(device, pulses, wiring, **options):
    controller = Controller(wiring, **options)
    rows = [item for pulse in pulses for item in pulse.waveforms().items()]
    controller.serve(device, lambda: rows)
    return controller


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", DEVICES)
def test_codes_are_the_same_whatever_the_cache_has_seen(kind, seed):
    device, rng = DEVICES[kind](), np.random.default_rng(seed)
    dac = {"dac_bits": [12, 14, 16, 18][seed], "dac_range": 1.5}
    true, measured = (random_wiring(device, rng, **dac) for _ in range(2))
    pulses = [random_pulse(device, rng) for _ in range(10)]
    sizes = {"l1_bytes": [900, 170_000][seed // 2], "l2_bytes": [2_260_000, 12_000][seed % 2]}
    options = {"l1_share": 0.5, "refresh_s": 1, "bus_bits": [128, 32, 192, 512][seed]}
    cached = serving(device, pulses[:5], true, measured=measured, **sizes, **options)
    plain = Controller(true, measured=measured, **NO_CACHE)
    history, reports = [random_plays(pulses, rng)], []
    for step in range(24):
        if step in (12, 18):
            measured = random_wiring(device, rng, **dac)
            true = measured if step == 18 else true
            for controller in (cached, plain):
                controller.recalibrate(*[true] * (step == 18), measured=measured)
        plays = history[rng.integers(len(history))]
        if step % 2:
            history.append(plays := changed(plays, pulses, rng))
        schedule = schedule_of(device, plays, rest=rng.choice([0, 0, 1, 300]))
        synthesis = cached.synthesize(schedule, shots=4000 if step % 8 == 5 else 1)
        np.testing.assert_equal(synthesis.codes, plain.synthesize(schedule).codes)
        assert_follows_the_equations(synthesis, true, measured)
        reports.append(synthesis.report)
        level = cached._parts.cache.l2
        kept = cached._parts.cache.contents.sequences.kept
        assert level.used + sum(size for _, size in kept) <= level.capacity
    for name in ("l1_hits", "l2_hits", "misses", "reused_samples"):
        assert any(report[name] for report in reports), name


def job(kind="transmon", seed=0, **dac):
    device, rng = DEVICES[kind](), np.random.default_rng(seed)
    pulses = [random_pulse(device, rng) for _ in range(10)]
    return device, pulses, random_plays(pulses, rng), random_wiring(device, rng, **dac)


def reused_share(controller, schedule, **options):
    synthesis = controller.synthesize(schedule, **options)
    return synthesis.report["reused_samples"] / synthesis.schedule.num_samples


@pytest.mark.parametrize("calibrate", [True, False, "per-gate"])
@pytest.mark.parametrize("kind", DEVICES)
def test_a_job_resumes_wherever_it_parts_from_an_earlier_one(kind, calibrate):
    device, pulses, plays, wiring = job(kind)
    cached = serving(device, pulses[::2], wiring, calibrate=calibrate)
    plain = Controller(wiring, calibrate=calibrate, **NO_CACHE)
    longest = max(pulses, key=lambda pulse: np.count_nonzero(pulse.samples))
    assert [reused_share(cached, schedule_of(device, plays)) for _ in range(2)] == [0, 1]
    for start in range(380, 430, 3):
        schedule = schedule_of(device, sorted([*plays, (start, longest)], key=lambda p: p[0]))
        synthesis = cached.synthesize(schedule)
        assert start - 170 < synthesis.report["reused_samples"] < start + 20
        np.testing.assert_equal(synthesis.codes, plain.synthesize(schedule).codes)


def test_the_order_of_simultaneous_pulses_does_not_set_jobs_apart():
    device, pulses, plays, wiring = job("gmon")
    playing = [pulse for pulse in pulses if pulse.samples.any()]
    pair = next(
        [(0, a), (0, b)] for a, b in permutations(playing, 2) if not {*a.qubits} & {*b.qubits}
    )
    controller = Controller(wiring)
    schedules = [schedule_of(device, [*both, *plays]) for both in (pair, pair[::-1])]
    assert [reused_share(controller, schedule) for schedule in schedules] == [0, 1]


def test_the_least_recently_used_sequence_makes_room_and_a_long_one_keeps_its_beginning():
    device, _, plays, wiring = job()
    first, second, third = (
        schedule_of(device, [(start + late, pulse) for start, pulse in plays]) for late in range(3)
    )
    size = 2 * np.size([*Controller(wiring).synthesize(first).codes.values()])
    controller = Controller(wiring, l2_bytes=3 * size)
    order = first, second, first, third, first, second
    assert [reused_share(controller, each) for each in order] == [0, 0, 1, 0, 1, 0]
    controller = Controller(wiring, l2_bytes=3 * size // 4)
    assert reused_share(controller, first) == 0.0 < 0.3 < reused_share(controller, first) < 0.75


def test_a_sequence_ends_with_its_period_its_calibration_and_its_device():
    device, _, plays, wiring = job()
    controller, schedule = Controller(wiring), schedule_of(device, plays)
    assert [reused_share(controller, schedule, shots=n) for n in (1, 10**6, 1, 1)] == [0, 1, 0, 1]
    controller.recalibrate(measured=replace(wiring, crosstalk={}))
    assert [reused_share(controller, schedule) for _ in range(2)] == [0, 1]
    names = {"d0": "d1", "d1": "d0"}
    renamed = replace(
        device, channels=[replace(c, name=names.get(c.name, c.name)) for c in device.channels]
    )
    moved = [(t, replace(p, channels=renamed.hamiltonian.local(p.qubits)[1])) for t, p in plays]
    synthesis = controller.synthesize(schedule_of(renamed, moved))
    assert_follows_the_equations(synthesis, wiring, controller.measured)


def test_changing_a_result_or_a_pulse_does_not_reach_the_cache():
    device, pulses, plays, wiring = job("gmon")
    controller, schedule = Controller(wiring), schedule_of(device, plays)
    first = controller.synthesize(schedule)
    for row in (*first.codes.values(), *first.sent.values(), *first.ideal.values()):
        row[:] = 1
    assert_follows_the_equations(controller.synthesize(schedule), wiring, wiring)
    for pulse in pulses:
        pulse.samples[:, ::2] = 0
    assert_follows_the_equations(controller.synthesize(schedule), wiring, wiring)


def test_a_job_that_recurs_is_warned_of_clipping_again():
    device, _, plays, wiring = job(dac_range=0.05)
    controller, counts = Controller(wiring), set()
    for _ in range(2):
        with pytest.warns(UserWarning, match="clipped"):
            counts.add(controller.synthesize(schedule_of(device, plays)).report["clipped_samples"])
    assert len(counts) == 1


@pytest.mark.parametrize("kind", DEVICES)
def test_a_history_of_a_branching_schedule_has_the_codes_of_its_plays(kind):
    device, _, plays, wiring = job(kind)
    controller = Controller(wiring)
    whole = Controller(wiring, **NO_CACHE).synthesize(schedule_of(device, plays))
    events, end = whole.schedule.events, whole.schedule.num_samples
    controller._synthesize(whole.schedule, events[:12], events[12].start, {})
    history = controller._synthesize(whole.schedule, events, end, {})
    assert history._traffic.reused_samples > 0
    np.testing.assert_equal(history.codes, whole.codes)


def test_a_frequent_window_takes_one_lookup():
    device, _, plays, wiring = job("gmon")
    controller, schedule = Controller(wiring, l1_share=1), schedule_of(device, plays)
    cold, warm = (controller.synthesize(schedule, shots=10**6).report for _ in range(2))
    assert cold["lookups"] > warm["lookups"] == warm["windows"]
