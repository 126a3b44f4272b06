"""What a pulse really does on a chip, in float64, and where its errors come from."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.outcome import Outcome, Played, play
from qiskit_epoc.control.chips.scenes import (
    ALONE,
    TALLER,
    Variant,
    detuned_variants,
    gain_variants,
    neighbour_variants,
    scene_of,
)
from qiskit_epoc.control.chips.stage import EXACT, FINE, Accuracy
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.support.cores import shared
from qiskit_epoc.support.linalg import infidelity

GAIN_DRIFT = 0.01
DETUNING_DRIFT = 2 * np.pi * 1e-4  # 100 kHz, in rad/ns.
_REVIEWS_KEPT = 4096


class Effect(NamedTuple):
    """What a scene makes of a pulse. The last two are for a scene with a neighbour."""

    error: float
    error_at_rest: float  # With the neighbour in |0⟩.
    turn: float  # The Z rotation that the neighbour then needs.


class Review:
    """Each figure is worked out when it is first read. All but ``infidelity`` are additions."""

    def __init__(self, model: ChipModel, target: np.ndarray, amplitudes: np.ndarray) -> None:
        self._model, self._target, self.lines = model, target, model.to_lines(amplitudes)
        alone = self._play(ALONE, EXACT)
        self.turns = Outcome([alone], target, [1.0]).turns
        self._phases = np.exp(1j * bits_of(len(self.turns)) @ self.turns)
        self.operator = alone.operator  # Before its final Z rotations.
        self.leakage = max(0.0, alone.leakage)
        self.infidelity = self._judge(alone, 0.0).error

    def _play(self, variant: Variant, accuracy: Accuracy) -> Played:
        return play(scene_of(self._model, variant), self.lines, accuracy)

    def _judge(self, played: Played, known: float) -> Effect:
        """The infidelity beyond what is ``known``, at the pulse's own final rotations."""
        size, sectors = len(self._target), len(played.frame) // len(self._target)
        actual = np.tile(self._phases, sectors)[:, None] * played.operator
        blocks = [actual[k : k + size, k : k + size] for k in range(0, len(actual), size)]
        free = np.angle([np.vdot(self._target, block) for block in blocks])
        mean = np.mean([block * np.exp(-1j * p) for block, p in zip(blocks, free, strict=True)], 0)
        errors = (max(0.0, infidelity(self._target, each) - known) for each in (mean, blocks[0]))
        return Effect(next(errors), next(errors), math.remainder(free[0] - free[-1], math.tau))

    def _effects(self, variants: Sequence[Variant]) -> list[Effect]:
        is_wide = self._model.patch.qubits > 2
        played = shared(lambda each: self._play(each, FINE), variants, is_worth_it=is_wide)
        return [self._judge(each, self.infidelity) for each in played]

    def _added(self, variants: Sequence[Variant]) -> float:
        return sum(effect.error for effect in self._effects(variants))

    @cached_property
    def by_neighbour(self) -> list[Effect]:
        return self._effects(neighbour_variants(self._model.patch))

    @cached_property
    def upper_levels(self) -> float:
        """What one more level adds."""
        return self._added([TALLER])

    @cached_property
    def gain(self) -> float:
        """With each line 1% off, either way."""
        return self._added(gain_variants(self._model.patch, GAIN_DRIFT))

    @cached_property
    def detuning(self) -> float:
        """With each of the block's qubits 100 kHz off, either way."""
        return self._added(detuned_variants(self._model.patch, DETUNING_DRIFT))


_REVIEWS: OrderedDict[tuple[str, int, int], Review] = OrderedDict()
_LOCK = threading.Lock()


def review(model: ChipModel, target: np.ndarray, amplitudes: np.ndarray) -> Review:
    """The solver, the library and the scheduler all ask of the same pulse, so it is kept."""
    same = model.fingerprint, hash(target.tobytes()), hash(amplitudes.tobytes())
    if (found := _REVIEWS.get(same)) is None:
        found = Review(model, target, amplitudes)
        with _LOCK:
            _REVIEWS[same] = found
            if len(_REVIEWS) > _REVIEWS_KEPT:
                _REVIEWS.popitem(last=False)
    return found
