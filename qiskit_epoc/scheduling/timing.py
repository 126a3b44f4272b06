"""Starting every operation as soon as its bits are free."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from qiskit.utils import apply_prefix

from qiskit_epoc.circuit.gates import CompiledGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.device.device import Device
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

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


def length_of(op: Op, context: Context) -> int:
    if isinstance(op.operation, CompiledGate):
        return op.operation.num_samples
    if op.name == "for_loop":
        passes = len(op.operation.params[0]) if len(op.bodies) == 1 else 1
        return passes * sum(start_times(Tape.of(body), context)[1] for body in op.bodies)
    if op.bodies:
        return max(start_times(Tape.of(body), context)[1] for body in op.bodies)
    if op.name == "delay":
        return _delay_samples(op.operation, context.device)
    if op.name in ("barrier", "break_loop", "continue_loop", "store") or not op.wires:
        return 0
    return context.samples_of(op.name, op.qubits)


def start_times(tape: Tape, context: Context) -> tuple[np.ndarray, int]:
    """When each operation starts, and when the last ends, in samples.

    Control flow and stores wait for the whole device, and hold it. A gate with unbound parameters
    is given the longest time that it can take.
    """
    return tape.starts([length_of(op, context) for op in tape.kinds])
