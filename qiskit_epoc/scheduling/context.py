"""What planning and scheduling know of a backend. Its Qiskit target provides it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.chips import search as chip_search
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.supply import PulseSupply
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.variational.binder import Binder

# By default, a block's qubits and the levels of each add up to this at most. Four qubits with
# leakage levels take minutes per pulse, so those are by request only.
_MAX_QUBITS_PLUS_LEVELS = 6


class Patterns(Protocol):
    def join(self, tape: Tape, ledger: Ledger) -> Tape: ...


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The backend's options that the passes read."""

    max_block_qubits: int | None = None
    patterns: Patterns | None = None
    partial: str = "flexible"
    noise: bool = False
    minimize_energy: bool = False
    from_ground_state: bool = False


class Context(Protocol):
    supply: PulseSupply
    settings: Settings
    binder: Binder

    @property
    def device(self) -> Device: ...

    def samples_of(self, name: str, qubits: tuple[int, ...]) -> int:
        """The length of one of the device's own instructions."""


def widest_block(context: Context, wanted: int) -> int:
    """The user's limit on a block's qubits, or else as many of ``wanted`` as are affordable."""
    affordable = min(wanted, _MAX_QUBITS_PLUS_LEVELS - max(context.device.levels))
    if context.device.figures is not None:
        affordable = min(wanted, chip_search.MAX_QUBITS)
    return max(context.settings.max_block_qubits or affordable, 2)


def cannot_play(name: str, qubits: tuple[int, ...]) -> EpocError:
    return EpocError(
        f"The instruction {name!r} on qubits {list(qubits)} has no pulse. "
        "Transpile the circuit for this backend; an opaque gate needs a definition first."
    )
