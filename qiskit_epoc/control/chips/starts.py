"""Where a search starts. From mere noise, no entangling pulse is found."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice, product
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.prices import tree_of
from qiskit_epoc.control.chips.shape import Knots, Shape, Voice, before_saturation
from qiskit_epoc.device.links import Link, cross_resonance, fluxes_for, meeting
from qiskit_epoc.device.patch import Mode, Patch

Start = Callable[[Shape, np.random.Generator], Knots]

_SLICES = 5  # In a start whose links take turns.
_SHARED_LINE = 0.7  # What each of two tones on one line keeps.
_STIR = 0.02  # In rad/ns: noise on every drive, without which the start is a saddle.
_FAST_STIR = 0.08  # Of full amplitude, where flux leaves the drives little time.
_FLUX_RAMP_NS = 5.0  # A sharper edge throws quanta into the couplers.
_STRONGEST_MATCH = 0.88  # Of full amplitude.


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


class _Setting(NamedTuple):
    """Steady amplitudes that put links to work."""

    tones: tuple[tuple[Voice, float], ...] = ()
    fluxes: tuple[tuple[int, float], ...] = ()


def _steady(settings: list[_Setting], shape: Shape, rng: np.random.Generator) -> Knots:
    """The settings one after the other, in equal times."""
    patch = shape.model.patch
    is_matched = any(voice.line == voice.tone for each in settings for voice, _ in each.tones)
    knots = _stirred(shape, rng, 0.2 if is_matched else 1.0)  # Noise would spoil a match.
    for number, setting in enumerate(settings):
        early, late = (
            np.arange(count) * len(settings) // count == number
            for count in (shape.knots, shape.flux_knots)
        )
        phases = np.exp(2j * np.pi * rng.random(patch.qubits))
        for voice, amplitude in setting.tones:
            tone = before_saturation(amplitude) * phases[voice.tone]
            knots.voices[shape.voices.index(voice), early] += tone
        for mode, amplitude in setting.fluxes:
            knots.fluxes[patch.tuned.index(mode), late] = before_saturation(amplitude)
    times_ns = np.linspace(0, shape.duration_ns, shape.flux_knots + 2)[1:-1]
    rise = np.minimum(times_ns, times_ns[::-1]) / min(_FLUX_RAMP_NS, shape.duration_ns / 6)
    knots.fluxes[:] *= np.sin(np.pi / 2 * np.minimum(rise, 1))
    return knots


def _splittings(mode: Mode, frequency: float, amplitudes: np.ndarray) -> np.ndarray:
    """How far apart a qubit's two states are, in the frame of a tone that drives it."""
    level = np.arange(mode.levels)
    lowering, energies = np.diag(np.sqrt(level[1:]), 1), mode.energies() - frequency * level
    drives = np.multiply.outer(mode.drive * amplitudes, lowering + lowering.T)
    ranks = np.argsort(np.argsort(energies, kind="stable"))
    values = np.linalg.eigvalsh(np.diag(energies) + drives)
    return np.asarray(np.abs(values[:, ranks[1]] - values[:, ranks[0]]))


def _matched(patch: Patch, control: int, target: int, share: float) -> list[_Setting]:
    """Hartmann–Hahn: one tone on both qubits, at which their splittings are equal, if any is.

    They then trade quanta, which does more at once than cross-resonance.
    """
    if not (patch.modes[control].drive and patch.modes[target].drive):
        return []
    tone = share * cross_resonance(patch, control, target).tone
    frequency, amplitudes = patch.modes[target].carrier, np.linspace(0, _STRONGEST_MATCH, 64)
    wanted = _splittings(patch.modes[control], frequency, np.array([tone]))[0]
    reached = _splittings(patch.modes[target], frequency, amplitudes)
    own = Voice(target, target), float(np.interp(wanted, reached, amplitudes))
    return [_Setting(((Voice(control, target), tone), own))] if wanted < reached[-1] else []


def _crossed(patch: Patch, a: int, b: int, way: Link) -> list[_Setting]:
    """Cross-resonance in the faster direction, and then in the other."""
    ways = way, cross_resonance(patch, a + b - way.control, way.control)
    return [_Setting(((Voice(w.control, a + b - w.control), w.tone),)) for w in ways if w.rate]


def _settings(patch: Patch, a: int, b: int, way: Link) -> list[_Setting]:
    """The ways to work one link, the most general first."""
    if way.fluxes:  # The other way is the usual one to a CZ, where |11⟩ meets |20⟩.
        upper = max((a, b), key=lambda qubit: patch.modes[qubit].frequency)
        doubled = meeting(patch, [a, b], {upper: patch.modes[upper].anharmonicity})
        other = [_Setting(fluxes=fluxes_for(patch, doubled))] if doubled else []
        return [_Setting(fluxes=way.fluxes), *other]
    controls = way.control, a + b - way.control
    matches = (_matched(patch, c, a + b - c, share) for share in (0.3, 0.7) for c in controls)
    return [*(each for found in matches for each in found), *_crossed(patch, a, b, way)]


def starts_for(patch: Patch) -> list[Start]:
    """The kinds of start. Each leads to a valley of its own."""
    if patch.qubits == 1:
        return [_turning]
    tree = tree_of(patch)
    if len(tree) == 1:
        return [partial(_steady, [setting]) for setting in _settings(patch, *tree[0])]
    in_turn = cycle(_settings(patch, *each)[0] for each in tree)
    plans = [list(islice(in_turn, _SLICES))]
    if not any(way.fluxes for _, _, way in tree):
        for first, second in product(*(_crossed(patch, *each) for each in tree)):
            share = _SHARED_LINE if first.tones[0][0].line == second.tones[0][0].line else 1.0
            plans.append([_Setting(tuple((v, share * a) for v, a in first.tones + second.tones))])
    elif together := meeting(patch, list(range(patch.qubits))):
        plans.append([_Setting(fluxes=fluxes_for(patch, together))])
    return [partial(_steady, plan) for plan in plans]
