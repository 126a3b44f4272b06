"""From a channel's samples u to the envelope s of a line that plays Re[s(t)·exp(iωt)].

In the qubits' frames such a line gives s·L + s*·L†, where L is the part of the channel's operator
that lowers the energy by ω. So s = u if the quadrature is i(L − L†), and s = u* if it is i(L† − L).
L takes quanta away. If it only exchanges them, it takes them from the channel's first qubit, and
ω is that qubit's frequency less the other's.
"""

from __future__ import annotations

import warnings

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.terms import Channel

# The sine of the angle between I and Q, under which rounding alone would choose the sign.
_LEAST_SINE = 1e-6


def quadrature_sign(device: Device, channel: Channel) -> int:
    """1 if a line takes the samples as they are, and -1 if conjugated. 0 if no carrier fits."""
    if channel.quadrature is None:
        return 1
    levels = device.hamiltonian.levels_of(channel.qubits)
    quanta = np.indices(levels[::-1]).reshape(len(levels), -1)[::-1]
    total, first = (np.subtract.outer(count, count) for count in (quanta.sum(axis=0), quanta[0]))
    lowers = np.where(total, total, first) < 0
    operator, quadrature = device.hamiltonian.matrices[channel]
    area = np.vdot(operator[lowers], quadrature[lowers]).imag
    least = _LEAST_SINE * np.linalg.norm(operator) * np.linalg.norm(quadrature)
    return int(np.sign(area)) if abs(area) > least else 0


def line_samples(device: Device, channel: Channel, samples: np.ndarray) -> np.ndarray:
    """The envelope that a line must play for ``channel`` to act with ``samples``."""
    if channel.quadrature is None:
        return samples.real
    sign = quadrature_sign(device, channel)
    if not sign:
        warnings.warn(
            f"The operator and quadrature of {channel} are not two phases of one carrier, so its "
            "samples are exported as they are. Give each of the two a channel of its own.",
            stacklevel=2,
        )
    return samples.conj() if sign < 0 else samples
