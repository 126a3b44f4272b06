"""A schedule as a QuTiP Hamiltonian."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_matrix

from qiskit_epoc.device.terms import Channel
from qiskit_epoc.export.readout import final_measurements
from qiskit_epoc.simulation.generator import spread
from qiskit_epoc.support.errors import EpocError, require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def _warn_of_missing_neighbours(schedule: Schedule) -> None:
    terms, used = schedule.device.hamiltonian, set(schedule.qubits)
    touching = (term for term in terms.static_couplings if used.intersection(term.qubits))
    missing = {q for t in touching for q in t.qubits if terms.disturbs_ground(t, q)} - used
    if missing:
        warnings.warn(
            f"The Hamiltonian leaves out the idle qubits {sorted(missing)}, though static "
            "couplings to them act. Measure them in the circuit to take them in.",
            stacklevel=4,
        )


def hamiltonian(schedule: Schedule) -> Any:
    qutip = require("qutip", extra="qutip")
    final_measurements(schedule, skip_opening_resets=True)
    _warn_of_missing_neighbours(schedule)
    terms, qubits, waveforms = schedule.device.hamiltonian, schedule.qubits, schedule.waveforms()
    levels = terms.levels_of(qubits)
    if not qubits or np.prod(levels, dtype=float) > 2**20:
        raise EpocError(f"A QuTiP Hamiltonian needs 1 to about 20 qubits; this has {len(qubits)}.")
    dims = [list(levels[::-1])] * 2
    parts: list[Any] = [qutip.qzero(dims[0])]
    for term in terms.terms_within(qubits):
        for matrix, part in zip(terms.matrices[term], (np.real, np.imag), strict=False):
            whole = spread((matrix, list(map(qubits.index, term.qubits))), levels)
            operator = qutip.Qobj(csr_matrix(whole), dims=dims)  # QuTiP 5.2 takes no csr_array.
            if not isinstance(term, Channel):
                parts.append(operator)
            elif term.name in waveforms:
                parts.append([operator, np.append(part(waveforms[term.name]), 0.0)])
    times_ns = schedule.device.dt_ns * np.arange(schedule.num_samples + 1)
    return qutip.QobjEvo(parts, tlist=times_ns, order=0)
