"""What a schedule holds. Starts and lengths count samples."""

from __future__ import annotations

import cmath
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.pickling import stable
from qiskit_epoc.pulse.conditions import bits_in
from qiskit_epoc.pulse.pulse import Pulse

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


@stable
class Play(NamedTuple):
    """``frames`` are the virtual Z angles that the pulse's qubits have gathered before it."""

    start: int
    pulse: Pulse
    label: str
    frames: tuple[float, ...] = ()

    def turn(self, device: Device, channel: str) -> complex:
        """The factor by which the frames turn a channel's samples."""
        if not any(self.frames):
            return 1
        charges = device.hamiltonian.charges[channel].items()
        return cmath.exp(-1j * sum(n * self.frames[self.pulse.qubits.index(q)] for q, n in charges))

    def waveforms(self, device: Device) -> dict[str, np.ndarray]:
        """The pulse's samples, turned by the frames."""
        rows = zip(self.pulse.channels, self.pulse.samples, strict=True)
        return {name: row * self.turn(device, name) for name, row in rows}


@stable
class Marker(NamedTuple):
    """An instruction without samples: ``measure``, ``reset``, ``break`` or ``continue``."""

    start: int
    length: int
    kind: str
    qubits: tuple[int, ...] = ()
    clbits: tuple[int, ...] = ()


@stable
class Branch(NamedTuple):
    """Control flow, which holds the whole device for ``length`` samples.

    A ``switch`` runs the first body whose ``cases`` hold the value of ``condition``; ``None``
    matches any value. A ``while`` repeats its body as long as ``condition`` is not zero, and
    ``length`` counts one pass. A ``for`` runs each body in turn.
    """

    start: int
    length: int
    kind: str
    bodies: tuple[Schedule, ...]
    condition: Any = None
    cases: tuple[tuple[int, ...] | None, ...] = ()


@stable
class Store(NamedTuple):
    """Gives ``target``, which is classical bits or a variable, the ``value`` of a condition.

    It takes no time. Variables are 0 when a shot begins.
    """

    start: int
    target: Any
    value: Any

    @property
    def kind(self) -> str:
        return "store"

    @property
    def length(self) -> int:
        return 0

    @property
    def qubits(self) -> tuple[int, ...]:
        return ()

    @property
    def clbits(self) -> tuple[int, ...]:
        """The bits that it reads or writes."""
        return tuple(sorted(bits_in(self.target) | bits_in(self.value)))


Event = Play | Marker | Branch | Store
