"""The solver's public face."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit_epoc import checks
from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.device.device import Device
from qiskit_epoc.errors import EpocError, UnreachableTargetError
from qiskit_epoc.linalg import nearest_unitary
from qiskit_epoc.pulse.pulse import Pulse

MAX_PULSE_SAMPLES = 100_000
_EFFORT = 12


def check_infidelity(name: str, value: Any) -> float:
    return checks.number(name, value, search.MIN_INFIDELITY, 0.1)


def check_block(device: Device, qubits: tuple[int, ...]) -> None:
    if len(qubits) > search.MAX_QUBITS:
        raise EpocError(
            f"A pulse spans at most {search.MAX_QUBITS} qubits; got {len(qubits)}. "
            "Transpile the gate as a circuit."
        )
    if not device._hamiltonian.connects(qubits):
        raise UnreachableTargetError(
            f"No couplers join the qubits {list(qubits)} on this device. "
            "Choose coupled qubits, or transpile the circuit for this backend."
        )
    if not device._hamiltonian.local(qubits)[1]:
        raise UnreachableTargetError(f"No channel acts on qubits {list(qubits)}. Add one.")


def place(solution: Solution, device: Device, qubits: tuple[int, ...]) -> Pulse:
    """A solution for the model of ``qubits``, on their channels. The samples are shared."""
    model, channels = device._hamiltonian.local(qubits)
    return Pulse(
        qubits=qubits,
        channels=channels,
        samples=solution.samples(model),
        leakage=solution.leakage,
        virtual_z=solution.virtual_z,
        dt_ns=device.dt_ns,
        infidelity=solution.infidelity,
        solver_steps=solution.steps,
        stop_reason=solution.stop_reason,
    )


def optimize_pulse(
    unitary: Any,
    device: Device,
    qubits: Sequence[int],
    *,
    duration_ns: float | None = None,
    infidelity: float = 1e-4,
    seed: int = 0,
) -> Pulse:
    """A pulse that performs ``unitary`` on one to four coupled qubits, up to global phase.

    Args:
        unitary: A matrix, or a Qiskit gate or ``Operator``.
        device: Its channels within ``qubits`` are used.
        qubits: ``qubits[0]`` is the least significant bit of ``unitary``.
        duration_ns: A whole number of samples. By default, the shortest that the search finds.
        infidelity: The most that 1 − |Tr(V†U)|²/d² may be.
        seed: The same seed gives the same samples on the same machine.

    Raises:
        UnreachableTargetError: No pulse was found that reaches ``infidelity``.
    """
    checks.instance("device", device, Device)
    qubits = device._hamiltonian.check_qubits(qubits)
    check_block(device, qubits)
    target = nearest_unitary(checks.unitary("unitary", unitary, len(qubits)))
    problem = Problem(
        device._hamiltonian.local(qubits)[0], target, check_infidelity("infidelity", infidelity)
    )
    seed = checks.integer("seed", seed)
    if duration_ns is None:
        return place(search.shortest(problem, seed, _EFFORT), device, qubits)
    checks.number("duration_ns", duration_ns, 0, MAX_PULSE_SAMPLES * device.dt_ns)
    samples = checks.whole_samples("duration_ns", duration_ns, device.dt_ns)
    if samples and samples != (playable := problem.model.playable_length(samples)):
        raise EpocError(
            f"The device cannot play a pulse of {duration_ns:g} ns, given its granularity, minimum "
            f"length and bandwidth. Use {playable * device.dt_ns:g} ns."
        )
    return place(search.at_duration(problem, samples, seed), device, qubits)
