"""A device in qiskit-dynamics, which needs Qiskit 1.

Each qubit's first channel is its ``DriveChannel``. Any other is the ``ControlChannel`` with its
index in ``device.channels``.
"""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.terms import Channel
from qiskit_epoc.export.chip_terms import ChipTerms
from qiskit_epoc.export.lines import quadrature_sign
from qiskit_epoc.support.errors import EpocError, require
from qiskit_epoc.support.linalg import embed

if TYPE_CHECKING:
    from qiskit_epoc.device.device import Device

_MAX_CHIP_STATES = 4096  # Its matrices are dense.
_Control = tuple[str, np.ndarray, complex]  # A channel, an operator, and its samples' factor.


def pulse_channels(device: Device, pulse: Any) -> dict[str, Any]:
    channels, driven = {}, set()
    for index, channel in enumerate(device.channels):
        is_own = len(channel.qubits) == 1 and channel.qubits[0] < device.num_qubits
        first = is_own and channel.qubits not in driven
        driven.add(channel.qubits)
        channels[channel.name] = (
            pulse.DriveChannel(*channel.qubits) if first else pulse.ControlChannel(index)
        )
    return channels


def _terms(device: Device, qubits: tuple[int, ...]) -> tuple[np.ndarray, list[_Control]]:
    hamiltonian = device.hamiltonian
    drift = np.diag(np.zeros(np.prod(hamiltonian.levels_of(qubits)), complex))
    controls: list[_Control] = []
    for term in hamiltonian.terms_within(qubits):
        matrices = hamiltonian.embedded(term, qubits)
        if isinstance(term, Channel):
            factors = 1, 1j if quadrature_sign(device, term) < 0 else -1j
            controls += zip([term.name] * 2, matrices, factors, strict=False)
        else:
            drift += matrices[0]
    return drift, controls


def _chip_terms(
    device: Device, chip: ChipHamiltonian, qubits: tuple[int, ...]
) -> tuple[np.ndarray, list[_Control]]:
    """In the laboratory's frame."""
    terms = ChipTerms.of(chip, qubits)
    if (size := math.prod(levels := terms.levels)) > _MAX_CHIP_STATES:
        raise EpocError(
            f"These qubits and their couplers have {size:,} states, and the limit is "
            f"{_MAX_CHIP_STATES:,}. Name fewer qubits, or lower the device's levels."
        )
    if missing := chip.neighbours_of(qubits):
        warnings.warn(
            f"The solver leaves out the qubits {missing}, though their couplings are always on. "
            "Name them too to take them in.",
            stacklevel=4,
        )
    drift = np.zeros((size, size), complex)
    for matrix, places in terms.exchanges():
        drift += embed(matrix + matrix.T, places, levels)
    for place, mode in enumerate(terms.modes):
        drift += embed(np.diag(mode.energies()), [place], levels)
    return drift, [
        (name, embed(matrix, [place], levels), factor)
        for name, matrices, place in terms.lines(device)
        for matrix, factor in zip(matrices, (1, -1j), strict=False)
    ]


def to_dynamics(device: Device, qubits: tuple[int, ...]) -> Any:
    channels = pulse_channels(device, require("qiskit.pulse", extra="dynamics"))
    dynamics, chip = require("qiskit_dynamics", extra="dynamics"), device.hamiltonian
    if isinstance(chip, ChipHamiltonian):
        drift, controls = _chip_terms(device, chip, qubits)
    else:
        drift, controls = _terms(device, qubits)
    carriers = {channels[name].name: chip.carriers_ghz.get(name, 0.0) for name, *_ in controls}

    class IQSolver(dynamics.Solver):  # type: ignore[name-defined]
        """Signals are real parts, so a quadrature operator gets its line's samples times ∓i."""

        def _schedule_to_signals(self, schedule: Any) -> list[Any]:
            signals = zip(super()._schedule_to_signals(schedule), controls, strict=True)
            return [
                dynamics.DiscreteSignal(device.dt_ns, factor * s.samples, 0.0, s.carrier_freq)
                for s, (_, _, factor) in signals
            ]

    return IQSolver(
        static_hamiltonian=drift,
        hamiltonian_operators=[matrix for _, matrix, _ in controls],
        hamiltonian_channels=[channels[name].name for name, *_ in controls],
        channel_carrier_freqs=carriers,
        dt=device.dt_ns,
        rotating_frame=None if device.figures is None else drift,
    )
