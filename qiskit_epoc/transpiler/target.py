"""The Qiskit target of a device. It is also how the device reaches the stage plugins."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from qiskit import circuit as qc
from qiskit.circuit.library import CXGate, HGate, RXGate, RZGate, SwapGate, XGate, YGate
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionDurations, InstructionProperties, Target

from qiskit_epoc.circuit.gates import samples_in_name
from qiskit_epoc.control.chips.prices import forecast
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.supply import PulseSupply, Request
from qiskit_epoc.scheduling.context import Settings, cannot_play
from qiskit_epoc.support.errors import EpocError, UnreachableTargetError
from qiskit_epoc.transpiler import hooks
from qiskit_epoc.transpiler.convert import QISKIT_1
from qiskit_epoc.variational.binder import Binder

_CONTROL_FLOW = {
    "if_else": qc.IfElseOp,
    "switch_case": qc.SwitchCaseOp,
    "for_loop": qc.ForLoopOp,
    "while_loop": qc.WhileLoopOp,
    "break_loop": qc.BreakLoopOp,
    "continue_loop": qc.ContinueLoopOp,
}
# Where every qubit differs, the gates are timed on this many and the longest time stands for all.
_MODELS_TIMED = 2


class _OnAnyQubits(Mapping[Any, Any]):
    """The properties of a pulse gate, which are the same wherever it plays."""

    def __init__(self, duration_s: float) -> None:
        self._properties = InstructionProperties(duration=duration_s)

    def __getitem__(self, qubits: Any) -> Any:
        return self._properties

    def __iter__(self) -> Iterator[None]:
        yield None

    def __len__(self) -> int:
        return 1


class _Durations(InstructionDurations):
    """Lets Qiskit's own schedulers time pulse gates."""

    def get(self, inst: Any, qubits: Any, unit: str = "dt", parameters: Any = None) -> float:
        samples = samples_in_name(getattr(inst, "name", inst))
        if samples is None:
            return super().get(inst, qubits, unit, parameters)
        return samples if unit == "dt" else samples * self.dt


def _predicted(chip: ChipHamiltonian, gate: Any, places: list[Any]) -> dict[Any, Any]:
    """On a chip every place differs, and solving for all would take minutes."""
    found = {}
    for qubits in places:
        duration_ns, error = forecast(chip, gate.to_matrix(), qubits)
        found[qubits] = InstructionProperties(duration_ns * 1e-9, error)
    return found


def _timed(supply: PulseSupply, gate: Any, places: list[Any]) -> dict[Any, Any]:
    if isinstance(supply.device.hamiltonian, ChipHamiltonian):
        return _predicted(supply.device.hamiltonian, gate, places)
    models = [supply.device.hamiltonian.local(qubits)[0] for qubits in places]
    examples = dict(list(dict(zip(models, places, strict=True)).items())[:_MODELS_TIMED])
    requests = [Request(gate.to_matrix(), qubits) for qubits in examples.values()]
    dt_s = supply.device.dt_ns * 1e-9
    # A gate beyond the device's reach has no duration, and fails only a circuit that needs it.
    lengths = dict(zip(examples, supply.lengths(requests), strict=True))
    longest = max((samples for samples in lengths.values() if samples is not None), default=None)
    return {
        qubits: InstructionProperties(None if samples is None else samples * dt_s)
        for qubits, samples in zip(places, (lengths.get(m, longest) for m in models), strict=True)
    }


class EpocTarget(Target):
    """RZ, RX, H, X, Y, CX and SWAP, timed by their own pulses, and every pulse gate."""

    supply: PulseSupply
    settings: Settings
    binder: Binder

    @classmethod
    def of(cls, supply: PulseSupply, settings: Settings) -> EpocTarget:
        device = supply.device
        step, unknown = device.granularity, (None,) * device.num_qubits
        coherence = zip(device.t1_ns or unknown, device.t2_ns or unknown, strict=True)
        target = cls(
            description=device.name,
            num_qubits=device.num_qubits,
            dt=device.dt_ns * 1e-9,
            granularity=step,
            min_length=device.min_samples,
            pulse_alignment=step,
            acquire_alignment=step,
            qubit_properties=[
                QubitProperties(*(ns and ns * 1e-9 for ns in pair)) for pair in coherence
            ],
        )
        target.supply, target.settings, target.binder = supply, settings, Binder()
        singles = [(qubit,) for qubit in range(device.num_qubits)]
        pairs = [pair for edge in device.hamiltonian.edges for pair in (edge, edge[::-1])]
        angle = qc.Parameter("angle")
        for gate, slowest, places in (
            (RZGate(angle), RZGate(math.pi), singles),
            (RXGate(angle), RXGate(math.pi), singles),
            (HGate(), HGate(), singles),
            (XGate(), XGate(), singles),
            (YGate(), YGate(), singles),
            (CXGate(), CXGate(), pairs),
            (SwapGate(), SwapGate(), pairs),
        ):
            if places:
                target.add_instruction(gate, _timed(supply, slowest, places))
        # Without noise the readout is perfect.
        errors = [sum(pair) / 2 for pair in device.misreadings] if settings.noise else unknown
        readouts = {
            (q,): InstructionProperties(device.measure_ns * 1e-9, e) for q, e in enumerate(errors)
        }
        target.add_instruction(qc.Measure(), readouts)
        target.add_instruction(
            qc.Reset(), {q: InstructionProperties(device.reset_ns * 1e-9) for q in singles}
        )
        target.add_instruction(qc.Delay(angle), dict.fromkeys(singles))
        for name, operation in _CONTROL_FLOW.items():
            target.add_instruction(operation, name=name)
        return target

    @property
    def device(self) -> Device:
        return self.supply.device

    def samples_of(self, name: str, qubits: tuple[int, ...]) -> int:
        properties = self[name].get(qubits) if name in self else None
        if properties is None:
            raise cannot_play(name, qubits)
        if properties.duration is None:
            raise UnreachableTargetError(
                f"No pulse performs the gate {name!r} on qubits {list(qubits)} at every angle. "
                "Assign the circuit's parameters before transpiling, or add a channel."
            )
        return round(properties.duration / self.dt)

    def __getitem__(self, name: str) -> Any:
        samples = samples_in_name(name)
        return super().__getitem__(name) if samples is None else _OnAnyQubits(samples * self.dt)

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or samples_in_name(str(name)) is not None

    def instruction_supported(
        self, operation_name: str | None = None, qargs: Any = None, *args: Any, **kwargs: Any
    ) -> bool:
        # Qiskit 1 would not unfold a gate that is supported, and then fail to translate it.
        if QISKIT_1 or samples_in_name(operation_name or "") is None:
            return super().instruction_supported(operation_name, qargs, *args, **kwargs)
        return not qargs or (
            max(qargs) < self.num_qubits and self.device.hamiltonian.connects(qargs)
        )

    def durations(self) -> InstructionDurations:
        return _Durations(dt=self.dt).update(super().durations())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "epoc": (self.supply, self.settings, self.binder)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.supply, self.settings, self.binder = state["epoc"]


hooks.install(EpocTarget)


def epoc_target(target: Any, user: str) -> EpocTarget:
    if not isinstance(target, EpocTarget):
        raise EpocError(
            f"{user} needs the target of an EpocBackend. "
            "Pass the backend, and leave out basis_gates, coupling_map and dt, which replace it."
        )
    return target
