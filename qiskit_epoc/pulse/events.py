"""What a schedule holds. Starts and lengths count samples."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from qiskit_epoc.pulse.pulse import Pulse

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


class Play(NamedTuple):
    start: int
    pulse: Pulse
    label: str


class Marker(NamedTuple):
    """An instruction without samples: ``measure``, ``reset``, ``break`` or ``continue``."""

    start: int
    length: int
    kind: str
    qubits: tuple[int, ...] = ()
    clbits: tuple[int, ...] = ()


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


Event = Play | Marker | Branch
