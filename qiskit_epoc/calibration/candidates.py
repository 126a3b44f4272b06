"""Random experiments of the usual kinds: Rabi, Ramsey, cross resonance and flux."""

from __future__ import annotations

import math
from collections.abc import Iterable
from random import Random

import numpy as np

from qiskit_epoc.calibration.experiments import Experiment, Step, playable
from qiskit_epoc.calibration.groups import Group
from qiskit_epoc.calibration.tones import Drive, drives_of

HALF, FLIP = math.pi / 2, math.pi
_SHORTEST_SHARE = 1 / 500  # Of the longest wait, or of the longest tone.
_TONE_SHARE = 1 / 6  # Of the longest wait. It resolves a gain to 1e-4, in little waveform memory.
_CROSS_TONE_SHARE = 1 / 3  # Cross resonance is slow, and the best measure of a weak coupling.
_WAIT_CHANCE = 0.3
_PLAIN_CHANCE = 0.3  # Of an experiment on one transition alone, which needs the least knowledge.
_TWIST_CHANCE = 0.15  # Of a further tone, without which a real channel cannot see some signs.


class Candidates:
    def __init__(self, group: Group, values: np.ndarray, seed: int) -> None:
        self._group, self._rng, self.drives = group, Random(seed), drives_of(group, values)
        self._longest = group.unknowns.longest_ns / group.device.dt_ns
        direct = sorted((d for d in self.drives if d.is_direct), key=lambda drive: drive.rate)
        self._own = {
            q: d for q in group.qubits for d in direct if not d.source and d.target == {q: 1}
        }

    def _step(self, drive: Drive, flat: float) -> Step:
        tone, group = drive.tone, self._group
        whole = max(0, round(flat / tone.cycle)) * tone.cycle
        if group.frames[tone.channel] is not None:
            phase = round(self._rng.uniform(0, 2 * math.pi), 2)
        else:  # Each phase then costs a propagator.
            has_quadrature = len(group.unknown_of(tone.channel).matrices) == 2
            phase = HALF * self._rng.randrange(2) if has_quadrature else 0.0
        return Step(tone, whole, phase, playable(group.device, whole + 2 * tone.ramp))

    def _rotation(self, drive: Drive, angle: float) -> Step:
        return self._step(drive, angle / drive.rate - drive.tone.ramp)

    def _turns(self, qubits: Iterable[int], *angles: float) -> list[Step]:
        """Each qubit by one of the angles, in any order."""
        chosen = [(q, self._rng.choice(angles)) for q in qubits if q in self._own]
        steps = [self._rotation(self._own[qubit], angle) for qubit, angle in chosen if angle]
        return steps[:: self._rng.choice((1, -1))]

    def _waiting(self, steps: list[Step], share: float) -> list[Step]:
        if not steps:
            return steps
        length = playable(self._group.device, steps[-1].length + round(share * self._longest))
        return [*steps[:-1], steps[-1]._replace(length=length)]

    def _held(self, drive: Drive, share: float) -> Step:
        most = _CROSS_TONE_SHARE if drive.target and not drive.is_direct else _TONE_SHARE
        return self._step(drive, share * most * self._longest)

    def _any_steps(self, share: float) -> list[Step]:
        qubits, rng, drive = self._group.qubits, self._rng, self._rng.choice(self.drives)
        kind, is_plain = rng.random(), rng.random() < _PLAIN_CHANCE
        if drive.is_direct and (is_plain or 2 in drive.target.values()):
            angle = HALF if rng.random() < 0.7 else 0.0  # The ramps alone are the shortest.
            first, second = self._rotation(drive, angle), self._rotation(drive, angle)
            body = [self._held(drive, share)]
            if kind < 0.6:
                body = [*self._waiting([first], share), second]
            # Level 2 reads as 1, so a flip after it is what tells the two apart.
            upper = [qubit for qubit, level in drive.target.items() if level == 2]
            return [*self._turns(drive.source, FLIP), *body, *self._turns(upper, FLIP)]
        if kind < _WAIT_CHANCE:
            steps = self._waiting(self._turns(qubits, 0, HALF, HALF, HALF, FLIP), share)
        else:
            steps = [*self._turns(qubits, 0, HALF, FLIP), self._held(drive, share)]
        if rng.random() < _TWIST_CHANCE:
            steps.append(self._held(self._rng.choice(self.drives), _SHORTEST_SHARE * rng.random()))
        return steps + self._turns(qubits, 0, HALF, HALF)

    def _made(self, each: Iterable[list[Step]]) -> list[Experiment]:
        return [Experiment(self._group.qubits, tuple(steps)) for steps in each]

    def for_readout(self) -> list[Experiment]:
        return self._made([[], self._turns(self._group.qubits, FLIP)])

    def for_learning(self, seeds: Iterable[int], shares: Iterable[float]) -> list[Experiment]:
        """A seed decides all about an experiment but its length, a share of the longest."""
        each = []
        for seed, share in zip(seeds, shares, strict=True):
            self._rng = Random(seed)
            each.append(self._any_steps(share))
        return self._made(each)

    def for_checking(self, lengths: int) -> list[list[Experiment]]:
        """What a stray coupling would change, each kind from its longest form to its shortest."""
        qubits, shares = self._group.qubits, np.geomspace(1, _SHORTEST_SHARE, lengths)

        def ramsey(share: float) -> list[Step]:
            return [*self._waiting(self._turns(qubits, HALF), share), *self._turns(qubits, HALF)]

        kinds = [
            self._made(ramsey(scale * share) for share in shares) for scale in (0.9, 0.6, 0.35)
        ]
        crossing = (drive for drive in self.drives if drive.target and not drive.is_direct)
        return kinds + [self._made([self._held(d, share)] for share in shares) for d in crossing]
