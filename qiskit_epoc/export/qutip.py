"""A schedule as a QuTiP Hamiltonian."""

from __future__ import annotations

import cmath
import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_matrix

from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.terms import Channel
from qiskit_epoc.export.chip_terms import ChipTerms
from qiskit_epoc.export.readout import final_measurements
from qiskit_epoc.simulation.generator import spread
from qiskit_epoc.support.errors import EpocError, require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

_MAX_STATES = 2**20


def _warn_of_missing_neighbours(schedule: Schedule) -> None:
    terms, used = schedule.device.hamiltonian, set(schedule.qubits)
    touching = (term for term in terms.static_couplings if used.intersection(term.qubits))
    missing = {q for t in touching for q in t.qubits if terms.disturbs_ground(t, q)} - used
    if missing:
        warnings.warn(
            f"The Hamiltonian leaves out the idle qubits {sorted(missing)}, though static "
            "couplings to them act. Measure them in the circuit to take them in.",
            stacklevel=5,
        )


def _operator(qutip: Any, matrix: np.ndarray, places: list[int], levels: Sequence[int]) -> Any:
    whole = csr_matrix(spread((matrix, places), levels))  # QuTiP 5.2 takes no csr_array.
    return qutip.Qobj(whole, dims=[list(levels[::-1])] * 2)


def _check_size(levels: Sequence[int]) -> None:
    if not levels or np.prod(levels, dtype=float) > _MAX_STATES:
        raise EpocError(
            f"A QuTiP Hamiltonian needs a qubit, and takes {_MAX_STATES:,} states at most; this "
            f"has {len(levels)} qubits and couplers with {np.prod(levels, dtype=float):,.0f}. "
            "Export a circuit on fewer qubits."
        )


def _controls(operators: list[Any], row: np.ndarray) -> list[Any]:
    parts = zip(operators, (row.real, row.imag), strict=False)
    return [[operator, np.append(part, 0.0)] for operator, part in parts]


def _terms(qutip: Any, schedule: Schedule) -> list[Any]:
    _warn_of_missing_neighbours(schedule)
    terms, qubits = schedule.device.hamiltonian, schedule.qubits
    _check_size(levels := terms.levels_of(qubits))
    parts, waveforms = [qutip.qzero(list(levels[::-1]))], schedule.waveforms()
    for term in terms.terms_within(qubits):
        places = list(map(qubits.index, term.qubits))
        operators = [_operator(qutip, matrix, places, levels) for matrix in terms.matrices[term]]
        if not isinstance(term, Channel):
            parts += operators
        elif term.name in waveforms:
            parts += _controls(operators, waveforms[term.name])
    return parts


def _beat(frequency: float, time_ns: float) -> complex:
    return cmath.exp(1j * frequency * time_ns)


def _chip_terms(qutip: Any, schedule: Schedule, chip: ChipHamiltonian) -> list[Any]:
    """Each mode turns at its own carrier, so the couplings beat."""
    terms = ChipTerms.of(chip, [*schedule.qubits, *chip.neighbours_of(schedule.qubits)])
    _check_size(levels := terms.levels)
    parts, waveforms = [], schedule.waveforms()
    for place, mode in enumerate(terms.modes):
        detuned = mode.energies() - mode.carrier * np.arange(mode.levels)
        parts.append(_operator(qutip, np.diag(detuned), [place], levels))
    for matrix, (a, b) in terms.exchanges():
        operator = _operator(qutip, matrix, [a, b], levels)
        beat = terms.modes[a].carrier - terms.modes[b].carrier
        parts += [[operator, partial(_beat, beat)], [operator.dag(), partial(_beat, -beat)]]
    for name, matrices, place in terms.lines(schedule.device):
        if name in waveforms:
            operators = [_operator(qutip, matrix, [place], levels) for matrix in matrices]
            parts += _controls(operators, waveforms[name])
    return parts


def hamiltonian(schedule: Schedule) -> Any:
    qutip, chip = require("qutip", extra="qutip"), schedule.device.hamiltonian
    final_measurements(schedule, skip_opening_resets=True)
    if isinstance(chip, ChipHamiltonian):
        parts = _chip_terms(qutip, schedule, chip)
    else:
        parts = _terms(qutip, schedule)
    times_ns = schedule.device.dt_ns * np.arange(schedule.num_samples + 1)
    return qutip.QobjEvo(parts, tlist=times_ns, order=0)
