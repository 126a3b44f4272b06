"""Where a search starts, and at what length. From mere noise, no entangling pulse is found."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from qiskit_epoc.control.chips.shape import Knots, Shape, Voice, before_saturation
from qiskit_epoc.control.estimate import CX_NS, estimate_ns
from qiskit_epoc.device.links import Link, cross_resonance, fluxes_for, link, meeting
from qiskit_epoc.device.patch import ChipModel, Mode, Patch

Start = Callable[[Shape, np.random.Generator], Knots]

_STIR = 0.02  # In rad/ns: noise on every drive, without which the start is a saddle.
_FAST_STIR = 0.25  # Of full amplitude, where flux leaves the drives little time.
_STRONGEST_MATCH = 0.88  # Of full amplitude.
# A turn by π takes this many times what full amplitude would, and this many periods of α.
_TURN_SLACK, _TURN_PERIODS = 1.3, 4.0


def turn_ns(mode: Mode) -> float:
    """About how long a clean turn by π takes."""
    driving = math.pi / 2 / abs(mode.drive) if mode.drive else 0.0
    return max(_TURN_SLACK * driving, _TURN_PERIODS * 2 * math.pi / abs(mode.anharmonicity))


def _tree(patch: Patch) -> list[tuple[int, int, Link]]:
    """The fastest links that join the block's qubits."""
    pairs = (pair for pair in combinations(range(patch.qubits), 2) if patch.joins(*pair))
    links = sorted(((a, b, link(patch, a, b)) for a, b in pairs), key=lambda each: -each[2].rate)
    return links[: patch.qubits - 1]


def cx_ns(patch: Patch) -> float:
    """About how long a CX takes, on the mean edge of a block."""
    turning = max(turn_ns(mode) for mode in patch.modes[: patch.qubits])
    return float(np.mean([way.entangling_ns for _, _, way in _tree(patch)])) + turning


def predicted_ns(model: ChipModel, unitary: np.ndarray) -> float:
    if (patch := model.patch).qubits == 1:
        return turn_ns(patch.modes[0])
    return max(estimate_ns(unitary), CX_NS / 3) / CX_NS * cx_ns(patch)


def _stirred(shape: Shape, rng: np.random.Generator, share: float = 1.0) -> Knots:
    patch, size = shape.model.patch, (len(shape.voices), shape.knots)
    is_slow = len(shape.voices) > len(patch.driven)
    sizes = [
        (line == tone) * (_STIR / abs(patch.modes[line].drive) if is_slow else _FAST_STIR)
        for line, tone in shape.voices
    ]
    noise = (rng.normal(size=size) + 1j * rng.normal(size=size)) * np.array(sizes)[:, None]
    return Knots(share * noise, np.zeros((len(patch.tuned), shape.flux_knots)))


def _turning(shape: Shape, rng: np.random.Generator) -> Knots:
    """A quarter turn about a random axis."""
    knots = _stirred(shape, rng, 0.2)
    drive = shape.model.patch.modes[0].drive
    knots.voices[:] += math.pi / 4 / drive / shape.duration_ns * np.exp(2j * np.pi * rng.random())
    return knots


def _add_fluxes(
    shape: Shape, knots: Knots, fluxes: tuple[tuple[int, float], ...], when: slice
) -> None:
    for mode, amplitude in fluxes:
        knots.fluxes[shape.model.patch.tuned.index(mode), when] = before_saturation(amplitude)


def _linked(shape: Shape, rng: np.random.Generator, *, backward: tuple[int, ...] = ()) -> Knots:
    """Every link at work. In cross-resonance, those numbered in ``backward`` swap their roles."""
    patch, knots = shape.model.patch, _stirred(shape, rng)
    tree = _tree(patch)
    together = meeting(patch, list(range(patch.qubits)))
    if together and all(way.fluxes for _, _, way in tree):
        _add_fluxes(shape, knots, fluxes_for(patch, together), slice(None))
        return knots
    for number, (a, b, way) in enumerate(tree):
        if way.fluxes:  # They cannot all meet, so they take turns.
            turns = np.array_split(np.arange(shape.flux_knots), 2 * len(tree) - 1)
            for part in (part for part in turns[number :: len(tree)] if len(part)):
                _add_fluxes(shape, knots, way.fluxes, slice(part[0], part[-1] + 1))
            continue
        target = a + b - way.control
        if number in backward and patch.modes[target].drive:
            way, target = cross_resonance(patch, target, way.control), way.control
        phase = np.exp(2j * np.pi * rng.random())
        knots.voices[shape.voices.index(Voice(way.control, target))] += way.tone * phase
    return knots


def _splittings(mode: Mode, frequency: float, amplitudes: np.ndarray) -> np.ndarray:
    """How far apart a qubit's two states are, in the frame of a tone that drives it."""
    level = np.arange(mode.levels)
    lowering, energies = np.diag(np.sqrt(level[1:]), 1), mode.energies() - frequency * level
    drives = np.multiply.outer(mode.drive * amplitudes, lowering + lowering.T)
    ranks = np.argsort(np.argsort(energies, kind="stable"))
    values = np.linalg.eigvalsh(np.diag(energies) + drives)
    return np.asarray(np.abs(values[:, ranks[1]] - values[:, ranks[0]]))


def _match(patch: Patch, control: int, target: int, share: float) -> tuple[float, float] | None:
    """Amplitudes of one tone, on both qubits, at which their splittings are equal."""
    if not (patch.modes[control].drive and patch.modes[target].drive):
        return None
    tone, frequency = (
        share * cross_resonance(patch, control, target).tone,
        patch.modes[target].carrier,
    )
    wanted = _splittings(patch.modes[control], frequency, np.array([tone]))[0]
    amplitudes = np.linspace(0, _STRONGEST_MATCH, 64)
    reached = _splittings(patch.modes[target], frequency, amplitudes)
    return (tone, float(np.interp(wanted, reached, amplitudes))) if wanted < reached[-1] else None


def _matched(
    shape: Shape, rng: np.random.Generator, *, control: int, target: int, tones: tuple[float, float]
) -> Knots:
    """Hartmann–Hahn: driven qubits that trade quanta. It does more at once than cross-resonance."""
    knots = _stirred(shape, rng, 0.1)
    for line, tone in zip((control, target), tones, strict=True):
        knots.voices[shape.voices.index(Voice(line, target))] += before_saturation(tone)
    return knots


def _doubled(shape: Shape, rng: np.random.Generator, *, frequencies: dict[int, float]) -> Knots:
    knots = _stirred(shape, rng, 0.5)
    _add_fluxes(shape, knots, fluxes_for(shape.model.patch, frequencies), slice(None))
    return knots


def starts_for(patch: Patch) -> list[Start]:
    """The kinds of start, the likeliest first. Each leads to a valley of its own."""
    if patch.qubits == 1:
        return [_turning]
    (a, b, way), *others = _tree(patch)
    starts: list[Start] = [_linked]
    if others:
        slow = [k for k, (_, _, each) in enumerate(_tree(patch)) if not each.fluxes]
        return starts + [partial(_linked, backward=(number,)) for number in reversed(slow)]
    if way.fluxes:  # |11⟩ meets |20⟩, the usual way to a CZ.
        upper = max((a, b), key=lambda qubit: patch.modes[qubit].frequency)
        frequencies = meeting(patch, [a, b], {upper: patch.modes[upper].anharmonicity})
        return starts + ([partial(_doubled, frequencies=frequencies)] if frequencies else [])
    for share in (0.3, 0.7):
        for control in (way.control, a + b - way.control):
            if tones := _match(patch, control, a + b - control, share):
                starts.append(
                    partial(_matched, control=control, target=a + b - control, tones=tones)
                )
    return [*starts, partial(_linked, backward=(0,))]
