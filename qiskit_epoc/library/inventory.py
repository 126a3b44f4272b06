"""Listing the pulses that a device could be asked to play."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, permutations

import numpy as np

from qiskit_epoc.control.rotations import closed_form
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.library.store import Store


def _places(device: Device) -> dict[str, tuple[LocalModel, list[tuple[str, ...]]]]:
    """Each model of up to three coupled qubits, and the channels of every place that has it."""
    hamiltonian, neighbours = device.hamiltonian, defaultdict(list)
    pairs = [pair for edge in hamiltonian.edges for pair in (edge, edge[::-1])]
    for a, b in pairs:
        neighbours[a].append(b)
    triples = [(a, b, c) for b, around in neighbours.items() for a, c in permutations(around, 2)]
    places: dict[str, tuple[LocalModel, list[tuple[str, ...]]]] = {}
    for qubits in (*((qubit,) for qubit in range(device.num_qubits)), *pairs, *triples):
        model, names = hamiltonian.local(qubits)
        places.setdefault(model.fingerprint, (model, []))[1].append(names)
    return places


@dataclass(frozen=True)
class Inventory:
    """``mined`` holds a pattern library's pulses by fingerprint, and ``gates`` its gates."""

    device: Device
    store: Store
    mined: Sequence[tuple[str, np.ndarray]] = ()
    gates: Sequence[np.ndarray] = ()

    def __call__(self) -> Iterator[tuple[str, np.ndarray]]:
        """Rows of samples, with each channel that can play them. Mined ones come first."""
        places = _places(self.device)
        rotations = (
            (fingerprint, found.amplitudes)
            for gate in self.gates
            for fingerprint, (model, _) in places.items()
            if len(gate) == 2 and len(model.levels) == 1 and (found := closed_form(model, gate))
        )
        models = {fingerprint: model for fingerprint, (model, _) in places.items()}
        for fingerprint, amplitudes in chain(self.mined, rotations, self.store.newest(models)):
            if fingerprint in places and amplitudes.shape[1] == len(models[fingerprint].controls):
                model, channels = places[fingerprint]
                for row, names in zip(
                    model.to_channels(amplitudes), zip(*channels, strict=True), strict=True
                ):
                    yield from ((name, row) for name in dict.fromkeys(names))
