"""A finished job and its result."""

from __future__ import annotations

import uuid
from collections import Counter
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result

from qiskit_epoc.fpga.synthesis import Synthesis


def experiment(circuit: QuantumCircuit, memory: list[int], keep_memory: bool) -> dict[str, Any]:
    """One circuit's part of a ``Result``."""
    readings = [hex(value) for value in memory]
    data: dict[str, Any] = {"counts": dict(Counter(readings))}
    if keep_memory:
        data["memory"] = readings
    header = {
        "name": circuit.name,
        "memory_slots": circuit.num_clbits,
        "metadata": circuit.metadata,
    }
    # Qiskit splits bit strings by register only where the registers tile the bits in order.
    if [bit for register in circuit.cregs for bit in register] == list(circuit.clbits):
        header["creg_sizes"] = [[register.name, register.size] for register in circuit.cregs]
    return {"shots": len(memory), "success": True, "data": data, "header": header}


class EpocJob(JobV1):
    """``run`` works before it returns, so a job is always done.

    ``syntheses`` has the controller's work for each circuit: ``None`` without a controller, and
    for a circuit that branches.
    """

    _async = False

    def __init__(
        self,
        backend: BackendV2,
        experiments: list[dict[str, Any]],
        syntheses: list[Synthesis | None],
    ) -> None:
        super().__init__(backend, str(uuid.uuid4()))
        self.syntheses = syntheses
        self._result = Result.from_dict(
            {
                "backend_name": backend.name,
                "backend_version": backend.backend_version,
                "job_id": self.job_id(),
                "qobj_id": self.job_id(),
                "success": True,
                "results": experiments,
            }
        )

    def submit(self) -> None:
        raise RuntimeError("This job has already run. Call backend.run for another.")

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE
