"""A finished job and its result."""

from __future__ import annotations

import uuid
from collections import Counter
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result

from qiskit_epoc.fpga.synthesis import Synthesis
from qiskit_epoc.pulse.schedule import Schedule


def registers_of(circuit: QuantumCircuit) -> tuple[tuple[str, int], ...]:
    """The names and sizes of the registers if they tile the bits in order, and else one for all."""
    if [bit for register in circuit.cregs for bit in register] == list(circuit.clbits):
        return tuple((register.name, register.size) for register in circuit.cregs)
    return (("c", circuit.num_clbits),)


def experiment(
    source: QuantumCircuit | Schedule, memory: list[int], keep_memory: bool
) -> dict[str, Any]:
    """One circuit's or schedule's part of a ``Result``."""
    readings = [hex(value) for value in memory]
    data: dict[str, Any] = {"counts": dict(Counter(readings))}
    if keep_memory:
        data["memory"] = readings
    if isinstance(source, Schedule):
        name, metadata, registers = "schedule", {}, source.register_sizes()
    else:
        name, metadata, registers = source.name, source.metadata, registers_of(source)
    header = {
        "name": name,
        "metadata": metadata,
        "memory_slots": sum(size for _, size in registers),
        "creg_sizes": list(map(list, registers)),
    }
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

    def cancel(self) -> bool:
        """Nothing is left to cancel. It returns ``False``, and the result stays."""
        return False

    def result(self, timeout: float | None = None) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE
