"""The pulses that a chip's schedule plays: blocks solved for their frames, flips and turns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_epoc.control.chips.company import Player, crosstalk, idle_zz
from qiskit_epoc.control.chips.review import review
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.optimize import place
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.library.supply import Design, PulseSupply, Request
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support.linalg import PAULIS, frozen

FLIP = PAULIS[0].astype(complex)
# Phases are rounded to this, in rad, so that equal cases meet in the library. It costs under 1e-6.
_PHASE_GRID = 2.0**-9


def _rounded(angles: np.ndarray) -> np.ndarray:
    return np.asarray(np.round(np.angle(np.exp(1j * angles)) / _PHASE_GRID) * _PHASE_GRID)


class Placed:
    """A design on its qubits, which are in the order of its model."""

    def __init__(
        self, supply: PulseSupply, design: Design, unitary: np.ndarray, qubits: tuple[int, ...]
    ) -> None:
        self._supply, self.design, self.unitary, self.gate_qubits = supply, design, unitary, qubits
        self.qubits = tuple(qubits[index] for index in design.order)
        self.length = len(design.solution.amplitudes)

    @cached_property
    def pulse(self) -> Pulse:
        return self._supply.place(self.design, self.gate_qubits)

    @cached_property
    def player(self) -> Player:
        key = self._supply.key_in(self.design.order, self.unitary, self.gate_qubits)
        assert isinstance(key.model, ChipModel)
        return Player(self.qubits, review(key.model, key.target, self.design.solution.amplitudes))


class Pulses:
    """Serves one schedule, and counts the solver's runs."""

    def __init__(self, supply: PulseSupply, used: Iterable[int]) -> None:
        assert isinstance(supply.device.hamiltonian, ChipHamiltonian)
        self.supply, self.chip, self.solver_runs = supply, supply.device.hamiltonian, 0
        used = set(used)
        # Each qubit in use, with its ζ to each neighbour in use, in rad per sample.
        self.zz: dict[int, dict[int, float]] = {qubit: {} for qubit in sorted(used)}
        for a, rates in self.zz.items():
            for b in (b for b in self.chip.adjacent[a] if a < b and b in used):
                rates[b] = self.zz[b][a] = idle_zz(self.chip, a, b) * self.chip.dt_ns
        self._placed: dict[tuple[Design, tuple[int, ...]], Placed] = {}
        self._flips: dict[int, Placed] = {}
        self._crosstalk: dict[tuple[Placed, Placed, int], float] = {}

    def placed(self, design: Design, unitary: np.ndarray, qubits: tuple[int, ...]) -> Placed:
        if (design, qubits) not in self._placed:
            self._placed[design, qubits] = Placed(self.supply, design, unitary, qubits)
        return self._placed[design, qubits]

    def _obtain(self, request: Request) -> Placed:
        (design,), runs = self.supply.obtain([request])
        self.solver_runs += runs
        return Placed(self.supply, design, request.unitary, request.qubits)

    def flip(self, qubit: int) -> Placed:
        if qubit not in self._flips:
            self._flips[qubit] = self._obtain(Request(FLIP, (qubit,), name="x"))
        return self._flips[qubit]

    def turn(self, qubit: int, angle: float) -> Pulse:
        """A pulse without samples, which only turns a frame."""
        nothing = np.zeros((0, len(self.chip.local((qubit,))[0].controls)))
        return place(Solution(nothing, 0.0, virtual_z=(angle,)), self.supply.device, (qubit,))

    def neighbour_errors(self, placed: Placed) -> dict[int, float]:
        """What a pulse loses to each neighbour that idles. One that is not in use is in |0⟩."""
        effects = placed.player.review.by_neighbour
        pairs = zip(self.chip.neighbours_of(placed.qubits), effects, strict=True)
        return {q: effect.error if q in self.zz else effect.error_at_rest for q, effect in pairs}

    def crosstalk(self, first: Placed, second: Placed, delay: int) -> float:
        if (same := (first, second, delay)) not in self._crosstalk:
            self._crosstalk[same] = crosstalk(self.chip, first.player, second.player, delay)
        return self._crosstalk[same]

    def retuned(
        self, block: Placed, phases: Mapping[int, float], gathered: Mapping[tuple[int, int], float]
    ) -> tuple[Placed, Pulse]:
        """A block's pulse for qubits whose carriers and frames have reached ``phases``.

        Only a phase that all its qubits share passes through the couplings. The rest is solved
        for, as a Z rotation before the block, and so is the ZZ that its pairs have ``gathered``.
        """
        qubits, order = block.gate_qubits, list(block.design.order)
        turns = _rounded(np.array([phases[qubit] - phases[block.qubits[0]] for qubit in qubits]))
        bits = bits_of(len(qubits))
        before, signs = bits @ turns, dict(zip(qubits, 1 - 2 * bits.T, strict=True))
        for (a, b), angle in gathered.items():
            before += np.round(angle / _PHASE_GRID) * _PHASE_GRID / 4 * signs[a] * signs[b]
        if not before.any():
            return block, block.pulse
        unitary = block.unitary * np.exp(1j * before)
        found = self._obtain(Request(unitary, qubits, near=block.design, turns=tuple(turns[order])))
        pulse, turns = found.pulse, turns[order]
        assert isinstance(pulse.model, ChipModel)
        samples, driven = pulse.samples.copy(), pulse.model.patch.driven
        samples[: len(driven)] *= np.exp(-1j * turns[driven])[:, None]
        virtual_z = tuple((pulse.virtual_z - turns).tolist())
        return found, replace(pulse, samples=frozen(samples), virtual_z=virtual_z)
