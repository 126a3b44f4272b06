"""The solver's public face."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_epoc.control import optimizers, search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips import search as chip_search
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.kernels.unitary import polish
from qiskit_epoc.control.lean import lower_energy
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.pulse.couplings import Disturbance, couplings_of
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, UnreachableTargetError

_EFFORT = 12
_ENERGY_RESTARTS = 4
_CLEARLY_UNITARY = 1e-9
_SOUND_BLOCKS: WeakKeyDictionary[Any, set[tuple[int, ...]]] = WeakKeyDictionary()


def check_infidelity(name: str, value: Any) -> float:
    return checks.number(name, value, search.MIN_INFIDELITY, 0.1)


def _are_joined(device: Device, qubits: tuple[int, ...]) -> bool:
    """Whether couplers and static couplings among ``qubits`` join them all."""
    if device.hamiltonian.connects(qubits):
        return True
    links = [set(term.qubits) for term in device.hamiltonian.terms_within(qubits)]
    reached = {qubits[0]}
    for _ in qubits:
        reached = reached.union(*(link for link in links if link & reached))
    return len(reached) == len(qubits)


def check_block(device: Device, qubits: tuple[int, ...]) -> None:
    if qubits not in _SOUND_BLOCKS.get(device.hamiltonian, ()):
        _check_new_block(device, qubits)
        _SOUND_BLOCKS.setdefault(device.hamiltonian, set()).add(qubits)


def _check_new_block(device: Device, qubits: tuple[int, ...]) -> None:
    is_plain = device.figures is None and set(device.hamiltonian.levels_of(qubits)) == {2}
    if len(qubits) > (most := search.MAX_QUBITS if is_plain else search.MAX_BLOCK_QUBITS):
        raise EpocError(
            f"A pulse spans at most {most} qubits; got {len(qubits)}. "
            "Transpile the gate as a circuit."
        )
    if not _are_joined(device, qubits):
        raise UnreachableTargetError(
            f"No couplers join the qubits {list(qubits)} on this device. "
            "Choose coupled qubits, or transpile the circuit for this backend."
        )
    if not device.hamiltonian.local(qubits)[1]:
        raise UnreachableTargetError(f"No channel acts on qubits {list(qubits)}. Add one.")


def place(solution: Solution, device: Device, qubits: tuple[int, ...]) -> Pulse:
    """A solution for the model of ``qubits``, on their channels. The samples are shared."""
    model, channels = device.hamiltonian.local(qubits)
    return Pulse(
        qubits=qubits,
        channels=channels,
        model=model,
        samples=solution.samples(model),
        leakage=solution.leakage,
        virtual_z=solution.virtual_z,
        dt_ns=device.dt_ns,
        infidelity=solution.infidelity,
        solver_steps=solution.steps,
        stop_reason=solution.stop_reason,
    )


def _is_state(target: Any) -> bool:
    try:
        return (target.ndim if isinstance(target, np.ndarray) else np.ndim(target)) == 1
    except (TypeError, ValueError):  # The check of matrices says what is wrong with it.
        return False


def _preparing(
    state: Any, device: Device, qubits: Sequence[int], infidelity: float
) -> tuple[Problem, tuple[int, ...]]:
    """As ``problem_for``, for any unitary that takes |0…0⟩ to ``state``."""
    checks.instance("device", device, Device)
    checked = device.hamiltonian.check_qubits(qubits)
    check_block(device, checked)
    column = checks.state("The state", state, len(checked))[:, None]
    problem, _ = problem_for(np.linalg.svd(column)[0], device, checked, infidelity)
    return replace(problem, leeway=Leeway(np.eye(len(column), 1, dtype=complex))), checked


def _exactly_unitary(unitary: Any, num_qubits: int) -> np.ndarray:
    """The nearest unitary. LAPACK and the full checks would take longer than a CX's solve."""
    is_numbers = type(unitary) is np.ndarray and unitary.dtype.kind in "fc"
    if is_numbers and unitary.shape == (2**num_qubits,) * 2:
        matrix = np.array(unitary, complex, order="C")
        if polish(matrix) <= _CLEARLY_UNITARY:
            return matrix
    matrix = np.array(checks.unitary("unitary", unitary, num_qubits), order="C")
    polish(matrix)
    return matrix


def problem_for(
    unitary: Any, device: Device, qubits: Sequence[int], infidelity: float
) -> tuple[Problem, tuple[int, ...]]:
    checks.instance("device", device, Device)
    checked = device.hamiltonian.check_qubits(qubits)
    check_block(device, checked)
    target = _exactly_unitary(unitary, len(checked))
    model, _ = device.hamiltonian.local(checked)
    return Problem(model, target, check_infidelity("infidelity", infidelity)), checked


def check_length(model: LocalModel, duration_ns: float) -> int:
    checks.number("duration_ns", duration_ns, 0, search.MAX_PULSE_SAMPLES * model.dt_ns)
    samples = checks.whole_samples("duration_ns", duration_ns, model.dt_ns)
    if samples and samples != (playable := model.playable_length(samples)):
        raise EpocError(
            f"The device cannot play a pulse of {duration_ns:g} ns, given its granularity, minimum "
            f"length and bandwidth. Use {playable * model.dt_ns:g} ns."
        )
    return samples


def _warn_of_neighbours(pulse: Pulse, device: Device, infidelity: float) -> None:
    if not device.hamiltonian.static_couplings:
        return
    inside = set(pulse.qubits)
    crossing = [c for c in couplings_of(device.hamiltonian) if len(inside & set(c.qubits)) == 1]
    error = -math.expm1(-((Disturbance(crossing).rate * pulse.duration_ns) ** 2))
    if error > infidelity:
        outside = sorted({qubit for each in crossing for qubit in each.qubits} - inside)
        warnings.warn(
            f"The pulse leaves out static couplings to the qubits {outside}, which can add "
            f"{error:.1e} to its infidelity. Include those qubits, with the identity on them, "
            "or transpile the gate as a circuit.",
            stacklevel=3,
        )


def optimize_pulse(
    unitary: Any,
    device: Device,
    qubits: Sequence[int],
    *,
    duration_ns: float | None = None,
    infidelity: float = 1e-4,
    minimize_energy: bool = False,
    seed: int = 0,
    optimizer: str = optimizers.DEFAULT,
) -> Pulse:
    """A pulse that performs ``unitary`` on one to five coupled qubits, up to global phase.

    Args:
        unitary: A matrix, or a Qiskit gate or ``Operator``. A vector or a ``Statevector`` is a
            state to prepare from |0…0⟩, and then the pulse may do anything to other inputs.
        device: Its terms within ``qubits`` are used. A warning says if others spoil the pulse.
        qubits: ``qubits[0]`` is the least significant bit of ``unitary``.
        duration_ns: A whole number of samples. By default, the shortest that the search finds.
        infidelity: The most that 1 − |Tr(V†U)|²/d² may be, or 1 − |⟨ψ|U|0…0⟩|².
        minimize_energy: Lower the controls' energy, at the same duration and infidelity.
        seed: The same seed gives the same samples on the same machine.
        optimizer: A name among the entry points ``qiskit_epoc.optimizers``.

    Raises:
        UnreachableTargetError: No pulse was found that reaches ``infidelity``.
    """
    pose = _preparing if _is_state(unitary) else problem_for
    problem, qubits = pose(unitary, device, qubits, infidelity)
    if problem.leeway and optimizer != optimizers.DEFAULT:
        raise EpocError("Only the default optimizer prepares states. Leave optimizer out.")
    checks.instance("minimize_energy", minimize_energy, bool)
    samples = None if duration_ns is None else check_length(problem.model, duration_ns)
    seed = checks.integer("seed", seed)
    with search.naming(getattr(unitary, "name", ""), qubits):
        if device.figures is not None:
            chip_search.check_options(optimizer, minimize_energy=minimize_energy)
            found = chip_search.solve(problem, seed, _EFFORT, samples=samples)
        elif optimizer != optimizers.DEFAULT:
            found = optimizers.solve_with(
                checks.text("optimizer", optimizer), problem, samples, seed
            )
        elif samples is None:
            found = search.shortest(problem, seed, _EFFORT)
        else:
            found = search.at_duration(problem, samples, seed)
    if minimize_energy:
        start = found.amplitudes
        found = lower_energy(problem, start, len(start), _ENERGY_RESTARTS, seed) or found
    pulse = place(found, device, qubits)
    _warn_of_neighbours(pulse, device, infidelity)
    return pulse
