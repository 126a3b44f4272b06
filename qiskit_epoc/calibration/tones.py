"""The tones that a group's channels can usefully play, by what is known of it so far."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from qiskit_epoc.calibration.experiments import Tone, carrier
from qiskit_epoc.calibration.groups import Group, dressed
from qiskit_epoc.calibration.unknowns import TAU
from qiskit_epoc.device.device import Device

Levels = dict[int, int]
_STAIRS, _MOST_STAIRS, _CHIP_RAMP_NS = 4, 32, 4.0
_RAMPS_ANGLE = 1.2  # The most that a tone's ramps alone may rotate, which leaves room for π/2.
_ANHARMONICITY_SHARE = 1 / 12  # A Rabi frequency at which little leaks.
_DIRECT_SHARE, _CROSS_SHARE = 0.3, 1e-3  # Of a channel's largest matrix element.
_UPPER_BOOST = 2  # Level 2 is the least known, so its first fringes need the shortest pulses.
_CROSS_BOOST = 2.5  # A drive at a neighbour's frequency can be this much stronger,
_CROSS_DETUNING_SHARE = 0.5  # but no more than this share of its distance from any resonance.
_FINEST_TUNING = 3.0  # In rad over the longest wait.
_HIGHEST_TURN = 0.8 * math.pi  # Nearer the Nyquist frequency, a tone is as much its own image.
_MOST_CYCLE = 512
_COUPLER_APPROACHES = (0.45, 0.7, 0.85, 0.93)  # Of the way to the nearest qubit.
_STEADY_SHARES = (0.1, 0.5)  # Of full amplitude.


class Drive(NamedTuple):
    """A tone that takes the levels ``source`` to ``target``. Without those it shifts levels."""

    tone: Tone
    rate: float = 0.0  # In rad per sample.
    source: Levels = {}  # noqa: RUF012
    target: Levels = {}  # noqa: RUF012
    is_direct: bool = False


def _ramp(device: Device) -> tuple[int, int]:
    """A tone's stairs and tread."""
    if device.figures is not None:
        return _STAIRS, max(1, round(_CHIP_RAMP_NS / _STAIRS / device.dt_ns))
    samples = max(_STAIRS, math.ceil(device.hamiltonian.limits.ramp_ns / device.dt_ns))
    tread = math.ceil(samples / _MOST_STAIRS)
    return math.ceil(samples / tread), tread


def _snapped(value: float, tolerance: float) -> float:
    """On a coarse grid. Rounds then share their tones, which are most of the fit's cost."""
    grid = 2.0 ** math.floor(math.log2(tolerance))
    return round(value / grid) * grid


def _transitions(group: Group) -> Iterator[tuple[Levels, Levels]]:
    for mode in sorted(group.core):
        yield {}, {mode: 1}
    for qubit in group.qubits:
        yield {qubit: 1}, {qubit: 2}
    for a, b in permutations(group.qubits, 2):
        yield {a: 1, b: 1}, {a: 2}
        if a < b:
            yield from (({a: 1}, {b: 1}), ({}, {a: 1, b: 1}))


def _fastest_rate(group: Group, energies: np.ndarray, channel: str) -> float:
    rate = most = _RAMPS_ANGLE / math.prod(_ramp(group.device))
    for mode in group.unknown_of(channel).modes:
        if (second := group.state({mode: 2})) is not None:
            bend = energies[second] - 2 * energies[group.state({mode: 1})] + energies[0]
            rate = min(rate, max(_ANHARMONICITY_SHARE * abs(bend), most / 10))
    return rate


def _nearest_detuning(group: Group, energies: np.ndarray, channel: str, gap: float) -> float:
    """How far the frequency ``gap`` is from driving the channel's mode, by one quantum or two."""
    states = [group.state({group.unknown_of(channel).modes[0]: level}) for level in range(3)]
    ladder = [energies[state] - k * gap for k, state in enumerate(states) if state is not None]
    return float(min(abs(a - b) for a, b in combinations(ladder, 2)))


def _periodic(turn: float, tolerance: float) -> tuple[float, int]:
    """A turn near this one that repeats after few samples, and how many."""
    for most in 2 ** np.arange(math.ceil(math.log2(_MOST_CYCLE)) + 1):
        near = Fraction(turn / TAU).limit_denominator(int(most))
        if abs(TAU * near - turn) <= tolerance:
            break
    return TAU * near, near.denominator


def _resonant(group: Group, values: np.ndarray, channel: str) -> Iterator[Drive]:
    device, unknown = group.device, group.unknown_of(channel)
    energies, vectors = dressed(device.dt_ns * group.drift(values))
    lowering = device.dt_ns * unknown.value * group.lines[channel]
    largest = np.abs(lowering[:, group.occupation.max(axis=1) <= 1]).max()
    elements = np.abs(vectors.conj().T @ lowering @ vectors)
    highest = min(_HIGHEST_TURN, TAU * device.dt_ns * (device.bandwidth_ghz or math.inf))
    is_chip_drive = channel in device.hamiltonian.carriers_ghz
    for source, target in _transitions(group):
        start, end = group.state(source), group.state(target)
        if start is None or end is None:
            continue
        up, down = elements[start, end], elements[end, start]
        element, is_direct = max(up, down), max(up, down) > _DIRECT_SHARE * largest
        crosses = not source and len(target) == 1 and target.keys() <= set(group.qubits)
        if not is_direct and not (crosses and (is_chip_drive or element > _CROSS_SHARE * largest)):
            continue
        if len(source) == 2 and len(unknown.modes) == 1:
            continue
        gap = energies[end] - energies[start]
        turn = (gap if up >= down or is_chip_drive else -gap) - carrier(device, channel)
        most = _fastest_rate(group, energies, channel)
        if 2 in target.values():
            most = min(_UPPER_BOOST * most, _RAMPS_ANGLE / math.prod(_ramp(device)))
        elif not is_direct:
            near = _CROSS_DETUNING_SHARE * _nearest_detuning(group, energies, channel, gap)
            most = min(_CROSS_BOOST * most, max(near, most / 10))
        is_steady = len(unknown.matrices) == 1 and abs(turn) < most / 4
        # A real tone has half its amplitude at each sign of its frequency, unless that is zero.
        full_rate = 4 if is_steady else 2
        amplitude = most / (full_rate * (element if is_direct else largest))
        amplitude = min(device.max_amplitude, _snapped(amplitude, amplitude / 4))
        rate, cycle = full_rate * element * amplitude, 1
        tolerance = max(rate / 4, _FINEST_TUNING * device.dt_ns / group.unknowns.longest_ns)
        if is_steady:
            turn = 0.0
        elif group.frames[channel] is None:
            turn, cycle = _periodic(turn, tolerance)
        else:
            turn = _snapped(turn, tolerance)
        if abs(turn) <= highest:
            tone = Tone(channel, float(amplitude), float(turn), *_ramp(device), cycle)
            yield Drive(tone, rate, source, target, bool(is_direct))


def _flux_amplitudes(group: Group, values: np.ndarray, channel: str) -> list[float]:
    figures, unknown, index = group.device.figures, group.unknown_of(channel), group.unknowns.index
    assert figures is not None
    (mode,), full = unknown.modes, group.device.max_amplitude * abs(unknown.value)
    shifts = [-share * full for share in _STEADY_SHARES]
    if mode not in group.qubits:
        gaps = (figures.frequency_ghz[q] - figures.frequency_ghz[mode] for q in group.qubits)
        if (gap := min(gaps, key=abs)) < 0 or mode not in figures.sweet_spots:
            reach = math.copysign(min(abs(gap), full), gap)
            shifts = [share * reach for share in _COUPLER_APPROACHES]
    elif len(group.core) == 2 and (coupling := figures.coupling_ghz.get(group.qubits)):
        gap = sum(values[index["frequency_ghz", q]] * (-1) ** (q == mode) for q in group.qubits)
        gap *= unknown.value / values[index[unknown.key]]
        gap = _snapped(gap, abs(coupling))
        shifts += [gap] if abs(gap) <= full and (gap < 0 or mode not in figures.sweet_spots) else []
    return [float(shift / unknown.value) for shift in shifts]


def drives_of(group: Group, values: np.ndarray) -> list[Drive]:
    device, drives = group.device, []
    for channel in group.channels:
        if device.figures is not None and channel not in device.hamiltonian.carriers_ghz:
            steady = _flux_amplitudes(group, values, channel)
        else:
            drives += (resonant := list(_resonant(group, values, channel)))
            has_direct = any(drive.is_direct for drive in resonant)
            steady = [] if has_direct else [s * device.max_amplitude for s in _STEADY_SHARES]
        drives += [Drive(Tone(channel, amplitude, 0.0, *_ramp(device))) for amplitude in steady]
    return drives
