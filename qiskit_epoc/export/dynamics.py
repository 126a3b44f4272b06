"""A device in qiskit-dynamics, which needs Qiskit 1.

Each qubit's first channel is its ``DriveChannel``. Any other is the ``ControlChannel`` with its
index in ``device.channels``.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.terms import Channel
from qiskit_epoc.export.lines import quadrature_sign
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.device.device import Device


def pulse_channels(device: Device, pulse: Any) -> dict[str, Any]:
    channels, driven = {}, set()
    for index, channel in enumerate(device.channels):
        first = len(channel.qubits) == 1 and channel.qubits not in driven
        driven.add(channel.qubits)
        channels[channel.name] = (
            pulse.DriveChannel(*channel.qubits) if first else pulse.ControlChannel(index)
        )
    return channels


def to_dynamics(device: Device, qubits: tuple[int, ...]) -> Any:
    channels = pulse_channels(device, require("qiskit.pulse", extra="dynamics"))
    dynamics = require("qiskit_dynamics", extra="dynamics")
    hamiltonian = device.hamiltonian
    drift = np.diag(np.zeros(np.prod(hamiltonian.levels_of(qubits)), complex))
    operators, names, factors = [], [], []
    for term in hamiltonian.terms_within(qubits):
        conjugated = isinstance(term, Channel) and quadrature_sign(device, term) < 0
        parts = (1, 1j if conjugated else -1j)
        for matrix, factor in zip(hamiltonian.embedded(term, qubits), parts, strict=False):
            if isinstance(term, Channel):
                operators.append(matrix)
                names.append(channels[term.name].name)
                factors.append(factor)
            else:
                drift += matrix

    class IQSolver(dynamics.Solver):  # type: ignore[name-defined]
        """Signals are real parts, so a quadrature operator gets its line's samples times ∓i."""

        def _schedule_to_signals(self, schedule: Any) -> list[Any]:
            signals = zip(super()._schedule_to_signals(schedule), factors, strict=True)
            return [
                dynamics.DiscreteSignal(device.dt_ns, factor * s.samples) for s, factor in signals
            ]

    return IQSolver(
        static_hamiltonian=drift,
        hamiltonian_operators=operators,
        hamiltonian_channels=names,
        channel_carrier_freqs=dict.fromkeys(names, 0.0),
        dt=device.dt_ns,
    )
