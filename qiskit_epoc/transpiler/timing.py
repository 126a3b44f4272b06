"""Starting every operation as soon as its bits are free."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from qiskit.utils import apply_prefix

from qiskit_epoc import checks
from qiskit_epoc.device.device import Device
from qiskit_epoc.errors import EpocError
from qiskit_epoc.transpiler.gates import ParametricGate, PulseGate
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.tape import Tape
from qiskit_epoc.transpiler.target import EpocTarget

MAX_DELAY_SAMPLES = 10**12


def _delay_samples(delay: Any, device: Device) -> int:
    dt_ns, value = device.dt_ns, delay.params[0]
    if getattr(value, "parameters", None):
        return 0
    if delay.unit == "expr":
        raise EpocError("A delay cannot be an expression or a stretch. Give it a fixed length.")
    value = checks.number("A delay", float(value), 0)
    samples = value if delay.unit == "dt" else apply_prefix(value, delay.unit) * 1e9 / dt_ns
    whole = math.ceil(samples / device.granularity - 1e-6) * device.granularity
    if whole > MAX_DELAY_SAMPLES:
        raise EpocError(f"A delay of {value:g} {delay.unit} is over {MAX_DELAY_SAMPLES:,} samples.")
    if abs(samples - whole) > 1e-6 * device.granularity:
        warnings.warn(
            f"A delay of {value:g} {delay.unit} is rounded up to {whole * dt_ns:g} ns, "
            "the next point of the device's timing grid.",
            stacklevel=2,
        )
    return whole


def length_of(op: Op, target: EpocTarget) -> int:
    if isinstance(op.operation, PulseGate):
        return len(op.operation.design.solution.amplitudes)
    if isinstance(op.operation, ParametricGate):
        return op.operation.reserved_samples
    if op.name == "for_loop":
        passes = len(op.operation.params[0]) if len(op.bodies) == 1 else 1
        return passes * sum(start_times(Tape.of(body), target)[1] for body in op.bodies)
    if op.bodies:
        return max(start_times(Tape.of(body), target)[1] for body in op.bodies)
    if op.name == "delay":
        return _delay_samples(op.operation, target.device)
    if op.name in ("barrier", "break_loop", "continue_loop") or not op.wires:
        return 0
    return target.samples_of(op.name, op.qubits)


def start_times(tape: Tape, target: EpocTarget) -> tuple[np.ndarray, int]:
    """When each operation starts, and when the last ends, in samples.

    Control flow waits for the whole device, and holds it. A gate with unbound parameters is given
    the longest time that it can take.
    """
    return tape.starts([length_of(op, target) for op in tape.kinds])
